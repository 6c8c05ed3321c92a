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
from karush_kernels.nlp.common import verdict as kernels

_ACCURACY = 1e-6  # The share of its typical size to which each variable is found, by default.
_ACCEPTABLE, _LAST_RESORT = 1e2, 1e3  # Factors on that, once progress has stalled.
_LOOSEST = 0.1
_NEARBY = 0.1  # Of the typical sizes. Curvature from further off says nothing about here.
_OF_FALL = 1e-12  # A constant in f may hide no more than this share of its fall since the start.
_LEAST_OF_GUESS = 1e-3  # Of a scale that the start gave.
_TIGHTER, _MOST_TIGHTENING, _TIGHTEST = 0.1, 1e-4, 1e-30  # Factors on the gap's tolerance.
_MEMORY = 8  # Iterates.
_PATIENCE = 5  # Points near each other, with small residuals and a variable that is unsettled.
_PROBE, _STALE = 300.0, 1e4  # Times the accuracy: a probe's length, and how far it serves.
_MOST_ROUNDING = 1e-4  # Of the objective's scale, in J'y. Larger multipliers prove nothing.


class Optimality:
    """`assess` measures a point, and bounds its residuals. `is_settled` tests each variable."""

    tolerance: float  # On the dual residual, in the user's units.
    gap_tolerance: float  # On the products of multipliers and slacks.

    def __init__(self, evaluator: Evaluator, tolerances: Tolerances, region: Region) -> None:
        self.evaluator, self.region, self._tolerances = evaluator, region, tolerances
        self.measures = kernels.Measures(evaluator.n, evaluator.m)
        self.measures.eps_abs, self.measures.eps_rel = tolerances[:2]
        self.looseness = max(*tolerances[:2], DEFAULT_EPS) / DEFAULT_EPS
        self.share = min(self.looseness * _ACCURACY, _LOOSEST)
        self.scale = ObjectiveScale(evaluator)
        self._noisy = False  # Whether `measures.noise` has anything to clear.
        self.forget_path()

    def forget_path(self) -> None:
        """Forget the ranges that earlier solves have covered."""
        self.measures.lowest[:], self.measures.highest[:] = math.inf, -math.inf
        self.measures.credit[:] = 1.0

    def restart(self) -> None:
        """Begin a solve."""
        self.best: tuple[Point, Sample] | None = None
        self._best_rank = math.inf, math.inf, math.inf
        self.has_small_residuals = self.feasible = False
        self.error = math.inf  # The dual error over the objective's scale.
        self.objective_noise = 0.0
        self._recent: deque[Sample] = deque(maxlen=_MEMORY)
        self._probe: tuple[Sample, Sample] | None = None
        self._tightening = 1.0  # On the gap's tolerance.
        self._waited = 0
        self._anchor: Sample | None = None  # Where the wait for the variables to settle began.
        self._probes: dict[tuple[bytes, int], Sample] = {}
        self._last_unsettled: Sample | None = None
        self.start: Sample | None = None

    def follow_problem(self) -> None:
        """Take the evaluator's bounds and typical sizes."""
        measures, evaluator = self.measures, self.evaluator
        refixed = (measures.lower < measures.upper)[: evaluator.n] != np.less(*evaluator.bounds)
        if (refixed | (measures.scale != evaluator.scale)).any():
            self.scale.forget()  # It was measured in those scales, over the variables not fixed.
            measures.credit[:] = 1.0
        measures.lower[:], measures.upper[:] = evaluator.lower, evaluator.upper
        measures.scale[:], measures.origin[:] = evaluator.scale, evaluator.origin
        if evaluator.estimates_derivatives or evaluator.has_residuals:
            self._room = np.minimum(evaluator.scale, evaluator.widths)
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

    def _stall_factor(self, stalled: bool) -> float:
        """The factor on the accuracy, where the method has shown that it can do no better."""
        if self._waited >= 2 * _PATIENCE:
            return _LAST_RESORT
        return _ACCEPTABLE if stalled or self.lingers else 1.0

    @property
    def travel(self) -> Floats:
        """The range that each variable has covered."""
        return self.measures.highest - self.measures.lowest

    def kept(self, probe: Sample) -> Sample:
        """The first probe at this x, so that a test that runs out of time loses no derivatives."""
        return self._probes.setdefault((probe.x.tobytes(), probe.epoch), probe)

    def assess(self, sample: Sample, multiplier: Floats, side: Bytes) -> Point:
        """Measure a point, and keep it if it is the best so far."""
        evaluator, measures, stalled = self.evaluator, self.measures, sample.noise_measured
        point = Point(evaluator.n, evaluator.m)
        noise = of_rows = 0.0
        if self._noisy or sample.gradient_noise is not None or sample.jacobian_noise is not None:
            noise, of_rows = self._load_noise(sample, multiplier)
        if stalled and evaluator.takes_real_steps:
            of_rows = min(of_rows, noise)
        if self._anchor and not self._is_nearby(self._anchor.x, sample):
            self._anchor = None
            self._waited = 0
        measures.share = min(self._stall_factor(stalled) * self.share, _LOOSEST)
        arrays = sample.x, sample.c, multiplier, side, *sample.derivatives
        size, excess, violation, dual = kernels.measure(measures, point, sample.f, *arrays)
        if size == 0 and multiplier[evaluator.n :].any():  # No multipliers fit better than none.
            return self.assess(sample, np.zeros(len(side)), side)
        self.scale.visit(sample, size, noise)
        eps_abs, eps_rel, by_default = self._tolerances[:3]
        self.feasible = violation == 0
        unit = self.unit
        self.error = excess / unit
        relative = self.looseness * DEFAULT_EPS * (unit + size) + sample.noise_floor
        # A fit's gradient is a sum that cancels, and is measured by its terms, as a QP's is.
        terms = measures.gradient_size if sample.fit is None else sample.fit.gradient_size
        self.tolerance = eps_abs + eps_rel * terms
        self.gap_tolerance = self._tightening * min(relative, self.tolerance)
        is_acceptable = stalled and (by_default or excess <= sample.noise_floor)
        self.has_small_residuals = (
            self.feasible
            and excess <= relative < math.inf
            and noise < math.inf
            and measures.rounding + of_rows <= _MOST_ROUNDING * unit
            and (measures.excess <= self.tolerance or is_acceptable)
        )
        self.start = self.start or sample
        if not self._recent or self._recent[-1] is not sample:
            self._recent.append(sample)
        if self.best is None or (violation, sample.f, dual) <= self._best_rank:
            self.best, self._best_rank = (point, sample), (violation, sample.f, dual)
        return point

    def assess_values(self, sample: Sample) -> Point:
        """Measure a point whose derivatives there was no time to take."""
        n, m = self.evaluator.n, self.evaluator.m
        point = Point(n, m)
        empty = Matrix(Pattern(np.zeros(0, np.int64), m, n), NOTHING)
        arrays = sample.x, sample.c, point.multiplier, point.side, np.zeros(n), *empty.arrays
        self.follow_problem()
        kernels.measure(self.measures, point, sample.f, *arrays)
        point.dual_residual = point.gap = math.nan
        return point

    @np.errstate(all="ignore")
    def _load_noise(self, sample: Sample, multiplier: Floats) -> tuple[float, float]:
        """Set the residuals' noise. Returns the largest in the gradient and in J'y, scaled."""
        noise = self.measures.noise
        own = of_rows = 0.0
        noise.fill(0.0)
        self._noisy = sample.gradient_noise is not None or sample.jacobian_noise is not None
        if sample.gradient_noise is not None:
            noise += sample.gradient_noise
            own = float((noise * self._room).max())
        if sample.jacobian_noise is not None:
            columns = sample.jacobian_transposed(
                abs(multiplier[len(noise) :]), sample.jacobian_noise
            )
            noise += columns
            of_rows = float((columns * self._room).max())
        return own, of_rows

    @once
    def is_settled(self, sample: Sample, point: Point) -> bool:
        """Whether a move of x within its accuracy accounts for each residual of the last point."""
        self._find_response(sample, point)
        if kernels.reduce_credit(self.measures, sample.x):
            self._probe = None
            point = self.assess(sample, point.multiplier, point.side)
            self._find_response(sample, point)
        residuals, strays = self._unsettled(sample, point)
        if strays or residuals:
            self._tighten()
        if residuals and not strays and sample is not self._last_unsettled:
            self._anchor = self._anchor or sample
            self._last_unsettled = sample
            self._waited += 1
            if self._waited % _PATIENCE == 0:
                self._probe = None  # It is too short for the looser accuracy.
        return self.feasible and residuals == strays == 0

    @np.errstate(all="ignore")
    def _tighten(self) -> None:
        """Lower the gap's tolerance, as a barrier's residuals and stray multipliers follow it."""
        measures = self.measures
        shares = measures.tolerance / measures.residual, measures.slack / measures.stray
        least = np.nanmin(shares, initial=1 / max(measures.gap_excess, 1.0))
        factor = np.clip(_TIGHTER * least, _MOST_TIGHTENING, _TIGHTER)
        self._tightening = max(float(factor) * self._tightening, _TIGHTEST)

    def _find_response(self, sample: Sample, point: Point) -> None:
        """Set `response` from the Hessian, or the last steps, or else one more gradient."""
        evaluator, measures = self.evaluator, self.measures
        y = point.multiplier[evaluator.n :]
        measures.response.fill(0.0)
        if sample.noise_measured:  # No step finds a slope that changes f within its rounding.
            fall = abs((self.start or sample).f - sample.f)
            lost = min(kernels.ROUNDING * abs(sample.f), _OF_FALL * fall)
            size = np.maximum(evaluator.sizes(sample.x), evaluator.nlp._scale)
            measures.response[:] = lost / size
        if not self._add_hessian(sample, y):
            for other in () if sample.noise_measured else self._recent:
                if other is not sample and self._is_nearby(other.x, sample):
                    kernels.add_secant(measures, *secant_pair(other, sample, y))
            if any(self._unsettled(sample, point)):
                self._add_probe(sample, y)

    def _unsettled(self, sample: Sample, point: Point) -> tuple[int, int]:
        return kernels.count_unsettled(self.measures, point, sample.c, *sample.derivatives)

    def _is_nearby(self, x: Floats, sample: Sample) -> bool:
        return self.evaluator.distance(x, sample.x) <= _NEARBY

    def _add_hessian(self, sample: Sample, y: Floats) -> bool:
        """Raise `response` by the method's Hessian. Returns whether it has one that serves."""
        if sample.fit is not None:
            # J'J lacks the residuals' curvature, so the steps may have more to add.
            own = sample.fit.column_norms**2 * self.measures.accuracy[: len(sample.x)]
            np.maximum(self.measures.response, own, out=self.measures.response)
        if (last := self.evaluator.last_hessian) is None:
            return False
        matrix = last[1] if self._is_nearby(last[0], sample) else self.evaluator.hessian(sample, y)
        if isinstance(matrix, str):
            return False
        kernels.add_hessian(self.measures, sample.x, *matrix.arrays)
        return True

    @np.errstate(all="ignore")
    def _add_probe(self, sample: Sample, y: Floats) -> None:
        """Raise `response` by one pair of gradients, which serves while x stays near."""
        evaluator, x, probe = self.evaluator, sample.x, self._probe
        accuracy = self.measures.accuracy[: len(x)]
        most = _NEARBY / self.measures.share
        reach, near = min(_PROBE, most) * accuracy, min(_STALE, most) * accuracy
        if probe is None or sample.noise_measured or (np.abs(x - probe[0].x) > near).any():
            other = evaluator.sample(self.region.nearest(scattered(evaluator, x, reach), x))
            if not evaluator.differentiate(other):
                return
            self._probe = probe = sample, other
        kernels.add_secant(self.measures, *secant_pair(*probe, y))
