"""`method="auto"`: choose a QP method by structure and counted work, and another if one fails."""

import copy

import numpy as np

from karush.model.names import Names
from karush.model.result import Details, Ending
from karush.model.status import Status
from karush.qp.method import Factors, Shortcut
from karush.qp.methods.active_set.block_lu.method import BlockLU
from karush.qp.methods.dual.method import Dual
from karush.qp.methods.interior_point.method import InteriorPoint
from karush.qp.strategies import costs
from karush.qp.strategies.costs import HotCost
from karush.qp.termination.optimality import rank
from karush.solving.options import Tolerances
from karush.solving.start import Start
from karush_kernels.model.point import Point
from karush_kernels.model.problem import Problem

Part = InteriorPoint | BlockLU | Dual

_FEW = 3  # Changes of side that a first re-solve is taken to have.
_REPAID = 0.25  # Of the factors' cost, which hot starts must have been able to save.
_SECOND_OPINION = 20  # Times the failed solve's work.
_INACCURATE = Ending(Status.INACCURATE)


class Auto:
    """A *hot* method is an active-set one that starts from the last working set.

    While the interior-point method is in use, `_regret` adds up what hot starts would have saved.
    """

    default_options = None
    local = False
    kernel_packages = "qp.interior", "qp.active", "qp.dual"

    def __init__(
        self, problem: Problem, tolerances: Tolerances, options: None, names: tuple[Names, Names]
    ) -> None:
        self._problem, self._tolerances, self._names = problem, tolerances, names
        self._parts: dict[type[Part], Part] = {}
        n, m, _ = problem.sizes
        self._turn = 50 + 3 * (n + m)  # For the dual method, if it goes first.
        self.default_max_iter = InteriorPoint.default_max_iter + 20 * self._turn
        self._start_cold()

    def _start_cold(self) -> None:
        self._hot: HotCost | None = None
        self._solved = False  # By the interior-point method, and not yet learnt from.
        self._sides: Point | None = None
        self._regret = self._interior_work = 0.0
        self._failures = 0
        self._lead(self._part(Dual if costs.suits_dual(self._problem) else InteriorPoint))

    def _part(self, kind: type[Part]) -> Part:
        if (part := self._parts.get(kind)) is None:
            arguments = self._problem, self._tolerances, kind.default_options, self._names
            part = self._parts[kind] = kind(*arguments)  # type: ignore[arg-type]
        return part

    def _lead(self, first: Part, new_factors: bool = False) -> None:
        self._current = self._stepped = first
        self._earlier, self._concluded, self._interior_failed = 0, False, False
        self._fallen: tuple[Point, str] | None = None  # The best from the methods that gave up.
        self._limit = self._turn
        if isinstance(first, InteriorPoint):
            self._limit = first.default_max_iter
        elif (hot := self._hot) is not None:  # No more than the interior-point method would take.
            spare = self._interior_work - hot.fixed - hot.factors * new_factors
            self._limit = 2 * _FEW + int(max(spare, 0) / hot.step)

    @property
    def name(self) -> str:
        return self._current.name if (fallen := self._better_fallen()) is None else fallen[1]

    @property
    def iterations(self) -> int:
        return self._earlier + self._current.iterations

    @property
    def iteration_cost(self) -> float:
        return self._current.iteration_cost

    def move_to(self, twin: Problem) -> None:
        self._problem = twin
        self._current.move_to(twin)  # type: ignore[union-attr]

    def shortcut(self) -> Shortcut | None:
        """A hot method's, if the last solve needed no other."""
        current = self._current
        if isinstance(current, InteriorPoint) or self._fallen is not None:
            return None
        own = current.shortcut()
        return own and own._replace(most_steps=self._limit)

    def advance(self, most_steps: int, tracing: bool) -> Ending | None:
        self._stepped = current = self._current
        ending = current.advance(max(min(most_steps, self._limit - current.iterations), 0), tracing)
        if ending is None and current.iterations < self._limit:
            return None
        if ending is None or ending.status is Status.INACCURATE:
            return self._hand_over(ending)
        self._concluded = True
        if ending.status is Status.OPTIMAL and type(current) is InteriorPoint:
            self._solved = True
        return ending

    def _hand_over(self, ending: Ending | None) -> Ending | None:
        """The present method has failed, or has had its share of the work."""
        current, point, self._concluded = self._current, self._current.solution(), False
        if self._fallen is None or rank(point) < rank(self._fallen[0]):
            self._fallen = point, current.name
        if type(current) is InteriorPoint:
            successor = self._second_opinion(current, point)
        elif self._interior_failed:
            successor = None
        else:
            self._failures += 1
            self._regret = -(2.0 ** min(self._failures, 30)) * self._interior_work
            successor, self._limit = self._part(InteriorPoint), InteriorPoint.default_max_iter
            successor.restart(self._problem, False, False)
        if successor is None:
            return ending or _INACCURATE
        self._earlier, self._current = self.iterations, successor
        return None

    def _second_opinion(self, interior: InteriorPoint, point: Point) -> Part | None:
        hot = min(costs.hot_costs(self._problem, interior, point.side), key=_with_factors)
        spare = _SECOND_OPINION * costs.interior_work(interior) + 1e8 - hot.factors
        if spare < 0:
            return None
        self._interior_failed, self._limit = True, min(int(spare / hot.step), 10 * self._turn)
        return self._started_hot(hot, point)

    def _started_hot(self, hot: HotCost, point: Point) -> Part:
        method = self._part(hot.kind)
        method.restart(self._problem, False, False)
        method.warm_start(Start(point.x, point.multiplier, point.side))
        return method

    def _choose_again(self, new_matrices: bool) -> Part:
        """After a solve by the interior-point method: would a hot start have paid by now?"""
        interior, before = self._current, self._sides
        assert isinstance(interior, InteriorPoint)
        solved = interior.solution()
        changes = _FEW
        if before is not None:
            changes = int(np.count_nonzero((solved.side == 0) != (before.side == 0)))
        self._solved, self._sides = False, solved
        self._interior_work = costs.interior_work(interior)
        hot = min(
            costs.hot_costs(self._problem, interior, solved.side),
            key=lambda hot: hot.of(changes) + hot.factors * (1.0 if new_matrices else 0.01),
        )
        saving = 0.8 * self._interior_work - hot.of(changes) - hot.factors * new_matrices
        self._regret = self._regret + saving if saving > 0 else min(self._regret, 0.0)
        if self._regret < _REPAID * hot.factors:
            return interior
        self._hot, self._regret = hot, 0.0
        return self._started_hot(hot, solved)

    def restart(self, problem: Problem, new_P: bool, new_A: bool) -> None:
        self._problem, first, new = problem, self._current, new_P or new_A
        costly = new and self._hot is not None and self._hot.factors > self._interior_work
        if self._solved:
            first = self._choose_again(new)
        elif self._interior_failed or costly:
            first = self._part(InteriorPoint)
        for part in self._parts.values() if new else (first,):
            part.restart(problem, new_P, new_A)
        self._lead(first, new)

    def rebuilt(self, problem: Problem, new_P: bool) -> "Auto":
        successor, part = copy.copy(self), self._current.rebuilt(problem, new_P)
        successor._problem, successor._solved, successor._parts = problem, False, {type(part): part}
        successor._lead(part, True)
        return successor

    def warm_start(self, start: Start) -> None:
        if all(part is None for part in start):
            self._parts = {}
            self._start_cold()
            return
        self._solved, first = False, self._current
        first.restart(self._problem, False, False)
        first.warm_start(start)
        self._lead(first)

    def _better_fallen(self) -> tuple[Point, str] | None:
        if self._fallen is None or self._concluded:
            return None
        if self._stepped is not self._current:  # Until it runs, its point is of an earlier problem.
            return self._fallen
        return self._fallen if rank(self._fallen[0]) < rank(self._current.solution()) else None

    def solution(self) -> Point:
        fallen = self._better_fallen()
        return self._current.solution() if fallen is None else fallen[0].copy()

    def last_iterate(self) -> tuple[Point, Details]:
        return self._stepped.last_iterate()

    def factors(self) -> Factors:
        return self._current.factors()

    def tighten(self, factor: float) -> None:
        self._tolerances = self._tolerances._replace(
            eps_abs=factor * self._tolerances.eps_abs, eps_rel=factor * self._tolerances.eps_rel
        )
        self._parts = {type(self._current): self._current}
        self._concluded = self._solved = False
        self._current.tighten(factor)


def _with_factors(hot: HotCost) -> float:
    return hot.factors + hot.of(10 * _FEW)
