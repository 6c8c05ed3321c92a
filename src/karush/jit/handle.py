"""The solver handle, as Python sees it."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np

from karush.jit.codes import Code
from karush.jit.workspaces import BUILDERS, Workspace
from karush.model.display import dimensions
from karush.model.operators import refuse_operators
from karush.model.qp import QP, check_is_qp
from karush.solving.options import DEFAULT_EPS, one_of, tolerances
from karush_kernels.compiler import Floats
from karush_kernels.jit.dual import DualHandle, solve_dual
from karush_kernels.jit.exchange import FEASIBLE, HEAD, ITERATIONS, NOT_GIVEN, OBJECTIVE, update
from karush_kernels.jit.interior import solve_interior
from karush_kernels.model import matrices

VECTORS = "q", "l", "u", "lb", "ub"
VECTOR_RULE = "must be a contiguous one-dimensional array of float64"
MATRICES = "P", "A"
MATRIX_RULE = "must be a contiguous array of float64, with one or two dimensions"
LIMIT_RULE = "max_iter must be an integer or None"
_LARGEST = 2**63 - 1


class _Answer(np.ndarray[Any, Any]):
    """numba counts references to arrays, so this one keeps the whole workspace alive."""

    workspace: Workspace


class Solver:
    """A QP solver with the same methods and attributes in Python and inside `@njit` functions.

    Make it in Python, and pass it to your function as an argument. It copies the problem, and it
    pickles. In compiled code, neither `update` nor `solve` allocates memory.

    Parameters
    ----------
    qp : QP
        The problem. Its matrices fix the sparsity patterns, so give them a nonzero, or a sparse
        matrix's stored zero, wherever an entry may come later.
    method : str, default "dual"
        "dual" for small problems, or "interior-point". The latter keeps room for every constraint
        and variable, so leave out constraints that will never have a bound.
    eps_abs : float, optional
        The absolute tolerance, as for `karush.QPSolver`.
    eps_rel : float, default 1e-8
        The relative tolerance.

    Attributes
    ----------
    x, y, z : ndarray
        The solution and its multipliers, or else the best point seen, and NaN before the first
        solve. They are read-only views that the next solve overwrites, so copy what you keep.
    objective : float
        The objective at x.
    feasible : bool
        Whether x meets the constraints. It is always within its bounds, unless those cross.
    iterations : int
        Those of the last solve, over all the calls that it took.

    Notes
    -----
    `karush.QPSolver` has recovery stages that need Python: it cleans rough certificates, and solves
    auxiliary problems. This solver only tries a second start, so it ends as `INACCURATE`, or at its
    iteration limit, in these cases:

    - The problem is unbounded.
    - It is infeasible, but the method's own multipliers are too rough to prove that.
    - A constraint is plainly violated, and passes the relative test only because x is huge.
    - The answer would violate a bound of 1e19 or more in size.

    Examples
    --------
    >>> import numba
    >>> import numpy as np
    >>> import karush
    >>> from karush.jit import Code, Solver
    >>> @numba.njit
    ... def first_weights(solver, costs):
    ...     weights = np.full(len(costs), np.nan)
    ...     for k in range(len(costs)):
    ...         if solver.update(q=costs[k]) == Code.UPDATED and solver.solve() == Code.OPTIMAL:
    ...             weights[k] = solver.x[0]
    ...     return weights
    >>> solver = Solver(karush.QP([[4, 1], [1, 2]], [1, 1], A=[1, 1], l=1, u=1, lb=0))
    >>> first_weights(solver, np.array([[1.0, 1.0], [0.0, 1.0]])).round(4)
    array([0.25, 0.5 ])
    """

    def __init__(
        self,
        qp: QP,
        *,
        method: str = "dual",
        eps_abs: float | None = None,
        eps_rel: float = DEFAULT_EPS,
    ) -> None:
        check_is_qp(qp)
        build = BUILDERS[one_of(method, "method", BUILDERS)]
        refuse_operators(qp._problem, "karush.jit")
        workspace = build(qp, tolerances(eps_abs, eps_rel))
        workspace.exchange.answer[OBJECTIVE] = workspace.exchange.answer[HEAD:] = np.nan
        self.__setstate__(workspace)

    def __getstate__(self) -> Workspace:
        return self._workspace

    def __setstate__(self, workspace: Workspace) -> None:
        exchange = workspace.exchange
        self._workspace = workspace
        self._solve: Any = solve_dual if isinstance(workspace, DualHandle) else solve_interior
        self._owner = exchange.answer.view(_Answer)
        self._owner.workspace = workspace
        self._owner.flags.writeable = False
        self._answer: Floats = np.asarray(self._owner)
        updating = update.address, exchange.address
        solving = self._solve.address, workspace.address
        self._words = *updating, *solving, exchange.n

    def __repr__(self) -> str:
        method = "dual" if self._solve is solve_dual else "interior-point"
        return f"<karush.jit.Solver, {method}: {dimensions(len(self.x), len(self.y))}>"

    def update(
        self,
        q: Floats | None = None,
        l: Floats | None = None,
        u: Floats | None = None,
        lb: Floats | None = None,
        ub: Floats | None = None,
        P: Floats | None = None,
        A: Floats | None = None,
    ) -> Code:
        """Replace the data that are given, and begin a new solve.

        Each argument must be a contiguous float64 array.

        Parameters
        ----------
        q : ndarray, optional
            The linear cost.
        l, u, lb, ub : ndarray, optional
            The bounds on Ax and on x. Bounds may appear, vanish or become equal.
        P, A : ndarray, optional
            A matrix keeps its pattern. Give it whole, in two dimensions, or as a vector of its
            entries in the order of `qp.P.data` or `qp.A.data`.

        Returns
        -------
        Code
            `UPDATED`; or else `BAD_DATA` or `BUSY`, and nothing has changed. Check it, as `solve`
            would then still answer for the earlier data.

        Raises
        ------
        TypeError
            For an argument of any other type. In compiled code, that is numba's `TypingError`,
            when your function compiles.
        """
        spans = [word for pair in map(_span, (q, l, u, lb, ub), VECTORS) for word in pair]
        spans += [word for words in map(_matrix_span, (P, A), MATRICES) for word in words]
        return Code(update(self._workspace.exchange, *spans))

    def solve(self, max_iter: int | None = None) -> Code:
        """Iterate from the last solution until the solve ends.

        After `ITERATION_LIMIT`, the next call goes on from there. After any other ending, it
        returns the same code until the next `update`.

        Parameters
        ----------
        max_iter : int, optional
            The most iterations for this call. Left out, it is the method's own limit.

        Returns
        -------
        Code
            How the solve ended. The point is in the attributes `x`, `y` and `z`.
        """
        if max_iter is None:
            return Code(self._solve(self._workspace, 0, 0))
        if isinstance(max_iter, bool) or not isinstance(max_iter, numbers.Integral):
            raise TypeError(f"{LIMIT_RULE}, not {max_iter!r}")
        return Code(self._solve(self._workspace, 1, min(max(int(max_iter), -1), _LARGEST)))

    @property
    def x(self) -> Floats:
        """The solution, or else the best point seen."""
        return self._answer[HEAD : HEAD + self._words[-1]]

    @property
    def y(self) -> Floats:
        """The rows' multipliers."""
        return self._answer[HEAD + 2 * self._words[-1] :]

    @property
    def z(self) -> Floats:
        """The bounds' multipliers."""
        return self._answer[HEAD + self._words[-1] : HEAD + 2 * self._words[-1]]

    @property
    def objective(self) -> float:
        return float(self._answer[OBJECTIVE])

    @property
    def iterations(self) -> int:
        """Of the last solve, over all the calls that it took."""
        return int(self._answer[ITERATIONS])

    @property
    def feasible(self) -> bool:
        """Whether `x` meets the constraints."""
        return bool(self._answer[FEASIBLE])


def _span(vector: Any, name: str) -> tuple[int, int]:
    if vector is None:
        return 0, NOT_GIVEN
    fits = isinstance(vector, np.ndarray) and vector.ndim == 1 and vector.dtype == np.float64
    if not (fits and vector.flags.c_contiguous and vector.flags.aligned):
        raise TypeError(f"{name} {VECTOR_RULE}")
    return vector.ctypes.data, len(vector)


def _matrix_span(matrix: Any, name: str) -> tuple[int, int, int, int]:
    if matrix is None:
        return 0, 0, 0, matrices.NOT_GIVEN
    fits = isinstance(matrix, np.ndarray) and matrix.ndim in (1, 2) and matrix.dtype == np.float64
    if not (fits and matrix.flags.forc and matrix.flags.aligned):
        raise TypeError(f"{name} {MATRIX_RULE}")
    order = order_of(matrix.ndim, matrix.flags.c_contiguous)
    return matrix.ctypes.data, matrix.size, matrix.shape[-1], order


def order_of(rank: int, in_C_order: bool) -> int:
    return matrices.LISTED if rank == 1 else matrices.BY_ROWS if in_C_order else matrices.BY_COLUMNS


def handle_of(owner: _Answer) -> Solver:
    """For a handle that compiled code returns. Users' caches hold this function's name."""
    solver = object.__new__(Solver)
    solver.__setstate__(owner.workspace)
    return solver
