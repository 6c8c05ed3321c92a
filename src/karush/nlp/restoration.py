"""Feasibility restoration (Rose, Algorithm 3): Levenberg–Marquardt steps on the violation."""

import math
from typing import NamedTuple

import numpy as np

from karush.model.pattern import Assembler, Matrix, diagonal_pattern
from karush.model.result import Ending
from karush.nlp import endings
from karush.nlp.evaluator import Evaluator, Sample
from karush.nlp.subproblem import Step, Subproblem
from karush.nlp.violation import Violation
from karush_kernels.compiler import Bytes, Floats
from karush_kernels.nlp.vectors import add_lagrangian_gradient, move, scaled_size

_NEGLIGIBLE_GAIN = 1e-11  # Of the squared violation.
_LEAST_DAMPING = 1e-16  # Over the squared violation; it bounds the step by 5e7 times x's size.
_KICKS = 1e-3, 3e-2, 0.5  # Relative to x.


class Correction(NamedTuple):
    p: Floats
    side: Bytes
    c: Floats  # The linearized rows after the step.


class Restoration:
    """Its subproblem is (3.32), with the slacks as variables and 1/ρ as the damping."""

    def __init__(self, evaluator: Evaluator, violation: Violation, method: str) -> None:
        n, m = evaluator.n, evaluator.m
        self._evaluator, self._violation, self._free = evaluator, violation, np.full(m, np.inf)
        self.subproblem = Subproblem(method, np.r_[evaluator.scale, np.ones(m)], m)
        self._rows, self._diagonal = Assembler(m, n + m), diagonal_pattern(n + m)
        self._slack_keys = (n + np.arange(m)) * m + np.arange(m)
        self._damping = 1.0
        self._lowest: Sample | None = None  # The stationary point that kicks try to leave.
        self._kicks = 0

    def begin(self) -> None:
        self._damping, self._leaving = 0.1, False

    def correction(self, sample: Sample, damping: float) -> Correction | None:
        """The step that minimises the linearized θ² plus damping θ² (|p| / |x|)²."""
        evaluator, n, violation = self._evaluator, self._evaluator.n, self._violation
        theta, size = violation.of(sample.c), max(scaled_size(sample.x, evaluator.scale), 1.0)
        keys = np.concatenate([sample.jacobian.pattern.keys, self._slack_keys])
        rows = self._rows.assemble(
            keys, np.concatenate([sample.jacobian.values, 1 / violation.weight])
        )
        pull = max(damping * (theta / size) ** 2, 1e-20)
        curvature = np.concatenate([pull / evaluator.scale**2, np.ones(evaluator.m)])
        self.subproblem.load(Matrix(self._diagonal, curvature), rows, 0.0, True)
        self.subproblem.start.side[n + evaluator.m :] = np.sign(violation.excess(sample.c))
        lower = np.concatenate([evaluator.lower[:n], -self._free, evaluator.lower[n:]])
        upper = np.concatenate([evaluator.upper[:n], self._free, evaluator.upper[n:]])
        x = np.concatenate([sample.x, np.zeros(evaluator.m)])
        unit = min(max(theta, 1e-12), 1.0)
        step = self.subproblem.solve(np.zeros_like(x), x, sample.c, lower, upper, unit)
        if not isinstance(step, Step):
            return None
        p = step.p[:n].copy()
        return Correction(p, step.side[:n].copy(), sample.c + sample.jacobian.as_scipy() @ p)

    @np.errstate(all="ignore")
    def _gain(self, c: Floats, theta: float) -> float:
        return 1 - (self._violation.of(c) / theta) ** 2

    def step(self, sample: Sample) -> Sample | Ending:
        """A point of less violation, with its derivatives; or a kick away from a stationary one."""
        evaluator, theta, refused = self._evaluator, self._violation.of(sample.c), False
        size = max(scaled_size(sample.x, evaluator.scale), 1.0)
        while theta > 0 and self._damping < 1e30:
            correction = self.correction(sample, self._damping)
            predicted = 0.0 if correction is None else self._gain(correction.c, theta)
            if correction is None or not predicted > (1e-5 if self.is_above_lowest(theta) else _NEGLIGIBLE_GAIN):
                if refused or self._damping <= _LEAST_DAMPING:
                    break
                self._damping *= 1e-4
                continue
            trial = sample.x.copy()
            move(trial, 1.0, correction.p, correction.side, evaluator.lower, evaluator.upper)
            reached = evaluator.sample(trial)
            ratio = -1.0 if reached.fault else self._gain(reached.c, theta) / predicted
            halving = (
                predicted
                * (size / max(np.linalg.norm(correction.p / evaluator.scale), 1e-150)) ** 2
            )
            if ratio > 0.01 and evaluator.differentiate(reached):
                self._damping *= 0.1 if ratio > 0.75 else 1.0 if ratio > 0.25 else 3.0
                self._damping = max(
                    self._damping, 0.3 * halving if ratio < 0.25 else _LEAST_DAMPING
                )
                return reached
            self._damping, refused = max(4 * self._damping, halving), True
        return self._when_stationary(sample, theta, size)

    def _when_stationary(self, sample: Sample, theta: float, size: float) -> Sample | Ending:
        """Only a point that restoration comes back to, from all around, is a local minimum."""
        evaluator, lowest = self._evaluator, self._lowest
        self._damping, self._leaving = 0.1, True
        if evaluator.sharpen() and evaluator.differentiate(sample):
            return self.step(sample)
        if lowest is None or theta < 0.999 * self._violation.of(lowest.c):
            self._lowest, self._kicks = sample, 0
        assert (lowest := self._lowest) is not None
        while self._kicks < len(_KICKS):
            rng, x = np.random.default_rng(self._kicks), lowest.x
            kick = (
                _KICKS[self._kicks]
                * np.maximum(np.abs(x), evaluator.scale)
                * rng.uniform(-1, 1, len(x))
            )
            lb, ub = evaluator.bounds
            kicked = evaluator.sample(
                np.clip(np.where((lb <= x + kick) & (x + kick <= ub), x + kick, x - kick), lb, ub)
            )
            sound = evaluator.differentiate(kicked)
            self._kicks += 1
            if sound:
                return kicked
        return endings.LOCALLY_INFEASIBLE if self._is_stationary(lowest) else endings.STALLED

    def is_above_lowest(self, theta: float) -> bool:
        """Whether a kick has yet to lead below the stationary point that it left."""
        return (
            self._kicks > 0
            and self._lowest is not None
            and theta >= 0.999 * self._violation.of(self._lowest.c)
            and self._leaving
        )

    @property
    def least_violating(self) -> Sample | None:
        return self._lowest

    @np.errstate(all="ignore")
    def _is_stationary(self, sample: Sample) -> bool:
        """Whether θ is plainly positive, and its projected gradient plainly zero."""
        evaluator, weight, x = self._evaluator, self._violation.weight, sample.x
        excess, theta = self._violation.excess(sample.c), self._violation.of(sample.c)
        reach, gradient = np.maximum(np.abs(x), evaluator.scale), np.zeros(evaluator.n)
        add_lagrangian_gradient(
            gradient, 1.0, gradient.copy(), weight**2 * excess / theta, *sample.jacobian.arrays
        )
        terms = weight * (abs(sample.jacobian.as_scipy()) @ reach)
        moves = np.abs(np.clip(x - np.sign(gradient) * reach, *evaluator.bounds) - x)
        plain = theta > 1e-7 * terms[excess != 0].max(initial=0.0)
        return bool(
            plain
            and math.isfinite(theta)
            and (np.abs(gradient) * moves).max()
            <= 1e-3 * max(theta, math.sqrt(theta * terms[excess != 0].max(initial=0.0)))
        )
