"""The elastic method's KKT matrix with its slacks eliminated (Rose, §4.2.1 to §4.2.4)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from karush.linalg.backends import checked_solution
from karush.model.operators import Operators
from karush.model.types import Sparse
from karush_kernels.compiler import Floats, Ints


@dataclass(frozen=True)
class KKTSystem:
    """The matrix [H A'; A -diag(softness)] of one working set, as a `kkt_solver` is given it.

    Attributes
    ----------
    H
        P on the free variables, with the convexification added to its diagonal.
    A
        The active constraints, on the free variables. Like H, it is a scaled sparse matrix, or an
        unscaled `LinearOperator` if the problem has operators.
    softness
        For each of those constraints, 1/ρ if it is relaxed, and otherwise 0.
    variables, rows
        Their indices in the problem, in rising order.
    """

    H: Sparse
    A: Sparse
    softness: Floats
    variables: Ints
    rows: Ints

    def __matmul__(self, vector: Floats) -> Floats:
        p, y = np.split(np.ravel(vector), [len(self.variables)])
        return np.r_[self.H @ p + self.A.T @ y, self.A @ p - self.softness * y]


KKTSolver = Callable[[KKTSystem], Any]


def _restricted(
    operators: Operators, variables: Ints, rows: Ints, shift: Floats
) -> tuple[Any, Any]:
    from scipy.sparse.linalg import LinearOperator

    def spread(part: Floats, places: Ints, length: int) -> Floats:
        whole = np.zeros(length)
        whole[places] = np.ravel(part)
        return whole

    def times_H(p: Floats) -> Floats:
        return operators.times_P(spread(p, variables, operators.n))[variables] + shift * np.ravel(p)

    def times_A(p: Floats) -> Floats:
        return operators.times_A(spread(p, variables, operators.n))[rows]

    def times_A_transposed(y: Floats) -> Floats:
        return operators.times_A_transposed(spread(y, rows, operators.m))[variables]

    free, active = len(variables), len(rows)
    H = LinearOperator((free, free), times_H, times_H, dtype=float)
    return H, LinearOperator((active, free), times_A, times_A_transposed, dtype=float)


class Projection:
    """Solves with K₀, whose `nodes` are variables, slacks and rows, through a `KKTSolver`.

    An ℓ2 slack leaves -1/ρ on its row's diagonal. An ℓ1 slack fixes its row's multiplier, and takes
    the row out with it.
    """

    def __init__(
        self, K: Any, nodes: Ints, n: int, m: int, solver: KKTSolver, operators: Operators | None
    ) -> None:
        self._splits = free, first_row = np.searchsorted(nodes, [n, n + m])
        variables, rows = nodes[:free], nodes[first_row:] - (n + m)
        diagonal = K.diagonal()
        self._penalty = penalty = diagonal[free:first_row]
        self._join = sp.csr_array(K[first_row:, free:first_row])  # A 1 for each row's slack.
        self._softness = np.divide(1.0, penalty, out=np.zeros_like(penalty), where=penalty > 0)
        self._kept = kept = self._join @ (penalty == 0) == 0
        if operators is None:
            H, A = K[:free, :free], sp.csr_array(K[first_row:, :free])
            self._removed = A[np.flatnonzero(~kept)]
            A = A[np.flatnonzero(kept)]
        else:
            H, A = _restricted(operators, variables, rows, diagonal[:free])
            self._removed = sp.csr_array((0, free))
        system = KKTSystem(H, A, (self._join @ self._softness)[kept], variables.copy(), rows[kept])
        self._size = free + len(system.rows)
        self._solve = _solve_of(solver(system)) if self._size else np.copy
        if self._size:
            self._test(system, operators is None)

    def _test(self, system: KKTSystem, known_regular: bool) -> None:
        """Raise unless a probe is solved. Rounding is allowed for if an LU has found the rank."""
        probe = np.random.default_rng(0).normal(size=self._size)
        if np.isfinite(solution := self._solve_projected(probe)).all():
            allowed = 1e-4 + 1e-8 * np.abs(solution).max() if known_regular else 1e-4
            if np.abs(system @ solution - probe).max() <= allowed:
                return
        raise np.linalg.LinAlgError("kkt_solver's solution does not solve the system")

    def _solve_projected(self, right_side: Floats) -> Floats:
        if isinstance(returned := self._solve(right_side.copy()), tuple):
            raise ValueError("a solve by kkt_solver must give the solution alone, and not a tuple")
        return checked_solution(returned, self._size, "kkt_solver")

    def solve(self, right_side: Floats) -> Floats:
        gradient, force, gap = np.split(right_side, self._splits)
        kept, join, removed = self._kept, self._join, self._removed
        y = join @ (force * (self._penalty == 0))
        gap = gap - join @ (force * self._softness)
        solution = self._solve_projected(np.r_[gradient - removed.T @ y[~kept], gap[kept]])
        p, y[kept] = np.split(solution, [len(gradient)])
        left = np.zeros_like(gap)
        left[~kept] = gap[~kept] - removed @ p
        return np.r_[p, (force - join.T @ y) * self._softness + join.T @ left, y]


def _solve_of(factors: Any) -> Callable[[Floats], Any]:
    solve = getattr(factors, "solve", factors)
    if not callable(solve):
        kind = type(factors).__name__
        raise ValueError(f"kkt_solver returned a {kind}, which is no function and has no solve")
    return solve
