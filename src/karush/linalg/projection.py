"""The elastic method's KKT matrix with its slacks eliminated (Rose, §4.2.1 to §4.2.4)."""

from __future__ import annotations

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
    """The KKT matrix of one working set, which the elastic method hands to your `kkt_solver`.

    The slacks are eliminated and the variables at active bounds are left out, so the matrix is::

        [H  A'             ]
        [A  -diag(softness)]

    `system @ v` is its product with a vector.

    Attributes
    ----------
    H : sparse matrix or LinearOperator
        P on the free variables, with any convexifying shift added to its diagonal.
    A : sparse matrix or LinearOperator
        The active constraints, on the free variables. Like H, it is a scaled sparse matrix, or an
        unscaled operator if the problem has operators.
    softness : ndarray
        For each of those constraints, 1/ρ if it is relaxed at the penalty ρ, and 0 if it is hard.
    variables, rows : ndarray
        The indices of those variables and constraints in the problem, in rising order.

    Notes
    -----
    A `kkt_solver` takes a system, and returns a function from a right side to the solution, or an
    object with such a `solve` method. If the matrix is singular, or H is not positive definite in
    the null space of A, it may raise `numpy.linalg.LinAlgError`. karush then repairs the working
    set or convexifies H, and calls it again. Any other exception comes out of the solver's `solve`,
    which can be called again afterwards.

    With operators, the following holds too.

    - Nothing is scaled, and a constraint's tolerance uses `abs(A @ x)` for `abs(A) @ abs(x)`.
    - Each iteration takes about six solves, which should reach a relative residual near 1e-12. A
      solver that leaves 1e-4 on a random right side is taken to have met a singular matrix.
    - P is not tested, so the result's `local` is true. The method follows the negative curvature
      that it meets, but rules out none unless your solver raises for it.
    - If your solver still raises once the shift is dropped, every variable is fixed and then
      released in turn, at an iteration each.
    - A Farkas certificate or a ray is checked on the entries that it touches, at one product for
      each of its nonzeros.

    Examples
    --------
    >>> import numpy as np
    >>> import karush
    >>> def dense_solver(system):
    ...     order = len(system.variables) + len(system.rows)
    ...     inverse = np.linalg.inv([system @ column for column in np.eye(order)])
    ...     return lambda right_side: inverse @ right_side
    >>> qp = karush.QP([[4, 1], [1, 2]], [1, 1], A=[1, 1], l=1, u=1)
    >>> karush.QPSolver(qp, method="elastic", kkt_solver=dense_solver).solve().x.round(4)
    array([0.25, 0.75])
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
