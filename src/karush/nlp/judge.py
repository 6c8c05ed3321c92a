"""The one test of an NLP's `optimal`, and the one ranking of its points."""

import math

import numpy as np

from karush.model.pattern import Matrix, Pattern
from karush.nlp.evaluator import Evaluator
from karush.nlp.hessians import secant_pair
from karush.nlp.sample import NOTHING, Sample
from karush.qp.options import Tolerances
from karush_kernels.compiler import Bytes, Floats
from karush_kernels.model.verdict import Point
from karush_kernels.nlp.vectors import largest_difference, relative_distance
from karush_kernels.nlp.verdict import Measures, measure

KERNELS = measure, largest_difference, relative_distance

_MOST_ANCHORS = 12
_LEAST_BASE = 1e-2  # Over a shorter move, the noise in differences could pass for curvature.
_FAR_SHARE = 1e-4  # Of the curvature over a long step, which counts until the next.
# Beyond these shares of the objective's scale, noise is no excuse but a reason for doubt.
_MOST_GRADIENT_NOISE, _MOST_MULTIPLIER_NOISE = 1e-3, 1e-4
_MOST_OBJECTIVE_NOISE = 1e-8
_HARMLESS_NOISE = 1e-5  # Times |f|, up to 1. Where f is flat, its gradient has no scale but noise.
_NUDGE, _ROUNDING = 1e-7, 2e-15
_SURVEYS = 0.1, 0.01, 0.001  # Distances, relative to x, at which noise cannot pass for curvature.
_CANCELLATION = 1e-13  # Of the largest gradient nearby.


class ObjectiveScale:
    """How large the gradient gets near x: within max(|x|, x_scale) of it, among the points seen.

    A gradient that changes fast counts as it would be at that distance. Far points are forgotten,
    so a steep start loosens nothing.
    """

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator = evaluator
        self.forget()

    def forget(self) -> None:
        """The gradients seen so far were another objective's, or another solve's."""
        self._anchors: list[tuple[float, float, Floats]] = []  # Scale, gradient's size, and x.
        self._last: Sample | None = None
        self.value = self.gradient = self._last_noise = 0.0

    def visit(self, sample: Sample, gradient_size: float, noise: float = 0.0) -> None:
        last, x, anchors, scale = self._last, sample.x, self._anchors, self._evaluator.scale
        if sample is last:
            if self.value > 0 or gradient_size == 0:
                return
            last = None  # Its gradient is no longer 0, and a scale of 0 would count as 1.
        value, far, self._last = gradient_size, 0.0, sample
        blur, self._last_noise = noise + self._last_noise, noise
        if last is not None:
            least = _LEAST_BASE if noise > 0 else 1e3 * self._evaluator.error
            distance = max(relative_distance(last.x, x, scale), least)
            change = (largest_difference(sample.gradient, last.gradient) - blur) / distance
            value, far = (
                (max(value, change), 0.0) if distance <= 1 else (value, _FAR_SHARE * change)
            )
        while anchors and anchors[-1][0] <= value:
            anchors.pop()
        if len(anchors) == _MOST_ANCHORS:
            del anchors[_MOST_ANCHORS // 2]
        anchors.append((value, gradient_size, x))
        while len(anchors) > 1 and relative_distance(anchors[0][2], x, scale) > 1:
            del anchors[0]
        self.value, self.gradient = max(anchors[0][0], min(far, 1.0)), anchors[0][1]

    def survey(self, sample: Sample) -> None:
        """Measure it afresh over one long move, as over short ones noise looks like curvature."""
        evaluator, x, (lb, ub) = self._evaluator, sample.x, self._evaluator.bounds
        shares = np.random.default_rng(0).uniform(0.5, 1.0, len(x))
        with np.errstate(all="ignore"):
            shares *= np.where(ub - x >= x - lb, 1, -1) * np.maximum(abs(x), evaluator.scale)
            points = [np.clip(x + distance * shares, lb, ub) for distance in _SURVEYS]
        for distance, point in zip(_SURVEYS, points, strict=True):
            other = evaluator.sample(point)
            if evaluator.differentiate(other):
                with np.errstate(all="ignore"):
                    change = np.abs(sample.gradient - other.gradient) / distance
                    sizes = np.maximum(change, np.abs(sample.gradient)) * evaluator.freedom
                self.value = float(sizes[lb < ub].max(initial=0.0))
                self._anchors, self._last = [(self.value, self.gradient, x)], sample
                return


def _harmless_noise(sample: Sample) -> float:
    return _HARMLESS_NOISE * min(abs(sample.f), 1.0)


class Judge:
    """After `assess`, it holds the verdict, and the dual error over the objective's scale."""

    def __init__(self, evaluator: Evaluator, tolerances: Tolerances) -> None:
        self._evaluator, self.tolerances = evaluator, tolerances
        self._measures = Measures(evaluator.n, evaluator.m)
        self._measures.eps_abs, self._measures.eps_rel = tolerances[:2]
        self._noisy = False
        self.blurred = False  # Whether the derivatives' noise is above the tolerance.
        self.scale = ObjectiveScale(evaluator)

    def restart(self) -> None:
        """Begin a solve, whose limits may be new."""
        measures, evaluator = self._measures, self._evaluator
        n, (lb, ub) = evaluator.n, evaluator.bounds
        if ((measures.lower[:n] < measures.upper[:n]) != (lb < ub)).any():
            self.scale.forget()  # It was measured over the variables that were not fixed.
        measures.lower[:], measures.upper[:] = evaluator.lower, evaluator.upper
        self.best: tuple[Point, Sample] | None = None
        self._best_rank, self.objective_noise = (math.inf, math.inf, math.inf), 0.0
        self.optimal, self.feasible, self.error = False, False, math.inf

    @property
    def unit(self) -> float:
        """The objective's scale, which is never 0."""
        return self.scale.value or 1.0

    @property
    def noise(self) -> Floats:
        """In each entry of the Lagrangian's gradient, at the point last assessed."""
        return self._measures.noise

    @property
    def given_tolerance(self) -> float:
        """The slope that the user has called level, or 0."""
        eps_abs, _, follows, _ = self.tolerances
        return 0.0 if follows else eps_abs

    def assess(self, sample: Sample, multiplier: Floats, side: Bytes) -> Point:
        """Measure a point, and keep it if it is the best so far."""
        evaluator, measures = self._evaluator, self._measures
        point, doubts = Point(evaluator.n, evaluator.m), (0.0, 0.0)
        if self._noisy or sample.gradient_noise is not None or sample.jacobian_noise is not None:
            doubts = self._load_noise(sample, multiplier)
        arrays = sample.x, sample.c, multiplier, side, sample.gradient, *sample.jacobian.arrays
        size, excess, doubt, violation, dual = measure(measures, point, sample.f, *arrays)
        self.scale.visit(sample, size, doubts[0])
        unit, (eps_abs, eps_rel, follows, _) = self.unit, self.tolerances
        self.feasible, self.error = violation == 0, excess / unit
        # Until a stall, a steep slope into a bound excuses nothing.
        if size > 1 and not sample.noise_measured:
            size = min(size, max(measures.free_gradient, 1.0))
        self.tolerance = eps_abs * (min(unit, 1.0) if follows else 1.0) + eps_rel * size
        self.optimal = (
            self.feasible
            and excess <= self.tolerance
            and sum(doubts) < math.inf
            and doubts[0] <= max(_MOST_GRADIENT_NOISE * unit, _harmless_noise(sample))
            and doubts[1] + doubt <= _MOST_MULTIPLIER_NOISE * unit
        )
        self.blurred = sum(doubts) > self.tolerance
        standing = violation, sample.f, dual
        if self.optimal or self.best is None or standing <= self._best_rank:
            self.best, self._best_rank = (point, sample), standing
        return point

    def assess_values(self, sample: Sample) -> Point:
        """Measure a point whose derivatives there was no time to take."""
        n, m = self._evaluator.n, self._evaluator.m
        point, empty = Point(n, m), Matrix(Pattern(np.zeros(0, np.int64), m, n), NOTHING)
        arrays = sample.x, sample.c, point.multiplier, point.side, np.zeros(n), *empty.arrays
        measure(self._measures, point, sample.f, *arrays)
        point.dual_residual = point.gap = math.nan
        return point

    @np.errstate(all="ignore")
    def _load_noise(self, sample: Sample, multiplier: Floats) -> tuple[float, float]:
        """Returns the largest noise in the gradient, and the largest in J'y."""
        noise = self._measures.noise
        noise.fill(0.0)
        own, rows, n, freedom = 0.0, 0.0, self._evaluator.n, self._evaluator.freedom
        self._noisy = sample.gradient_noise is not None or sample.jacobian_noise is not None
        if sample.gradient_noise is not None:
            noise += sample.gradient_noise
            own = float((sample.gradient_noise * freedom).max())
        if sample.jacobian_noise is not None:
            pattern = sample.jacobian.pattern
            entries = sample.jacobian_noise * np.abs(multiplier[n:])[pattern.indices]
            noise += (from_rows := np.bincount(pattern.columns, entries, n))
            rows = float((from_rows * freedom).max())
        return own, rows

    def measure_noise(self, sample: Sample, y: Floats) -> None:
        """For a method that has stalled: find how much of its error is the derivatives' own.

        Differences are taken again with other steps. Any other gradient is taken again on both
        sides, which shows its own noise. Either is also uncertain by what x's rounding does to it.
        """
        evaluator, x = self._evaluator, sample.x
        if sample.noise_measured:
            return
        evaluator.measure_noise(sample)
        nudge = np.maximum(np.abs(x), 1e-6 * evaluator.scale)
        nudge *= _NUDGE * np.random.default_rng(0).uniform(-1, 1, len(x))
        lb, ub = evaluator.bounds
        with np.errstate(all="ignore"):
            nudge[(x - np.abs(nudge) < lb) | (x + np.abs(nudge) > ub)] = 0.0
            points = x + nudge, x - nudge
        sides = evaluator.sample(points[0]), evaluator.sample(points[1])
        bend = abs(sides[0].f + sides[1].f - 2 * sample.f)
        self.objective_noise = 4 * bend if bend < _MOST_OBJECTIVE_NOISE * self.unit else 0.0
        if evaluator.nlp._gradient not in ("forward", "central") and all(
            map(evaluator.differentiate, sides)
        ):
            self.scale.visit(sides[0], 0.0)
            with np.errstate(all="ignore"):
                ahead, behind = (secant_pair(sample, side, y)[1] for side in sides)
                floor = _CANCELLATION * self.scale.gradient + np.abs(ahead + behind).max()
                sample.gradient_noise = np.abs(ahead) * (_ROUNDING / _NUDGE) + floor
        elif sample.gradient_noise is not None and evaluator.differentiate(sides[0]):
            with np.errstate(all="ignore"):
                change = np.abs(secant_pair(sample, sides[0], y)[1])
                sample.gradient_noise = sample.gradient_noise + change * (_ROUNDING / _NUDGE)
        noise = sample.gradient_noise
        with np.errstate(all="ignore"):
            harmful = noise is not None and (noise * evaluator.freedom).max() > _harmless_noise(
                sample
            )
        if harmful:
            self.scale.survey(sample)
        sample.noise_measured = True
