"""The one test of an NLP's `optimal`, and the one ranking of its points."""

import math

import numpy as np

from karush.nlp.evaluator import Evaluator, Sample
from karush.qp.options import Tolerances
from karush_kernels.compiler import Bytes, Floats
from karush_kernels.model.verdict import Point
from karush_kernels.nlp.vectors import relative_size, scaled_size
from karush_kernels.nlp.verdict import Measures, measure

KERNELS = measure, relative_size, scaled_size

_MOST_ANCHORS = 12
# Beyond these shares of the objective's scale, noise is no excuse but a reason for doubt.
_MOST_GRADIENT_NOISE, _MOST_MULTIPLIER_NOISE = 1e-3, 1e-4
_HARMLESS_NOISE = 1e-5
_STALLED_ROUNDING = 1e-12  # Of the nearby gradients, which any cancellation in them leaves.


class ObjectiveScale:
    """How large the gradient gets near x: within max(|x|, x_scale) of it, among the points seen.

    A gradient that changes fast counts as it would be at that distance. Far points are forgotten,
    so a steep start loosens nothing.
    """

    def __init__(self, scale: Floats) -> None:
        self._scale = scale
        self._anchors: list[tuple[float, float, Floats]] = []  # Scale, gradient's size, and x.
        self._last: Sample | None = None
        self.value = self.gradient = 0.0

    def visit(self, sample: Sample, gradient_size: float) -> None:
        last, x, anchors = self._last, sample.x, self._anchors
        if sample is last:
            return
        value, self._last = gradient_size, sample
        if last is not None and 1e-6 < (distance := relative_size(x - last.x, x, self._scale)) <= 1:
            value = max(value, np.abs(sample.gradient - last.gradient).max() / distance)
        while anchors and anchors[-1][0] <= value:
            anchors.pop()
        if len(anchors) == _MOST_ANCHORS:
            del anchors[_MOST_ANCHORS // 2]
        anchors.append((value, gradient_size, x))
        while len(anchors) > 1 and relative_size(anchors[0][2] - x, x, self._scale) > 1:
            del anchors[0]
        self.value, self.gradient = anchors[0][:2]


class Judge:
    """After `assess`, `optimal` is the verdict, and `error` the dual error over its tolerance."""

    def __init__(self, evaluator: Evaluator, tolerances: Tolerances) -> None:
        self._evaluator, self._tolerances = evaluator, tolerances
        self._measures = Measures(evaluator.n, evaluator.m)
        self._measures.eps_abs, self._measures.eps_rel = tolerances[:2]
        self.scale = ObjectiveScale(evaluator.scale)
        self.restart()

    def restart(self) -> None:
        """Begin a solve, whose limits may be new."""
        self._measures.lower[:], self._measures.upper[:] = (
            self._evaluator.lower,
            self._evaluator.upper,
        )
        self.best: tuple[Point, Sample] | None = None
        self.optimal, self.error, self.relative_error = False, math.inf, math.inf

    @property
    def unit(self) -> float:
        """The objective's scale, which is never 0."""
        return self.scale.value or 1.0

    def assess(
        self, sample: Sample, multiplier: Floats, side: Bytes, jitter: Floats | None = None
    ) -> Point:
        """Measure a point, and keep it if it is the best so far.

        A method that has stalled gives as `jitter` how much the Lagrangian's gradient changed over
        steps that were only rounding.
        """
        evaluator, measures, (eps_abs, eps_rel, follows) = (
            self._evaluator,
            self._measures,
            self._tolerances,
        )
        point, doubts = (
            Point(evaluator.n, evaluator.m),
            self._load_noise(sample, multiplier, jitter),
        )
        measure(
            measures,
            point,
            sample.x,
            sample.c,
            multiplier,
            sample.gradient,
            *sample.jacobian.arrays,
        )
        point.objective, point.side[:], size = sample.f, side, measures.gradient_size
        self.scale.visit(sample, size)
        self.feasible = point.feasible == 1
        unit, excess = (
            max(self.unit if self.scale.value or size == 0 else 0.0, size),
            measures.excess,
        )
        tolerance = eps_abs * (min(unit, 1.0) if follows else 1.0) + eps_rel * size
        if jitter is not None and follows:
            tolerance += _STALLED_ROUNDING * self.scale.gradient
        self.error = excess / tolerance if tolerance > 0 else math.inf if excess else 0.0
        self.relative_error = excess / unit
        self.optimal = (
            self.error <= 1
            and point.feasible == 1
            and doubts[0] <= max(_MOST_GRADIENT_NOISE * unit, _HARMLESS_NOISE)
            and doubts[1] + measures.doubt <= _MOST_MULTIPLIER_NOISE * unit
        )
        if self.optimal or self.best is None or _rank(point) <= _rank(self.best[0]):
            self.best = point, sample
        return point

    def best_is(self, sample: Sample, feasible: bool) -> bool:
        return self.feasible

    def _load_noise(
        self, sample: Sample, multiplier: Floats, jitter: Floats | None
    ) -> tuple[float, float]:
        """Returns the largest noise in the gradient, and the largest in J'y."""
        if sample.gradient_noise is None and sample.jacobian_noise is None:
            self._measures.noise.fill(0.0) if jitter is None else np.copyto(
                self._measures.noise, jitter
            )
            return 0.0 if jitter is None else float(jitter.max()), 0.0
        n, pattern = self._evaluator.n, sample.jacobian.pattern
        own, rows = np.zeros(n) if jitter is None else jitter, np.zeros(n)
        if sample.gradient_noise is not None:
            own = own + sample.gradient_noise
        if sample.jacobian_noise is not None:
            entries = sample.jacobian_noise * np.abs(multiplier[n:])[pattern.indices]
            rows = np.bincount(pattern.columns, entries, n)
        self._measures.noise[:] = own + rows
        return float(own.max()), float(rows.max())


def _rank(point: Point) -> tuple[float, float, float]:
    return 0.0 if point.feasible else point.primal_residual, point.objective, point.dual_residual
