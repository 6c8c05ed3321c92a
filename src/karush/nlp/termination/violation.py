"""One measure of how far a point is from its constraints, whatever their units."""

import numpy as np

from karush.nlp.evaluation.evaluator import Evaluator
from karush.nlp.evaluation.sample import Sample
from karush.nlp.evaluation.sizes import scattered
from karush.nlp.subproblems.region import Region
from karush_kernels.compiler import Floats
from karush_kernels.nlp.common.vectors import choose_row_weights, violation

_ROUNDING = 1e-14
_ROUNDING_DAMPING = 1e-3  # It keeps the move that mends violations to a few hundred roundings.
_PLAIN = 1e-7  # Of the violated constraints' terms.
_LEVEL = 1e-3  # Its square is the share of the violation that a Newton step might still gain.
_OF_DISTANCE = 0.1  # Of a constraint's distance from its bounds, for its least derivative.
_FLATTER = 1e6  # A constraint's derivatives at the start, over those now.
FAR_FROM_FEASIBLE = 1e-4  # A weighted violation.
# Where values are tried: in typical sizes from x, near and far, and in shares across the bounds.
_NEAR = tuple(0.1**power for power in range(1, 13))
_FAR, _ACROSS = (0.1, 10.0, -10.0, 1e3, -1e3), (0.0, 0.3, 0.5, 0.7, 1.0)


def admit_constant_rows(
    evaluator: Evaluator, region: Region, start: Sample, tolerance: float
) -> None:
    """Move the bounds of each constant constraint that misses them within tolerance."""
    if evaluator.m == 0:
        return
    x, (lb, ub) = start.x, evaluator.bounds
    excess = np.abs(evaluator.excess(start.c))
    rows = (excess > 0) & (excess <= tolerance + _ROUNDING * np.abs(start.c))
    if rows.any():
        rows &= start.constraint_terms(np.where(lb < ub, 1.0, 0.0)) == 0
    if not rows.any():
        return
    # A constraint may be level only near the start, so it is tried far off.
    points = [scattered(evaluator, x, factor * evaluator.sizes(x)) for factor in _FAR]
    is_boxed = np.isfinite(lb) & np.isfinite(ub)
    low, high = np.where(is_boxed, lb, x), np.where(is_boxed, ub, x)
    points += [(1 - share) * low + share * high for share in _ACROSS]
    others = [evaluator.probe(region.nearest(point, x)) for point in points]
    if not others[0].fault:
        for other in others:
            rows &= bool(other.fault) | (other.c == start.c)
        lower, upper = evaluator.lower[len(x) :], evaluator.upper[len(x) :]
        is_equality = lower == upper
        for bound, is_passed in (lower, start.c < lower), (upper, start.c > upper):
            np.copyto(bound, start.c, where=rows & (is_equality | is_passed))


@np.errstate(all="ignore")
def are_mendable(evaluator: Evaluator, sample: Sample, tolerance: Floats) -> bool:
    """Whether one move of x by its rounding could mend all the violations beyond tolerance.

    Each may be within what x's rounding does to its constraint, while no one x would mend them all.
    """
    excess, k = evaluator.excess(sample.c), evaluator.nonlinear
    if (rows := np.flatnonzero(np.abs(excess[:k]) > tolerance[:k])).size < 2:
        return True
    from scipy.sparse.linalg import lsqr

    sizes = np.abs(sample.x)
    terms = (sample.constraint_terms(sizes) + np.abs(sample.c))[rows]
    A = sample.jacobian.as_scipy().tocsr()[rows].multiply(sizes).multiply(1 / terms[:, None])
    move = lsqr(A, excess[rows] / terms, damp=_ROUNDING_DAMPING)[0]
    return bool((np.abs(excess[rows] - terms * (A @ move)) <= 0.5 * np.abs(excess[rows])).all())


class ViolationNorm:
    """The 2-norm of the constraints' violations, each over its largest derivative at `start`.

    One whose derivatives happen to vanish there is scaled by its distance from its bounds.
    """

    def __init__(self, evaluator: Evaluator, start: Sample) -> None:
        self._evaluator, self._scale = evaluator, evaluator.scale
        self._lower, self._upper = evaluator.lower, evaluator.upper
        self.weight = np.ones(evaluator.m)
        if evaluator.m > 0:
            n = evaluator.n
            room = np.minimum(np.abs(start.c - self._lower[n:]), np.abs(self._upper[n:] - start.c))
            room *= _OF_DISTANCE / evaluator.reach(start.x)
            choose_row_weights(self.weight, room, evaluator.scale, *start.jacobian.arrays)

    def of(self, c: Floats) -> float:
        return violation(c, self._lower, self._upper, self.weight) if len(c) else 0.0

    def is_outdated(self, sample: Sample) -> bool:
        """Whether a constraint was so much steeper at the start that it now counts for nothing."""
        if not self._evaluator.nonlinear:
            return False
        present = ViolationNorm(self._evaluator, sample)
        is_flatter = (present.weight > _FLATTER * self.weight).any()
        # Nearer to feasibility, derivatives may be vanishing toward a degenerate solution.
        return bool(is_flatter) and present.of(sample.c) > FAR_FROM_FEASIBLE

    @np.errstate(all="ignore")
    def is_stationary(self, sample: Sample, region: Region) -> bool:
        """Whether the violation is plainly positive, and at a local minimum."""
        evaluator, x, (lb, ub) = self._evaluator, sample.x, self._evaluator.bounds
        excess, theta = evaluator.excess(sample.c), self.of(sample.c)
        sizes = evaluator.sizes(x)
        terms = (self.weight * sample.constraint_terms(sizes))[excess != 0].max(initial=0.0)
        if not _PLAIN * terms < theta < np.inf:
            return False
        gradient = sample.jacobian_transposed(self.weight * (self.weight * excess) / theta)
        gain = (np.abs(gradient) * np.minimum(np.where(gradient > 0, x - lb, ub - x), sizes)).max()
        if region.hard_rows:
            gain *= region.openness(x, -gradient * self._scale**2)
        # Where gradients vanish, only values show the constraints' size, or a fall of higher order.
        points = (region.nearest(scattered(evaluator, x, share * sizes), x) for share in _NEAR)
        nearby = np.array([self.of(evaluator.probe(point).c) for point in points])
        size = np.fmax(max(theta, terms), nearby[0])
        return gain <= _LEVEL * np.sqrt(theta * size) and not (nearby < (1 - _LEVEL) * theta).any()
