"""Feasibility restoration (Rose, Algorithm 3): Levenberg–Marquardt steps on the violation."""

from copy import copy
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dnrm2

from karush.model.pattern import Assembler, Matrix, diagonal_pattern
from karush.nlp.deadline import once
from karush.nlp.evaluation.evaluator import Evaluator
from karush.nlp.evaluation.sample import Sample
from karush.nlp.globalization.metrics import FIRST_DAMPING, Metric, Metrics
from karush.nlp.subproblems.region import Region
from karush.nlp.subproblems.step import Step
from karush.nlp.subproblems.subproblem import Subproblem
from karush.nlp.termination.violation import ViolationNorm
from karush_kernels.compiler import Bytes, Floats
from karush_kernels.nlp.common.vectors import move

_RESTORED = 0.9  # It may end at this share of the violation that it began with.
# Gains, as shares of the squared violation, that are too small to go on for.
_NEGLIGIBLE_GAIN, _NEGLIGIBLE_IF_PERTURBED = 1e-11, 1e-5
_BLURRED_GAIN = 1e-7  # So little may be all that forward differences can find.
_SLOW_GAIN = 0.1  # A step that promises less may be creeping along a curved valley.
_LEAST_DAMPING = 1e-16  # It bounds a step by 5e7 times x's size.
_PERTURBATIONS = 1e-3, 3e-2, 0.5  # Relative to x.
_LEAST_WEIGHT, _FAR, _PLAIN_VIOLATION = 1e-20, 1e3, 1e-3
_STRETCHES = [1e4**k for k in range(1, 11)]  # Of x's size, where constraints are met only far away.
_PROMISING = 1e-3  # A gain that is worth a look so far away.
_BLIND_REACH = 1e8  # Relative to x, where differences show no way.

_turn_central = once(Evaluator.sharpen)


def sharpen(evaluator: Evaluator, sample: Sample) -> bool:
    """Turn forward differences central, and take the sample's again. Returns whether it did."""
    if not evaluator.takes_differences:
        return False
    return _turn_central(evaluator) and evaluator.differentiate(sample)


class Correction(NamedTuple):
    p: Floats
    side: Bytes
    c: Floats  # The linearized constraints after the step.


class Restoration:
    """Its subproblem is (3.32), with the slacks as variables and 1/ρ as the damping.

    `lowest` is the stationary point of least violation so far.
    """

    def __init__(
        self, evaluator: Evaluator, violation: ViolationNorm, method: str, region: Region
    ) -> None:
        n, m = evaluator.n, evaluator.m
        self._evaluator, self._violation, self._region = evaluator, violation, region
        self._subproblem = Subproblem(method, np.r_[evaluator.scale, np.ones(m)], m)
        self._rows, self._diagonal = Assembler(m, n + m), diagonal_pattern(n + m)
        self._slack_keys = (n + np.arange(m)) * m + np.arange(m)
        self.lowest: Sample | None = None
        self._metrics, self._perturbations = Metrics(evaluator.scale, violation.weight), 0
        self.begin(0.0)

    def begin(self, theta: float) -> None:
        self._goal, self._is_perturbed = _RESTORED * theta, False
        self._metrics.restart()

    def has_helped(self, theta: float) -> bool:
        return theta <= self._goal and not self._is_above_lowest(theta)

    def _is_above_lowest(self, theta: float) -> bool:
        """Whether a perturbation has yet to lead below the stationary point that it left."""
        return self._is_perturbed and not self._is_below_lowest(theta)

    def _is_below_lowest(self, theta: float) -> bool:
        return self.lowest is None or theta < 0.999 * self._violation.of(self.lowest.c)

    @once
    @np.errstate(over="ignore")
    def correction(
        self, sample: Sample, damping: float, stretch: Floats | float = 1.0
    ) -> Correction | None:
        """The step that minimises the linearized θ² plus damping θ² |p / stretch|² / |x|²."""
        evaluator, n, m = self._evaluator, self._evaluator.n, self._evaluator.m
        violation, (pattern, values) = self._violation, sample.jacobian
        theta, size = violation.of(sample.c), evaluator.reach(sample.x)
        weight = damping * (theta / size) * (theta / size)
        if weight < _LEAST_WEIGHT and size > _FAR and theta > _PLAIN_VIOLATION:
            # In units of x's size, or the least weight would keep every step short.
            stretch, weight = stretch * size, damping * theta * theta
        stretched = values * np.broadcast_to(stretch, n)[pattern.columns]
        if not (np.abs(stretched) <= np.maximum(np.abs(values), 1e300)).all():
            return None
        rows = self._rows.assemble(
            np.r_[pattern.keys, self._slack_keys], np.r_[stretched, 1 / violation.weight]
        )
        weight = min(max(weight, _LEAST_WEIGHT), 1e100)
        curvature = np.r_[weight / evaluator.scale**2, np.ones(m)]
        self._subproblem.load(Matrix(self._diagonal, curvature), rows, 0.0, True)
        excess = evaluator.excess(sample.c)
        self._subproblem.start.side[n + m :] = np.sign(excess)
        soft = m - self._region.hard_rows
        reach = np.where(np.arange(m) < soft, np.inf, np.abs(excess))
        reach[soft:] *= violation.weight[soft:]  # A hard constraint keeps only its error.
        lower, upper = np.insert(evaluator.lower, n, -reach), np.insert(evaluator.upper, n, reach)
        x, unit = np.r_[sample.x, np.zeros(m)], min(max(theta, 1e-12), 1.0)
        for vector in x, lower, upper:
            vector[:n] /= stretch
        if not np.isfinite(x).all():
            return None
        step = self._subproblem.solve(np.zeros(n + m), x, sample.c, lower, upper, unit)
        if not isinstance(step, Step):
            return None
        p = stretch * step.p[:n]
        return Correction(p, step.side[:n], sample.c + sample.jacobian.times(p))

    def _gain(self, c: Floats, theta: float) -> float:
        share = self._violation.of(c) / theta
        return 1 - share * share

    @once
    def step(self, sample: Sample) -> Sample | None:
        """A point of less violation, with its derivatives, or a perturbed stationary one.

        None when every perturbation has led back, and no long step helps.
        """
        evaluator, theta = self._evaluator, self._violation.of(sample.c)
        if (reached := self._descend(sample, theta)) is not None:
            if self._gain(reached.c, theta) < _BLURRED_GAIN:
                sharpen(evaluator, reached)
            return reached
        if sharpen(evaluator, sample):
            return self.step(sample)
        if self._is_below_lowest(theta):
            self.lowest, self._perturbations = sample, 0
        return self._perturb() or self._long_step()

    @once
    def _descend(self, sample: Sample, theta: float) -> Sample | None:
        if not self._is_perturbed:
            self._metrics.remember(sample)
        for metric in self._metrics.in_turn():
            if (reached := self._damped_step(sample, theta, metric)) is not None:
                return reached
        self._metrics.restart()
        return None

    @once
    def _damped_step(self, sample: Sample, theta: float, metric: Metric) -> Sample | None:
        """Raise the damping until a step gains a share of what it promises."""
        evaluator, stretch = self._evaluator, self._metrics.stretch(metric, sample)
        negligible = _NEGLIGIBLE_IF_PERTURBED if self._is_above_lowest(theta) else _NEGLIGIBLE_GAIN
        damping, refused = metric.damping, False
        while theta > 0 and damping < 1e30:
            correction = self.correction(sample, damping, stretch)
            predicted = 0.0 if correction is None else self._gain(correction.c, theta)
            if correction is None or not predicted > negligible:
                if refused or damping <= _LEAST_DAMPING:
                    break
                damping *= 1e-4
                continue
            reached = self._sample_after(sample, correction)
            if (
                not reached.fault
                and predicted < _SLOW_GAIN
                and self._gain(reached.c, theta) < 0.75 * predicted
            ):
                reached = self._bent(sample, reached, correction, damping, stretch)
            ratio = -1.0 if reached.fault else self._gain(reached.c, theta) / predicted
            length = dnrm2(correction.p / stretch / evaluator.scale) / evaluator.reach(sample.x)
            length = max(length, 1e-100)
            halving = predicted / length / length  # About the damping that halves this step.
            if ratio > 0.01 and evaluator.differentiate(reached):
                damping *= 0.1 if ratio > 0.75 else 1.0 if ratio > 0.25 else 3.0
                metric.damping = max(damping, 0.3 * halving if ratio < 0.25 else 0, _LEAST_DAMPING)
                self._metrics.record(metric, self._gain(reached.c, theta))
                return reached
            damping, refused = max(4 * damping, halving), True
        metric.damping, metric.gain = FIRST_DAMPING, negligible
        return None

    def _sample_after(self, sample: Sample, correction: Correction) -> Sample:
        evaluator, x = self._evaluator, sample.x.copy()
        move(x, 1.0, correction.p, correction.side, evaluator.lower, evaluator.upper)
        return evaluator.sample(x)

    def _bent(
        self,
        sample: Sample,
        reached: Sample,
        first: Correction,
        damping: float,
        stretch: Floats | float,
    ) -> Sample:
        """The step with a second-order correction, if that is better, as in a curved valley."""
        shifted = copy(sample)
        shifted.c = sample.c + reached.c - first.c
        share = self._violation.of(sample.c) / max(self._violation.of(shifted.c), 1e-100)
        if (second := self.correction(shifted, damping * share * share, stretch)) is None:
            return reached
        bent = self._sample_after(sample, second)
        is_better = not bent.fault and self._violation.of(bent.c) < self._violation.of(reached.c)
        return bent if is_better else reached

    def _perturb(self) -> Sample | None:
        """A random point near the lowest, which is a saddle unless restoration returns to it."""
        assert self.lowest is not None
        evaluator, x, (lb, ub) = self._evaluator, self.lowest.x, self._evaluator.bounds
        self._is_perturbed = True
        while self._perturbations < len(_PERTURBATIONS):
            shares = _PERTURBATIONS[self._perturbations] * np.random.default_rng(
                self._perturbations
            ).uniform(-1, 1, len(x))
            change = shares * evaluator.sizes(x)
            inside = (lb <= x + change) & (x + change <= ub)
            perturbed = evaluator.sample(
                self._region.nearest(np.where(inside, x + change, x - change), x)
            )
            sound = evaluator.differentiate(perturbed)
            self._perturbations += 1
            if sound:
                return perturbed
        return None

    def _long_step(self) -> Sample | None:
        """A far point of less violation. A slope that gains nothing nearby may lead to one."""
        assert self.lowest is not None
        for p in self._long_directions(self.lowest):
            if (reached := self._follow(self.lowest, p)) is not None:
                self.lowest, self._is_perturbed = None, False
                return reached
        return None

    @np.errstate(all="ignore")
    def _long_directions(self, sample: Sample) -> list[Floats]:
        """The shortest stretched step that promises a gain, and guesses where noise hides one."""
        evaluator, theta, ways = self._evaluator, self._violation.of(sample.c), []
        pattern, values = sample.jacobian
        if not theta > 0:
            return []
        for stretch in _STRETCHES:
            correction = self.correction(sample, 1.0, stretch)
            if correction is not None and self._gain(correction.c, theta) > _PROMISING:
                ways.append(correction.p)
                break
        if sample.jacobian_noise is not None:
            seen = np.bincount(pattern.indices, np.abs(values) > sample.jacobian_noise, evaluator.m)
            if evaluator.excess(sample.c)[seen == 0].any():
                shares = np.random.default_rng(0).uniform(0.5, 1.0, evaluator.n)
                guess = _BLIND_REACH * shares * evaluator.sizes(sample.x)
                ways += guess, -guess
        return ways

    def _follow(self, sample: Sample, p: Floats) -> Sample | None:
        """The best of ever longer shares of a step. It goes no further once the violation rises."""
        evaluator, x, theta = self._evaluator, sample.x, self._violation.of(sample.c)
        length = evaluator.size_of(p) / evaluator.reach(x)
        if not length < np.inf:
            return None
        best, most = None, 0.0
        for power in range(max(int(np.log10(length)), 0), -1, -1):
            reached = evaluator.sample(self._region.nearest(x + p / 10.0**power, x))
            gain = -1.0 if reached.fault else self._gain(reached.c, theta)
            if not gain > most - _NEGLIGIBLE_GAIN:
                break
            if gain > most + _NEGLIGIBLE_GAIN:
                best, most = reached, gain
        return best if best is not None and evaluator.differentiate(best) else None
