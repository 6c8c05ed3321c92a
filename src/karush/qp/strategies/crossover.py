"""Crossover: the interior-point method, then block-LU from its answer to an exact working set."""

from karush.model.result import Details, Ending
from karush.model.status import Status
from karush.qp.method import Factors
from karush.qp.methods.active_set.block_lu.method import BlockLU
from karush.qp.methods.interior_point.method import InteriorPoint
from karush.solving.start import Start
from karush_kernels.compiler import Floats
from karush_kernels.model.point import Point
from karush_kernels.model.problem import Problem

_ESTIMATED = Ending(
    Status.OPTIMAL,
    message="The residuals and the gap are within tolerance, but crossover failed, so the working "
    "set is only an estimate.",
)


class Crossover:
    """Named "block-lu", it crosses over once, and hot-starts its later solves."""

    local = False

    def __init__(self, name: str, interior: InteriorPoint, active: BlockLU) -> None:
        self.name, self._interior, self.active = name, interior, active
        self.default_max_iter = interior.default_max_iter + active.default_max_iter
        self._current: InteriorPoint | BlockLU = interior
        self._last: InteriorPoint | BlockLU = interior
        self._interior_ending: Ending | None = None
        self._earlier_iterations = 0

    @property
    def iterations(self) -> int:
        return self._earlier_iterations + self._current.iterations

    @property
    def iteration_cost(self) -> float:
        return self._current.iteration_cost

    def advance(self, most_steps: int, tracing: bool) -> Ending | None:
        self._last = self._current
        ending = self._current.advance(most_steps, tracing)
        if ending is None:
            return None
        if self._current is self._interior and ending.status in (Status.OPTIMAL, Status.INACCURATE):
            point = self._interior.solution()
            self.active.warm_start(Start(point.x, point.multiplier, point.side))
            self._interior_ending, self._earlier_iterations = ending, self._interior.iterations
            self._current = self.active
            return None
        was_optimal = self._interior_ending and self._interior_ending.status is Status.OPTIMAL
        if was_optimal and ending.status is Status.INACCURATE:
            self._earlier_iterations, self._current = self.active.iterations, self._interior
            return _ESTIMATED
        return ending

    def last_iterate(self) -> tuple[Point, Details]:
        return self._last.last_iterate()

    def solution(self) -> Point:
        return self._current.solution()

    def factors(self) -> Factors:
        return self._current.factors()

    def _begin(self, hot: bool) -> None:
        self._current = self.active if hot and self.name == self.active.name else self._interior
        self._interior_ending, self._earlier_iterations = None, 0

    def restart(self, problem: Problem, new_P: bool, new_A: bool) -> None:
        self._interior.restart(problem, new_P, new_A)
        self.active.restart(problem, new_P, new_A)
        self._begin(self._current is self.active)

    def rebuilt(self, problem: Problem, new_P: bool) -> "Crossover":
        parts = self._interior.rebuilt(problem, new_P), self.active.rebuilt(problem, new_P)
        successor = Crossover(self.name, *parts)
        successor._begin(self._current is self.active)
        return successor

    def warm_start(self, start: Start) -> None:
        self._interior.warm_start(start)
        self.active.warm_start(start)
        self._begin(hot=True)

    def update_hessian(self, u: Floats, v: Floats) -> None:
        self.active.update_hessian(u, v)
        self._begin(hot=True)

    def tighten(self, factor: float) -> None:
        self._current.tighten(factor)
