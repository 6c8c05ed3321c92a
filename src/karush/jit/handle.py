"""The solver handle, as Python sees it."""

import numbers
from typing import Any

import numpy as np

from karush.jit.codes import Code
from karush.jit.workspaces import BUILDERS, Workspace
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

    Make it in Python, and pass it as an argument. `x`, `y` and `z` are read-only views, which the
    next solve overwrites. Before the first they are NaN.

    Parameters
    ----------
    qp
        The problem, which the solver never changes.
    method
        "dual" for small problems, or "interior-point".
    eps_abs, eps_rel
        The tolerances, as for `QPSolver`.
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
        return f"<karush.jit.Solver, {method}: {len(self.x)} variables, {len(self.y)} rows>"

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
        """Replace some of the data. Returns `UPDATED`, or else nothing has changed.

        A matrix keeps its pattern. Give it whole, or as a vector in the order of `qp.P.data` or
        `qp.A.data`.
        """
        spans = [word for pair in map(_span, (q, l, u, lb, ub), VECTORS) for word in pair]
        spans += [word for words in map(_matrix_span, (P, A), MATRICES) for word in words]
        return Code(update(self._workspace.exchange, *spans))

    def solve(self, max_iter: int | None = None) -> Code:
        """Iterate to the end. After `ITERATION_LIMIT`, the next call goes on from there."""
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
