"""Several methods that take turns in one solve."""

from abc import ABC, abstractmethod
from typing import Generic, Protocol, TypeVar

import numpy as np

from karush.model.result import Ending
from karush_kernels.model.point import Point

_ENDLESS = 1 << 60


class Member(Protocol):
    @property
    def iterations(self) -> int: ...

    @property
    def iteration_cost(self) -> float: ...

    def advance(self, most_steps: int, tracing: bool) -> Ending | None: ...


AnyMember = TypeVar("AnyMember", bound=Member)


class Portfolio(ABC, Generic[AnyMember]):
    """Tracks the current method, the work so far and the best point. A subclass picks the next."""

    @abstractmethod
    def _choose_next(self, ending: Ending | None) -> Ending | None:
        """Answer the current method's ending, or for None the end of its turn.

        Return the solve's ending, or else None after a call of `_hand_over`.
        """

    @abstractmethod
    def _rank(self, method: AnyMember) -> tuple[float, float]:
        """The `rank` of the method's point."""

    def _lead(self, first: AnyMember, turn_ends: int = _ENDLESS) -> None:
        """Begin a solve. A turn ends when the method's own count of iterations reaches this."""
        self._current = self._stepped = first
        self._tried = [first]
        self._turn_ends = turn_ends
        self._earlier = 0
        self._concluded = False  # Whether the current method has the last word.

    def _hand_over(self, successor: AnyMember, turn_ends: int = _ENDLESS) -> None:
        self._turn_ends = turn_ends
        self._current, self._earlier = successor, self.iterations - successor.iterations

    @property
    def iterations(self) -> int:
        return self._earlier + self._current.iterations

    @property
    def iteration_cost(self) -> float:
        return self._current.iteration_cost

    def advance(self, most_steps: int, tracing: bool) -> Ending | None:
        self._stepped = current = self._current
        if current not in self._tried:  # Until it runs, its point is of an earlier problem.
            self._tried.append(current)
        steps = max(min(most_steps, self._turn_ends - current.iterations), 0)
        ending = current.advance(steps, tracing)
        if ending is None and current.iterations < self._turn_ends:
            return None
        return self._choose_next(ending)

    def _reported(self) -> AnyMember:
        """The method that concluded the solve, or else the one whose point is the best."""
        if self._concluded:
            return self._current
        return self._tried[0] if len(self._tried) == 1 else min(self._tried, key=self._rank)


def rank(point: Point) -> tuple[float, float]:
    """The less, the better. A point that could not be measured is the worst."""
    violation = 0.0 if point.feasible else point.primal_residual
    return (np.inf, np.inf) if np.isnan(violation) else (violation, point.objective)
