"""An SQP step from a subproblem that may be nonconvex or unbounded."""

from functools import cached_property

import numpy as np
from scipy.linalg.blas import dnrm2

from karush.model.status import Status
from karush.nlp.evaluation.evaluator import Evaluator
from karush.nlp.evaluation.sample import Sample
from karush.nlp.subproblems.augmentation import Stiffening
from karush.nlp.subproblems.hessians import HessianModel
from karush.nlp.subproblems.step import Step
from karush.nlp.subproblems.subproblem import Subproblem
from karush_kernels.compiler import Floats
from karush_kernels.nlp.common.vectors import scaled_size

_FIRST_SHIFT, _SHIFT_GROWTH, _SHIFT_DECAY = 1e-2, 4.0, 0.1
_STIFLING = 1e10  # Times the first shift.
_MOST_BLUR = 1e-7  # The relative error of differences, where the variables' sizes are far apart.
_MOST_TRIES = 40
_MOST_CYCLES = 4  # QPs among those tries that reach their limit, which no shift may cure.
_NEAR, _FAR = 1e-2, 10.0  # Steps, relative to x.
_SHORT = 0.1  # A line search that ends below this length has found the model too bold.

Limits = tuple[Floats, Floats]


class Direction:
    """Adds to the Hessian the least `shift` with which the subproblem gives a sound step (§5.1)."""

    def __init__(self, evaluator: Evaluator, hessian: HessianModel, subproblem: Subproblem) -> None:
        self._evaluator, self._hessian, self.subproblem = evaluator, hessian, subproblem
        self._stiffened = False
        self.restart()

    @cached_property
    def _stiffening(self) -> Stiffening:
        return Stiffening(self._evaluator.scale)

    def restart(self) -> None:
        self.shift = self._last_shift = self._least_shift = 0.0
        self._last_move, self._boxed, self._whole_steps = 1.0, False, 0
        self._blur = 0.0
        self._limits = self._evaluator.lower, self._evaluator.upper

    @property
    def is_convexified(self) -> bool:
        """Whether the last subproblem's Hessian was changed, or boxed in."""
        return self._boxed or self.shift > 0

    def find(self, sample: Sample, limits: Limits) -> Step | Status:
        self._limits, least, self._boxed, self._stiffened = limits, self._least_shift, False, False
        step = self._solve(sample, least)
        if self._hessian.convex and type(step) is Step:
            return step
        if step is Status.INFEASIBLE and sample.jacobian_noise is not None:
            step = self._solve_blurred(sample, least)
        if step is Status.NONCONVEX and self.subproblem.method != "elastic":
            self._stiffened = True
            step = self._solve(sample, least)
        if step is Status.INFEASIBLE or self._is_sound(step, sample):
            return step
        if self._whole_steps >= 2 and (boxed := self._within_box(sample)):
            return boxed
        first = _SHIFT_DECAY * self._last_shift or self._first_shift(sample)
        shift, cycles = max(first, 2 * least, 1e-200), 0
        for tries in range(_MOST_TRIES):
            step = self._solve(sample, shift)
            cycles += step is Status.ITERATION_LIMIT
            if step is Status.INFEASIBLE or self._is_sound(step, sample) or cycles == _MOST_CYCLES:
                break
            shift *= _SHIFT_GROWTH if tries < 4 else _SHIFT_GROWTH**2
        self._last_shift = shift
        return step

    def _solve_blurred(self, sample: Sample, shift: float) -> Step | Status:
        """Differences can set two copies of one row apart. If that was the conflict, allow for it.

        Their noise grows with the step, which may be far longer than the last.
        """
        last_move, blur = self._last_move, self._blur
        self._last_move, self._blur = 1.0, _MOST_BLUR
        if (step := self._solve(sample, shift)) is Status.INFEASIBLE:
            self._last_move, self._blur = last_move, blur
        return step

    def correct(self, start: Sample, step: Step, end: Sample) -> Step | Status:
        """Solve again with c(x + p) - J p for the rows' values, which makes up for their bend."""
        return self._solve_for(start, end.c - start.jacobian.times(end.x - start.x))

    @np.errstate(all="ignore")
    def refine(self, start: Sample, step: Step, end: Sample) -> Step | Status:
        """Follow the subproblem's sensitivity to what the held rows miss their limits by.

        The multipliers stay those of the subproblem, whose signs are right.
        """
        (lower, upper), n, side = self._limits, self._evaluator.n, step.side
        misses = np.where(side[n:] > 0, upper[n:], lower[n:]) - end.c
        misses[side[n:] == 0] = 0.0
        change = self.subproblem.sensitivity(misses) if misses.any() else None
        if change is None or not np.isfinite(change).all():
            return Status.INACCURATE
        x = np.clip(end.x + np.where(side[:n] == 0, change, 0.0), lower[:n], upper[:n])
        return step._replace(p=x - start.x)

    def _solve_for(self, sample: Sample, c: Floats) -> Step | Status:
        """Solve the loaded subproblem, with these values for the rows."""
        unit = min(max(self._last_move, 1e-6), 1.0)
        if not self._stiffened:
            return self.subproblem.solve(sample.gradient, sample.x, c, *self._limits, unit)
        gradient = self._stiffening.gradient(sample, c, *self._limits)
        step = self.subproblem.solve(gradient, sample.x, c, *self._limits, unit)
        if not isinstance(step, Step):
            return step
        slope = float(sample.gradient @ step.p)
        return step._replace(slope=slope, curvature=step.curvature + step.slope - slope)

    def learn(self, sample: Sample, step: Step, length: float, moved: float) -> None:
        """After a step that had to be cut much, shift the next as a trust region would."""
        convexified = self._boxed or self.shift > self._least_shift
        self._whole_steps = self._whole_steps + 1 if convexified and length == 1 else 0
        self._last_move = moved
        if length < _SHORT and step.slope < 0:
            size = max(dnrm2(step.p / self._evaluator.scale), 1e-100)
            stiffness = min(max(step.curvature, -step.slope), -1e3 * step.slope) / size / size
            self._least_shift += 0.3 * stiffness / length
        elif self._least_shift > 0 and length == 1:
            self._least_shift *= _SHIFT_DECAY
            if self._least_shift < 1e-2 * self._first_shift(sample):
                self._least_shift = 0.0

    def distrust(self, sample: Sample) -> None:
        """Turn the next steps toward steepest descent."""
        self._least_shift = max(30 * self._least_shift, self._first_shift(sample))

    def follow_new_model(self, sample: Sample) -> None:
        """A shift in the units of a model that had blown up would stifle every step."""
        if self._least_shift > _STIFLING * self._first_shift(sample):
            self._least_shift = 0.0

    def _solve(self, sample: Sample, shift: float) -> Step | Status:
        model, self.shift = self._hessian, shift
        matrix, error = model.matrix, max(self._evaluator.jacobian_error, self._blur)
        if self._stiffened:
            matrix = self._stiffening.added_to(
                matrix, self._peak(), sample, self.subproblem.start.side
            )
        self.subproblem.load(matrix, sample.jacobian, shift, model.convex, error, model.factors())
        return self._solve_for(sample, sample.c)

    def _peak(self) -> float:
        scale, (pattern, values) = self._evaluator.scale, self._hessian.matrix
        return float(np.abs(values * scale[pattern.indices] * scale[pattern.columns]).max())

    def _first_shift(self, sample: Sample) -> float:
        """A small share of the curvature, or of that which would keep the step as short as x."""
        scale = self._evaluator.scale
        slope = scaled_size(sample.gradient, 1 / scale) / self._evaluator.reach(sample.x)
        return _FIRST_SHIFT * (max(self._peak(), slope) or 1.0)

    def _is_sound(self, step: Step | Status, sample: Sample) -> bool:
        """Not so if it climbs over a ridge, or is huge only since the shift barely suffices."""
        if not isinstance(step, Step) or self._hessian.convex:
            return isinstance(step, Step)
        length = self._evaluator.relative_size(step.p, sample.x)
        if step.slope >= 0:
            return step.curvature >= 0 or length <= _NEAR
        return length <= _FAR or self.shift == self._least_shift

    def _within_box(self, sample: Sample) -> Step | None:
        """Shifted steps creep past a saddle. While they are taken whole, try the true model."""
        limits, n, subproblem = self._limits, self._evaluator.n, self.subproblem
        if subproblem.method != "elastic":
            return None
        radius = min(max(4 * self._last_move, _NEAR), _FAR)
        reach = radius * self._evaluator.sizes(sample.x)
        lower, upper = self._limits = limits[0].copy(), limits[1].copy()
        lower[:n] = np.maximum(lower[:n], sample.x - reach)
        upper[:n] = np.minimum(upper[:n], sample.x + reach)
        try:
            subproblem.follows_curvature = True
            side, step = subproblem.start.side.copy(), self._solve(sample, 0.0)
        finally:
            subproblem.follows_curvature = False
        if not isinstance(step, Step) or step.slope >= 0:
            self._limits, subproblem.start.side[:] = limits, side
            return None
        boxed, self._boxed = np.where(step.side > 0, upper != limits[1], lower != limits[0]), True
        step.side[boxed] = subproblem.start.side[boxed] = step.multiplier[boxed] = 0
        return step
