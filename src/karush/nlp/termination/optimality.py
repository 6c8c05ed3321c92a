"""The first-order part of the one test of an NLP's `optimal`, and the one ranking of its points."""

import math
from collections import deque

import numpy as np

from karush.model.pattern import Matrix, Pattern
from karush.nlp.deadline import once
from karush.nlp.evaluation.evaluator import Evaluator
from karush.nlp.evaluation.sample import NOTHING, Sample
from karush.nlp.evaluation.sizes import scattered
from karush.nlp.subproblems.hessians import secant_pair
from karush.nlp.subproblems.region import Region
from karush.nlp.termination.objective_scale import ObjectiveScale
from karush.solving.options import DEFAULT_EPS, Tolerances
from karush_kernels.compiler import Bytes, Floats
from karush_kernels.model.point import Point
from karush_kernels.nlp.common.verdict import (
    ROUNDING,
    Measures,
    add_hessian,
    add_secant,
    count_unsettled,
    doubt_scales,
    measure,
)

_ACCURACY = 1e-6  # The share of its typical size to which each variable is found, by default.
_ACCEPTABLE, _LAST_RESORT = 1e2, 1e3  # Factors on that, once progress has stalled.
_LOOSEST = 0.1
_NEARBY = 0.1  # Of the typical sizes. Curvature from further off says nothing about here.
_OF_FALL = 1e-12  # A constant in f excuses no more than this share of its fall since the start.
_LEAST_OF_GUESS = 1e-3
_MEMORY = 8  # Iterates.
_PATIENCE = 5  # Points near each other, with small residuals and a variable that is unsettled.
_PROBE, _STALE = 300.0, 1e4  # Times the accuracy: a probe's length, and how far it serves.
_MOST_ROUNDING = 1e-4  # Of the objective's scale, in J'y. Larger multipliers prove nothing.


class Optimality:
    """`assess` measures a point, and bounds its residuals. `is_settled` then tests each variable.

    Attributes
    ----------
    error
        The dual error over the objective's scale.
    tolerance
        On the dual residual, in the user's units.
    gap_tolerance
        How small the products of multipliers and slacks must get.
    """

    def __init__(self, evaluator: Evaluator, tolerances: Tolerances, region: Region) -> None:
        self._evaluator, self._region, self._tolerances = evaluator, region, tolerances
        self.measures = Measures(evaluator.n, evaluator.m)
        self.measures.eps_abs, self.measures.eps_rel = tolerances[:2]
        self.looseness = max(*tolerances[:2], DEFAULT_EPS) / DEFAULT_EPS
        self.share, self._noisy = min(self.looseness * _ACCURACY, _LOOSEST), False
        self.scale = ObjectiveScale(evaluator)
        self.forget_path()

    def forget_path(self) -> None:
        """The next solve is to owe nothing to the earlier ones."""
        self.measures.lowest[:], self.measures.highest[:] = math.inf, -math.inf
        self.measures.credit[:] = 1.0

    def restart(self) -> None:
        """Begin a solve."""
        self.best: tuple[Point, Sample] | None = None
        self._best_rank, self.objective_noise = (math.inf, math.inf, math.inf), 0.0
        self.has_small_residuals, self.feasible, self.error = False, False, math.inf
        self._recent: deque[Sample] = deque(maxlen=_MEMORY)
        self._probe: tuple[Sample, Sample] | None = None
        self._tightening, self._waited = 1.0, 0
        self._anchor: Sample | None = None  # Where the wait for the variables to settle began.
        self._probes: dict[tuple[bytes, int], Sample] = {}
        self._last_unsettled: Sample | None = None
        self.start: Sample | None = None

    def follow_problem(self) -> None:
        """Take the evaluator's limits and typical sizes."""
        measures, evaluator = self.measures, self._evaluator
        n, (lb, ub) = evaluator.n, evaluator.bounds
        refixed = (measures.lower[:n] < measures.upper[:n]) != (lb < ub)
        if (refixed | (measures.scale != evaluator.scale)).any():
            self.scale.forget()  # It was measured in those scales, over the variables not fixed.
            measures.credit[:] = 1.0
        measures.lower[:], measures.upper[:] = evaluator.lower, evaluator.upper
        measures.scale[:], measures.origin[:] = evaluator.scale, evaluator.origin
        if evaluator.estimates_derivatives:
            with np.errstate(all="ignore"):
                self._room = np.minimum(evaluator.scale, ub - lb)
        # A large start may be just a poor one, and must loosen little.
        least = np.minimum(evaluator.scale, evaluator.nlp._scale)
        measures.least_size[:] = np.maximum(least, _LEAST_OF_GUESS * evaluator.scale)

    @property
    def unit(self) -> float:
        """The objective's scale, which is never 0."""
        return self.scale.value or 1.0

    @property
    def lingers(self) -> bool:
        """Whether x creeps with small residuals, as near a minimum flatter than a parabola."""
        return self._waited >= _PATIENCE

    def _concession(self, stalled: bool) -> float:
        """The factor on the accuracy, where the method has shown that it can do no better."""
        if self._waited >= 2 * _PATIENCE:
            return _LAST_RESORT
        return _ACCEPTABLE if stalled or self.lingers else 1.0

    @property
    def travel(self) -> Floats:
        """The range that each variable has covered."""
        return self.measures.highest - self.measures.lowest

    def kept(self, probe: Sample) -> Sample:
        """The first probe at this x. A test that runs out of time then loses no derivatives."""
        return self._probes.setdefault((probe.x.tobytes(), probe.epoch), probe)

    def forget_probes(self) -> None:
        self._probes.clear()

    def assess(self, sample: Sample, multiplier: Floats, side: Bytes) -> Point:
        """Measure a point, and keep it if it is the best so far."""
        evaluator, measures, stalled = self._evaluator, self.measures, sample.noise_measured
        point, noise, of_rows = Point(evaluator.n, evaluator.m), 0.0, 0.0
        if self._noisy or sample.gradient_noise is not None or sample.jacobian_noise is not None:
            noise, of_rows = self._load_noise(sample, multiplier)
        if stalled:
            of_rows = min(of_rows, noise) if evaluator.takes_real_steps else of_rows
        if self._anchor and not self._is_nearby(self._anchor.x, sample):
            self._anchor, self._waited = None, 0
        measures.share = min(self._concession(stalled) * self.share, _LOOSEST)
        arrays = sample.x, sample.c, multiplier, side, sample.gradient, *sample.jacobian.arrays
        size, excess, violation, dual = measure(measures, point, sample.f, *arrays)
        if size == 0 and multiplier[evaluator.n :].any():  # No multipliers fit better than none.
            return self.assess(sample, np.zeros(len(side)), side)
        self.scale.visit(sample, size, noise)
        unit, (eps_abs, eps_rel, by_default) = self.unit, self._tolerances[:3]
        self.feasible, self.error = violation == 0, excess / unit
        relative = self.looseness * DEFAULT_EPS * (unit + size) + sample.noise_floor
        absolute = eps_abs + eps_rel * measures.gradient_size
        self.tolerance, self.gap_tolerance = absolute, self._tightening * min(relative, absolute)
        self.has_small_residuals = (
            self.feasible
            and excess <= relative < math.inf
            and noise < math.inf
            and measures.rounding + of_rows <= _MOST_ROUNDING * unit
            and (
                measures.excess <= absolute
                or (stalled and (by_default or excess <= sample.noise_floor))
            )
        )
        self.start = self.start or sample
        if not self._recent or self._recent[-1] is not sample:
            self._recent.append(sample)
        if self.best is None or (violation, sample.f, dual) <= self._best_rank:
            self.best, self._best_rank = (point, sample), (violation, sample.f, dual)
        return point

    def assess_values(self, sample: Sample) -> Point:
        """Measure a point whose derivatives there was no time to take."""
        n, m = self._evaluator.n, self._evaluator.m
        point, empty = Point(n, m), Matrix(Pattern(np.zeros(0, np.int64), m, n), NOTHING)
        arrays = sample.x, sample.c, point.multiplier, point.side, np.zeros(n), *empty.arrays
        self.follow_problem()
        measure(self.measures, point, sample.f, *arrays)
        point.dual_residual = point.gap = math.nan
        return point

    @np.errstate(all="ignore")
    def _load_noise(self, sample: Sample, multiplier: Floats) -> tuple[float, float]:
        """Returns the largest noise in the gradient and in J'y, times each variable's scale."""
        noise, evaluator, own, of_rows = self.measures.noise, self._evaluator, 0.0, 0.0
        noise.fill(0.0)
        self._noisy = sample.gradient_noise is not None or sample.jacobian_noise is not None
        if sample.gradient_noise is not None:
            noise += sample.gradient_noise
            own = float((noise * self._room).max())
        if sample.jacobian_noise is not None:
            pattern = sample.jacobian.pattern
            entries = sample.jacobian_noise * np.abs(multiplier[evaluator.n :])[pattern.indices]
            noise += (columns := np.bincount(pattern.columns, entries, evaluator.n))
            of_rows = float((columns * self._room).max())
        return own, of_rows

    @once
    def is_settled(self, sample: Sample, point: Point) -> bool:
        """Whether a move of x within its accuracy accounts for each residual of the last point."""
        self._find_response(sample, point)
        if doubt_scales(self.measures, sample.x):
            self._probe, point = None, self.assess(sample, point.multiplier, point.side)
            self._find_response(sample, point)
        residuals, strays = self._unsettled(sample, point)
        if strays:
            self._tightening = max(0.1 * self._tightening, 1e-30)
        elif residuals and sample is not self._last_unsettled:
            self._anchor, self._last_unsettled = self._anchor or sample, sample
            self._waited += 1
            if self._waited % _PATIENCE == 0:
                self._probe = None  # It is too short for the looser accuracy.
        return self.feasible and residuals == strays == 0

    def _find_response(self, sample: Sample, point: Point) -> None:
        """From the Hessian, or from the last steps, or else from one more gradient."""
        evaluator, measures = self._evaluator, self.measures
        y, stalled = point.multiplier[evaluator.n :], sample.noise_measured
        measures.response.fill(0.0)
        if stalled:  # No step can find a slope that changes f by less than its rounding.
            fall = abs((self.start or sample).f - sample.f)
            lost = min(ROUNDING * abs(sample.f), _OF_FALL * fall)
            measures.response[:] = lost / np.maximum(
                evaluator.sizes(sample.x), evaluator.nlp._scale
            )
        if not self._add_hessian(sample, y):
            for other in () if stalled else self._recent:
                self._add_secant(sample, other, y)
            if any(self._unsettled(sample, point)):
                self._add_probe(sample, y)

    def _unsettled(self, sample: Sample, point: Point) -> tuple[int, int]:
        arrays = sample.c, sample.gradient, *sample.jacobian.arrays
        return count_unsettled(self.measures, point, *arrays)

    def _is_nearby(self, x: Floats, sample: Sample) -> bool:
        return self._evaluator.distance(x, sample.x) <= _NEARBY

    def _add_hessian(self, sample: Sample, y: Floats) -> bool:
        """Returns whether the method has a Hessian that serves."""
        if (last := self._evaluator.last_hessian) is None:
            return False
        matrix = last[1] if self._is_nearby(last[0], sample) else self._evaluator.hessian(sample, y)
        if isinstance(matrix, str):
            return False
        add_hessian(self.measures, sample.x, *matrix.arrays)
        return True

    def _add_secant(self, sample: Sample, other: Sample, y: Floats) -> None:
        if other is not sample and self._is_nearby(other.x, sample):
            add_secant(self.measures, *secant_pair(other, sample, y))

    @np.errstate(all="ignore")
    def _add_probe(self, sample: Sample, y: Floats) -> None:
        """One pair of gradients serves for as long as x stays near."""
        evaluator, x, probe = self._evaluator, sample.x, self._probe
        accuracy, most = self.measures.accuracy[: len(x)], _NEARBY / self.measures.share
        reach, near = min(_PROBE, most) * accuracy, min(_STALE, most) * accuracy
        if probe is None or sample.noise_measured or (np.abs(x - probe[0].x) > near).any():
            other = evaluator.sample(self._region.nearest(scattered(evaluator, x, reach), x))
            if not evaluator.differentiate(other):
                return
            self._probe = probe = sample, other
        add_secant(self.measures, *secant_pair(*probe, y))
