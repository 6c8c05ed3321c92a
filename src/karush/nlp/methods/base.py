"""What every NLP method shares around its iteration: the start, termination and the report."""

import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from karush.model.result import Details, Ending
from karush.nlp.deadline import Record, once, resume
from karush.nlp.evaluation.evaluator import Evaluator
from karush.nlp.evaluation.sample import Sample
from karush.nlp.evaluation.sizes import Sizes
from karush.nlp.globalization.restoration import Restoration
from karush.nlp.methods.recovery import NLPRecovery
from karush.nlp.methods.shifted_guess import StageShift
from karush.nlp.methods.start import first_sample
from karush.nlp.subproblems.region import Region
from karush.nlp.termination import messages
from karush.nlp.termination.progress import PATIENCE
from karush.nlp.termination.verdict import NLPTerminationTest, SaddleRisks
from karush.nlp.termination.violation import ViolationNorm, admit_constant_rows
from karush.solving.endings import crossed
from karush.solving.options import Tolerances
from karush.solving.start import Start
from karush_kernels.compiler import Bytes, Floats
from karush_kernels.model.point import Point

NEAR = 1e-5  # At this relative error, forward differences turn central.
_PUSH = 1e-2  # Of a typical size, as Ipopt's bound_push.
_run = once(operator.call)


class NLPMethod(ABC):
    """`sample`, `multiplier` and `side` are the present iterate.

    An iteration changes them only after its last call of the user's functions, so an exception
    leaves a method that can go on.
    """

    name: str
    default_max_iter = 3000
    iteration_cost = math.inf  # The user's functions may take any time.
    local = True
    qp_method = "elastic"  # For restoration's subproblems.
    most_creeps = 2  # Short steps in a row at an infeasible point, before restoration begins.

    sample: Sample
    multiplier: Floats
    side: Bytes
    violation: ViolationNorm
    _shift: StageShift | None = None

    def __init__(self, evaluator: Evaluator, tolerances: Tolerances, options: Any) -> None:
        self.evaluator, self._tolerances, self._options = evaluator, tolerances, options
        self.region = Region(evaluator)
        self.test = NLPTerminationTest(evaluator, tolerances, self.region)
        self._scale = evaluator.scale  # That which the method's parts were built for.
        self._fresh = True  # Whether nothing that the last solve learnt is to be kept.
        self._prepare_solve(Start(evaluator.nlp._x0, None, None))
        self._set_up()

    @abstractmethod
    def _set_up(self) -> None:
        """Build the parts that hold the typical sizes."""

    def _first_point(self, x: Floats) -> Floats:
        return x

    @abstractmethod
    def _initialize(self, sample: Sample, guess: Start) -> str | None:
        """Set the first iterate. Returns any fault of the user's functions."""

    @abstractmethod
    def _iterate(self) -> Ending | bool:
        """Take at most one iteration. Returns any ending, True to go on, or False for recovery."""

    @abstractmethod
    def best_multipliers(self) -> Floats:
        """For the present point, where no step helps."""

    @abstractmethod
    def reset_models(self, stalls: int) -> None:
        """No step helps at a nearly feasible point. Make the next a plainer one."""

    @cached_property
    def restoration(self) -> Restoration:
        return Restoration(self.evaluator, self.violation, self.qp_method, self.region)

    def enter_restoration(self, theta: float) -> None:
        """Restoration is about to begin from the present point."""
        return

    @abstractmethod
    def continue_from(self, sample: Sample, theta: float, feasible: bool) -> Floats | None:
        """Take a point that no step has led to. Returns its multipliers, or None to refuse it."""

    def _possible_saddles(self) -> SaddleRisks:
        return SaddleRisks(curvature=False)

    @abstractmethod
    def _details(self, has_stepped: bool) -> dict[str, Any]:
        """The method's own account of the last iteration, which may not have been its step."""

    @property
    def y(self) -> Floats:
        return self.multiplier[self.evaluator.n :]

    @property
    def work(self) -> float:
        """This solve's, in iterations of ordinary cost."""
        return self.iterations

    @property
    def patience(self) -> int:
        """How many tiny moves that bring no smaller error make a stall."""
        return PATIENCE

    def _prepare_solve(self, guess: Start) -> None:
        self.guess = guess
        self.iterations, self._started = 0, False
        self._first: Sample | None = None
        self.previous: Sample | None = None
        self._record: Record = []  # Of an iteration that the time limit has paused.
        self.recovery = NLPRecovery(self)
        self.test.restart()

    def present_guess(self) -> Start:
        return Start(self.sample.x, self.multiplier, self.side) if self._started else self.guess

    def restart(self, new_functions: bool = False) -> None:
        """Follow new parameters or bounds, from the present iterate if it is a sound guess."""
        guess = self.present_guess()
        if self.recovery.is_dead_end:
            guess, self._fresh = Start(self._first_x, None, None), True
        if new_functions or self._fresh:
            self.test.scale.forget()
        self._prepare_solve(guess)

    def warm_start(self, start: Start) -> None:
        if all(part is None for part in start):
            start, self._fresh = Start(self.evaluator.nlp._x0, None, None), True
            self.test.scale.forget()
            self.test.forget_path()
        elif start.x is not None and start.multiplier is None and start.side is None:
            start = self._with_multipliers(start.x)
        self._prepare_solve(start._replace(x=self.present_guess().x) if start.x is None else start)

    def _with_multipliers(self, x: Floats) -> Start:
        """Those of the last solution, if the guess was made from that."""
        last, solved = self.present_guess(), self.test.last_minimum
        if solved is None or last.x is not solved.x or last.multiplier is None:
            return Start(x, None, None)
        if self._shift is None or self._shift.pattern is not solved.jacobian.pattern:
            self._shift = StageShift(solved.jacobian.pattern)
        return self._shift.completed(x, last)

    def start_afresh(self, start: Start) -> None:
        """From a guess with an x, with no trust in what earlier solves have left."""
        self.warm_start(Start(None, None, None))
        self.guess = start

    def compete_with(self, other: "NLPMethod") -> None:
        """No point above the other's best is then optimal. Each keeps its own typical sizes."""
        other._own_sizes = self._present_sizes()
        own = self._own_sizes if self._started else other._first_sizes
        if own.scale is not self.evaluator.scale:
            self.evaluator.resize(*own)
        self.test.rival = other.test.best

    def _present_sizes(self) -> Sizes:
        return Sizes(self.evaluator.scale, self.evaluator.origin, self.evaluator.step_factor)

    def advance(self, most_steps: int, tracing: bool) -> Ending | None:
        if not self._started and (ending := resume(self._record, self._start)):
            return ending
        self._tracing = tracing
        return resume(self._record, self._take_turn) if most_steps else None

    def _take_turn(self) -> Ending | None:
        outcome = _run(self._next_task())
        if outcome is False or (outcome is True and self.recovery.has_stalled()):
            outcome = self.recovery.recover()
        return outcome if isinstance(outcome, Ending) else None

    @once
    def _next_task(self) -> Callable[[], Ending | bool | None]:
        self.step_length: float | None = None  # Set by a step, for the check of progress.
        if self.is_redirected:
            return self._redirect
        self._had_small_residuals = self.test.has_small_residuals
        self.evaluator.differentiate(self.sample)  # The differences may have changed.
        if self.recovery.is_restoring:
            return self.recovery.restore
        return self.recovery.review if self.recovery.is_due_for_review() else self._iterate

    def _start(self) -> Ending | None:
        evaluator = self.evaluator
        lower, upper, n = evaluator.lower, evaluator.upper, evaluator.n
        apart = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
        if not apart.all():
            return crossed(lower, upper, n, (None, None))
        assert self.guess.x is not None
        self._first_x = x = np.minimum(np.maximum(self.guess.x, lower[:n]), upper[:n])
        if fault := self._set_first_iterate(x):
            self._first = None
            return messages.at_fault(fault)
        ending = self._check_start(x, self.sample)
        self._started, self._fresh = True, False
        return ending

    @once
    def _set_first_iterate(self, x: Floats) -> str | None:
        sample = first_sample(self.evaluator, self.region, x, self._sample_near)
        if sample.fault:
            return sample.fault
        admit_constant_rows(self.evaluator, self.region, sample, self.test.measures.eps_abs)
        if fault := self._begin_at(sample, self.guess):
            return fault
        self._first_sizes = self._own_sizes = self._present_sizes()
        self.recovery.milestones = sample, sample
        self.test.follow_path(sample)
        return None

    @once
    def _sample_near(self, x: Floats) -> Sample:
        """With its derivatives, or else its fault. A function may have no value on a bound."""
        evaluator = self.evaluator
        self._first = sample = evaluator.sample(self._first_point(x.copy()))
        if not evaluator.differentiate(sample):
            inside = evaluator.sample(self._first_point(evaluator.pushed_inside(x, _PUSH)))
            if evaluator.differentiate(inside):
                self._first = sample = inside
        return sample

    def _begin_at(self, sample: Sample, guess: Start) -> str | None:
        """Set up all that depends on the first point, or on the typical sizes."""
        if self._scale is not self.evaluator.scale:
            self._set_up()
            self._fresh = True
        self.test.follow_problem()
        self._weigh_constraints(sample)
        fault = self._initialize(sample, guess)
        self._scale = self.evaluator.scale
        return fault

    def _weigh_constraints(self, sample: Sample) -> None:
        self.violation = ViolationNorm(self.evaluator, sample)
        self.recovery.follow_sizes()
        vars(self).pop("restoration", None)

    def _check_start(self, x: Floats, sample: Sample) -> Ending | None:
        """Test x after any push inside. The push is in the sizes, so it is no evidence for them."""
        if (sample.x == x).all():
            return self.check_termination(sample, self.multiplier, self.side)[1]
        measures = self.test.measures
        covered = once(np.minimum)(measures.lowest, x), once(np.maximum)(measures.highest, x)
        ending = self.check_termination(sample, self.multiplier, self.side)[1]
        measures.lowest[:], measures.highest[:] = covered
        return ending

    @once
    def check_termination(
        self, sample: Sample, multiplier: Floats, side: Bytes
    ) -> tuple[Point, Ending | None]:
        point, is_candidate = self._assess(sample, multiplier, side)
        if not is_candidate:
            return point, None
        if not _run(self.test.is_optimal, sample, point, self._possible_saddles()):
            self.evaluator.differentiate(sample)  # The test may have changed the differences.
            return point, None
        self.test.lower = self.recovery.lower_point_beyond(sample, multiplier)
        return point, messages.OPTIMAL if self.test.lower is None else None

    @once
    def _assess(self, sample: Sample, multiplier: Floats, side: Bytes) -> tuple[Point, bool]:
        point = self.test.assess(sample, multiplier, side)
        return point, self.test.has_small_residuals and self._has_arrived(sample)

    def _has_arrived(self, sample: Sample) -> bool:
        """Whether the rest of the test is worth its cost at a point with small residuals."""
        return True

    @property
    def is_redirected(self) -> bool:
        """Whether the termination test has found new sizes or a lower point, which come first."""
        is_resized = self.test.new_sizes is not None or self._scale is not self.evaluator.scale
        return is_resized or self.test.lower is not None

    def _redirect(self) -> Ending | None:
        if (sample := self._take_new_sizes()) is None:
            return messages.STALLED
        if (multiplier := self.continue_from(sample, self.violation.of(sample.c), True)) is None:
            return messages.STALLED
        self.recovery.is_restoring = False
        point = self.test.assess(sample, multiplier, self.side)
        if self.test.lower is None:
            self.sample, self.multiplier = sample, multiplier
        else:
            self.test.lower = None
            self.move_to(sample, multiplier, self.side, point)
        return None

    @once
    def _take_new_sizes(self) -> Sample | None:
        """Returns the sample to go on from, unless it has a fault."""
        evaluator, test = self.evaluator, self.test
        if test.new_sizes is not None:
            evaluator.resize(*test.new_sizes)
            test.new_sizes = None
        sample = evaluator.sample((test.lower or self.sample).x)
        if not evaluator.differentiate(sample):
            return None
        if self._scale is not evaluator.scale:
            if self._begin_at(sample, Start(sample.x, None, None)):
                return None
            self._fresh = False
        return sample

    def move_to(
        self, new: Sample, multiplier: Floats, side: Bytes, point: Point, phase: str = "optimality"
    ) -> None:
        """End an iteration at this iterate."""
        self.previous = self.sample
        self.sample, self.multiplier, self.side = new, multiplier, side
        self.iterations += 1
        self.test.follow_path(new)
        if self._tracing:
            n, theta = self.evaluator.n, self.violation.of(new.c)
            active = side[n:].copy(), side[:n].copy()
            own = self._details(self.step_length is not None)
            details = Details(own, phase=phase, violation=theta, working_set=active)
            self._last = point, new, details

    def last_iterate(self) -> tuple[Point, Sample, Details]:
        return self._last

    def solution(self) -> tuple[Point, Sample]:
        """The best point, or else the start, with as much as is known of it."""
        evaluator, x = self.evaluator, self.guess.x
        if self._started and self.test.best is not None:
            return self.test.best
        if self._first is not None and not self._first.fault:
            spare = NLPTerminationTest(
                evaluator, self._tolerances, self.region
            )  # Ours may be paused.
            return spare.assess_values(self._first), self._first
        assert x is not None
        point, clipped = Point(evaluator.n, evaluator.m), np.clip(x, *evaluator.bounds)
        point.x[:] = np.where(np.isfinite(clipped), clipped, x)
        point.objective = point.primal_residual = point.dual_residual = point.gap = math.nan
        sample = Sample(point.x)
        sample.c = np.full(evaluator.m, np.nan)
        return point, sample
