"""Crossover: the interior-point method, then block-LU from its answer to an exact working set."""

from karush.model.result import Ending
from karush.model.status import Status
from karush.qp.methods.active_set.block_lu.method import BlockLU
from karush.qp.methods.interior_point.method import InteriorPoint
from karush.qp.strategies.base import Strategy
from karush.solving.start import Start
from karush_kernels.compiler import Floats
from karush_kernels.model.problem import Problem

_ESTIMATED = Ending(
    Status.OPTIMAL,
    message="The residuals and the gap are within tolerance, but crossover failed, so the working "
    "set is only an estimate.",
)


class Crossover(Strategy[InteriorPoint | BlockLU]):
    """Named "block-lu", it crosses over once, and hot-starts its later solves."""

    name = ""

    def __init__(self, name: str, interior: InteriorPoint, active: BlockLU) -> None:
        self.name, self._interior, self.active = name, interior, active
        self.default_max_iter = interior.default_max_iter + active.default_max_iter
        self._begin(hot=False)

    def _begin(self, hot: bool) -> None:
        self._lead(self.active if hot and self.name == self.active.name else self._interior)
        self._was_optimal = False

    def _choose_next(self, ending: Ending | None) -> Ending | None:
        status = ending and ending.status
        if self._current is self._interior and status in (Status.OPTIMAL, Status.INACCURATE):
            point = self._interior.solution()
            self.active.warm_start(Start(point.x, point.multiplier, point.side))
            self._was_optimal = status is Status.OPTIMAL
            self._hand_over(self.active)
            return None
        self._concluded = True
        if self._was_optimal and status is Status.INACCURATE:
            self._hand_over(self._interior)
            return _ESTIMATED
        return ending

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
