"""A hot method's re-solve in two calls, with none of the solver's usual loop."""

from typing import Any

from karush.qp.method import Shortcut
from karush.solving.driver import steps_within


class Quick:
    """What those calls need. It serves from an optimal solve until anything else happens."""

    def __init__(self, shortcut: Shortcut, limits: tuple[int, float]) -> None:
        self.shortcut, self._limits = shortcut, limits
        self.name, self.state = shortcut.method.name, shortcut.state
        self.update, self.solve, self.counter = shortcut.update, shortcut.solve, shortcut.counter
        self.sizes, self.memory = shortcut.best.sizes, shortcut.best.memory
        self.steps = self.most_steps(*limits)

    def most_steps(self, max_iter: int, seconds: float) -> int:
        by_time = steps_within(self.shortcut.method.iteration_cost, seconds)
        return min(self.shortcut.most_steps, max_iter, by_time)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy is made anew, since `memory` must be its own block's."""
        return Quick, (self.shortcut, self._limits)
