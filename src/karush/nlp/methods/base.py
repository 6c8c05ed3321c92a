"""What every NLP method does around its iteration: start, restore, recover and report."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from karush.model.result import Details, Ending
from karush.nlp.evaluation import sizes
from karush.nlp.evaluation.evaluator import Evaluator
from karush.nlp.evaluation.sample import Sample
from karush.nlp.evaluation.sizes import Sizes
from karush.nlp.globalization.restoration import Restoration
from karush.nlp.subproblems.region import Region
from karush.nlp.termination import messages
from karush.nlp.termination.noise import measure_noise
from karush.nlp.termination.progress import TINY, Progress
from karush.nlp.termination.unboundedness import endless_fall
from karush.nlp.termination.verdict import Doubt, Verdict
from karush.nlp.termination.violation import Violation, admit_constant_rows
from karush.solving.endings import crossed
from karush.solving.options import Tolerances
from karush.solving.start import Start
from karush_kernels.compiler import Bytes, Floats
from karush_kernels.model.point import Point
from karush_kernels.nlp.common.vectors import (
    scaled_size,
)

NEAR = 1e-5  # At this relative error, forward differences turn central.
_NEARLY_FEASIBLE, _INFEASIBLE = 1e-6, 1e-4  # Weighted violations.
_ASTRAY = 1e-2  # An iterate with this violation says little of the solution's sizes.
_MOST_RECOVERIES = 12
_FIRST_REVIEW = 32  # Iterations. Each later one comes after twice as many.
_RUNAWAY = 1e6  # Typical sizes.
_PUSH = 1e-2  # Of a typical size, as Ipopt's bound_push.
_MOST_SURVEYED_AT_START = 30  # Variables.
_HUGE_MULTIPLIER = 1e5  # Times its row's first derivatives, over the objective's scale.


class NLPMethod(ABC):
    """`sample`, `multiplier` and `side` are the present iterate.

    An iteration changes them only after its last call of the user's functions, so an exception
    leaves a method that can go on.
    """

    name: str
    default_max_iter = 1000
    iteration_cost = math.inf  # The user's functions may take any time.
    local = True
    qp_method = "elastic"  # For restoration's subproblems.
    Region = Region

    sample: Sample
    multiplier: Floats
    side: Bytes

    def __init__(self, evaluator: Evaluator, tolerances: Tolerances, options: Any) -> None:
        self._evaluator, self._options = evaluator, options
        self._region, self._scale = self.Region(evaluator), evaluator.scale
        self._test = Verdict(evaluator, tolerances, self._region)
        self.guess = Start(evaluator.nlp._x0, None, None)
        self._fresh = True  # Whether nothing that the last solve learnt is to be kept.
        self._forget()
        self._set_up()

    def _forget(self) -> None:
        self.iterations, self._started, self._dead_end = 0, False, False
        self._first: Sample | None = None
        self._last: tuple[Point, Sample, Details] | None = None
        self._test.restart()

    @property
    def _y(self) -> Floats:
        return self.multiplier[self._evaluator.n :]

    def present_guess(self) -> Start:
        return Start(self.sample.x, self.multiplier, self.side) if self._started else self.guess

    def restart(self, new_functions: bool = False) -> None:
        """Follow new parameters or limits, from the present iterate if it is a sound guess."""
        guess = self.present_guess()
        if self._started and self._dead_end:
            guess, self._fresh = Start(self._first_x, None, None), True
        if new_functions or self._fresh:
            self._test.scale.forget()
        self.guess = guess
        self._forget()

    def warm_start(self, start: Start) -> None:
        if all(part is None for part in start):
            start, self._fresh = Start(self._evaluator.nlp._x0, None, None), True
            self._test.scale.forget()
            self._test.forget_path()
        self.guess = start if start.x is not None else start._replace(x=self.present_guess().x)
        self._forget()

    def start_afresh(self, start: Start) -> None:
        """From a guess with an x, with no trust in what earlier solves have left."""
        self.warm_start(Start(None, None, None))
        self.guess = start

    def compete_with(self, other: "NLPMethod") -> None:
        """No point above the other's best is then optimal. Each keeps its own typical sizes."""
        evaluator = self._evaluator
        other._own_sizes = Sizes(evaluator.scale, evaluator.origin, evaluator.step_factor)
        own = self._own_sizes if self._started else other._first_sizes
        if own.scale is not evaluator.scale:
            evaluator.resize(*own)
        self._test.rival = other._test.best

    def advance(self, most_steps: int, tracing: bool) -> Ending | None:
        if not self._started and (ending := self._start()):
            return ending
        self._tracing = tracing
        if most_steps == 0:
            return None
        if self._is_diverted:
            return self._divert()
        if self.sample.error > self._evaluator.error:  # Sharper differences were cut short.
            self._evaluator.differentiate(self.sample)
        if self._restoring:
            return self._restore()
        return self._review() if self._is_due_for_review() else self._iterate()

    def _start(self) -> Ending | None:
        evaluator, guess = self._evaluator, self.guess
        lower, upper, n = evaluator.lower, evaluator.upper, evaluator.n
        apart = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
        if not apart.all():
            return crossed(lower, upper, n, (None, None))
        assert guess.x is not None
        self._first_x = x = np.minimum(np.maximum(guess.x, lower[:n]), upper[:n])
        sample = self._first_sample(x) if evaluator.has_sizes else self._sized_start(x)
        if sample.fault:
            return messages.at_fault(sample.fault)
        admit_constant_rows(evaluator, self._region, sample, self._test.measures.eps_abs)
        if fault := self._begin_at(sample, guess):
            self._first = None
            return messages.at_fault(fault)
        self._first_sizes = self._own_sizes = Sizes(
            evaluator.scale, evaluator.origin, evaluator.step_factor
        )
        self._recoveries, self._review_at = 0, _FIRST_REVIEW
        self._fallen = 0  # With more variables than this far below their scales, a review is due.
        self._milestone = self._last_milestone = sample
        self._test.follow_path(self.sample)
        ending = self._first_verdict(x, self.sample)
        self._started, self._fresh = True, False
        return ending

    def _first_verdict(self, x: Floats, sample: Sample) -> Ending | None:
        """On x after any push inside. The push is in the sizes, so it is no evidence for them."""
        if (sample.x == x).all():
            return self._verdict(sample, self.multiplier, self.side)[1]
        measures = self._test.measures
        covered = np.minimum(measures.lowest, x), np.maximum(measures.highest, x)
        ending = self._verdict(sample, self.multiplier, self.side)[1]
        measures.lowest[:], measures.highest[:] = covered
        return ending

    def _first_sample(self, x: Floats) -> Sample:
        """With its derivatives, or else its fault. A function may have no value on a bound."""
        evaluator = self._evaluator
        self._first = sample = evaluator.sample(self._first_point(x.copy()))
        if not evaluator.differentiate(sample):
            inside = evaluator.sample(self._first_point(evaluator.pushed_inside(x, _PUSH)))
            if evaluator.differentiate(inside):
                self._first = sample = inside
        return sample

    def _sized_start(self, x: Floats) -> Sample:
        """The first sample of a solver's first solve, which also finds the typical sizes."""
        evaluator = self._evaluator
        if (guessed := sizes.from_start(evaluator, x)) is not None:
            evaluator.resize(*guessed)
        sample = self._first_sample(x)
        if not sample.fault and (found := self._better_sizes(x, sample, guessed is not None)):
            evaluator.resize(*found)
            sample = self._first_sample(x)
        evaluator.has_sizes = not sample.fault
        return sample

    def _better_sizes(self, x: Floats, sample: Sample, is_unusual: bool) -> Sizes | None:
        """From the first sample, if the start `is_unusual` or the sample shows that it is."""
        evaluator, may_probe = self._evaluator, not self._region.hard_rows
        if may_probe and not is_unusual and (found := sizes.from_push(evaluator, x, sample)):
            return found
        if not (is_unusual or sizes.is_steep_at_zero(x, sample, evaluator.scale)):
            return None
        may_survey = may_probe and evaluator.n <= _MOST_SURVEYED_AT_START
        found = sizes.from_derivatives(evaluator, x, sample, may_survey)
        is_same = all(map(np.array_equal, found[:2], (evaluator.scale, evaluator.origin)))
        return None if is_same else found

    def _begin_at(self, sample: Sample, guess: Start) -> str | None:
        """Set up all that depends on the first point, or on the typical sizes."""
        evaluator = self._evaluator
        if self._scale is not evaluator.scale:
            self._set_up()
            self._fresh = True
        self._test.follow_problem()
        self._violation, self._progress = Violation(evaluator, sample), Progress()
        self._restoration: Restoration | None = None
        self._restoring = False
        fault = self._begin(sample, guess)
        self._scale = evaluator.scale
        return fault

    @abstractmethod
    def _set_up(self) -> None:
        """Build the parts that hold the typical sizes."""

    def _doubt(self) -> Doubt:
        return Doubt(curvature=False)

    def _first_point(self, x: Floats) -> Floats:
        return x

    @abstractmethod
    def _begin(self, sample: Sample, guess: Start) -> str | None:
        """Set the first iterate. Returns any fault of the user's functions."""

    @abstractmethod
    def _iterate(self) -> Ending | None:
        """Take at most one iteration."""

    @abstractmethod
    def _best_multipliers(self) -> Floats:
        """For the present point, where no step helps."""

    @abstractmethod
    def _simplify(self, recoveries: int) -> None:
        """No step helps at a nearly feasible point. Make the next a plainer one."""

    @abstractmethod
    def _leave(self, theta: float) -> None:
        """Restoration is about to begin from the present point."""

    @abstractmethod
    def _resume(self, sample: Sample, theta: float, feasible: bool) -> Floats | None:
        """Take over from restoration, and return the multipliers; or None if it must go on."""

    @abstractmethod
    def _details(self) -> dict[str, Any]:
        """The method's own account of the last iteration."""

    def _verdict(
        self, sample: Sample, multiplier: Floats, side: Bytes
    ) -> tuple[Point, Ending | None]:
        test = self._test
        point = test.assess(sample, multiplier, side)
        if test.has_small_residuals and test.is_optimal(sample, point, self._doubt()):
            return point, messages.OPTIMAL
        return point, None

    @property
    def _is_diverted(self) -> bool:
        """Whether new sizes or a lower point come before the next step."""
        test = self._test
        resized = test.new_sizes is not None or self._scale is not self._evaluator.scale
        return resized or test.lower is not None

    def _divert(self) -> Ending | None:
        evaluator, test = self._evaluator, self._test
        if test.new_sizes is not None:
            evaluator.resize(*test.new_sizes)
            test.new_sizes = None
        sample = evaluator.sample((test.lower or self.sample).x)
        if not evaluator.differentiate(sample):
            return messages.STALLED
        if self._scale is not evaluator.scale:
            if self._begin_at(sample, Start(sample.x, None, None)):
                return messages.STALLED
            self._fresh = False
        multiplier = self._resume(sample, self._violation.of(sample.c), True)
        if multiplier is None:
            return messages.STALLED
        has_moved, test.lower, self._restoring = test.lower is not None, None, False
        point = test.assess(sample, multiplier, self.side)
        if has_moved:
            self._arrive(sample, multiplier, self.side, point, "optimality")
        else:
            self.sample, self.multiplier = sample, multiplier
        return None

    def _is_due_for_review(self) -> bool:
        if self.iterations >= self._review_at or self._count_fallen() > self._fallen:
            return True
        return self._evaluator.distance(self.sample.x, self._milestone.x) > _RUNAWAY

    def _count_fallen(self) -> int:
        fallen = sizes.oversized(self._evaluator, self.sample.x)
        return 0 if fallen is None else int(fallen.sum())

    def _review(self) -> Ending | None:
        """After many steps or a very long way, look for an endless fall and for better sizes."""
        if ending := self._extrapolate():
            return ending
        if self.iterations >= self._review_at:
            if self._evaluator.n <= _MOST_SURVEYED_AT_START:
                self._sharpen()  # In a narrow valley, forward differences mislead the model.
            if self._violation.of(self.sample.c) < _ASTRAY:
                self._test.review_sizes(self.sample, self._y)
            self._review_at *= 2
        elif (count := self._count_fallen()) > self._fallen:
            is_resized = self._test.review_sizes(self.sample, self._y)
            self._fallen = 0 if is_resized else 2 * count
        self._last_milestone, self._milestone = self._milestone, self.sample
        return None

    def _extrapolate(self) -> Ending | None:
        for old in self._milestone, self._last_milestone:
            if self.sample.f < old.f:
                far = endless_fall(self._evaluator, self._region, old, self.sample)
                if far is not None:
                    point = self._test.assess(far, np.zeros(len(self.side)), self.side)
                    self._test.best, self._dead_end = (point, far), True
                    return messages.UNBOUNDED
        return None

    def _sharpen(self) -> bool:
        return self._evaluator.sharpen() and self._evaluator.differentiate(self.sample)

    def _arrive(
        self, sample: Sample, multiplier: Floats, side: Bytes, point: Point, phase: str
    ) -> None:
        self.sample, self.multiplier, self.side = sample, multiplier, side
        self.iterations += 1
        self._test.follow_path(sample)
        if self._tracing:
            n, theta = self._evaluator.n, self._violation.of(sample.c)
            held = side[n:].copy(), side[:n].copy()
            details = Details(self._details(), phase=phase, violation=theta, working_set=held)
            self._last = point, sample, details

    def _after_step(self, old: Sample, theta: float, length: float) -> Ending | None:
        if self._is_diverted:
            return None
        test, moved = self._test, self._evaluator.distance(old.x, self.sample.x)
        infeasible = theta > _INFEASIBLE and not test.feasible
        if theta < _NEARLY_FEASIBLE and abs(self.sample.f - old.f) < 1e-14 * abs(old.f):
            moved = min(moved, TINY)  # The objective can no longer tell.
        stalled = self._progress.has_stalled(moved, test.error + theta, length, infeasible)
        if stalled:
            return self._recover()
        assert test.best is not None
        if not test.best[0].feasible and self._progress.is_circling(
            theta, self._is_suspect(self.multiplier)
        ):
            self._begin_restoration(theta, self._progress.least_violation)
        return None

    def _begin_restoration(self, theta: float, to_beat: float) -> None:
        self._leave(theta)
        self._restorer().begin(to_beat)
        self._restoring, self._progress = True, Progress()

    def _is_suspect(self, multiplier: Floats) -> bool:
        """Where a row's gradient vanishes, huge multipliers pass any point as optimal."""
        pull = scaled_size(multiplier[self._evaluator.n :], self._violation.weight)
        return pull > _HUGE_MULTIPLIER * self._test.unit

    def _beyond(self, p: Floats) -> Sample | None:
        """A better point far along the next step, if such a point was no minimum."""
        evaluator, here, violation = self._evaluator, self.sample, self._violation
        further = evaluator.sample(self._region.nearest(here.x + 100 * p, here.x))
        better = further.f < here.f and violation.of(further.c) <= violation.of(here.c)
        return further if better and evaluator.differentiate(further) else None

    def _recover(self) -> Ending | None:
        """No step helps. Try sharper derivatives, a look at their noise, restoration, and less."""
        sample, test, theta = self.sample, self._test, self._violation.of(self.sample.c)
        self._progress = Progress()
        test.assess(sample, self.multiplier, self.side)
        feasible = test.feasible
        if (feasible or theta < _INFEASIBLE) and self._sharpen():
            return None
        if ending := self._extrapolate():
            return ending
        if feasible:
            if test.shortens_steps(sample, self._y):
                return None
            measure_noise(self._evaluator, test, sample, self._y)
            point, ending = self._verdict(sample, self._best_multipliers(), self.side)
            if ending or self._is_diverted or not sample.noise_measured:
                return ending
            if test.review_sizes(sample, self._y):
                return None
            if self._recoveries > 0 and test.find_way_down(sample, point):
                return None
        self._recoveries += feasible or theta < _NEARLY_FEASIBLE
        if self._recoveries > _MOST_RECOVERIES:
            return messages.STALLED
        if feasible or (theta < _NEARLY_FEASIBLE and self._recoveries % 2 == 0):
            if self._recoveries > 1:  # The first has measured the noise, which may be enough.
                self._simplify(self._recoveries)
        else:
            self._begin_restoration(theta, theta)
        return None

    def _restorer(self) -> Restoration:
        if self._restoration is None:
            self._restoration = Restoration(
                self._evaluator, self._violation, self.qp_method, self._region
            )
        return self._restoration

    def _restore(self) -> Ending | None:
        restoration, test, multiplier = self._restorer(), self._test, np.zeros(len(self.side))
        if (reached := restoration.step(self.sample)) is None:
            lowest, self._dead_end = restoration.lowest, True
            assert lowest is not None and test.best is not None
            if test.best[0].feasible or not self._violation.is_stationary(lowest, self._region):
                return messages.STALLED
            test.best = test.assess(lowest, multiplier, self.side), lowest
            return messages.LOCALLY_INFEASIBLE
        theta = self._violation.of(reached.c)
        point, ending = self._verdict(reached, multiplier, self.side)
        may_end = ending is None and (test.feasible or restoration.has_helped(theta))
        if may_end and (found := self._resume(reached, theta, test.feasible)) is not None:
            self._restoring, multiplier = False, found
        self._arrive(reached, multiplier, self.side, point, "restoration")
        return ending

    def last_iterate(self) -> tuple[Point, Sample, Details]:
        assert self._last is not None
        return self._last

    def solution(self) -> tuple[Point, Sample]:
        """The best point, or else the start, with as much as is known of it."""
        if self._started and self._test.best is not None:
            return self._test.best
        if self._first is not None and not self._first.fault:
            return self._test.assess_values(self._first), self._first
        evaluator, x = self._evaluator, self.guess.x
        assert x is not None
        point, (lb, ub) = Point(evaluator.n, evaluator.m), evaluator.bounds
        clipped = np.minimum(np.maximum(x, lb), ub)
        point.x[:] = np.where(np.isfinite(clipped), clipped, x)
        point.objective = point.primal_residual = point.dual_residual = point.gap = math.nan
        sample = Sample(point.x)
        sample.c = np.full(evaluator.m, np.nan)
        return point, sample
