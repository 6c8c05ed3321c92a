"""A line-search SQP method with a filter, after Rose's Clean::SQP (Algorithm 5)."""

from typing import Any

import numpy as np

from karush.model.result import Ending
from karush.nlp.deadline import once
from karush.nlp.evaluation.sample import Sample
from karush.nlp.globalization.acceptance import Filter, Merit, Ray
from karush.nlp.globalization.backtracking import Trial
from karush.nlp.methods.active_set_sqp import ActiveSetSQP
from karush.nlp.methods.filter_sqp.damped import DampedDirection
from karush.nlp.methods.filter_sqp.direction import SQPDirection
from karush.nlp.methods.filter_sqp.options import PARAMETERS, FilterSQPOptions
from karush.nlp.subproblems.gauss_newton import GaussNewton
from karush.nlp.subproblems.hessians import LimitedMemory, choose_model
from karush.nlp.subproblems.multipliers import estimate_multipliers, first_working_set
from karush.nlp.subproblems.step import Step
from karush.nlp.subproblems.subproblem import Subproblem
from karush.nlp.termination.verdict import SaddleRisks
from karush.solving.start import Start
from karush_kernels.compiler import Floats

_ORDINARY_CHANGES = 100  # Of the working set, in one iteration.


class FilterSQP(ActiveSetSQP):
    name = "filter-sqp"
    Options = FilterSQPOptions
    default_options = FilterSQPOptions()
    kernel_packages = "nlp.common", "qp.active", "qp.elastic"

    def _iterate(self) -> Ending | bool:
        """Algorithm 5. Its lines 7 and 15, feasibility restoration, are recovery's last stage."""
        if (step := self._solve_subproblem()) is None:  # Lines 5 and 6; §3.2.1.
            return False
        if outcome := self._check_before_step(step):  # Line 4.
            return outcome
        return self._search.search(self._size, self._take)  # Lines 8 to 13; §3.2.2.

    def _set_up(self) -> None:
        evaluator, options = self.evaluator, self._options
        model, qp_method = options.hessian_model, options.subproblem
        takes_factors = qp_method in ("auto", "block-lu")
        if model == "limited-memory" and not takes_factors:
            raise ValueError("hessian_model='limited-memory' needs subproblem='block-lu'")
        self._hessian = choose_model(model, evaluator, options.memory if takes_factors else 0)
        stored = not isinstance(self._hessian, LimitedMemory)
        # On a tiny QP, a sparse method's set-up and compilation cost more than the arithmetic.
        dense_first = qp_method == "auto" and stored and not options.feasibility_refinement
        if qp_method == "auto":
            qp_method = "elastic" if stored else "block-lu"
        subproblem = Subproblem(
            qp_method, evaluator.scale, evaluator.m, dense_first, options.subproblem_options
        )
        self.qp_method = qp_method
        steps: Any = DampedDirection if isinstance(self._hessian, GaussNewton) else SQPDirection
        direction: SQPDirection = steps(evaluator, self._hessian, subproblem)
        self._direction = direction
        corrector = direction.refine if options.feasibility_refinement else direction.correct
        self._corrector = corrector if options.second_order_correction else None
        self._acceptance = (Filter if options.line_search == "filter" else Merit)(evaluator.m)

    def _initialize(self, sample: Sample, guess: Start) -> str | None:
        """Algorithm 4."""
        evaluator, hessian = self.evaluator, self._hessian
        side, multiplier = first_working_set(evaluator, sample, guess), guess.multiplier
        if multiplier is None:
            needed = hessian.exact and evaluator.nonlinear > 0
            multiplier = estimate_multipliers(evaluator, sample) if needed else np.zeros(len(side))
        if fault := hessian.begin_solve(sample, multiplier[evaluator.n :], self._fresh):
            return fault
        self.sample, self.multiplier, self.side = sample, multiplier, side
        self._acceptance.restart(self.violation.of(sample.c))
        self._search = self._direction.line_search(
            self.violation, self._acceptance, self._corrector
        )
        self._direction.restart()
        self._direction.subproblem.restart(side)
        return None

    @once
    def _solve_subproblem(self) -> Step | None:
        """Also aim the filter along the step. None if the constraints are too inconsistent."""
        sample, test, theta = self.sample, self.test, self.violation.of(self.sample.c)
        step = self._direction.find(sample, (self.evaluator.lower, self.evaluator.upper))
        found, left = (step, 0.0) if isinstance(step, Step) else self._solve_relaxed(theta)
        if found is not None:
            model = found.slope, found.curvature, max(theta - left, 0.0)
            noise = max(test.objective_noise, sample.fit.rounding if sample.fit else 0.0)
            self._acceptance.aim(Ray(theta, sample.f, *model, test.unit, noise))
            self._search.aim(sample, found)
        return found

    def _solve_relaxed(self, theta: float) -> tuple[Step | None, float]:
        """A step within bounds that are relaxed as far as they must be, and the violation left."""
        evaluator, sample, n = self.evaluator, self.sample, self.evaluator.n
        damping = PARAMETERS.relaxation_damping
        if theta == 0 or not (least := self.restoration.correction(sample, damping)):
            return None, theta
        left = self.violation.of(least.c)
        is_poor = left > PARAMETERS.relaxation_gain * theta
        if is_poor and not self.test.assess(sample, self.multiplier, self.side).feasible:
            return None, theta
        lower, upper = evaluator.lower.copy(), evaluator.upper.copy()
        lower[n:] = np.minimum(lower[n:], least.c)
        upper[n:] = np.maximum(upper[n:], least.c)
        step = self._direction.find(sample, (lower, upper))
        return step if isinstance(step, Step) else None, left

    @once
    def _take(self, trial: Trial[Step]) -> Ending | bool:
        """Line 13, and the update of the Hessian (§3.2.5)."""
        old, new, step = self.sample, trial.sample, trial.move
        if self._direction.is_last(old, new):
            self.evaluator.sharpen()  # Forward differences there would be wasted.
        if not self.evaluator.differentiate(new):
            return False
        multiplier, point, ending = self._check_after_step(new, step, trial.length)
        if not self._hessian.update(old, new, multiplier[self.evaluator.n :], ending is not None):
            return False
        self._acceptance.commit(trial.length, trial.violation, new.f)
        self._direction.learn(new, step, trial.length, trial.length * self._size)
        self._trial, self.step_length = trial, trial.length
        self.move_to(new, multiplier, step.side, point)
        return ending or True

    @property
    def work(self) -> float:
        changes = self._direction.subproblem.iterations if self.iterations else 0
        return max(self.iterations, changes / _ORDINARY_CHANGES)

    def best_multipliers(self) -> Floats:
        step = self._direction.find(self.sample, (self.evaluator.lower, self.evaluator.upper))
        return step.multiplier if isinstance(step, Step) else self.multiplier

    def reset_models(self, stalls: int) -> None:
        self._acceptance.restart(self.violation.of(self.sample.c))
        if not self._hessian.is_renewed(self.sample, self.y, stalls):
            self._direction.follow_stall(self.sample)

    def _possible_saddles(self) -> SaddleRisks:
        return self._direction.possible_saddles()

    def _has_arrived(self, sample: Sample) -> bool:
        return self._direction.has_arrived(sample)

    def enter_restoration(self, theta: float) -> None:
        self._acceptance.rule_out(theta, self.sample.f, self.test.unit)

    def continue_from(self, sample: Sample, theta: float, feasible: bool) -> Floats | None:
        if not self._acceptance.admits(theta, sample.f):
            if not feasible:
                return None
            self._acceptance.restart(theta)
        multiplier = estimate_multipliers(self.evaluator, sample)
        if self._hessian.start(sample, multiplier[self.evaluator.n :]):
            return None
        self._direction.restart()
        return multiplier

    def _details(self, has_stepped: bool) -> dict[str, Any]:
        trial = self._trial if has_stepped else None
        return self._acceptance.details() | {
            "step": 1.0 if trial is None else trial.length,
            "corrected": trial is not None and trial.corrected,
            "trials": [(x.copy(), *rest) for x, *rest in self._search.trials] if trial else [],
            "shift": 0.0 if trial is None else self._direction.shift,
            "qp_iterations": self._direction.subproblem.iterations,
        }
