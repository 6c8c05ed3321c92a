"""The variables' typical sizes, from the start, the bounds and the iterates.

A magnitude is only a first guess. A start of 1e-12 may stand for 0, and one of 1e5 for a set point
with moves of 1. The derivatives and the values along each axis tell these apart.
"""

from typing import NamedTuple

import numpy as np

from karush.model.pattern import Keys
from karush.nlp.evaluation.evaluator import Evaluator
from karush.nlp.evaluation.linearization import Linearization
from karush.nlp.evaluation.sample import Mask, Sample
from karush.nlp.evaluation.survey import Survey
from karush_kernels.compiler import Floats
from karush_kernels.nlp.common.vectors import mark_oversized, scaled_size

_ORDINARY = 30.0  # A size within this factor of the present scale leaves that as it is.
_PLAINLY = 1e3  # The error in the scales that is worth starting a method's models again.
_SET_POINT = 10.0  # A variable whose value is this many times its size may get an origin.
_LEAST_SHARE = 1e-10  # Of its value, for any variable's size.
_LEAST_ROOM = 1e-7  # Of its value, for a size that the bounds give.
_LEAST_CHANGE = 1e-6  # Of |f|, over a size that curvature has cut.
_EVENER = 0.9  # Of the spread of the slopes, for sizes that count as better.
_STEEP = 1e4  # Times |f|.
_FALLEN = 300.0  # A size this many times a variable's value is measured again.
_UNSEEN = 1e6  # A size, over the shortest length at which rounding lets its bend show.
_DISTANT = 300.0  # Times the residuals, for the effect of a variable's whole value on them.
_LEAST_OF_GAIN = 1e-8  # A variable's least share of a descent, for its move to show its size.
_PUSH = 1e-2  # Of the scales.
_GOLDEN_ANGLE = 2.4
_RANGE = 1e-100, 1e100


class Sizes(NamedTuple):
    scale: Floats
    origin: Floats
    step_factor: Floats | float = 1.0


def irregular(count: int, phase: int) -> Floats:
    """Numbers between -1 and 1 that serve as well as random ones, and are far cheaper."""
    return np.cos(phase + _GOLDEN_ANGLE * np.arange(count))


def scattered(evaluator: Evaluator, x: Floats, reach: Floats) -> Floats:
    """A point within the bounds, in which each variable has moved by most of its reach."""
    lb, ub = evaluator.bounds
    shares = irregular(len(x), 1)
    move = reach * (0.5 * shares + np.copysign(0.5, shares))
    return np.clip(np.where((lb <= x + move) & (x + move <= ub), x + move, x - move), lb, ub)


def _adopted(evaluator: Evaluator, x: Floats, size: Floats, old: Floats) -> Sizes:
    """The scales and origins for these sizes. A scale that is given, or much the same, stays."""
    size = np.clip(np.maximum(size, _LEAST_SHARE * np.abs(x)), *_RANGE)
    differs = (size > _ORDINARY * old) | (old > _ORDINARY * size)
    free = np.less(*evaluator.bounds) & ~evaluator.nlp._scale_is_given
    scale = np.where(differs & free, size, old)
    is_set_point = np.maximum(_SET_POINT * size, _ORDINARY * scale) < np.abs(x)
    return Sizes(scale, np.where(free & is_set_point, x, 0.0))


def _room(evaluator: Evaluator, x: Floats) -> Floats:
    """The most that the bounds allow each size to be. A barrier needs room above x's rounding."""
    widths = evaluator.widths
    return np.where(widths > 0, np.maximum(widths, _LEAST_ROOM * np.abs(x)), np.inf)


def _magnitudes(evaluator: Evaluator, x: Floats) -> tuple[Floats, Floats]:
    """The least and the most that each size may be. They differ where the start is small."""
    room = _room(evaluator, x)
    least = np.minimum(np.abs(x), room)
    return least, np.minimum(np.maximum(least, evaluator.nlp._scale), room)


def from_start(evaluator: Evaluator, x: Floats) -> Sizes | None:
    """A guess that needs no derivatives, or None if the start gives no reason for one."""
    least, most = _magnitudes(evaluator, x)
    old = evaluator.nlp._scale
    size = np.where(least > 0, least, most)
    if ((size <= _ORDINARY * old) & (old + np.abs(x) <= _ORDINARY * size)).all():
        return None
    return _adopted(evaluator, x, size, old)


@np.errstate(all="ignore")
def from_push(evaluator: Evaluator, x: Floats, first: Sample) -> Sizes | None:
    """Shorter sizes, if a push off the corner x goes far past a constraint's bound.

    The first sample may be such a push. One is also tried from 0, if slopes cannot meet a bound.
    """
    if not (excess := evaluator.excess(first.c)).any():
        return None
    if (first.x != x).all():
        corner, pushed = evaluator.sample(x.copy()), first
    elif not x.any() and (first.constraint_terms(evaluator.scale) < np.abs(excess)).any():
        corner, pushed = first, evaluator.probe(scattered(evaluator, x, _PUSH * evaluator.scale))
    else:
        return None
    excess = evaluator.excess(pushed.c)
    shares = 1 - excess / (pushed.c - corner.c)
    share = shares[(evaluator.excess(corner.c) * excess <= 0) & (shares > 0)].min(initial=1.0)
    if corner.fault or pushed.fault or share * _ORDINARY > 1:
        return None
    return _adopted(evaluator, x, share * np.abs(pushed.x - x), evaluator.scale)


def is_steep_at_zero(x: Floats, sample: Sample, scale: Floats) -> bool:
    """Whether a variable that starts at 0 would change f by far more than f within its scale."""
    if x.all() or sample.f == 0:
        return False
    return scaled_size(sample.gradient * (x == 0), 1 / scale) > _STEEP * abs(sample.f)


@np.errstate(all="ignore")
def _slopes(evaluator: Evaluator, sample: Sample) -> tuple[Keys, Keys, Floats]:
    """The rows, columns and sizes of the first derivatives, but for noise. f is the last row."""
    pattern, values = sample.jacobian
    slopes = np.abs(np.concatenate([values, sample.gradient]))
    noise = [sample.jacobian_noise, sample.gradient_noise]
    for part, blur in zip(np.split(slopes, [len(values)]), noise, strict=True):
        if blur is not None:
            part[part <= blur] = 0.0
    rows = np.concatenate([pattern.indices, np.full(evaluator.n, evaluator.m)])
    columns = np.concatenate([pattern.columns, np.arange(evaluator.n)])
    seen = slopes > 0
    return rows[seen], columns[seen], slopes[seen]


@np.errstate(all="ignore")
def _balanced(evaluator: Evaluator, sample: Sample, least: Floats, in_all: bool) -> Floats:
    """The move by which each variable changes some function, or all, as much as the others do."""
    rows, columns, slopes = _slopes(evaluator, sample)
    change = np.abs(np.append(evaluator.excess(sample.c), sample.f))
    np.maximum.at(change, rows, slopes * least[columns])
    size = np.full(evaluator.n, np.nan)
    (np.fmax if in_all else np.fmin).at(size, columns, change[rows] / slopes)
    return np.where(size > 0, size, np.inf)


@np.errstate(all="ignore")
def _spread(evaluator: Evaluator, sample: Sample, size: Floats) -> float:
    """Curtis and Reid's measure of how far the scaled entries of each row are from equal."""
    rows, columns, slopes = _slopes(evaluator, sample)
    logs = np.log(slopes) + np.log(size)[columns]
    means = np.bincount(rows, logs) / np.bincount(rows)
    return float(np.square(logs - means[rows]).sum())


def _without_values(evaluator: Evaluator, x: Floats, sample: Sample) -> Sizes:
    """Sizes from slopes alone: each variable's own if that evens out the slopes, or else one."""
    least, most = _magnitudes(evaluator, x)
    old = evaluator.nlp._scale
    balanced = _balanced(evaluator, sample, least, in_all=True)
    if not (is_known := balanced < np.inf).all():  # Pass the sizes on to their neighbours.
        known = np.where(is_known, np.clip(balanced, least, most), 0.0)
        balanced = np.where(is_known, balanced, _balanced(evaluator, sample, known, in_all=True))
    size = np.clip(balanced, least, most)
    has_slope = balanced < np.inf
    if least.any() and has_slope.any():  # A slope that happens to vanish shows no larger unit.
        cap = max(least.max(), np.median(balanced[has_slope]))
        size = np.where((least > 0) | ~has_slope, np.minimum(size, cap), size)
    shown = (size / old)[least > 0] if least.any() else size / old
    common = old * np.clip(1.0, (size / old).min(), shown.max())
    if _spread(evaluator, sample, size) >= _EVENER * _spread(evaluator, sample, common):
        size = common
    return _adopted(evaluator, x, size, old)


@np.errstate(all="ignore")
def _even_multipliers(evaluator: Evaluator, sample: Sample, size: Floats) -> Floats:
    """Multipliers with which each nonlinear constraint has as large a term as the objective."""
    rows, columns, slopes = _slopes(evaluator, sample)
    np.maximum.at(terms := np.zeros(evaluator.m + 1), rows, slopes * size[columns])
    y = np.nan_to_num(terms[-1] / terms[:-1], posinf=0.0)
    y[evaluator.nonlinear :] = 0.0
    return y


@np.errstate(all="ignore")
def _changes(survey: Survey, sample: Sample, size: Floats) -> Floats:
    """The change in f or the Lagrangian when each variable with curvature moves by its size."""
    slope = np.maximum(survey.slope, np.abs(sample.gradient))
    return ((slope + survey.curvature * size) * size)[survey.curvature > 0]


@np.errstate(all="ignore")
def _equilibrated(survey: Survey, sample: Sample, size: Floats, level: float) -> Floats:
    """Cut the size of each variable that would change the Lagrangian by more than this level."""
    slope, curvature = survey.slope, survey.curvature
    gain = slope * np.fmin(np.minimum(size, survey.room_downhill), slope / curvature)
    level = max(level, gain.max(), _LEAST_CHANGE * abs(sample.f))
    return np.where(curvature * level > 0, np.minimum(size, np.sqrt(level / curvature)), size)


@np.errstate(all="ignore")
def from_derivatives(evaluator: Evaluator, x: Floats, sample: Sample, may_survey: bool) -> Sizes:
    """Improve on `from_start` at x, with the first sample, which is at x or just inside."""
    if not may_survey:
        return _without_values(evaluator, x, sample)
    least, most = _magnitudes(evaluator, x)
    old = evaluator.nlp._scale
    balanced = _balanced(evaluator, sample, least, in_all=False)
    size = np.where(least > 0, np.clip(balanced, least, most), most)
    survey = Survey(evaluator, sample, _even_multipliers(evaluator, sample, size), size)
    survey.complete()
    newton = np.where(survey.curvature * survey.slope > 0, survey.slope / survey.curvature, np.inf)
    size = np.where(least > 0, np.clip(newton, least, size), size)
    size = np.minimum(size, survey.longest)
    level = _changes(survey, sample, size).min(initial=np.inf)
    cut = _equilibrated(survey, sample, size, level)
    return _with_steps(evaluator, x, cut, np.minimum(size, np.maximum(least, _ORDINARY * cut)), old)


@np.errstate(all="ignore")
def from_residuals(evaluator: Evaluator, x: Floats, fit: Linearization) -> Sizes | None:
    """A small start's size is the move that changes the residuals as much as the others do.

    None if the Jacobian leaves doubt: a variable seems idle, or its value may be a set point.
    """
    least, most = _magnitudes(evaluator, x)
    effects, misfit = fit.column_norms * least, np.sqrt(fit.r @ fit.r)
    is_idle = (fit.column_norms == 0) & (most > 0) & np.less(*evaluator.bounds)
    if is_idle.any() or effects.max() > _DISTANT * misfit:
        return None
    # A start that has a fair effect is a size already.
    balanced = np.where(_ORDINARY * effects > misfit, least, misfit / fit.column_norms)
    size = np.fmin(np.fmax(balanced, least), most)
    return _adopted(evaluator, x, size, evaluator.nlp._scale)


def _with_steps(evaluator: Evaluator, x: Floats, size: Floats, own: Floats, old: Floats) -> Sizes:
    """Sizes whose differences keep to each variable's `own` size, however stiff it is."""
    scale, origin, _ = _adopted(evaluator, x, size, old)
    factor = np.maximum(own / np.maximum(np.abs(x - origin), scale), 1.0)
    # A set point's magnitude is no size of its own.
    return Sizes(scale, origin, np.where(origin != 0, np.minimum(factor, _ORDINARY), factor))


def _distance(evaluator: Evaluator, x: Floats) -> Floats:
    """The distance from the origin, or from 0 if that is less, as the origin was no set point."""
    return np.minimum(np.abs(x - evaluator.origin), np.abs(x))


def oversized(evaluator: Evaluator, x: Floats) -> Mask | None:
    """Any variables that have fallen far below their sizes, as they do from a poor start."""
    if evaluator.scale is evaluator.nlp._scale:
        return None
    marks, least = np.empty(len(x), np.int8), evaluator.nlp._scale
    count = mark_oversized(marks, x, evaluator.origin, evaluator.scale, least, _FALLEN)
    return marks.view(bool) if count else None


def magnitudes_after(evaluator: Evaluator, x: Floats) -> Floats:
    """The sizes that x shows, with no credit for a start that it has fallen from."""
    size = evaluator.sizes(x)
    if (fallen := oversized(evaluator, x)) is not None:
        size = np.where(fallen, np.maximum(_distance(evaluator, x), evaluator.nlp._scale), size)
    return np.minimum(size, _room(evaluator, x))


@np.errstate(all="ignore")
def from_iterates(
    evaluator: Evaluator, sample: Sample, travel: Floats, survey: Survey | None
) -> Sizes | None:
    """New sizes, or None unless the present ones are plainly wrong."""
    x, scale = sample.x, evaluator.scale
    size = magnitudes_after(evaluator, x)
    distance = _distance(evaluator, x)
    if (fallen := oversized(evaluator, x)) is not None:
        travel = np.where(fallen, distance, travel)
        size = np.where(fallen, np.maximum(size, _still_large(evaluator, fallen, survey)), size)
    own = size
    if survey is not None:
        # Only a bend that took a longer length to see shows a size that is too small.
        newton = np.where(survey.shortest > 0, survey.slope / survey.curvature, 0.0)
        # A minimum flatter than a parabola fits none over any length, and says nothing of sizes.
        longest = np.maximum(survey.longest, np.minimum(distance, travel) / _SET_POINT)
        own = np.minimum(np.maximum(size, np.minimum(newton, _UNSEEN * survey.shortest)), longest)
        # A variable that has stayed near 0 says nothing of how much the Lagrangian can change.
        proven = np.minimum(np.maximum(distance, travel), own)
        changes = _changes(survey, sample, proven)
        typical = changes[(_ORDINARY * proven > own)[survey.curvature > 0]]
        gains = np.abs(sample.gradient) * np.minimum(proven, survey.room_downhill)
        level = np.median(typical) if len(typical) else max(changes.max(initial=0.0), gains.max())
        size = _equilibrated(survey, sample, own, level)
        own = np.minimum(own, np.maximum(proven, _ORDINARY * size))
    sizes = _with_steps(evaluator, x, size, own, scale)
    ratios = sizes.scale / scale
    is_uneven = ratios.max(initial=1.0) > _PLAINLY * ratios.min(initial=1.0)
    has_shrunk = fallen is not None and (ratios[fallen] < 1).any()
    too_long = (evaluator.sizes(x) > _ORDINARY * own) & (sizes.origin != evaluator.origin)
    return sizes if is_uneven or has_shrunk or too_long.any() else None


def _still_large(evaluator: Evaluator, fallen: Mask, survey: Survey | None) -> Floats:
    """As much of each scale as may belong to a large variable whose answer is near 0."""
    scale = evaluator.scale
    if survey is not None:
        return np.where(survey.curvature > 0, np.minimum(_UNSEEN * survey.shortest, scale), scale)
    are_few = 2 * fallen.sum() <= (scale > evaluator.nlp._scale).sum()
    return scale if are_few else np.zeros(len(scale))


@np.errstate(all="ignore")
def from_escape(evaluator: Evaluator, left: Sample, lower: Sample, unsized: Mask) -> Sizes | None:
    """Sizes for the `unsized` variables, from their moves in a descent.

    One in no constraint that only went along, and had no part in the gain, has shown no size.
    """
    move, old = np.abs(lower.x - left.x), evaluator.scale
    matters = np.abs(lower.gradient) * move > _LEAST_OF_GAIN * (left.f - lower.f)
    matters |= lower.column_terms(np.ones(evaluator.m)) > 0
    shown = unsized & matters & (move > 0)
    new = _adopted(evaluator, lower.x, move, old)
    scale, origin = np.where(shown, new.scale, old), np.where(shown, new.origin, evaluator.origin)
    return Sizes(scale, origin) if ((scale != old) | (origin != evaluator.origin)).any() else None
