"""What follows when an NLP method's steps stop helping: the stages of recovery, and restoration."""

import weakref
from typing import TYPE_CHECKING, Any

import numpy as np

from karush.model.result import Ending
from karush.nlp.deadline import once
from karush.nlp.evaluation import sizes
from karush.nlp.evaluation.sample import Sample
from karush.nlp.globalization.restoration import sharpen
from karush.nlp.methods.start import MOST_SURVEYED
from karush.nlp.termination import messages
from karush.nlp.termination.noise import measure_noise
from karush.nlp.termination.progress import TINY, Progress
from karush.nlp.termination.unboundedness import endless_fall
from karush.nlp.termination.violation import FAR_FROM_FEASIBLE
from karush_kernels.compiler import Floats
from karush_kernels.nlp.common.vectors import scaled_size

if TYPE_CHECKING:
    from karush.nlp.methods.base import NLPMethod

_NEARLY_FEASIBLE = 1e-6  # A weighted violation.
_ASTRAY = 1e-2  # An iterate with this violation says little of the solution's sizes.
_MOST_STALLS = 12
_MOST_SEARCHES = 50  # With a wrong gradient, each finds a slightly lower point, without end.
_FIRST_REVIEW = 32  # Iterations. Each later one comes after twice as many.
_RUNAWAY = 1e6  # Typical sizes.
_HUGE_MULTIPLIER = 1e5  # Times its constraint's first derivatives, over the objective's scale.
_EXTRAPOLATION, _LEAST_MOVE = 100.0, 1e-4  # A factor on the last move, and its least relative size.


class NLPRecovery:
    """For one solve. A stage returns an ending, True to iterate again, or False to pass."""

    milestones: tuple[Sample, Sample]  # The iterates at the last two reviews, the later first.

    def __init__(self, method: "NLPMethod") -> None:
        # In a cycle, a dropped solver would hold its model until a later solve paid to free it.
        self._owner = weakref.ref(method)
        self._evaluator, self._test = method.evaluator, method.test
        self._stalls, self._review_at = 0, _FIRST_REVIEW
        self._searches = 0
        self._fallen = 0  # With more variables than this far below their scales, a review is due.
        self.is_dead_end = False  # Whether the last iterate is no start for another solve.

    @property
    def _method(self) -> "NLPMethod":
        return self._owner()  # type: ignore[return-value]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_owner": self._method}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _owner=weakref.ref(state["_owner"]))

    def follow_sizes(self) -> None:
        self._progress, self.is_restoring = Progress(), False

    def recover(self) -> Ending | bool:
        """Walk the stages, until one of them ends the solve or changes something."""
        self._measure_stall()
        return next(filter(None, (once(stage)(self) for stage in STAGES)), messages.STALLED)

    @once
    def _measure_stall(self) -> None:
        method, self._progress = self._method, Progress()
        self._point = self._test.assess(method.sample, method.multiplier, method.side)
        self._feasible = self._test.feasible
        self._theta = method.violation.of(method.sample.c)

    def central_differences(self) -> bool:
        is_near = self._feasible or self._theta < FAR_FROM_FEASIBLE
        return is_near and sharpen(self._evaluator, self._method.sample)

    def unbounded_path(self) -> Ending | None:
        method = self._method
        for old in self.milestones:
            if method.sample.f < old.f:
                far = once(endless_fall)(self._evaluator, method.region, old, method.sample)
                if far is not None:
                    point = self._test.assess(far, np.zeros(len(method.side)), method.side)
                    self._test.best = point, far
                    self.is_dead_end = True
                    return messages.UNBOUNDED
        return None

    def shorter_differences(self) -> bool:
        return self._feasible and self._test.shortens_steps(self._method.sample, self._method.y)

    def test_within_noise(self) -> Ending | bool:
        """Measure the derivatives' noise, and test the point again with the best multipliers."""
        method, sample = self._method, self._method.sample
        if not self._feasible:
            return False
        once(measure_noise)(self._evaluator, self._test, sample, method.y)
        multiplier = method.best_multipliers()
        self._point, ending = method.check_termination(sample, multiplier, method.side)
        return ending or method.is_redirected or not sample.noise_measured

    def new_sizes(self) -> bool:
        return self._feasible and self._test.review_sizes(self._method.sample, self._method.y)

    def descent_search(self) -> bool:
        if not (self._feasible and self._stalls > 0 and self._searches < _MOST_SEARCHES):
            return False
        has_found = self._test.find_descent(self._method.sample, self._point)
        self._searches += 1
        return has_found

    def plainer_step(self) -> Ending | bool:
        """Reset the method's models. A nearly feasible point alternates that with restoration."""
        if not (self._feasible or self._theta < _NEARLY_FEASIBLE):
            return False
        self._stalls += 1
        if self._stalls > _MOST_STALLS:
            return messages.STALLED
        if not self._feasible and self._stalls % 2 == 1:
            return False
        if self._stalls > 1:  # The first has measured the noise, which may be enough.
            self._method.reset_models(self._stalls)
        return True

    def feasibility_restoration(self) -> bool:
        self._begin_restoration(self._theta, self._theta)
        return True

    @once
    def has_stalled(self) -> bool:
        """After a step. If steps only circle a minimum of the violation, restoration begins."""
        method, test, progress = self._method, self._test, self._progress
        old, new, length = method.previous, method.sample, method.step_length
        if old is None or length is None or method.is_redirected:
            return False
        theta, moved = method.violation.of(new.c), self._evaluator.distance(old.x, new.x)
        infeasible = theta > FAR_FROM_FEASIBLE and not test.feasible
        if theta < _NEARLY_FEASIBLE and abs(new.f - old.f) < 1e-14 * abs(old.f):
            moved = min(moved, TINY)  # The objective can no longer tell.
        creeps = progress.creeps(length if infeasible else 1.0, method.most_creeps)
        if progress.has_stalled(moved, test.error + theta, method.patience) or creeps:
            return True
        assert test.best is not None
        was_feasible, multiplier = test.best[0].feasible, method.multiplier
        if not was_feasible and progress.is_circling(theta, self._is_degenerate(multiplier)):
            self._begin_restoration(theta, progress.least_violation)
        return False

    def _is_degenerate(self, multiplier: Floats) -> bool:
        """Whether multipliers are huge, as where a constraint's gradient vanishes."""
        size = scaled_size(multiplier[self._evaluator.n :], self._method.violation.weight)
        return size > _HUGE_MULTIPLIER * self._test.unit

    def lower_point_beyond(self, here: Sample, multiplier: Floats) -> Sample | None:
        """Extrapolate the last move downhill, as huge multipliers pass any point as stationary."""
        evaluator, method = self._evaluator, self._method
        last = method.previous if here is method.sample else method.sample
        if not self._is_degenerate(multiplier):
            return None
        move = here.gradient * evaluator.scale**2 if last is None else here.x - last.x
        move *= -np.sign(here.gradient @ move)
        if not (size := evaluator.relative_size(move, here.x)) > 1e-100:
            return None
        move *= _EXTRAPOLATION * max(0.0 if last is None else 1.0, _LEAST_MOVE / size)
        far = evaluator.sample(method.region.nearest(here.x + move, here.x))
        is_better = far.f < here.f and method.violation.of(far.c) <= method.violation.of(here.c)
        return far if is_better and evaluator.differentiate(far) else None

    def is_due_for_review(self) -> bool:
        method = self._method
        x = method.sample.x
        if method.iterations >= self._review_at or self._count_fallen(x) > self._fallen:
            return True
        return self._evaluator.distance(x, self.milestones[0].x) > _RUNAWAY

    def _count_fallen(self, x: Floats) -> int:
        fallen = sizes.oversized(self._evaluator, x)
        return 0 if fallen is None else int(fallen.sum())

    def review(self) -> Ending | None:
        """After many steps or a very long way, look for an unbounded path and for better sizes."""
        method, sample = self._method, self._method.sample
        if ending := self.unbounded_path():
            return ending
        if method.iterations >= self._review_at:
            if self._evaluator.n <= MOST_SURVEYED:
                sharpen(self._evaluator, sample)  # Forward differences mislead in a narrow valley.
            if method.violation.of(sample.c) < _ASTRAY:
                self._test.review_sizes(sample, method.y)
            self._review_at *= 2
        elif (count := self._count_fallen(sample.x)) > self._fallen:
            self._fallen = 0 if self._test.review_sizes(sample, method.y) else 2 * count
        self.milestones = sample, self.milestones[0]
        return None

    def _begin_restoration(self, theta: float, to_beat: float) -> None:
        self._method.enter_restoration(theta)
        self._method.restoration.begin(to_beat)
        self._progress, self.is_restoring = Progress(), True

    def restore(self) -> Ending | None:
        """Take one iteration of restoration, and hand back to the method once that has helped."""
        method, test, multiplier = self._method, self._test, np.zeros(len(self._method.side))
        if (reached := method.restoration.step(method.sample)) is None:
            lowest, self.is_dead_end = method.restoration.lowest, True
            assert lowest is not None and test.best is not None
            if test.best[0].feasible or not method.violation.is_stationary(lowest, method.region):
                return messages.STALLED
            test.best = test.assess(lowest, multiplier, method.side), lowest
            return messages.LOCALLY_INFEASIBLE
        theta = method.violation.of(reached.c)
        point, ending = method.check_termination(reached, multiplier, method.side)
        may_end = ending is None and (test.feasible or method.restoration.has_helped(theta))
        if may_end and (found := method.continue_from(reached, theta, test.feasible)) is not None:
            self.is_restoring, multiplier = False, found
        method.move_to(reached, multiplier, method.side, point, "restoration")
        return ending


STAGES = (
    NLPRecovery.central_differences,
    NLPRecovery.unbounded_path,
    NLPRecovery.shorter_differences,
    NLPRecovery.test_within_noise,
    NLPRecovery.new_sizes,
    NLPRecovery.descent_search,
    NLPRecovery.plainer_step,
    NLPRecovery.feasibility_restoration,
)
