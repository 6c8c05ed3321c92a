"""Derivatives of a function at many points at once, by differences within the bounds.

Points are an array (variable, stage), and a function takes an array (variable, trial, stage) to
one (value, trial, stage). Stages do not affect each other, so a trial moves a variable in all.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from karush_kernels.compiler import Floats, Ints
from karush_kernels.nlp.common import stencils

_COMPLEX_STEP = 1e-30
_MOST_POINTS = 4096  # In a call of several trials, so that the user's temporaries stay in cache.

Function = Callable[[Any], Any]


class Box(NamedTuple):
    """The bounds and the typical sizes of all an NLP's variables."""

    lower: Floats
    upper: Floats
    scale: Floats

    def sized_for(self, x: Floats) -> "Box":
        return self._replace(scale=np.maximum(np.abs(x), self.scale))


class Stencil:
    """The trials around x[columns]: first the `on_axes`, for slopes, and then those in pairs."""

    def __init__(self, columns: Ints, x: Floats, box: Box) -> None:
        self._width, self._count = width, count = columns.shape
        self.on_axes, self.in_all = 1 + 4 * width, 1 + 4 * width + width * (width - 1)
        self.in_a_call = max(_MOST_POINTS // count, 1)
        self._table = np.empty(stencils.ROWS * columns.size)
        stencils.choose_steps(self._table, columns.ravel(), x, *box)

    @property
    def sizes(self) -> Floats:
        """The typical sizes that would give just these steps."""
        steps = self._table.reshape(-1, self._width, self._count)[stencils.STEP]
        return np.abs(steps) / stencils.STEP_SHARE

    def sample(self, functions: Sequence[Function], first: int, stop: int) -> list[Floats]:
        """Each function's values at the trials from `first` to `stop`."""
        found = []
        for begin in range(first, stop, self.in_a_call):
            end = min(begin + self.in_a_call, stop)
            trials = np.empty((self._width, end - begin, self._count))
            stencils.lay_trials(trials.ravel(), self._table, self._width, begin, end)
            found.append([function(trials) for function in functions])
        if len(found) == 1:
            return found[0]
        return [np.concatenate(parts, axis=1) for parts in zip(*found, strict=True)]

    def slopes(self, values: Floats) -> Floats:
        """The slopes, as an array (value, variable, stage)."""
        slopes = np.empty((len(values), self._width, self._count))
        stencils.first_differences(slopes.ravel(), values.ravel(), self._table, self._width)
        return slopes

    def add_curvatures(self, entries: Floats, values: Floats, weights: Floats) -> None:
        """Add the weighted values' Hessian to its lower triangle, an array (entry, stage)."""
        room = np.empty(self._count)
        stencils.add_second_differences(
            entries.ravel(), values.ravel(), weights.ravel(), self._table, self._width, room
        )

    def add_products(self, entries: Floats, slopes: Floats, factor: float) -> None:
        """Add factor J'J to a lower triangle."""
        stencils.add_products(entries.ravel(), slopes.ravel(), factor, self._width, self._count)


def slopes_take_one_call(columns: Ints) -> bool:
    return 4 * columns.size + columns.shape[1] <= _MOST_POINTS


def complex_slopes(function: Function, points: Floats, sizes: Floats) -> Floats:
    """The slopes by complex steps, as an array (value, variable, stage)."""
    steps, moves = _COMPLEX_STEP * np.maximum(np.abs(points), sizes), 1j * np.eye(len(points))
    group = max(_MOST_POINTS // points.shape[1], 1)
    found = [
        function(points[:, None] + moves[:, first : first + group, None] * steps[:, None])
        for first in range(0, len(points), group)
    ]
    return np.concatenate(found, axis=1).imag / steps
