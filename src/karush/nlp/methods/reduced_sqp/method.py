"""A reduced-Hessian SQP method, after Eldersveld's LSSQP (Algorithm 2.3.1)."""

import math
from typing import Any

import numpy as np

from karush.model.result import Ending
from karush.nlp.deadline import once
from karush.nlp.evaluation.sample import Sample
from karush.nlp.methods.active_set_sqp import ActiveSetSQP
from karush.nlp.methods.reduced_sqp.direction import ReducedDirection
from karush.nlp.methods.reduced_sqp.options import ReducedSQPOptions
from karush.nlp.methods.reduced_sqp.search import AugmentedSearch
from karush.nlp.subproblems.multipliers import estimate_multipliers, first_working_set
from karush.nlp.subproblems.step import Step
from karush.solving.start import Start
from karush_kernels.compiler import Floats


class ReducedSQP(ActiveSetSQP):
    name = "reduced-sqp"
    Options = ReducedSQPOptions
    default_options = ReducedSQPOptions()
    kernel_packages = "nlp.common", "nlp.reduced", "qp.active", "qp.elastic", "qp.null_space"

    _direction: ReducedDirection

    def _iterate(self) -> Ending | bool:
        """Algorithm 2.3.1. The update of R (chapter 4) waits for the next subproblem."""
        step = self._direction.find(self.sample, self.test.unit)  # Chapter 3.
        if not isinstance(step, Step):
            return False
        if outcome := self._check_before_step(step):
            return outcome
        if not self._update_penalties(step):  # (2.2.11) and Lemma 2.2.1.
            return False
        found = self._search.search(self._size)  # (2.2.14) and (2.2.15).
        return found is not None and self._take(found.sample, step, found.length)

    def _set_up(self) -> None:
        """Its parts need a Jacobian, so a fresh start builds them."""

    def _first_point(self, x: Floats) -> Floats:
        return self.region.enter(x)

    def _initialize(self, sample: Sample, guess: Start) -> str | None:
        evaluator, options = self.evaluator, self._options
        side = first_working_set(evaluator, sample, guess)
        if self._fresh:
            self._direction = ReducedDirection(evaluator, sample, options)
        self._direction.restart(side, self.region.hard_rows)
        self._search = AugmentedSearch(evaluator, self.violation, options.line_search_tolerance)
        self._search.restart(self.violation.of(sample.c))
        self._has_multipliers = guess.multiplier is not None
        self.multiplier = np.zeros(len(side)) if guess.multiplier is None else guess.multiplier
        self.sample, self.side = sample, side
        self._restored_to = math.inf
        self._direction.iterations = 0
        return None

    @once
    def _update_penalties(self, step: Step) -> bool:
        """Returns whether the merit function falls along the step."""
        if not (self._has_multipliers or self._direction.qp.relaxed):
            self.multiplier = step.multiplier
        self._has_multipliers = True
        unit, noise = self.test.unit, self.test.objective_noise
        return self._search.aim(self.sample, self.y, step, unit, noise)

    def _take(self, new: Sample, step: Step, length: float) -> Ending | bool:
        old = self.sample
        multiplier, point, ending = self._check_after_step(new, step, length)
        self._direction.follow(old, new, step._replace(multiplier=multiplier), length, self._size)
        if point.feasible:
            self._restored_to = math.inf
        self.step_length = length
        self.move_to(new, multiplier, step.side, point)
        return ending or True

    def best_multipliers(self) -> Floats:
        step = self._direction.find(self.sample, self.test.unit)
        return step.multiplier if isinstance(step, Step) else self.multiplier

    def reset_models(self, stalls: int) -> None:
        self._direction.forget(self.sample)
        self._search.restart(self.violation.of(self.sample.c))
        self._has_multipliers = False

    def continue_from(self, sample: Sample, theta: float, feasible: bool) -> Floats | None:
        if not feasible and theta > 0.9 * self._restored_to:  # The steps would undo it again.
            return None
        multiplier = estimate_multipliers(self.evaluator, sample)
        self._restored_to = math.inf if feasible else theta
        self._direction.forget(sample)
        self._direction.restart(first_working_set(self.evaluator, sample), self.region.hard_rows)
        self._search.restart(theta)
        return multiplier

    def _details(self, has_stepped: bool) -> dict[str, Any]:
        direction, search = self._direction, self._search
        basic, superbasic = direction.qp.partition()
        update = "limited-memory" if direction.has_surplus else direction.model.last_update
        return {
            "step": self.step_length if has_stepped else 1.0,
            "trials": list(search.trials) if has_stepped else [],
            "slope": search.slope if has_stepped else 0.0,
            "penalties": search.penalties.rho * self.violation.weight**2,
            "basic": basic,
            "superbasic": superbasic,
            "relaxed": direction.qp.relaxed,
            "hessian_update": update,
            "qp_iterations": direction.iterations,
        }
