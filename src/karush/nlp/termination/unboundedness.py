"""The evidence for `unbounded`: a feasible path on which the objective falls without slowing."""

import numpy as np

from karush.nlp.evaluation.evaluator import Evaluator
from karush.nlp.evaluation.sample import Sample
from karush.nlp.subproblems.region import Region
from karush.nlp.termination.tangents import Tangents
from karush_kernels.compiler import Floats

_LOW = -1e20  # The first point below this is the one to report.
_FARTHEST, _LOWEST = 1e100, -1e200  # The ends of the path, well short of overflow.
_GROWN = 1.2  # The factor by which a variable must have grown to be running off.
_FIRST_STRIDE, _LONGEST_STRIDE = 2.0, 1e6  # Factors on the fastest variable.
_LEAST_SPAN = 1e50  # Of all the strides. Over less, a slow approach to an asymptote looks steady.
_STEADY = 0.7  # Of the fastest fall so far, for each factor of e in x.
_CORRECTIONS, _MOST_STRIDES = 8, 80
_ROUNDING = 1e-15  # Of a function's terms.


def endless_fall(evaluator: Evaluator, region: Region, old: Sample, new: Sample) -> Sample | None:
    """Extrapolate from two iterates. Returns a far point of the path, if it never ends."""
    stride, span = _FIRST_STRIDE, 1.0
    rate = 0.0
    reported = None
    for _ in range(_MOST_STRIDES):
        if (x := _extrapolated(evaluator, old.x, new.x, stride)) is None:
            return None
        further = evaluator.probe(region.nearest(x, new.x))
        if further.f == -np.inf and not evaluator.excess(further.c).any():
            return reported or (new if new.f < _LOWEST else None)
        if not further.f < new.f or (feasible := _restored(evaluator, region, further)) is None:
            return None
        fall = (new.f - feasible.f) / np.log(stride)
        if not fall > _STEADY * rate:
            return None
        # The first stride starts from an iterate, which need not be feasible.
        rate = max(fall, rate) if stride > _FIRST_STRIDE else 0.0
        old, new = new, feasible
        span, stride = span * stride, min(stride * stride, _LONGEST_STRIDE)
        if reported is None and new.f < _LOW and evaluator.differentiate(new):
            reported = new
        is_long = span > _LEAST_SPAN or (new.f < _LOW and stride == _LONGEST_STRIDE)
        if is_long and (np.abs(new.x).max() > _FARTHEST or new.f < _LOWEST):
            return reported or (new if evaluator.differentiate(new) else None)
    return None


@np.errstate(all="ignore")
def _extrapolated(evaluator: Evaluator, old: Floats, new: Floats, stride: float) -> Floats | None:
    """`new`, with each variable that grows toward no bound times its own power of the stride."""
    lb, ub = evaluator.bounds
    before, after = np.maximum(np.abs(old), evaluator.scale), np.abs(new)
    is_open = np.where(new > 0, ub, -lb) == np.inf
    growth = np.where(is_open & (after > _GROWN * before), np.log(after / before), 0.0)
    if not growth.any():
        return None
    return new * stride ** (growth / growth.max())


def _restored(evaluator: Evaluator, region: Region, sample: Sample) -> Sample | None:
    """A point nearby that meets the constraints to rounding, by Gauss–Newton steps."""
    lb, ub = evaluator.bounds
    last = np.inf
    active = np.zeros(evaluator.m, bool)
    for _ in range(_CORRECTIONS):
        if sample.fault:
            return None
        if not (excess := evaluator.excess(sample.c)).any():
            return sample
        if not evaluator.differentiate(sample):
            return None
        x = sample.x
        with np.errstate(all="ignore"):
            miss = (np.abs(excess) / sample.constraint_terms(np.abs(x)))[excess != 0].max()
        if miss <= _ROUNDING:
            return sample
        if not miss < 0.5 * last:
            return None
        last = miss
        active |= excess != 0
        tangents = Tangents(sample, evaluator.sizes(x), (lb < x) & (x < ub), active)
        sample = evaluator.probe(region.nearest(x + tangents.correction(-excess), x))
    return None
