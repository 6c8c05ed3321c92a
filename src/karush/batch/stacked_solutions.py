"""Solve stacked QPs: in one compiled loop where the dual method suits, and the rest by solvers."""

from typing import Any

import numpy as np

from karush.batch.stacked_data import StackedData
from karush.batch.threads import Chunks, share
from karush.linalg.kkt import Analyses, sharing
from karush.model.qp import QP
from karush.model.result import Result
from karush.model.status import Status
from karush.qp.methods.dual.method import Dual
from karush.qp.solver import QPSolver
from karush.qp.strategies.costs import suits_dual
from karush.solving.options import DEFAULT_EPS, Tolerances, tolerances
from karush_kernels.batch.solutions import solve_stack

# An interior point's error is not smooth in the data, which would spoil a check by differences.
_EXACT = {"method": "interior-point", "crossover": True}
_MOSTLY_COMPILED = 5e6  # Cycles of a solve. On smaller ones, solvers would only wait for the GIL.


class StackedSolutions:
    """Each entry's solution from a cold start, so that no other entry sways it.

    Attributes
    ----------
    x, multiplier, status
        A row or an item for each entry.
    failures
        The results that are not optimal, and the errors of bad data, by entry.
    solvers
        With `keep`, those that found an optimum, for the sake of their factors.
    """

    def __init__(
        self, data: StackedData, method: str, options: dict[str, Any], threads: int, keep: bool
    ) -> None:
        self.data, self.threads = data, threads
        self._method, self._options, self._keep = method, options, keep
        # Other options may be the interior-point method's own, or count its iterations.
        self._is_plain = options.keys() <= {"eps_abs", "eps_rel"}
        self._tolerances: Tolerances = tolerances(
            options.get("eps_abs"), options.get("eps_rel", DEFAULT_EPS), True
        )
        self.x = data.stack.x.reshape(data.count, data.n)
        self.multiplier = data.stack.multiplier.reshape(data.count, data.n + data.m)
        self.status = np.empty(data.count, object)
        self.status.fill(Status.OPTIMAL)
        self.failures: dict[int, Result | ValueError] = {}
        self.solvers: dict[int, QPSolver] = {}
        is_dual = method == "dual" or (method == "auto" and suits_dual(data.template))
        if is_dual and self._is_plain:
            share(self._solve_compiled, data.count, data.cycles, threads)
        self._solve_the_rest(np.flatnonzero(data.stack.solved == 0).tolist())

    def new_dual(self) -> Dual:
        """A method for one thread's use."""
        return Dual(self.data.template.copy(), self._tolerances, Dual.default_options)

    def _solve_compiled(self, chunks: Chunks) -> None:
        dual, work = self.new_dual(), np.empty(self.data.template.entries)
        for first, stop in chunks:
            solve_stack(self.data.stack, first, stop, dual.state, work, dual.default_max_iter)

    def _solve_the_rest(self, entries: list[int]) -> None:
        analyses, cycles = Analyses(), self.data.cycles

        def solve(chunks: Chunks) -> None:
            with sharing(analyses):
                for first, stop in chunks:
                    for k in entries[first:stop]:
                        self._solve_entry(k)

        share(solve, len(entries), cycles, self.threads if cycles > _MOSTLY_COMPILED else 1)

    def _solve_entry(self, k: int) -> None:
        try:
            qp = self.data.qp(k)
        except ValueError as error:
            error.add_note(f"This arose in {self.data.title(k)}.")
            self.x[k] = self.multiplier[k] = np.nan
            self.status[k], self.failures[k] = Status.ERROR, error
            return
        solver, result = self._solved(qp)
        self.x[k], self.multiplier[k] = result.x, np.concatenate([result.z, result.y])
        self.status[k] = result.status
        if not result.success:
            self.failures[k] = result
        elif self._keep:
            self.solvers[k] = solver

    def _solved(self, qp: QP) -> tuple[QPSolver, Result]:
        if self._method == "auto" and self._is_plain and suits_dual(qp._problem):
            result = (solver := QPSolver(qp, **self._options)).solve()
            if result.method == "dual" and result.status is not Status.INACCURATE:
                return solver, result
        settings = _EXACT if self._method == "auto" else {"method": self._method}
        solver = QPSolver(qp, **settings | self._options)
        return solver, solver.solve()

    def raise_first_failure(self) -> None:
        if not self.failures:
            return
        k = min(self.failures)
        if isinstance(failure := self.failures[k], ValueError):
            raise failure
        raise RuntimeError(f"{self.data.title(k)} ended as {failure.status}. {failure.message}")
