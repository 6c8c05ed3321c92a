"""The interior-point method."""

from typing import Self

from karush.model.result import Details
from karush.qp.method import Factors
from karush.qp.methods.base import BaseMethod
from karush.qp.methods.interior_point import recovery
from karush.qp.methods.interior_point.workspace import InteriorPointOptions, InteriorWorkspace
from karush.solving.options import Tolerances
from karush.solving.start import Start
from karush_kernels.model.point import Point
from karush_kernels.model.problem import Problem
from karush_kernels.qp.interior.recovery import restart_cautiously
from karush_kernels.qp.interior.state import VALUES, VALUES_AND_CONVEXITY
from karush_kernels.qp.outcome import OPTIMAL, RUNNING, STARTING

_SEARCH_TOLERANCES = Tolerances(1e-12, 1e-11, False)


class InteriorPoint(BaseMethod):
    """A primal-dual interior-point method, after Jacobse and Büskens."""

    name = "interior-point"
    Options = InteriorPointOptions
    default_options = InteriorPointOptions()
    default_max_iter = 500
    kernel_packages = ("qp.interior",)
    stages = recovery.STAGES
    starts_itself = True

    def __init__(
        self, problem: Problem, tolerances: Tolerances, options: InteriorPointOptions
    ) -> None:
        self.workspace = InteriorWorkspace(problem, tolerances, options)
        super().__init__(self.workspace.test)
        self.iteration_cost = self.workspace.iteration_cost
        self._tolerances = tolerances

    def for_search(self, problem: Problem) -> "InteriorPoint":
        search = InteriorPoint(problem, _SEARCH_TOLERANCES, self.workspace.options)
        search.stages = recovery.SEARCH_STAGES
        return search

    def _iterate(self, most_steps: int, tracing: bool) -> int:
        outcome = self.workspace.advance(most_steps, tracing)
        self.iteration_cost = self.workspace.iteration_cost
        return outcome

    def _own_iterations(self) -> int:
        return self.workspace.state.iterations

    def _describe_iterate(self, search: tuple[str, Self] | None) -> tuple[Point, Details]:
        phase, stepped = search or ("main", self)
        return self.test.point.copy(), stepped.workspace.details(phase, self.test.n)

    def _best_point(self) -> Point:
        return self.workspace.with_working_set(self.best)

    def factors(self) -> Factors:
        """The barrier's matrix differs from the active set's by about the last μ."""
        if not self.workspace.state.has_factors:
            return Factors(None)
        return Factors(self.workspace.kkt.solve_once, self.test.reduction.scale)

    def _has_guess(self) -> bool:
        """Whether the best point is a solution, or a guess that no solve has taken yet."""
        state = self.workspace.state
        if state.outcome == STARTING:
            return bool(state.has_guess) and state.attempt == 0
        return state.outcome == OPTIMAL and self._is_solved

    def _follow_scales(self) -> None:
        self.workspace.state.outdated = max(self.workspace.state.outdated, VALUES)

    def restart_cold(self) -> None:
        state = self.workspace.state
        self._follow_scales()
        state.attempt = state.has_guess = 0
        state.abandoned = True
        state.outcome = RUNNING

    def _forget(self) -> None:
        state = self.workspace.state
        state.has_guess = self._has_guess()
        state.attempt = state.iterations = 0
        state.outcome = STARTING
        super()._forget()

    def restart(self, problem: Problem, new_P: bool, new_A: bool) -> None:
        self.test.problem = problem
        if new_P or new_A:
            self.workspace.state.outdated = VALUES_AND_CONVEXITY
        self._forget()

    def rebuilt(self, problem: Problem, new_P: bool) -> "InteriorPoint":
        successor = InteriorPoint(problem, self._tolerances, self.workspace.options)
        if self._has_guess():
            successor.workspace.guess(self.best.x, self.best.multiplier)
        return successor

    def warm_start(self, start: Start) -> None:
        """A missing part is taken as 0, and the working set is not used."""
        x, multiplier, _ = start
        self._forget()
        self.workspace.guess(0.0 if x is None else x, 0.0 if multiplier is None else multiplier)
        # A cold start sets out from 0 itself, and does more with it.
        self.workspace.state.has_guess = bool(self.best.x.any() or self.best.multiplier.any())

    def tighten(self, factor: float) -> None:
        super().tighten(factor)
        restart_cautiously(self.workspace.state)
