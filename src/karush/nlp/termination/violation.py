"""One measure of how far a point is from its constraints, whatever their units."""

import numpy as np

from karush.nlp.evaluation.evaluator import Evaluator
from karush.nlp.evaluation.sample import Sample
from karush.nlp.evaluation.sizes import SHARES, scattered
from karush.nlp.subproblems.region import Region
from karush_kernels.compiler import Floats
from karush_kernels.nlp.common.vectors import choose_row_weights, violation

_ROUNDING = 1e-14
_PLAIN = 1e-7  # Of the violated rows' terms.
_LEVEL = 1e-3  # Its square is the share of the violation that a Newton step might still gain.


def admit_constant_rows(
    evaluator: Evaluator, region: Region, start: Sample, tolerance: float
) -> None:
    """Move the limits of each constant row that misses them within tolerance, as no step can."""
    if evaluator.m == 0:
        return
    excess = np.abs(evaluator.excess(start.c))
    rows = (excess > 0) & (excess <= tolerance + _ROUNDING * np.abs(start.c))
    if not rows.any():
        return
    x, (pattern, values), n = start.x, start.jacobian, evaluator.n
    rows[pattern.indices[(values != 0) & np.less(*evaluator.bounds)[pattern.columns]]] = False
    if not rows.any():
        return
    (lb, ub), sizes = evaluator.bounds, evaluator.sizes(x)
    # A row may be level only near the start, so it is tried far off, and across the bounds.
    reaches = (factor * sizes for factor in (0.1, 10.0, -10.0, 1e3, -1e3))
    points = [scattered(evaluator, x, reach) for reach in reaches]
    is_boxed = np.isfinite(lb) & np.isfinite(ub)
    low, high = np.where(is_boxed, lb, x), np.where(is_boxed, ub, x)
    points += [(1 - share) * low + share * high for share in (0.0, 0.3, 0.5, 0.7, 1.0)]
    others = [evaluator.probe(region.nearest(point, x)) for point in points]
    if not others[0].fault:
        for other in others:
            rows &= bool(other.fault) | (other.c == start.c)
        lower, upper = evaluator.lower[n:], evaluator.upper[n:]
        is_equality = lower == upper
        for limit, is_passed in (lower, start.c < lower), (upper, start.c > upper):
            np.copyto(limit, start.c, where=rows & (is_equality | is_passed))


class Violation:
    """The 2-norm of the rows' violations, each over its largest derivative at the start.

    A row whose derivatives happen to vanish there is scaled by its distance from its limits.
    """

    def __init__(self, evaluator: Evaluator, start: Sample) -> None:
        self._lower, self._upper, n = evaluator.lower, evaluator.upper, evaluator.n
        self._evaluator, self._scale, self.weight = evaluator, evaluator.scale, np.ones(evaluator.m)
        if evaluator.m > 0:
            room = np.minimum(np.abs(start.c - self._lower[n:]), np.abs(self._upper[n:] - start.c))
            room *= 0.1 / evaluator.reach(start.x)
            choose_row_weights(self.weight, room, evaluator.scale, *start.jacobian.arrays)

    def of(self, c: Floats) -> float:
        return violation(c, self._lower, self._upper, self.weight) if len(c) else 0.0

    @np.errstate(all="ignore")
    def is_stationary(self, sample: Sample, region: Region) -> bool:
        """Whether the violation is plainly positive, and its projected gradient plainly zero."""
        x, excess, theta = sample.x, self._evaluator.excess(sample.c), self.of(sample.c)
        jacobian, reach = sample.jacobian.as_scipy(), self._evaluator.sizes(x)
        gradient = jacobian.T @ (self.weight * (self.weight * excess) / theta)
        terms = (self.weight * (abs(jacobian) @ reach))[excess != 0].max(initial=0.0)
        room = np.where(gradient > 0, x - self._lower[: len(x)], self._upper[: len(x)] - x)
        gain = (np.abs(gradient) * np.minimum(room, reach)).max()
        if region.hard_rows:
            gain *= region.openness(x, -gradient * self._scale**2)
        if not _PLAIN * terms < theta < np.inf:
            return False
        # Where the rows' gradients vanish, only their values further off show their size.
        points = (region.nearest(scattered(self._evaluator, x, s * reach), x) for s in SHARES)
        nearby = [self.of(self._evaluator.probe(point).c) for point in points]
        if any(other < (1 - _LEVEL) * theta for other in nearby):
            return False
        size = np.fmax(max(theta, terms), nearby[0])
        return bool(gain <= _LEVEL * np.sqrt(theta * size))
