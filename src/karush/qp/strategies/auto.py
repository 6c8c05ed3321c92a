"""`method="auto"`: choose a QP method by structure and counted work, and another if one fails."""

import copy
import math

import numpy as np

from karush.model.result import Ending
from karush.model.status import Status
from karush.qp.method import Hot
from karush.qp.methods.active_set.block_lu.method import BlockLU
from karush.qp.methods.dual.method import Dual
from karush.qp.methods.interior_point.method import InteriorPoint
from karush.qp.strategies import costs
from karush.qp.strategies.base import Strategy
from karush.qp.strategies.costs import HotCost
from karush.solving.options import Tolerances
from karush.solving.start import Start
from karush_kernels.model.point import Point
from karush_kernels.model.problem import Problem

Part = InteriorPoint | BlockLU | Dual

_FEW = 3  # Changes of side that a first re-solve is taken to have.
_WARM_SHARE = 0.5  # Of a cold interior-point solve's work, which a first warm one is taken to need.
_REPAID = 0.25  # Of the factors' cost, which hot starts must have been able to save.
_WORTHWHILE = 0.8  # Of an interior-point solve's work, below which a hot one saves any.
_DEAREST_FACTORS = 3  # Cold solves. No saving to come excuses a step that costs more.
_SECOND_OPINION = 20  # Times the failed solve's work.
_INACCURATE = Ending(Status.INACCURATE)


class Auto(Strategy[Part]):
    """A *hot* method is an active-set one that starts from the last working set.

    While the interior-point method is in use, `_regret` adds up what hot starts would have saved.
    """

    default_options = None
    kernel_packages = "qp.interior", "qp.active", "qp.dual"

    def __init__(self, problem: Problem, tolerances: Tolerances, options: None) -> None:
        self._tolerances = tolerances
        n, m, _ = problem.sizes
        self._turn = costs.first_turn(n, m)
        self.default_max_iter = InteriorPoint.default_max_iter + 20 * self._turn
        self._start_cold(problem)

    def _start_cold(self, problem: Problem) -> None:
        self._parts: dict[type[Part], Part] = {}
        self._hot: HotCost | None = None
        self._solved = False  # By the interior-point method, and not yet learnt from.
        self._sides: Point | None = None
        self._regret = self._interior_work = self._cold_work = 0.0
        self._failures = 0
        self._begin(self._part(Dual if costs.suits_dual(problem) else InteriorPoint, problem))

    def _part(self, kind: type[Part], problem: Problem) -> Part:
        if (part := self._parts.get(kind)) is None:
            arguments = problem, self._tolerances, kind.default_options
            part = self._parts[kind] = kind(*arguments)  # type: ignore[arg-type]
        return part

    def _begin(self, first: Part, new_factors: bool = False) -> None:
        turn = self._turn
        self._factor_budget = math.inf
        if type(first) is InteriorPoint:
            turn = first.default_max_iter
        elif (hot := self._hot) is not None:  # No more than the interior-point method would take.
            spare = self._interior_work - hot.fixed - (hot.factors if new_factors else 0.0)
            turn = 2 * _FEW + int(max(spare, 0) / hot.step)
            self._factor_budget = _DEAREST_FACTORS * self._cold_work
            if new_factors:  # They serve this solve alone.
                self._factor_budget = _WORTHWHILE * self._interior_work
        self._lead(first, turn)
        self._interior_failed = False

    def advance(self, most_steps: int, tracing: bool) -> Ending | None:
        """Block-LU pauses within a long factorization, and its turn ends if that is over budget."""
        ending = super().advance(most_steps, tracing)
        current = self._current
        if ending is not None or not isinstance(current, BlockLU):
            return ending
        is_over_budget = current.factorization_cycles > self._factor_budget
        return self._choose_next(None) if is_over_budget else None

    @property
    def name(self) -> str:
        return self._reported().name

    def hot_method(self) -> Hot | None:
        """An active-set method, if the last solve needed no other."""
        if type(self._current) is InteriorPoint or len(self._tried) > 1:
            return None
        hot = self._current.hot_method()
        is_alone = self._hot is None and len(self._parts) == 1  # New matrices change no choice.
        return hot and (hot[0], self._turn_ends, hot[2] and is_alone)

    def _choose_next(self, ending: Ending | None) -> Ending | None:
        current, problem = self._current, self._current.test.problem
        self._concluded = ending is not None and ending.status is not Status.INACCURATE
        if ending is not None and self._concluded:
            self._solved = ending.status is Status.OPTIMAL and isinstance(current, InteriorPoint)
            return ending
        if isinstance(current, InteriorPoint):
            return None if self._seek_second_opinion(current) else ending or _INACCURATE
        if self._interior_failed:
            return ending or _INACCURATE
        self._failures += 1
        self._regret = -(2.0 ** min(self._failures, 30)) * self._interior_work
        interior = self._part(InteriorPoint, problem)
        interior.restart(problem, False, False)
        self._hand_over(interior, interior.default_max_iter)
        return None

    def _seek_second_opinion(self, interior: InteriorPoint) -> bool:
        """Hand over to an active-set method, unless its factors cost too much."""
        problem, point = interior.test.problem, interior.solution()
        hot = min(costs.hot_costs(problem, interior, point.side), key=_with_factors)
        spare = _SECOND_OPINION * costs.interior_work(interior) + 1e8 - hot.factors
        if spare < 0:
            return False
        self._interior_failed = True
        self._factor_budget = spare + hot.factors
        turn = min(int(spare / hot.step), 10 * self._turn)
        self._hand_over(self._started_hot(hot, point, problem), turn)
        return True

    def _started_hot(self, hot: HotCost, point: Point, problem: Problem) -> Part:
        method = self._part(hot.kind, problem)
        method.restart(problem, False, False)
        method.warm_start(Start(point.x, point.multiplier, point.side))
        return method

    def _choose_again(self, problem: Problem, new_matrices: bool) -> Part:
        """After a solve by the interior-point method: would a hot start have paid by now?"""
        interior, before = self._current, self._sides
        assert isinstance(interior, InteriorPoint)
        solved = self._sides = interior.solution()
        self._solved = False
        self._interior_work = costs.interior_work(interior)
        self._cold_work = max(self._cold_work, self._interior_work + costs.setup_work(problem))
        if before is None and new_matrices:  # Factors that serve once are no bet to make blindly.
            return interior
        changes, rival = _FEW, _WARM_SHARE * self._interior_work
        if before is not None:
            changes = int(np.count_nonzero((solved.side == 0) != (before.side == 0)))
            rival = self._interior_work
        candidates = costs.hot_costs(problem, interior, solved.side)
        hot = min(
            (hot for hot in candidates if hot.factors <= _DEAREST_FACTORS * self._cold_work),
            key=lambda hot: hot.of(changes) + hot.factors * (1.0 if new_matrices else 0.01),
            default=None,
        )
        if hot is None:
            return interior
        cost = hot.of(changes) + (hot.factors if new_matrices else 0.0)
        saving = _WORTHWHILE * rival - cost
        self._regret = self._regret + saving if saving > 0 else min(self._regret, 0.0)
        if self._regret < _REPAID * hot.factors:
            return interior
        self._hot = hot
        self._regret = 0.0
        return self._started_hot(hot, solved, problem)

    def restart(self, problem: Problem, new_P: bool, new_A: bool) -> None:
        first, new = self._current, new_P or new_A
        costly = new and self._hot is not None and self._hot.factors > self._interior_work
        if self._solved:
            first = self._choose_again(problem, new)
        elif self._interior_failed or costly:
            first = self._part(InteriorPoint, problem)
        for part in self._parts.values() if new else (first,):
            part.restart(problem, new_P, new_A)
        self._begin(first, new)

    def rebuilt(self, problem: Problem, new_P: bool) -> "Auto":
        successor, part = copy.copy(self), self._current.rebuilt(problem, new_P)
        successor._parts = {type(part): part}
        successor._solved = False
        successor._begin(part, True)
        return successor

    def warm_start(self, start: Start) -> None:
        first = self._current
        if start.is_cold:
            self._start_cold(first.test.problem)
            return
        self._solved = False
        first.warm_start(start)
        self._begin(first)

    def tighten(self, factor: float) -> None:
        eps_abs, eps_rel = factor * self._tolerances.eps_abs, factor * self._tolerances.eps_rel
        self._tolerances = self._tolerances._replace(eps_abs=eps_abs, eps_rel=eps_rel)
        self._parts = {type(self._current): self._current}
        self._concluded = self._solved = False
        self._current.tighten(factor)


def _with_factors(hot: HotCost) -> float:
    return hot.factors + hot.of(10 * _FEW)
