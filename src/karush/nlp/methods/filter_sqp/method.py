"""A line-search SQP method with a filter, after Rose's Clean::SQP (Algorithm 5)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from karush.model.result import Ending
from karush.nlp.evaluation.sample import Sample
from karush.nlp.globalization.acceptance import Filter, Merit, Ray
from karush.nlp.methods.active_set_sqp import ActiveSetSQP
from karush.nlp.methods.filter_sqp.direction import Direction
from karush.nlp.methods.filter_sqp.line_search import Corrector, LineSearch, Trial
from karush.nlp.subproblems import hessians
from karush.nlp.subproblems.hessians import LimitedMemory, choose_model
from karush.nlp.subproblems.multipliers import estimate_multipliers, first_working_set
from karush.nlp.subproblems.step import Step
from karush.nlp.subproblems.subproblem import Subproblem
from karush.nlp.termination.verdict import Doubt
from karush.qp.strategies import registry
from karush.solving.options import flag, one_of, store_checked, whole_number
from karush.solving.start import Start
from karush_kernels.compiler import Floats


@dataclass(frozen=True)
class FilterSQPOptions:
    """The options of `method="filter-sqp"`.

    Attributes
    ----------
    hessian_model
        "exact", "bfgs", "sr1", "block-bfgs", "block-sr1" or "limited-memory". "auto" takes the
        first that fits of the exact one, the NLP's blocks, BFGS and limited memory.
    memory
        How many steps the limited-memory model keeps.
    line_search
        "filter", or "merit" for an exact penalty function.
    second_order_correction
        When the whole step is refused, correct it for the constraints' curvature.
    feasibility_refinement
        Make that correction from the subproblem's sensitivities, and not by solving it again.
    subproblem
        The QP method. "auto" is "elastic", or "block-lu" for the limited-memory model.
    """

    hessian_model: str = "auto"
    memory: int = 8
    line_search: str = "filter"
    second_order_correction: bool = True
    subproblem: str = "auto"
    feasibility_refinement: bool = False

    def __post_init__(self) -> None:
        one_of(self.hessian_model, "hessian_model", hessians.MODELS)
        one_of(self.line_search, "line_search", ("filter", "merit"))
        one_of(self.subproblem, "subproblem", registry.NAMES)
        store_checked(self, flag, "second_order_correction")
        store_checked(self, flag, "feasibility_refinement")
        store_checked(self, whole_number, "memory", least=1, most=100)


class FilterSQP(ActiveSetSQP):
    name = "filter-sqp"
    Options = FilterSQPOptions
    default_options = FilterSQPOptions()
    kernel_packages = "nlp.common", "qp.active", "qp.elastic"

    def _set_up(self) -> None:
        evaluator, options = self._evaluator, self._options
        model, qp_method = options.hessian_model, options.subproblem
        takes_factors = qp_method in ("auto", "block-lu")
        if model == "limited-memory" and not takes_factors:
            raise ValueError("hessian_model='limited-memory' needs subproblem='block-lu'")
        self._hessian = choose_model(model, evaluator, options.memory if takes_factors else 0)
        stored = not isinstance(self._hessian, LimitedMemory)
        dense_first = qp_method == "auto" and stored and not options.feasibility_refinement
        if qp_method == "auto":
            qp_method = "elastic" if stored else "block-lu"
        subproblem = Subproblem(qp_method, evaluator.scale, evaluator.m, dense_first)
        self.qp_method, self._direction = qp_method, Direction(evaluator, self._hessian, subproblem)
        self._trial: Trial | None = None
        self._acceptance = (Filter if options.line_search == "filter" else Merit)(evaluator.m)

    def _begin(self, sample: Sample, guess: Start) -> str | None:
        """Algorithm 4."""
        evaluator, hessian = self._evaluator, self._hessian
        side, multiplier = first_working_set(evaluator, sample, guess), guess.multiplier
        if multiplier is None:
            needed = hessian.exact and evaluator.nonlinear > 0
            multiplier = estimate_multipliers(evaluator, sample) if needed else np.zeros(len(side))
        if fault := hessian.begin_solve(sample, multiplier[evaluator.n :], self._fresh):
            return fault
        self.sample, self.multiplier, self.side = sample, multiplier, side
        self._acceptance.restart(self._violation.of(sample.c))
        self._search = LineSearch(evaluator, self._violation, self._acceptance, self._corrector())
        self._direction.restart()
        self._direction.subproblem.start.side[:], self._direction.subproblem.iterations = side, 0
        return None

    def _iterate(self) -> Ending | None:
        """Algorithm 5: a QP gives the step, the filter its length, and restoration a way out."""
        sample, theta = self.sample, self._violation.of(self.sample.c)
        step, violation_left = self._find_step(theta)
        if step is None:
            return self._recover()
        self._aim(step, theta, violation_left)
        size = self._size_of(step)
        settled, ending = self._before_search(step, size)
        if settled:
            return ending
        for trial in self._search.acceptable_points(sample, step, size):
            taken, ending = self._take(trial, size)
            if taken:
                return ending or self._after_step(sample, trial.violation, trial.length)
        return self._recover()

    def _aim(self, step: Step, theta: float, violation_left: float) -> None:
        f, test, drop = self.sample.f, self._test, max(theta - violation_left, 0.0)
        ray = Ray(theta, f, step.slope, step.curvature, drop, test.unit, test.objective_noise)
        self._acceptance.aim(ray)

    def _corrector(self) -> Corrector | None:
        options, direction = self._options, self._direction
        if not options.second_order_correction:
            return None
        return direction.refine if options.feasibility_refinement else direction.correct

    def _jump(self, further: Sample, step: Step) -> Ending | None:
        trial = Trial(further, step, 1.0, self._violation.of(further.c), further.f, False)
        return self._take(trial, 1.0)[1]

    def _find_step(self, theta: float) -> tuple[Step | None, float]:
        """The step, and the linearized violation that it leaves.

        If the linearized rows are inconsistent but can be much improved, their limits give way.
        """
        evaluator, sample, n = self._evaluator, self.sample, self._evaluator.n
        step = self._direction.find(sample, (evaluator.lower, evaluator.upper))
        if isinstance(step, Step):
            return step, 0.0
        if theta == 0 or (correction := self._restorer().correction(sample, 1e-3)) is None:
            return None, theta
        left = self._violation.of(correction.c)
        if (
            left > 0.5 * theta
            and not self._test.assess(sample, self.multiplier, self.side).feasible
        ):
            return None, theta
        lower, upper = evaluator.lower.copy(), evaluator.upper.copy()
        lower[n:] = np.minimum(lower[n:], correction.c)
        upper[n:] = np.maximum(upper[n:], correction.c)
        step = self._direction.find(sample, (lower, upper))
        return step if isinstance(step, Step) else None, left

    def _take(self, trial: Trial, size: float) -> tuple[bool, Ending | None]:
        """Move to a trial point, unless a derivative there has a fault."""
        old, new = self.sample, trial.sample
        if not self._evaluator.differentiate(new):
            return False, None
        multiplier, point, ending = self._assess_move(new, trial.step, trial.length)
        if not self._hessian.reaches(old, new, multiplier[self._evaluator.n :], ending is not None):
            return False, None
        self._acceptance.commit(trial.length, trial.violation, new.f)
        self._direction.learn(new, trial.step, trial.length, trial.length * size)
        self._trial = trial
        self._arrive(new, multiplier, trial.step.side, point, "optimality")
        return True, ending

    def _best_multipliers(self) -> Floats:
        step = self._direction.find(self.sample, (self._evaluator.lower, self._evaluator.upper))
        return step.multiplier if isinstance(step, Step) else self.multiplier

    def _simplify(self, recoveries: int) -> None:
        self._acceptance.restart(self._violation.of(self.sample.c))
        if self._hessian.is_renewed(self.sample, self._y, recoveries):
            self._direction.follow_new_model(self.sample)
        else:
            self._direction.distrust(self.sample)

    def _doubt(self) -> Doubt:
        return Doubt(curvature=self._direction.is_convexified)

    def _leave(self, theta: float) -> None:
        self._acceptance.rule_out(theta, self.sample.f, self._test.unit)
        self._trial = None

    def _resume(self, sample: Sample, theta: float, feasible: bool) -> Floats | None:
        if not self._acceptance.admits(theta, sample.f):
            if not feasible:
                return None
            self._acceptance.restart(theta)
        multiplier = estimate_multipliers(self._evaluator, sample)
        if self._hessian.start(sample, multiplier[self._evaluator.n :]):
            return None
        self._direction.restart()
        return multiplier

    def _details(self) -> dict[str, Any]:
        trial = self._trial
        return self._acceptance.details() | {
            "step": 1.0 if trial is None else trial.length,
            "corrected": trial is not None and trial.corrected,
            "trials": [(x.copy(), *rest) for x, *rest in self._search.trials] if trial else [],
            "shift": 0.0 if trial is None else self._direction.shift,
            "qp_iterations": self._direction.subproblem.iterations,
        }
