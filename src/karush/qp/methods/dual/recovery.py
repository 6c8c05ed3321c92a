"""What the dual method does when its kernels reach no verdict."""

from collections.abc import Callable
from typing import Any

import numpy as np

from karush.linalg.pause import Paused
from karush.model.result import Ending
from karush.model.status import Status
from karush.qp.termination import auxiliary, optimality
from karush.qp.termination.certificates import Certifier, without_noise
from karush.solving import endings
from karush_kernels.compiler import Floats
from karush_kernels.model.point import Point
from karush_kernels.model.problem import Problem
from karush_kernels.qp.dual import state as codes
from karush_kernels.qp.dual.iteration import outdate
from karush_kernels.qp.dual.state import DualState

_REFUSED_PROOFS = 25


class Doubt:
    """Proximal steps can take x so far that rounding hides a conflict or a ray.

    So once in a solve, searches by the same method look for the feasible point nearest to 0, and
    then for a ray. `searcher` makes the solver for one, or is None within a search. Work
    that is cut short, by `Paused` or by Ctrl-C, leaves it `busy`.
    """

    def __init__(self, state: DualState, searcher: Callable[[Problem], Any] | None) -> None:
        self._state, self._test, self._searcher = state, state.test, searcher
        self.search: Any = None
        self._earlier = self._refusals = 0
        self._feasible: Floats | None = None
        self._optimum: Point | None = None
        self._stalled = False
        self._prover = Certifier.for_test(self._test)
        self._unanswered: int | None = None
        self._found: tuple[Ending | None, Floats] | None = None  # By a search that has ended.

    @property
    def busy(self) -> bool:
        return self.search is not None or self._unanswered is not None

    @property
    def iterations(self) -> int:
        return self._earlier + (0 if self.search is None else self.search.iterations)

    def respond(self, outcome: int) -> Ending | None:
        self._unanswered = outcome
        return self.advance(0)

    @np.errstate(all="ignore")
    def advance(self, most_steps: int) -> Ending | None:
        try:
            if self._unanswered is None:
                return self._advance_search(most_steps)
            ending, self._unanswered = self._answer(self._unanswered), None
        except Paused:
            return None
        return ending

    def _answer(self, outcome: int) -> Ending | None:
        s, test = self._state, self._test
        if outcome == codes.HUGE:
            if self._searcher is None:
                return endings.OPTIMAL
            self._optimum = test.point.copy()
        elif outcome == codes.CONFLICT and (
            certificate := self._prover.find_certificate(s.proof[s.n :])
        ):
            return Ending(Status.INFEASIBLE, certificate)
        self._refusals += 1
        self._stalled = outcome == codes.STALLED or self._refusals > _REFUSED_PROOFS
        if self._searcher and (outcome == codes.RAY or self._stalled or self._optimum):
            self._begin(auxiliary.projection_problem)
            return None
        s.bounded |= outcome == codes.RAY
        return self._give_up() if self._stalled else None

    def _give_up(self) -> Ending:
        s, task = self._state, self._state.task
        outdate(s, codes.HESSIAN)  # The next solve shall not inherit these factors.
        s.task = task
        return Ending(Status.INACCURATE)

    def _begin(self, pose: Callable[[Problem, Floats], Problem]) -> None:
        assert self._searcher is not None
        search = self._searcher(pose(self._test.problem, self._state.reduction.scale))
        self._earlier, self.search, self._found = self.iterations, search, None

    def _advance_search(self, most_steps: int) -> Ending | None:
        search, test = self.search, self._test
        if self._found is None:
            ending = search.advance(most_steps, False)
            if ending is None and search.iterations < search.default_max_iter // 4:
                return None
            self._found = ending, search.solution().x
        ending, x = self._found
        if self._feasible is not None and self._feasible is not x:
            if (ray := self._prover.find_ray(self._cleared(x))) is not None:
                self._report(self._feasible)
                return Ending(Status.UNBOUNDED, ray=ray)
        elif ending is not None and ending.status is Status.INFEASIBLE:
            self._report(x)
            return ending
        elif self._optimum is None and self._state.proximal:
            optimality.is_optimal_at(test, x, 0.0)
            if test.point.feasible:
                self._feasible = x
                self._begin(auxiliary.recession_problem)
                return None
        self._searcher, self._state.bounded = None, 1
        self._earlier, self.search = self.iterations, None
        if (optimum := self._optimum) is not None:
            test.point.side[:] = optimum.side
            optimality.is_optimal_at(test, optimum.x, optimum.multiplier)
            return endings.OPTIMAL
        return self._give_up() if self._stalled else None

    def _cleared(self, direction: Floats) -> Floats:
        scale = self._state.reduction.scale[: len(direction)]
        return without_noise(direction / scale) * scale

    def _report(self, x: Floats) -> None:
        """Make it the only point that the solve has, and the next one's start."""
        test, s = self._test, self._state
        s.x[: s.n], s.multiplier[:], test.has_best, test.optimal = x, 0.0, 0, 0
        outdate(s, codes.WORKING_SET)
        s.side[:], s.wanted[:], s.task = 0, 0, codes.NEWTON
