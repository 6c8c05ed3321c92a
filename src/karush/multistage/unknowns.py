"""What is known of variables before they are solved for, and of a model's start and end."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from karush_kernels.compiler import Floats


class Unknowns(NamedTuple):
    guess: Floats
    lower: Floats
    upper: Floats
    scale: Floats
    scale_is_given: Floats  # 1, or 0 where the solver is to find the size.


def joined(vectors: Iterable[Unknowns]) -> Unknowns:
    return Unknowns(*np.concatenate([np.zeros((5, 0)), *vectors], axis=1))


Event = float | Unknowns  # A time that is fixed, or one that the solver chooses.


def guess_of(event: Event) -> float:
    return float(event.guess[0]) if isinstance(event, Unknowns) else event


class Clock:
    """A model's start and end. The unknowns are those of the two that are free, in that order.

    Where both are free, the duration stands for the end. So in every case it is bounds, which
    hold at all trial points, that keep the duration from going negative.
    """

    def __init__(self, start: Event, end: Event) -> None:
        self._start, self._end = start, end
        parts = []
        if isinstance(start, Unknowns):
            latest = end.upper if isinstance(end, Unknowns) else end
            parts.append(start._replace(upper=np.minimum(start.upper, latest)))
        if isinstance(start, Unknowns) and isinstance(end, Unknowns):
            shortest = np.maximum(end.lower - start.upper, 0.0)
            longest = end.upper - start.lower
            parts.append(end._replace(guess=end.guess - start.guess, lower=shortest, upper=longest))
        elif isinstance(end, Unknowns):
            parts.append(end._replace(lower=np.maximum(end.lower, guess_of(start))))
        self.unknowns = joined(parts)

    def span(self, unknowns: Any) -> tuple[Any, Any]:
        """The start and the duration, from an array whose first axis runs over the unknowns."""
        start, end = self._start, self._end
        if not isinstance(start, Unknowns):
            last = unknowns[0] if isinstance(end, Unknowns) else np.full(unknowns.shape[1:], end)
            return start, last - start
        return unknowns[0], unknowns[1] if isinstance(end, Unknowns) else end - unknowns[0]
