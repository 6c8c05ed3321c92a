"""Catch, near the guess, the mistakes in a function that would give wrong answers silently."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from karush.multistage.differences import Box, Stencil, complex_slopes
from karush.multistage.terms import OBJECTIVE, Summand
from karush_kernels.compiler import Floats

# How far two results may differ, as a share of their size.
_SAME_SHAPE = 1e-9  # Calls of one shape round alike.
_OTHER_SHAPE = 1e-5  # Others do not, and may be in single precision.
_SLOPES = 1e-7
_ADAPTIVE = 1e-3  # An integrator may choose one step length for all its points.
_LEAST_CHANGE = 1e-11  # A value that changes less than this over the trials has no usable slope.


def _differ(found: Floats, expected: Floats, allowed: Floats) -> bool:
    """Whether any entries differ by more than allowed. A NaN is left for the solver to report."""
    return bool((np.abs(found - expected) > allowed + 1e-300).any())


def _sizes(values: Floats) -> Floats:
    return np.abs(values).max(axis=(1, 2), keepdims=True, where=np.isfinite(values), initial=0.0)


@np.errstate(all="ignore")
def probe(term: Summand, guess: Floats, whole: Box, data: Floats, scheme: str) -> None:
    function, start = partial(term.function, data), guess[term.columns]
    box = Box(*(side[term.columns] for side in whole))
    reach = 0.05 * np.minimum(np.maximum(np.abs(start), box.scale), box.upper - box.lower)
    reach = np.where(box.upper - start >= start - box.lower, reach, -reach)
    shares = np.random.default_rng(0).uniform(0.2, 1.0, (len(start), 3, start.shape[1]))
    trials = start[:, None] + shares * reach[:, None]
    values = function(trials)
    least = _ADAPTIVE if term.adaptive else 0.0
    if _mixes(function, start, trials, values, least):
        raise ValueError(
            f"{term.name} mixes the points that it is given at once. Reduce over axis=0 only, "
            "or give the model vectorized=False"
        )
    if scheme == "complex-step":
        if _loses_imaginary_parts(function, trials[:, 0], box, values[:, :1], least):
            raise ValueError(
                f"{term.name} loses imaginary parts, as abs and norm do. Use differences='central'"
            )
        return
    if scheme == "casadi":
        return
    costs = values[term.rows[:, 0] == OBJECTIVE]
    change, size = np.ptp(costs, axis=1).max(initial=0.0), np.abs(costs).max(initial=0.0)
    if (change or 1.0) < _LEAST_CHANGE * size:  # A cost of a moderate size may well be flat.
        warnings.warn(
            f"{term.name} is so large beside its changes that rounding hides its slopes. Remove "
            "any constant from it, give the model its scales, or use differences='complex-step'",
            RuntimeWarning,
            stacklevel=5,
        )


def _mixes(
    function: Callable[..., Any], start: Floats, trials: Floats, values: Floats, least: float
) -> bool:
    """Whether a point's value changes when the other points move, or when they are left out."""
    sizes, count = _sizes(values), start.shape[1]
    for k in sorted({0, count // 2, count - 1}):
        place = np.s_[:, 1:2, k : k + 1]
        others = start[:, None].repeat(trials.shape[1], axis=1)
        others[place] = trials[place]
        moved, alone = function(others)[place], function(trials[place].copy(), place[2])
        for found, share in (moved, _SAME_SHAPE), (alone, _OTHER_SHAPE):
            if _differ(found, values[place], max(share, least) * sizes):
                return True
    return False


def _loses_imaginary_parts(
    function: Callable[..., Any], points: Floats, box: Box, values: Floats, least: float
) -> bool:
    """Whether complex steps disagree with central differences, beyond the error of those."""
    sizes = np.maximum(np.abs(points), box.scale)
    columns = np.arange(points.size, dtype=np.int32).reshape(points.shape)
    x, lower, upper = points.ravel(), box.lower.ravel(), box.upper.ravel()
    coarse = Stencil(columns, x, Box(lower, upper, sizes.ravel()))
    fine = Stencil(columns, x, Box(lower, upper, (coarse.sizes / 4).ravel()))
    central, finer = (
        stencil.slopes(*stencil.sample([function], 0, stencil.on_axes)) * sizes
        for stencil in (coarse, fine)
    )
    exact = complex_slopes(function, points, box.scale) * sizes
    rounding = 1e-9 * np.abs(values) + 8 * np.abs(central - finer)
    return _differ(exact, central, max(_SLOPES, least) * _sizes(central) + rounding)
