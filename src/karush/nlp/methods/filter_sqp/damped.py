"""Filter SQP's direction and search for a fit, in which damping takes the place of shifts."""

import math
from typing import Any

import numpy as np

from karush.model.result import Ending
from karush.model.status import Status
from karush.nlp.deadline import once
from karush.nlp.evaluation.evaluator import Evaluator
from karush.nlp.evaluation.residuals import is_negligible_move
from karush.nlp.evaluation.sample import Sample
from karush.nlp.evaluation.sizes import irregular
from karush.nlp.globalization.acceptance import Globalization, is_worth_trying, shortening
from karush.nlp.globalization.backtracking import Take, Trial
from karush.nlp.methods.filter_sqp.direction import Limits, SQPDirection
from karush.nlp.methods.filter_sqp.line_search import Corrector, LineSearch
from karush.nlp.methods.filter_sqp.options import FITTING
from karush.nlp.subproblems.gauss_newton import GaussNewton
from karush.nlp.subproblems.lifted import LiftedSubproblem
from karush.nlp.subproblems.square_roots import DenseRoot
from karush.nlp.subproblems.step import Step
from karush.nlp.subproblems.subproblem import Subproblem
from karush.nlp.termination.verdict import SaddleRisks
from karush.nlp.termination.violation import ViolationNorm
from karush_kernels.compiler import Floats


class DampedDirection(SQPDirection):
    """Levenberg–Marquardt steps. `shift` is the damping, and `subproblem` keeps the working set."""

    _hessian: GaussNewton

    def __init__(self, evaluator: Evaluator, hessian: GaussNewton, subproblem: Subproblem) -> None:
        super().__init__(evaluator, hessian, subproblem)
        self._lifted: LiftedSubproblem | None = None
        shares = irregular(evaluator.n, 1)
        self._scatter = (shares + np.copysign(1.0, shares)) / math.sqrt(evaluator.n)

    def restart(self) -> None:
        super().restart()
        self._is_scattered = self._was_scattered = False
        self._gain = self._last_gain = math.inf
        self._arrived: Sample | None = None  # The last that `has_arrived` was asked about.
        self._found: tuple[Sample, Step] | None = None

    def line_search(
        self, violation: ViolationNorm, acceptance: Globalization, corrector: Corrector | None
    ) -> LineSearch:
        return DampedSearch(self, self._evaluator, violation, acceptance, corrector)

    @once
    def find(self, sample: Sample, limits: Limits) -> Step | Status:
        self._limits, self._root = limits, self._hessian.root_at(sample)
        step = self.within(sample, self._hessian.radius)
        if isinstance(step, Step):
            self._found = sample, step
            self._gain = abs(step.slope + 0.5 * step.curvature)
        return step

    @once
    def within(self, sample: Sample, radius: float) -> Step | Status:
        """The step for this radius, which becomes the model's."""
        self._hessian.radius = radius
        self.shift, self._c = self._hessian.damping(sample), self._root.c
        self._is_loaded = self._is_scattered = False
        if self.shift == 0 and self._root.has_full_rank and self._evaluator.m == 0:
            self._break_symmetry(sample)
        return self._solve_with(sample, self._c, sample.c)

    def _break_symmetry(self, sample: Sample) -> None:
        """Miss the model's minimum slightly, along every singular vector.

        Undamped steps are repelled by a saddle, so after this they can converge only to a minimum.
        J'J cannot show a saddle, and a search for one would cost up to n² calls.
        """
        c = self._root.c
        gain = 0.5 * float(c @ c)
        if FITTING.least_scattered * sample.f < gain < sample.f:
            self._c = c + FITTING.scatter * math.sqrt(sample.f - gain) * self._scatter[: len(c)]
            self._is_scattered = True

    @once
    def _solve_with(self, sample: Sample, c: Floats, levels: Floats) -> Step | Status:
        """The QP is needed only if there are constraints, or a bound is in the way."""
        root, evaluator, side = self._root, self._evaluator, self.subproblem.start.side
        if evaluator.m == 0 and isinstance(root, DenseRoot):
            p, curvature = root.free_step(c, self.shift)
            x = sample.x + p
            if ((self._limits[0] <= x) & (x <= self._limits[1])).all():
                side.fill(0)
                return Step(p, np.zeros(len(p)), side.copy(), float(sample.gradient @ p), curvature)
        height = max(len(c), 1) if not isinstance(root, DenseRoot) else evaluator.n
        if self._lifted is None or self._lifted.height != height:
            self._lifted = LiftedSubproblem(self._qp_method(), evaluator.n, evaluator.m, height)
        if not self._is_loaded:
            self._lifted.load(root, sample, self.shift, evaluator.jacobian_error)
            self._is_loaded = True
        return self._lifted.solve(sample, c, levels, self._limits, side)

    def _qp_method(self) -> str:
        """An active set would take an iteration for each of many bounds that the step meets."""
        lower, upper = self._limits
        sides = np.count_nonzero((lower < upper) & (np.isfinite(lower) | np.isfinite(upper)))
        is_costly = self.subproblem.method == "elastic" and sides > FITTING.most_for_active_set
        return "interior-point" if is_costly else self.subproblem.method

    def correct(self, start: Sample, step: Step, end: Sample) -> Step | Status:
        """Solve again, with what the linear models missed of the residuals and the constraints."""
        fit, p = self._root.fit, end.x - start.x
        with np.errstate(all="ignore"):
            missed = fit.weight * (end.residuals - fit.residuals) - fit.J @ p
            c = self._c + self._root.coordinates(missed)
        if not math.isfinite(c.sum()):
            return Status.INACCURATE
        return self._solve_with(start, c, end.c - start.jacobian.times(p) if len(end.c) else end.c)

    refine = correct

    def length(self, p: Floats) -> float:
        return self._root.length(p)

    def radius_of(self, p: Floats) -> float:
        return min(self._root.radius_of(p, self._hessian.radius), self._hessian.radius)

    def gain_of(self, correction: Floats) -> float:
        """About what a correction gains."""
        image = self._root.fit.J @ correction
        return 0.5 * float(image @ image)

    def _negligible(self, sample: Sample) -> float:
        return FITTING.negligible * sample.f + self._root.fit.rounding

    def has_arrived(self, sample: Sample) -> bool:
        """Whether the model has nothing to gain. In a valley, a small gradient does not show it."""
        self._arrived = sample
        if sample.noise_measured:
            return True
        if self._found is None or self._found[0] is not sample:
            return False
        if self._gain <= self._negligible(sample):
            return True
        p, share = self._found[1].p, FITTING.negligible_move
        is_short = self.shift == 0 and self.length(p) <= share
        return is_short and is_negligible_move(self._evaluator, sample, p, share)

    def is_last(self, start: Sample, end: Sample) -> bool:
        """Whether the gains fall so fast that the step's end should be the solution."""
        rate = min(self._gain / self._last_gain, 1.0) if self._last_gain > 0 else 1.0
        expected = self._gain * (rate or 1.0)
        return expected <= FITTING.foresight * self._negligible(end)

    def possible_saddles(self) -> SaddleRisks:
        has_converged = self._was_scattered and self.shift == 0 and self._root.has_full_rank
        is_level = (
            self.shift == 0 and self._arrived is not None and not self._arrived.noise_measured
        )
        return SaddleRisks(curvature=False, symmetry=not has_converged, valley=not is_level)

    def learn(self, sample: Sample, step: Step, length: float, moved: float) -> None:
        self._last_gain = self._gain
        self._was_scattered = self._is_scattered or (self._was_scattered and self.shift == 0)

    def follow_stall(self, sample: Sample) -> None:
        self._hessian.radius *= FITTING.stall_shrinkage


class DampedSearch(LineSearch):
    """With no constraint to mend, a shorter step has more damping, and so turns downhill.

    Second-order corrections bend the step along a curved valley, for one value each.
    """

    def __init__(self, direction: DampedDirection, *parts: Any) -> None:
        super().__init__(*parts)
        self._direction = direction

    def search(self, size: float, take: Take[Step]) -> Ending | bool:
        ray, direction = self._acceptance.ray, self._direction
        if self._evaluator.nonlinear > 0 or ray.violation > FITTING.feasible:
            return super().search(size, take)
        step: Step | Status = self._step
        length = 1.0
        while isinstance(step, Step) and is_worth_trying(length, size, 0.0):
            trial = self._corrected(self._try(1.0, step))._replace(length=length)
            if self._passes(trial, size < self.small_step) and (outcome := take(trial)):
                return outcome
            share = shortening(ray._replace(slope=step.slope), 1.0, trial.objective)
            share = max(share, FITTING.least_shortening)
            length *= share
            step = direction.within(self._start, share * once(direction.radius_of)(step.p))
        return False

    @once
    def _corrected(self, trial: Trial[Step]) -> Trial[Step]:
        """Correct for as long as the corrections shrink, and promise and bring a gain.

        A correction costs one call of the residuals, where a Jacobian by differences costs n.
        """
        direction, start = self._direction, self._start
        trial, reach = trial._replace(corrected=False), direction.length(trial.move.p)
        least = FITTING.worthwhile * abs(trial.move.slope)
        for _ in range(0 if self._corrector is None else FITTING.most_corrections):
            if trial.sample.fault or direction.is_last(start, start):
                break
            if not isinstance(step := direction.correct(start, trial.move, trial.sample), Step):
                break
            change = step.p - trial.move.p
            size = direction.length(change)
            if not size < FITTING.contraction * reach:
                break
            if not direction.gain_of(change) > min(least, FITTING.worthwhile * trial.objective):
                break
            if not (better := self._try(1.0, step)).objective < trial.objective:
                break
            trial, reach = better, size
        return trial
