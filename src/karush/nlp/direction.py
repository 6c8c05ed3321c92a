"""An SQP step from a subproblem that may be nonconvex, unbounded or inconsistent."""

import os

import numpy as np

from karush.model.pattern import Matrix, diagonal_pattern
from karush.model.status import Status
from karush.nlp.evaluator import Evaluator, Sample
from karush.nlp.hessians import HessianModel
from karush.nlp.subproblem import Step, Subproblem
from karush_kernels.compiler import Floats
from karush_kernels.nlp.vectors import relative_size, scaled_size

T = eval(os.environ.get("T", "{}"))
_FIRST_SHIFT, _SHIFT_GROWTH, _SHIFT_DECAY = T.get("s0", 1e-2), T.get("sg", 4.0), T.get("sd", 0.1)
_MOST_TRIES = 40
_FAR = T.get("far", 10.0)  # Relative to x. A convexified step is not taken much further.


class Direction:
    """Adds to the Hessian the least `shift` with which the subproblem gives a sound step (§5.1)."""

    def __init__(self, evaluator: Evaluator, hessian: HessianModel, method: str) -> None:
        self._evaluator, self._hessian = evaluator, hessian
        self.subproblem = Subproblem(method, evaluator.scale, evaluator.m)
        self.restart()

    def restart(self) -> None:
        self.shift = self._last_shift = self.least_shift = 0.0
        self.unit, self._box, self._boxed, self._whole_steps = 1.0, 0.0, False, 0
        self._limits = self._evaluator.lower, self._evaluator.upper

    def _solve(self, sample: Sample, shift: float) -> Step | Status:
        model, error = self._hessian, self._evaluator.jacobian_error
        self.subproblem.load(
            model.matrix, sample.jacobian, shift, model.convex, error, model.factors
        )
        self.shift = shift
        return self.correct(sample, sample.c)

    def correct(self, sample: Sample, c: Floats) -> Step | Status:
        """Solve the last subproblem again, with other values for the rows."""
        return self.subproblem.solve(sample.gradient, sample.x, c, *self._limits, self.unit)

    def first_shift(self, sample: Sample) -> float:
        """A small share of the curvature, or of that which would keep the step as short as x."""
        scale, (pattern, values) = self._evaluator.scale, self._hessian.matrix
        slope = scaled_size(sample.gradient, 1 / scale) / max(scaled_size(sample.x, scale), 1.0)
        peak = float(np.abs(values * scale[pattern.indices] * scale[pattern.columns]).max())
        return _FIRST_SHIFT * (max(peak, slope) or 1.0)

    def find(self, sample: Sample, limits: tuple[Floats, Floats]) -> Step | Status:
        self._limits, least, self._boxed = limits, self.least_shift, False
        step = self._solve(sample, least)
        if step is Status.INFEASIBLE or self._is_sound(step, sample):
            return step
        if self._whole_steps >= T.get('whole', 2) and isinstance(step := self._within_box(sample), Step):
            return step
        shift = max(_SHIFT_DECAY * self._last_shift or self.first_shift(sample), 2 * least, 1e-200)
        for tries in range(_MOST_TRIES):
            step = self._solve(sample, shift)
            if step is Status.INFEASIBLE or self._is_sound(step, sample):
                break
            shift *= _SHIFT_GROWTH if tries < 4 else _SHIFT_GROWTH**2
        self._last_shift = shift
        return step

    def _within_box(self, sample: Sample) -> Step | Status:
        """Shifted steps creep past a saddle. While they are taken whole, try the true model."""
        limits, n, subproblem = self._limits, self._evaluator.n, self.subproblem
        reach = self._box * np.maximum(np.abs(sample.x), self._evaluator.scale)
        lower, upper = limits[0].copy(), limits[1].copy()
        lower[:n], upper[:n] = np.maximum(lower[:n], sample.x - reach), np.minimum(upper[:n], sample.x + reach)
        self._limits, side, unit = (lower, upper), subproblem.start.side.copy(), self.unit
        self.unit = min(self._box, 1.0)
        step = self._solve(sample, 0.0) if subproblem.follow_curvature(True) else Status.NONCONVEX
        subproblem.follow_curvature(False)
        if isinstance(step, Step) and step.slope < 0:
            boxed = np.where(step.side > 0, upper != limits[1], lower != limits[0])
            step.side[boxed] = subproblem.start.side[boxed] = step.multiplier[boxed] = 0
            self._boxed = True
            return step
        self._limits, subproblem.start.side[:], self.unit = limits, side, unit
        return Status.NONCONVEX

    def learn(self, sample: Sample, step: Step, length: float) -> None:
        """After a step that had to be cut much, shift the next as a trust region would."""
        convexified = self._boxed or self.shift > self.least_shift
        self._whole_steps = self._whole_steps + 1 if convexified and length == 1 else 0
        size = relative_size(step.p, sample.x, self._evaluator.scale)
        self._box = min(max(T.get("grow", 4) * size, T.get("minbox", 1e-2)), _FAR)
        if length < T.get("short", 0.1) and step.slope < 0:
            p = step.p / self._evaluator.scale
            stiffness = min(max(step.curvature, -step.slope * T.get("sl", 1)), -step.slope * 1e3) / (p @ p)
            self.least_shift = self.least_shift + max(stiffness, 0.0) * T.get("tr", 0.3) / length
        elif self.least_shift > 0 and length == 1:
            self.least_shift *= T.get("dec", 0.1)
            if self.least_shift < T.get("off", 1e-2) * self.first_shift(sample):
                self.least_shift = 0.0

    def _is_sound(self, step: Step | Status, sample: Sample) -> bool:
        if not isinstance(step, Step):
            return False
        if self._hessian.convex:
            return True
        length = relative_size(step.p, sample.x, self._evaluator.scale)
        descends = step.slope < 0
        if step.curvature < 0 and not descends and length > T.get("near", 1e-2):
            return False
        return not (
            descends
            and length > _FAR
            and (self.shift > self.least_shift or (step.curvature < 0 and T.get("negfar", 0)))
        )

    def estimate_multipliers(self, sample: Sample) -> Floats:
        """(3.33), with the limits that the start has reached or passed as well as the equalities."""
        evaluator, n = self._evaluator, self._evaluator.n
        values = np.concatenate([sample.x, sample.c])
        equal = evaluator.lower == evaluator.upper
        lower = np.where(equal | (values <= evaluator.lower), values, -np.inf)
        upper = np.where(equal | (values >= evaluator.upper), values, np.inf)
        size = scaled_size(sample.gradient, 1 / evaluator.scale)
        if size == 0 or not np.isfinite([lower[n:], upper[n:]]).any():
            return np.zeros(len(values))
        projection = Subproblem("elastic", evaluator.scale, evaluator.m)
        projection.start.side[:] = self.subproblem.start.side
        identity = Matrix(diagonal_pattern(n), np.zeros(n))
        projection.load(identity, sample.jacobian, size, True, max(evaluator.jacobian_error, 1e-7))
        step = projection.solve(sample.gradient, sample.x, sample.c, lower, upper, 1.0)
        return step.multiplier if isinstance(step, Step) else np.zeros(len(values))
