"""The interior-point method: iterate, and call for rescue if need be."""

from contextlib import suppress

import numpy as np

from karush.linalg import kkt
from karush.linalg.pause import Paused
from karush.model.names import Names
from karush.model.result import Details, Ending
from karush.model.status import Status
from karush.qp.method import Factors
from karush.qp.methods.interior_point.recovery import Rescue
from karush.qp.methods.interior_point.workspace import InteriorPointOptions, InteriorWorkspace
from karush.qp.termination import curvature, optimality
from karush.solving import endings
from karush.solving.options import Tolerances
from karush.solving.start import Start
from karush_kernels.model.point import Point
from karush_kernels.model.problem import Problem
from karush_kernels.qp.interior import state as phases


class InteriorPoint:
    """A primal-dual interior-point method, after Jacobse and Büskens. See `Method`."""

    name = "interior-point"
    Options = InteriorPointOptions
    default_options = InteriorPointOptions()
    default_max_iter = 500
    local = False
    kernel_packages = ("qp.interior",)

    def __init__(
        self,
        problem: Problem,
        tolerances: Tolerances,
        options: InteriorPointOptions,
        names: tuple[Names, Names],
    ) -> None:
        self._main = InteriorWorkspace(problem, tolerances, options)
        self._tolerances, self._names = tolerances, names
        self._forget()

    def _forget(self) -> None:
        self._rescue = Rescue(self._main)
        self._last: tuple[Point, Details] | None = None

    @property
    def iterations(self) -> int:
        return self._main.state.iterations + self._rescue.iterations

    @property
    def kkt(self) -> kkt.KKT:
        return self._main.kkt

    @property
    def iteration_cost(self) -> float:
        return self._main.iteration_cost

    def advance(self, most_steps: int, tracing: bool) -> Ending | None:
        if (search := self._rescue.search) is None:
            ending = self._advance_main(most_steps, tracing)
        else:
            ending = self._advance_search(search, most_steps, tracing)
        return curvature.confirmed(ending, self._main.test)

    def _advance_main(self, most_steps: int, tracing: bool) -> Ending | None:
        main, test = self._main, self._main.test
        before = main.state.iterations if tracing else 0
        phase = main.advance(most_steps, tracing)
        if tracing and main.state.iterations > before:
            self._last = test.point.copy(), main.details("main", test.n)
        if phase == phases.OPTIMAL:
            return self._rescue.doubt_optimum()
        if phase == phases.RUNNING:
            return None
        if phase == phases.CROSSED:
            return endings.crossed(
                test.problem.lower,
                test.problem.upper,
                test.problem.n,
                main.reduction.crossed,
                self._names,
            )
        if phase == phases.NONCONVEX:
            optimality.is_optimal_at(test, 0.0, 0.0)
            return Ending(Status.NONCONVEX)
        with np.errstate(all="ignore"), suppress(Paused):  # A diverging iterate may overflow.
            return self._rescue.respond(phase)
        return None

    def _advance_search(
        self, search: InteriorWorkspace, most_steps: int, tracing: bool
    ) -> Ending | None:
        rescue, test, before = self._rescue, self._main.test, self._rescue.iterations
        with np.errstate(all="ignore"), suppress(Paused):
            rescue.advance_search(most_steps, tracing)
            if tracing and rescue.iterations > before:
                self._last = test.point.copy(), search.details(rescue.searched[-1], test.n)
            return rescue.review_search()
        return None

    def last_iterate(self) -> tuple[Point, Details]:
        assert self._last is not None
        return self._last

    def solution(self) -> Point:
        main, phase = self._main, self._main.state.phase
        if phase == phases.CROSSED:
            return optimality.point_for_crossed_limits(main.test)
        return main.test.best.copy() if phase == phases.OPTIMAL else main.best_point()

    def factors(self) -> Factors:
        """The barrier's matrix differs from the active set's by about the last μ."""
        main = self._main
        if not main.state.has_factors:
            return Factors(None)
        return Factors(main.kkt.solve_once, scale=main.reduction.scale)

    def _has_guess(self) -> bool:
        """Whether the best point is a solution, or a guess that no solve has taken yet."""
        state = self._main.state
        if (phase := state.phase) == phases.STARTING:
            return bool(state.has_guess) and state.attempt == 0
        return phase == phases.OPTIMAL and self._rescue.search is None

    def restart(self, problem: Problem, new_P: bool, new_A: bool) -> None:
        state = self._main.state
        self._main.test.problem = problem
        state.has_guess = self._has_guess()
        state.phase, state.attempt, state.iterations = phases.STARTING, 0, 0
        if new_P or new_A:
            state.outdated = phases.VALUES_AND_CONVEXITY
        self._forget()

    def rebuilt(self, problem: Problem, new_P: bool) -> "InteriorPoint":
        main = self._main
        successor = InteriorPoint(problem, self._tolerances, main.options, self._names)
        if self._has_guess():
            successor._main.guess(main.test.best.x, main.test.best.multiplier)
        return successor

    def warm_start(self, start: Start) -> None:
        """A missing part is taken as 0, and the working set is not used."""
        main, (x, multiplier, _) = self._main, start
        self.restart(main.test.problem, False, False)
        main.guess(0.0 if x is None else x, 0.0 if multiplier is None else multiplier)
        # A cold start sets out from 0 itself, and does more with it.
        main.state.has_guess = bool(main.test.best.x.any() or main.test.best.multiplier.any())
        if main.reduction.scale_is_given and not main.state.has_guess:
            main.reduction.scale_is_given = False
            main.state.outdated = phases.VALUES_AND_CONVEXITY

    def tighten(self, factor: float) -> None:
        optimality.tighten(self._main.test, factor)
        self._main.state.phase, self._main.state.attempt = phases.STARTING, 1
