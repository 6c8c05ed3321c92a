"""Derivatives of a function at many points at once, by differences within the bounds.

Points are an array (variable, stage), and a function takes an array (variable, trial, stage) to
one (value, trial, stage). Stages do not affect each other, so a trial moves a variable in all.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from karush_kernels.compiler import Floats

SCHEMES = "central", "complex-step"

# Fourth order at this step leaves about 1e-12.
_STEP, _COMPLEX_STEP = 2e-4, 1e-30
_CENTRAL_OFFSETS, _CENTRAL_WEIGHTS = np.array([1, -1, 2, -2]), np.array([8, -8, -1, 1]) / 12
_INWARD_OFFSETS, _INWARD_WEIGHTS = np.array([1, 2, 3, 4]), np.array([48, -36, 16, -3]) / 12
_ROUNDING = 16 * float(np.finfo(float).eps)
_MOST_POINTS = 4096  # In a call of several trials, so that the user's temporaries stay in cache.

Function = Callable[[Any], Any]


class Box(NamedTuple):
    lower: Floats
    upper: Floats
    scale: Floats
    follows_points: bool = True  # Otherwise `scale` is the solver's sizes, which already do.

    def at(self, columns: Any) -> "Box":
        return Box(self.lower[columns], self.upper[columns], self.scale[columns], self[3])

    def sizes(self, points: Floats) -> Floats:
        return np.maximum(np.abs(points), self.scale) if self.follows_points else self.scale

    def around(self, points: Floats) -> "Box":
        """The box without the bounds that fix a variable, or that the point lies outside."""
        holds = (self.lower < self.upper) & (self.lower <= points) & (points <= self.upper)
        lower, upper = np.where(holds, self.lower, -np.inf), np.where(holds, self.upper, np.inf)
        return self._replace(lower=lower, upper=upper)

    def steps(self, points: Floats) -> Floats:
        """The steps, as powers of two, which add exactly. Four fit on one side of any point."""
        wanted = _STEP * self.sizes(points)
        return np.exp2(np.floor(np.log2(np.minimum(wanted, (self.upper - self.lower) / 8))))


def _sample(function: Function, points: Any, moves: Any, steps: Any, box: Box | None) -> Any:
    """The values at points + moves * steps, where `moves` is (variable, trial)."""
    group, found = max(_MOST_POINTS // points.shape[1], 1), []
    for first in range(0, moves.shape[1], group):
        trials = points[:, None] + moves[:, first : first + group, None] * steps[:, None]
        if box is not None:
            np.clip(trials, box.lower[:, None], box.upper[:, None], out=trials)
        found.append(function(trials))
    return np.concatenate(found, axis=1)


def complex_slopes(function: Function, points: Floats, box: Box) -> Floats:
    """The slopes by complex steps, as an array (value, variable, stage)."""
    steps = _COMPLEX_STEP * np.maximum(np.abs(points), box.scale)
    return _sample(function, points, 1j * np.eye(len(points)), steps, None).imag / steps


def central_slopes(function: Function, points: Floats, box: Box) -> Floats:
    """The slopes, as an array (value, variable, stage). Near a bound, all four trials go inward."""
    width, count = points.shape
    fixed = box.lower == box.upper
    box = box.around(points)
    steps = box.steps(points)
    above, below = box.upper - points, points - box.lower
    central = np.minimum(above, below) >= 2 * steps
    steps = np.where(above >= below, steps, -steps)
    offsets = np.where(central, _CENTRAL_OFFSETS[:, None, None], _INWARD_OFFSETS[:, None, None])
    weights = np.where(central, _CENTRAL_WEIGHTS[:, None, None], _INWARD_WEIGHTS[:, None, None])
    moved = np.clip(points + offsets * steps, box.lower, box.upper).reshape(4 * width, count)
    # Trial 0 is the point itself. Trial 1 + i gives one variable the value moved[i].
    variable = np.arange(4 * width) % width
    group, found = max(_MOST_POINTS // count, 1), []
    for first in range(-1, 4 * width, group):
        stop = min(first + group, 4 * width)
        trials, which = points[:, None].repeat(stop - first, 1), np.arange(max(first, 0), stop)
        trials[variable[which], which - first] = moved[which]
        found.append(function(trials))
    values = np.concatenate(found, axis=1)
    changes = (values[:, 1:] - values[:, :1]).reshape(-1, 4, width, count)
    slopes = (changes * weights).sum(axis=1) / steps
    return np.where(fixed & ~np.isfinite(slopes), 0.0, slopes)


def curvatures(function: Function, points: Floats, box: Box, weights: Floats) -> Floats:
    """The lower triangle of the Hessian of the weighted values, as an array (entry, stage).

    The second difference along e_i + e_j is H_ii + 2 H_ij + H_jj, in units of the steps.
    """
    width, fixed = len(points), box.lower == box.upper
    box = box.around(points)
    steps = box.steps(points)
    (i, j), identity = np.tril_indices(width), np.eye(width)
    centre = np.clip(points, box.lower + steps, box.upper - steps)
    lines = np.maximum(identity[:, i], identity[:, j])
    diagonal = np.flatnonzero(i == j)
    values = _sample(function, centre, np.hstack([np.zeros((width, 1)), lines, -lines]), steps, box)
    changes = values[:, 1:] - values[:, :1]
    second = changes[:, : len(i)] + changes[:, len(i) :]
    own = second[:, diagonal]
    second = (second - own[:, i] - own[:, j]) / 2
    second[:, diagonal] = own
    # Rounding must not pass for curvature, or a linear function would seem indefinite.
    size = np.fmax.reduce(np.abs(values), axis=1, keepdims=True)
    is_rounding = np.abs(second) <= _ROUNDING * size
    second[is_rounding | ((fixed[i] | fixed[j]) & ~np.isfinite(second))] = 0
    return (second * weights[:, None]).sum(axis=0) / (steps[i] * steps[j])
