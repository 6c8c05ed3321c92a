"""A fit's quadratic model as |Rq + c|² / 2, for the step q in typical sizes.

R has the Jacobian's condition number, where R'R would have its square.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from karush.nlp.evaluation.differences import EPS
from karush.nlp.evaluation.linearization import Linearization, column_norms
from karush.nlp.subproblems.hessian_model import MOST_DENSE
from karush_kernels.compiler import Floats

_OF_NOISE = 0.1  # Of the bound on the noise in differences, for a singular value that is only that.
_LEAST_EIGENVALUE = 1e-2  # Of a model with the secant term, once its diagonal is at most 1.
_MOST_DENSIFIED = 10**6  # Entries, for a sparse Jacobian with few columns.
_RADIUS_TOLERANCE, _MOST_NEWTON_STEPS = 1.1, 30


def _svd(matrix: Floats) -> tuple[Floats, Floats, Floats]:
    U, values, Vt, failure = lapack.dgesvd(matrix, full_matrices=False)
    if failure:  # An entry has overflowed, so the model says nothing.
        return np.zeros_like(U), np.zeros_like(values), np.eye(*Vt.shape)
    return U, values, Vt


class Root:
    def __init__(self, fit: Linearization, sizes: Floats) -> None:
        self.fit, self.sizes = fit, sizes
        self._inverse_sizes = 1 / np.where(sizes > 0, sizes, np.inf)  # A fixed variable's is 0.

    def length(self, step: Floats) -> float:
        scaled = step * self._inverse_sizes
        return math.sqrt(scaled @ scaled)


class DenseRoot(Root):
    """R is diag(`values`) V', from a singular value decomposition, less what is only noise."""

    @np.errstate(all="ignore")
    def __init__(self, fit: Linearization, sizes: Floats, secant: Floats | None) -> None:
        super().__init__(fit, sizes)
        U, values, Vt = _svd((fit.J if fit.is_dense else fit.J.toarray()) * sizes)
        noise: Any = EPS * len(sizes) * values[0]
        if fit.noise is not None:
            blur = column_norms(fit.noise) * sizes * (_OF_NOISE * np.max(fit.weight))
            noise = noise + np.abs(Vt) @ blur
        if not (is_seen := values > noise).all():
            U, values, Vt = U[:, is_seen], values[is_seen], Vt[is_seen]
        self.has_full_rank = len(values) == np.count_nonzero(sizes)
        self._U, self.values, self._Vt = U, values, Vt
        if secant is not None and len(values):
            self._add(secant * sizes * sizes[:, None])
        self.c = self.coordinates(fit.r)

    def _add(self, S: Floats) -> None:
        """Add the secant term, and mirror any negative curvature.

        The sum is taken in the singular vectors' basis and then scaled, so that each curvature
        keeps its own digits.
        """
        Vt, values, rank = self._Vt, self.values, len(self.values)
        if rank < len(S):  # The constraints may curve where the residuals are level.
            Vt = np.vstack([Vt, np.linalg.svd(Vt)[2][rank:]])
            values = np.r_[values, np.zeros(len(S) - rank)]
        S = Vt @ S @ Vt.T
        scale = np.sqrt(values * values + np.abs(S.diagonal())) + EPS * values[0]
        S.flat[:: len(S) + 1] += values * values
        eigenvalues, Q, failure = lapack.dsyev(S / scale / scale[:, None])
        roots = np.sqrt(np.maximum(np.abs(eigenvalues), _LEAST_EIGENVALUE))
        if failure or not math.isfinite(roots.sum()):
            return
        U, self.values, turn = _svd(roots[:, None] * Q.T * scale)
        self._U = self._U @ (((values / scale)[:rank, None] * Q[:rank] / roots) @ U)
        self._Vt = turn @ Vt

    def coordinates(self, residuals: Floats) -> Floats:
        """The c for these weighted residuals."""
        return residuals @ self._U

    def factor(self) -> Floats:
        return self.values[:, None] * self._Vt

    def radius_of(self, step: Floats, radius: float) -> float:
        return self.length(step)

    def damping(self, radius: float, gradient: Floats | None) -> float:
        """The λ whose step is about this long, by Newton's method on 1 / length.

        `gradient` is what the constraints leave of the cost's, or None for all of it.
        """
        slopes = self.values * self.c if gradient is None else self._Vt @ (gradient * self.sizes)
        pairs, damping = list(zip(self.values.tolist(), slopes.tolist(), strict=True)), 0.0
        for _ in range(_MOST_NEWTON_STEPS):
            square = rate = 0.0
            for value, slope in pairs:
                curvature = value * value + damping + 1e-300
                move = slope / curvature
                square, rate = square + move * move, rate + move * move / curvature
            if (excess := math.sqrt(square) / radius) <= _RADIUS_TOLERANCE:
                break
            if not 0 < rate < math.inf:
                return math.hypot(*slopes) / radius
            damping += (excess - 1) * square / rate
        return damping

    @np.errstate(all="ignore")
    def free_step(self, c: Floats, damping: float) -> tuple[Floats, float]:
        """The step with no constraints, and its curvature."""
        diagonal = self.values + damping / self.values
        move = c / diagonal
        return -self.sizes * (move @ self._Vt), float((c * move) @ self.values)


class SparseRoot(Root):
    """R is the scaled Jacobian itself. With no factors, the radius only guides λ."""

    has_full_rank = False  # It is not known.

    def __init__(self, fit: Linearization, sizes: Floats) -> None:
        super().__init__(fit, sizes)
        self.c = fit.r

    def coordinates(self, residuals: Floats) -> Floats:
        return residuals

    def factor(self) -> Any:
        J = self.fit.J
        values = J.data * np.repeat(self.sizes, np.diff(J.indptr))
        return sp.csc_array((values, J.indices, J.indptr), shape=J.shape)

    def radius_of(self, step: Floats, radius: float) -> float:
        return radius

    def damping(self, radius: float, gradient: Floats | None) -> float:
        gradient = self.fit.gradient if gradient is None else gradient
        return float(np.abs(gradient * self.sizes).max()) / radius / radius


def root_of(fit: Linearization, sizes: Floats, secant: Floats | None) -> DenseRoot | SparseRoot:
    m, n = fit.J.shape
    if fit.is_dense or (n <= MOST_DENSE and m * n <= _MOST_DENSIFIED):
        return DenseRoot(fit, sizes, secant)
    return SparseRoot(fit, sizes)
