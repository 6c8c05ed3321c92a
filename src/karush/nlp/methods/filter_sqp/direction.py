"""An SQP step from a subproblem that may be nonconvex or unbounded."""

from functools import cached_property

import numpy as np
from scipy.linalg.blas import dnrm2

from karush.model.status import Status
from karush.nlp.deadline import once
from karush.nlp.evaluation.evaluator import Evaluator
from karush.nlp.evaluation.sample import Sample
from karush.nlp.globalization.acceptance import Globalization
from karush.nlp.methods.filter_sqp.line_search import Corrector, LineSearch
from karush.nlp.methods.filter_sqp.options import PARAMETERS
from karush.nlp.subproblems.augmentation import AugmentedLagrangianTerm
from karush.nlp.subproblems.hessian_model import HessianModel
from karush.nlp.subproblems.inertia_correction import SHORT_STEP, InertiaCorrection
from karush.nlp.subproblems.step import Step
from karush.nlp.subproblems.subproblem import Subproblem
from karush.nlp.termination.verdict import SaddleRisks
from karush.nlp.termination.violation import ViolationNorm
from karush_kernels.compiler import Floats
from karush_kernels.nlp.common.vectors import scaled_size

Limits = tuple[Floats, Floats]


class SQPDirection:
    """Adds to the Hessian the least `shift` with which the subproblem gives a sound step (§5.1)."""

    def __init__(self, evaluator: Evaluator, hessian: HessianModel, subproblem: Subproblem) -> None:
        self._evaluator, self._hessian, self.subproblem = evaluator, hessian, subproblem
        self.restart()

    @cached_property
    def _augmentation(self) -> AugmentedLagrangianTerm:
        return AugmentedLagrangianTerm(self._evaluator.scale)

    def restart(self) -> None:
        # The schedule is this method's own, since with SQP-IPM's it fails on CUTEst's DEMBO7.
        self._inertia = InertiaCorrection(PARAMETERS.shifts)
        self.shift = 0.0
        self._last_move, self._whole_steps = 1.0, 0
        self._boxed = False

    def line_search(
        self, violation: ViolationNorm, acceptance: Globalization, corrector: Corrector | None
    ) -> LineSearch:
        return LineSearch(self._evaluator, violation, acceptance, corrector)

    def possible_saddles(self) -> SaddleRisks:
        """Curvature is suspect if the last subproblem's Hessian was changed, or boxed in."""
        return SaddleRisks(curvature=self._boxed or self.shift > 0)

    def has_arrived(self, sample: Sample) -> bool:
        """Whether the model allows that this may be the solution."""
        return True

    def is_last(self, start: Sample, end: Sample) -> bool:
        """Whether the model expects the step's end to be the solution."""
        return False

    @once
    def find(self, sample: Sample, limits: Limits) -> Step | Status:
        self._limits, shift = limits, self._inertia.least
        self._boxed = self._augmented = False
        step = self._solve(sample, shift)
        if self._hessian.convex and isinstance(step, Step):
            return step
        if step is Status.NONCONVEX and self.subproblem.method != "elastic":
            self._augmented = True
            step = self._solve(sample, shift)
        if step is Status.INFEASIBLE or self._is_sound(step, sample, shift):
            return step
        if self._whole_steps >= 2 and (boxed := self._within_box(sample)):
            return boxed
        cycles = 0
        for shift in self._inertia.larger_shifts(self._typical_shift(sample)):
            step = self._solve(sample, shift)
            if step is Status.ITERATION_LIMIT and (cycles := cycles + 1) == PARAMETERS.most_cycles:
                break
            if step is Status.INFEASIBLE or self._is_sound(step, sample, shift):
                break
        self._inertia.last = shift
        return step

    def correct(self, start: Sample, step: Step, end: Sample) -> Step | Status:
        """The second-order correction: solve again with c(x + p) - J p in place of c."""
        return self._solve_for(start, end.c - start.jacobian.times(end.x - start.x))

    @once
    @np.errstate(all="ignore")
    def refine(self, start: Sample, step: Step, end: Sample) -> Step | Status:
        """Follow the subproblem's sensitivity to the active constraints' residuals.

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
        """Solve the loaded subproblem, with these values for the constraints."""
        unit = min(max(self._last_move, 1e-6), 1.0)
        if not self._augmented:
            return self.subproblem.solve(sample.gradient, sample.x, c, *self._limits, unit)
        gradient = self._augmentation.gradient(sample, c, *self._limits)
        step = self.subproblem.solve(gradient, sample.x, c, *self._limits, unit)
        if not isinstance(step, Step):
            return step
        slope = float(sample.gradient @ step.p)
        return step._replace(slope=slope, curvature=step.curvature + step.slope - slope)

    def learn(self, sample: Sample, step: Step, length: float, moved: float) -> None:
        """After a step that had to be cut much, shift the next as a trust region would."""
        convexified = self._boxed or self.shift > self._inertia.least
        self._whole_steps = self._whole_steps + 1 if convexified and length == 1 else 0
        self._last_move = moved
        if length < SHORT_STEP and step.slope < 0:
            size = max(dnrm2(step.p / self._evaluator.scale), 1e-100)
            curvature = min(max(step.curvature, -step.slope), -1e3 * step.slope) / size / size
            self._inertia.least += 0.3 * curvature / length
        elif length == 1 and self._inertia.least > 0:
            self._inertia.follow_full_step(self._typical_shift(sample))

    def follow_stall(self, sample: Sample) -> None:
        self._inertia.follow_stall(self._typical_shift(sample))

    @once
    def _solve(self, sample: Sample, shift: float) -> Step | Status:
        self.shift = shift
        model, matrix = self._hessian, self._hessian.matrix
        if self._augmented:
            side = self.subproblem.start.side
            matrix = self._augmentation.added_to(matrix, self._peak(), sample, side)
        error = self._evaluator.jacobian_error
        self.subproblem.load(matrix, sample.jacobian, shift, model.convex, error, model.factors())
        return self._solve_for(sample, sample.c)

    def _peak(self) -> float:
        scale, (pattern, values) = self._evaluator.scale, self._hessian.matrix
        return float(np.abs(values * scale[pattern.indices] * scale[pattern.columns]).max())

    def _typical_shift(self, sample: Sample) -> float:
        """A small share of the curvature, or of that which would keep the step as short as x."""
        scale = self._evaluator.scale
        slope = scaled_size(sample.gradient, 1 / scale) / self._evaluator.reach(sample.x)
        return PARAMETERS.typical_shift * (max(self._peak(), slope) or 1.0)

    def _is_sound(self, step: Step | Status, sample: Sample, shift: float) -> bool:
        """Whether it is a step that crosses no ridge, and is not huge for want of more shift."""
        if not isinstance(step, Step) or self._hessian.convex:
            return isinstance(step, Step)
        length = self._evaluator.relative_size(step.p, sample.x)
        if step.slope >= 0:
            return step.curvature >= 0 or length <= PARAMETERS.near
        return length <= PARAMETERS.far or shift == self._inertia.least

    @once
    def _within_box(self, sample: Sample) -> Step | None:
        """The nonconvex QP's step within a box, which leaves a saddle faster than shifted ones."""
        limits, n, subproblem = self._limits, self._evaluator.n, self.subproblem
        if subproblem.method != "elastic":
            return None
        radius = min(max(4 * self._last_move, PARAMETERS.near), PARAMETERS.far)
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
            self._limits = limits
            subproblem.start.side[:] = side
            return None
        self._boxed = True
        boxed = np.where(step.side > 0, upper != limits[1], lower != limits[0])
        step.side[boxed] = subproblem.start.side[boxed] = step.multiplier[boxed] = 0
        return step
