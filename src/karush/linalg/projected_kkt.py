"""Block-LU updates on top of an exchangeable solver for the projected KKT system."""

from typing import Any

import numpy as np

from karush.linalg.backends import PythonSolves
from karush.linalg.lu import from_columns
from karush.linalg.projection import KKTSolver, Projection
from karush.linalg.updated_kkt import UpdatedKKT, UpdateOptions
from karush.model.operators import Operators
from karush_kernels.qp.active import block_lu
from karush_kernels.qp.active.state import ActiveState


class ProjectedKKT(UpdatedKKT):
    """An `UpdatedKKT` over variables, slacks and constraints, with K₀ solved by a `KKTSolver`."""

    def __init__(self, state: ActiveState, solver: KKTSolver, max_border: int = 200) -> None:
        options = UpdateOptions(linear_solver=self._project, max_border=max_border)
        super().__init__(state.matrix, state.n, options)
        self._state, self._solver = state, solver
        self._operators: Operators | None = None

    @property
    def refinements(self) -> int:
        return 1

    def _factorize_elsewhere(self, solves: PythonSolves, trusted: bool, tolerance: float) -> None:
        """A `KKTSolver` is promised independent rows, so a guess is repaired before it sees it."""
        if not trusted:
            self._repair(tolerance, self.may_pause)
        super()._factorize_elsewhere(solves, True, 0.0)

    def _project(self, K: Any) -> Projection:
        m = self._state.slacks
        nodes = self.updates.base_node[: K.shape[0]]
        return Projection(K, nodes, self._state.n - m, m, self._solver, self._operators)


class OperatorKKT(ProjectedKKT):
    """For operators, which allow no update or repair: each working set goes to the solver.

    The stored matrix has only the slacks and the convexification.
    """

    _operators: Operators
    _python: PythonSolves

    def __init__(self, state: ActiveState, solver: KKTSolver, operators: Operators) -> None:
        super().__init__(state, solver, 0)
        self._operators = operators
        self.updates.implicit = 1
        self._multiplied, self._finished = np.zeros(state.nodes), -1
        self._python.catch_up = self._catch_up

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        """Give the kernels the product, which a copy of this object has lost."""
        vars(self).update(attributes)
        self._python.catch_up = self._catch_up

    def _catch_up(self) -> None:
        state, operators = self._state, self._operators
        if self._finished != self.updates.finished:
            self._multiplied[:], self._finished = 0.0, self.updates.finished
        news = state.w - self._multiplied
        self._multiplied = state.w.copy()
        x, y = news[: operators.n], news[state.n :]
        if not np.isfinite(news).all():
            raise ValueError("a solve by kkt_solver gave a value that is not finite")
        if x.any():
            state.t[: operators.n] += operators.times_P(x)
            state.t[state.n :] += operators.times_A(x)
        if y.any():
            state.t[: operators.n] += operators.times_A_transposed(y)

    def factorize(self, trusted: bool = True, noise: float = 0.0) -> None:
        b = self.updates
        block_lu.take_base(b, self.base)
        self._python.use(self._project(from_columns(self.base)), False, b.vector, self.base.rows)
        b.due, b.most_work = block_lu.NOT_DUE, np.inf
        self.factorizations += 1
