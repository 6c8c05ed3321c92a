"""A reduced-Hessian SQP method, after Eldersveld's LSSQP (Algorithm 2.3.1)."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from karush.model.result import Ending
from karush.nlp import deadline
from karush.nlp.evaluation.sample import Sample
from karush.nlp.methods.active_set_sqp import ActiveSetSQP
from karush.nlp.methods.reduced_sqp import hessian
from karush.nlp.methods.reduced_sqp.direction import ReducedDirection
from karush.nlp.methods.reduced_sqp.search import AugmentedSearch
from karush.nlp.subproblems.multipliers import estimate_multipliers, first_working_set
from karush.nlp.subproblems.region import LinearRegion
from karush.nlp.subproblems.step import Step
from karush.solving.options import flag, one_of, share, store_checked, whole_number
from karush.solving.start import Start
from karush_kernels.compiler import Floats

_FUTILE_STEPS = 4  # Relaxed ones in a row that leave the violation as it was. Restoration follows.


@dataclass(frozen=True)
class ReducedSQPOptions:
    """The options of `method="reduced-sqp"`.

    Attributes
    ----------
    range_space
        The Y in Q = (Z Y), which decides how a step mends the rows: "orthogonal" by the least move
        of all free variables, "identity" and "inverse" by a move of the basic ones.
    max_superbasics
        The greatest order of R. With more degrees of freedom, the model has limited memory.
    recent
        R keeps the curvature of this many held variables and rows: those that were free last.
    self_scaling
        Scale all of R before an update that finds much less curvature than R has, or much more.
    early_termination
        End a subproblem at the first stationary point after a few releases.
    line_search_tolerance
        The search aims for a slope within this share of its first. With differences it has none.
    """

    range_space: str = "orthogonal"
    max_superbasics: int = 1000
    recent: int = 50
    self_scaling: bool = True
    early_termination: bool = False
    line_search_tolerance: float = 0.9

    def __post_init__(self) -> None:
        one_of(self.range_space, "range_space", hessian.RANGE_SPACES)
        store_checked(self, whole_number, "max_superbasics", least=2, most=10**6)
        store_checked(self, whole_number, "recent", most=10**6)
        store_checked(self, flag, "self_scaling", "early_termination")
        store_checked(self, share, "line_search_tolerance")


class ReducedSQP(ActiveSetSQP):
    name = "reduced-sqp"
    Options = ReducedSQPOptions
    default_options = ReducedSQPOptions()
    kernel_packages = "nlp.common", "nlp.reduced", "qp.active", "qp.elastic", "qp.null_space"
    Region = LinearRegion

    _direction: ReducedDirection

    def _set_up(self) -> None:
        """Its parts need a Jacobian, so a fresh start builds them."""

    def _first_point(self, x: Floats) -> Floats:
        return self._region.enter(x)

    def _begin(self, sample: Sample, guess: Start) -> str | None:
        evaluator, options = self._evaluator, self._options
        side = first_working_set(evaluator, sample, guess)
        if self._fresh:
            self._direction = ReducedDirection(evaluator, sample, options)
        self._direction.restart(side, self._region.hard_rows)
        self._search = AugmentedSearch(evaluator, self._violation, options.line_search_tolerance)
        self._search.restart(self._violation.of(sample.c))
        self._has_multipliers = guess.multiplier is not None
        self.multiplier = np.zeros(len(side)) if guess.multiplier is None else guess.multiplier
        self.sample, self.side, self._length, self._restored_to = sample, side, 1.0, math.inf
        self._direction.iterations = self._futile_steps = 0
        return None

    def _iterate(self) -> Ending | None:
        """A QP in the reduced Hessian, a search on the augmented Lagrangian, and R's update."""
        sample, test, search = self.sample, self._test, self._search
        step = self._direction.find(sample, test.unit)
        if not isinstance(step, Step):
            return None if step is None else self._recover()
        size = self._size_of(step)
        settled, ending = self._before_search(step, size)
        if settled:
            return ending
        if not (self._has_multipliers or self._direction.qp.relaxed):
            self.multiplier = step.multiplier
        self._has_multipliers = True
        falls = search.aim(sample, self._y, step, test.unit, test.objective_noise)
        if not falls or (found := search.search(size)) is None:
            return self._recover()
        if ending := self._take(found.sample, step, found.length, size):
            return ending
        theta = self._violation.of(self.sample.c)
        if self._is_futile(sample, theta):
            return self._recover()
        return self._after_step(sample, theta, found.length)

    def _is_futile(self, old: Sample, theta: float) -> bool:
        """Count the last step if it was relaxed to no avail, and say whether that is enough."""
        stuck = not self._test.feasible and theta > 0.9 * self._violation.of(old.c)
        futile = self._direction.qp.relaxed and stuck
        self._futile_steps = (self._futile_steps + 1) * futile % _FUTILE_STEPS
        return futile and self._futile_steps == 0

    def _take(self, new: Sample, step: Step, length: float, size: float) -> Ending | None:
        multiplier, point, ending = self._assess_move(new, step, length)
        self._direction.follow(self.sample, new, step._replace(multiplier=multiplier), length, size)
        self._length = length
        if point.feasible:
            self._restored_to = math.inf
        self._arrive(new, multiplier, step.side, point, "optimality")
        return ending

    def _jump(self, further: Sample, step: Step) -> Ending | None:
        return self._take(further, step, 1.0, 1.0)

    def _best_multipliers(self) -> Floats:
        while (step := self._direction.find(self.sample, self._test.unit)) is None:
            deadline.check()
        return step.multiplier if isinstance(step, Step) else self.multiplier

    def _simplify(self, recoveries: int) -> None:
        self._direction.forget(self.sample)
        self._search.restart(self._violation.of(self.sample.c))
        self._has_multipliers = False

    def _leave(self, theta: float) -> None:
        self._search.trials, self._search.slope, self._length = [], 0.0, 1.0

    def _resume(self, sample: Sample, theta: float, feasible: bool) -> Floats | None:
        if not feasible and theta > 0.9 * self._restored_to:  # The steps would undo it again.
            return None
        self._restored_to = math.inf if feasible else theta
        self._direction.forget(sample)
        self._direction.restart(first_working_set(self._evaluator, sample), self._region.hard_rows)
        self._search.restart(theta)
        return estimate_multipliers(self._evaluator, sample)

    def _details(self) -> dict[str, Any]:
        direction, search = self._direction, self._search
        basic, superbasic = direction.qp.partition()
        return {
            "step": self._length,
            "trials": list(search.trials),
            "slope": search.slope,
            "penalties": search.penalties.rho * self._violation.weight**2,
            "basic": basic,
            "superbasic": superbasic,
            "relaxed": direction.qp.relaxed,
            "hessian_update": "limited-memory"
            if direction.has_surplus
            else direction.model.last_update,
            "qp_iterations": direction.iterations,
        }
