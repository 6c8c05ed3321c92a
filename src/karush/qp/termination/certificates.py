"""The tests of `infeasible` and `unbounded`, and the cleaning of rough certificates.

A Farkas certificate and a ray both rest on sums that must vanish: A'y + z, or P ray. A small sum is
not enough, since a problem whose solution is merely huge has one too. Each sum must be small beside
*its own terms*. The certificate is then exact for data whose every entry differs from the user's
only by rounding, whatever the units of the rows and variables.
"""

import copy
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from karush.linalg import pause
from karush.linalg.kkt import KKT, reduce
from karush.model.arguments import ZERO_MATRIX, as_scipy
from karush.model.operators import operators_of
from karush.model.storage import csc_arrays, store_matrices, stored_matrix
from karush_kernels.compiler import Floats
from karush_kernels.model.problem import Problem
from karush_kernels.qp.termination import certificate as kernels
from karush_kernels.qp.termination.certificate import CANCELLATION, RESIDUAL, SIGNIFICANCE
from karush_kernels.qp.termination.state import TerminationTest
from karush_kernels.qp.termination.tolerances import find_row_tolerances

Mask = NDArray[np.bool_]
Found = TypeVar("Found")
_ROUNDS = 10
_FAR = 1e9  # Bounds beyond this often stand for none.


def _allowed(values: Floats, may_rise: Any, may_fall: Any) -> Floats:
    return np.where(np.where(values > 0, may_rise, may_fall), values, 0.0)


def _normalized(vector: Floats) -> Floats:
    """The vector times a power of two, which is exact, with its largest entry near 1."""
    if not (peak := float(np.abs(vector).max(initial=0.0))) < math.inf:
        return np.zeros_like(vector)
    return np.ldexp(vector, -math.frexp(peak)[1])


def without_noise(vector: Floats) -> Floats:
    sizes = np.abs(vector)
    return np.where(sizes > 1e-13 * sizes.max(initial=0.0), vector, 0.0)


class _Cancellation:
    """Vectors ever nearer to B v = 0, each by the least relative changes to the one before.

    Entries keep their signs. Those that a round all but removes were noise, and become zero.
    """

    def __init__(self, B: Any, sums: Mask, vector: Floats) -> None:
        """B is in CSC form, and only its rows in `sums` must vanish."""
        (m, n), self._B, self._sums = B.shape, B, sums
        self._sizes = abs(B)
        self._transposed_sizes = self._sizes.T
        self._problem = problem = store_matrices(ZERO_MATRIX, csc_arrays(B), m, n)
        problem.lower[n:][sums] = problem.upper[n:][sums] = 0.0
        self._kkt = KKT(problem, reduce(problem))
        self._vector, self._rounds_left = vector, _ROUNDS

    def first_to_pass(
        self, check: Callable[[Floats], Found | None], may_pause: bool
    ) -> Found | None:
        while self._rounds_left > 0 and self._vector.any():
            vector = self._next()
            if (found := check(vector)) is not None:
                return found
            self._vector, self._rounds_left = vector, self._rounds_left - 1
            if may_pause:
                pause.after(self._kkt.factor_cost + 20 * self._kkt.solve_cost)
        return None

    def _next(self) -> Floats:
        (m, n), vector = self._B.shape, _normalized(self._vector)
        vector[np.abs(vector) < 1e-100] = 0.0
        terms = self._sizes @ np.abs(vector)
        row_weight = self._sums / np.where(terms > 0, terms, np.inf)
        # An entry that is a tiny share of each of its sums must be able to vanish all the same.
        share = np.abs(vector) * (self._transposed_sizes @ row_weight)
        freedom = 1 / np.sqrt(np.clip(share, 1e-16, 1.0))
        weight = np.concatenate([vector * freedom, row_weight])
        diagonal, shift = np.repeat([[1.0, 0.0], [1e-30, -1e-15]], [n, m], axis=1)
        self._kkt.factorize(self._problem, weight, diagonal, shift)
        right_side = np.concatenate([np.zeros(n), -(self._B @ vector) * row_weight])
        kept = 1 + freedom * self._kkt.solve(right_side, 1e-12)[:n]
        return np.where(kept > 1e-3, kept * vector, 0.0)


class Certifier:
    """Checks Farkas certificates and rays. With a `test`, a certificate must beat its tolerances.

    With `may_pause`, a long cleaning raises `Paused` after each round, and the same call goes on.
    """

    def __init__(
        self, problem: Problem, test: TerminationTest | None = None, may_pause: bool = False
    ) -> None:
        self.problem, self.n, self.q = problem, problem.n, problem.q
        self._test = test
        self.lower, self.upper = problem.lower, problem.upper
        self.has_lower, self.has_upper = self.lower > -np.inf, self.upper < np.inf
        self._may_pause = may_pause
        self._cleaning: _Cancellation | None = None  # One that is under way,
        self._wider: Certifier | None = None  # and the second try that it may belong to.

    @cached_property
    def P(self) -> Any:
        return stored_matrix(self.problem, "P")

    @cached_property
    def A(self) -> Any:
        return stored_matrix(self.problem, "A")

    def check_certificate(self, y: Floats) -> tuple[Floats, Floats] | None:
        """(y, z), if y proves with the best z that no point meets the constraints."""
        found, problem = np.concatenate([np.zeros(self.n), _normalized(y)]), self.problem
        lower = np.where(self.has_lower, self.lower, -np.inf)
        upper = np.where(self.has_upper, self.upper, np.inf)
        stored = problem.A_start, problem.index, problem.value
        A = stored if operators_of(problem) is None else csc_arrays(self.A.tocsc())
        holds = kernels.is_farkas_certificate(found, self._row_tolerances(), *A, lower, upper)
        return (found[self.n :], found[: self.n]) if holds else None

    def _row_tolerances(self) -> Floats:
        if self._test is None:
            return np.zeros(self.problem.m)
        find_row_tolerances(self._test)
        return self._test.row_tolerance

    def _clean(
        self, begin: Callable[[], _Cancellation], check: Callable[[Floats], Found | None]
    ) -> Found | None:
        self._cleaning = self._cleaning or begin()
        found = self._cleaning.first_to_pass(check, self._may_pause)
        self._cleaning = None
        return found

    def check_ray(self, ray: Floats) -> Floats | None:
        """The ray, if the objective falls along it for ever and no bound stops it."""
        n = self.n
        ray = _normalized(_allowed(ray, ~self.has_upper[:n], ~self.has_lower[:n]))
        descent, size = -(self.q @ ray), np.abs(ray)
        blocked = _allowed(self.A @ ray, self.has_upper[n:], self.has_lower[n:])
        residual = np.abs(np.r_[self.P @ ray, blocked])
        terms = np.r_[abs(self.P) @ size, abs(self.A) @ size]
        vanishes = (residual <= np.minimum(CANCELLATION * terms, RESIDUAL * descent)).all()
        return ray if descent > SIGNIFICANCE * (np.abs(self.q) @ size) and vanishes else None

    def check_concave_ray(self, ray: Floats) -> Floats | None:
        """The ray, if it has negative curvature and no bound stops it."""
        n = self.n
        ray = _normalized(_allowed(ray, ~self.has_upper[:n], ~self.has_lower[:n]))
        size, blocked = np.abs(ray), _allowed(self.A @ ray, self.has_upper[n:], self.has_lower[n:])
        concave = -(ray @ (self.P @ ray)) > SIGNIFICANCE * (size @ (abs(self.P) @ size))
        vanishes = (np.abs(blocked) <= CANCELLATION * (abs(self.A) @ size)).all()
        return ray if concave and vanishes else None

    def find_certificate(self, y: Floats) -> tuple[Floats, Floats] | None:
        """A certificate near this y, if cleaning reaches one.

        Rounding in the multiplier of a far bound can outweigh the rest, so a second try does
        without such bounds. What rules out the wider problem rules out this one.
        """
        if self._wider is None:
            if found := self.check_certificate(without_noise(y)) or self._clean_certificate(y):
                return found
            wider = copy.copy(self)
            wider.has_lower, wider.has_upper = self.lower > -_FAR, self.upper < _FAR
            if ((wider.has_lower == self.has_lower) & (wider.has_upper == self.has_upper)).all():
                return None
            self._wider = wider
        found = self._wider._clean_certificate(y)
        self._wider = None
        return found

    def _clean_certificate(self, y: Floats) -> tuple[Floats, Floats] | None:
        n, m = self.n, len(y)
        if found := self.check_certificate(y):
            return found
        y = _normalized(_allowed(y, self.has_upper[n:], self.has_lower[n:]))

        def begin() -> _Cancellation:
            rows, last = self.A.tocsr(), np.arange(n)
            start = np.concatenate([rows.indptr, rows.nnz + 1 + last], dtype=np.int32)
            index = np.concatenate([rows.indices, last], dtype=np.int32)
            B = as_scipy((start, index, np.concatenate([rows.data, np.ones(n)])), n)  # [A' I]
            vector = np.concatenate([y, np.zeros(n)])
            vector[m:] = _allowed(-(B @ vector), self.has_upper[:n], self.has_lower[:n])
            return _Cancellation(B, ~(self.has_lower & self.has_upper)[:n], vector)

        return self._clean(begin, lambda v: self.check_certificate(v[:m]))

    def find_ray(self, ray: Floats, concave: bool = False) -> Floats | None:
        """A ray near this direction, flat or else concave, if cleaning reaches one."""
        n, check = self.n, self.check_concave_ray if concave else self.check_ray
        if (found := check(ray)) is not None:
            return found
        ray = _normalized(_allowed(ray, ~self.has_upper[:n], ~self.has_lower[:n]))
        if not (self.P @ ray if concave else self.q) @ ray < 0:
            return None

        def begin() -> _Cancellation:
            moves = _allowed(self.A @ ray, ~self.has_upper[n:], ~self.has_lower[n:])
            B = sp.block_array([[self.P, None], [self.A, -sp.eye_array(len(moves))]], format="csc")
            sums = np.r_[np.full(n, not concave), (self.has_lower | self.has_upper)[n:]]
            return _Cancellation(B, sums, np.r_[ray, moves])

        return self._clean(begin, lambda v: check(v[:n]))
