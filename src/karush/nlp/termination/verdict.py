"""The one place where an NLP's point becomes `optimal`."""

from collections import deque
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from karush.nlp.evaluation import sizes
from karush.nlp.evaluation.sample import Sample
from karush.nlp.evaluation.sizes import Sizes
from karush.nlp.evaluation.survey import Survey
from karush.nlp.subproblems.hessians import secant_pair
from karush.nlp.termination import noise
from karush.nlp.termination.descent import MOST_BY_VALUES, Descent
from karush.nlp.termination.optimality import Optimality
from karush_kernels.compiler import Floats
from karush_kernels.model.point import Point
from karush_kernels.nlp.common.vectors import relative_distance

_MOST_SURVEYED = 100  # Variables, unless differences already cost a value for each.
_MOST_RESIZINGS, _MOST_STEP_CHANGES = 8, 8
_SAME_PLACE = 1e-2  # In typical sizes.
_TRUSTED = 1e-4  # The share of its size by which a derivative's error may move a variable.
_SHORTER, _LONGER, _LONGEST = 0.1, 30.0, 1e5  # Factors on the steps of differences.
_BLUR = 10.0  # Times the tolerance on the residuals, for an error that they may leave out.
_OF_FOURTH_ORDER = 3e-3  # The rounding in such differences, over the bound for central ones.
_PINNED = 1e-10  # Of its value. Bounds this close leave a variable no room to be wrong.
_LONG_PATH = 15  # Iterates. Beside so many, a probe costs little.
_NARROW = 1e4  # The ratio of two curvatures, in a valley whose floor may fall unseen.
_FAR = 1e4  # Times the sizes of the start.
_PATH_MEMORY = 40
_TAIL, _LINEAR_RATE = 5, 0.25  # Iterates, and the ratio of two steps among them.
_HUGE_MULTIPLIER = 1e5  # Times its constraint's gradient at the start, over the objective's scale.
_NOISE, _PLAINLY = 1e-11, 30.0  # A gain, over the objective's scale; and a factor on one.
_PLAINLY_LOWER = 1e-6  # Of the objective's scale.


class Doubt(NamedTuple):
    """The kinds of saddle that a method's own steps have not ruled out."""

    curvature: bool  # The last step's Hessian needed an inertia correction.
    weak_constraints: bool = True  # A way down may lead off a constraint whose multiplier is 0.


class Verdict(Optimality):
    """`is_optimal` may refuse a point for a `lower` one, or for `new_sizes`.

    The method must then take those before its next step.
    """

    def forget_path(self) -> None:
        super().forget_path()
        self._checked: Floats | None = None  # Where differences last passed.
        self._minimum: tuple[Sample, bytes] | None = None  # With the limits that it had.

    def restart(self) -> None:
        super().restart()
        self.lower: Sample | None = None
        self.new_sizes: Sizes | None = None
        self.rival: tuple[Point, Sample] | None = None  # Another method's best point.
        self._path: deque[Floats] = deque(maxlen=_PATH_MEMORY)
        self._iterates = 0
        self._latest: deque[Sample] = deque(maxlen=_PATH_MEMORY)
        self._refuted = -np.inf, 0.0  # The last objective that a search refuted, and by how much.
        self._survey: Survey | None = None
        self._resizings = self._step_changes = self._returns = 0

    def follow_path(self, sample: Sample) -> None:
        if not self._path:
            self._first_x = sample.x
        self._path.append(sample.x)
        self._iterates += 1
        if self._evaluator.n <= _MOST_SURVEYED:
            self._latest.append(sample)

    def _steps_to(self, sample: Sample) -> int:
        """A point may be tested before the path has come to it."""
        return self._iterates - 1 if self._path[-1] is sample.x else self._iterates

    def is_optimal(self, sample: Sample, point: Point, doubt: Doubt) -> bool:
        """For the point last assessed."""
        optimal = (
            self.has_small_residuals
            and sample.error < 1e-9  # Forward differences are too rough.
            and self.is_settled(sample, point)
            and self._trusts_sizes(sample, point)
            and self._trusts_derivatives(sample, point)
            and self._is_lowest_so_far(sample, point)
            and self._is_minimum(sample, point, doubt)
        )
        if optimal:
            self._evaluator.check_stated_limits(sample)
            self.best = point, sample
        return optimal

    def _may_survey(self) -> bool:
        evaluator = self._evaluator
        return evaluator.takes_differences or (
            evaluator.n <= _MOST_SURVEYED and not self._region.hard_rows
        )

    def review_sizes(self, sample: Sample, y: Floats) -> bool:
        """Measure the typical sizes here. Returns whether there are `new_sizes`."""
        evaluator, survey = self._evaluator, self._survey
        if survey is None or evaluator.distance(survey.x, sample.x) > _SAME_PLACE:
            magnitudes = sizes.magnitudes_after(evaluator, sample.x)
            survey = Survey(evaluator, sample, y, magnitudes) if self._may_survey() else None
            self._survey = survey
        elif survey.is_complete:
            return False
        if survey is not None:
            survey.complete()
        if self._resizings < _MOST_RESIZINGS:
            self.new_sizes = sizes.from_iterates(evaluator, sample, self.travel, survey)
            self._resizings += self.new_sizes is not None
        return self.new_sizes is not None

    def _trusts_sizes(self, sample: Sample, point: Point) -> bool:
        """A size far above its variable's value may be that of a poor start, so it is measured."""
        is_doubtful = sizes.oversized(self._evaluator, sample.x) is not None
        y = point.multiplier[self._evaluator.n :]
        return not (is_doubtful and self.review_sizes(sample, y))

    def _trusts_derivatives(self, sample: Sample, point: Point) -> bool:
        """Whether the error in differences is harmless to each variable. If not, steps change."""
        evaluator, measures, n = self._evaluator, self.measures, self._evaluator.n
        if not evaluator.estimates_derivatives:
            return True
        y, error, checked = point.multiplier[n:], measures.noise.copy(), self._checked
        with np.errstate(all="ignore"):
            # A variable stays at its bound while the error leaves its multiplier's sign.
            trusted = 0.5 * np.abs(point.multiplier[:n]) + _TRUSTED * measures.terms[:n]
            own = np.where(measures.tolerance < np.inf, measures.tolerance, measures.response)
            trusted += own * max(0.1 * _TRUSTED / measures.share, 1.0)
            lb, ub = evaluator.bounds
            trusted[ub - lb <= _PINNED * np.abs(sample.x)] = np.inf
        if checked is None or evaluator.distance(checked, sample.x) > 1 or sample.noise_measured:
            change = noise.disagreement(evaluator, sample, y, 0.5)
            gap, rounding = np.abs(change), noise.rounding_in_real_steps(evaluator, sample, y)
            if not evaluator.takes_real_steps:
                gap -= rounding
            elif (gap > rounding + _BLUR * self.tolerance).any() and self.shortens_steps(sample, y):
                return False
            if evaluator.hides_rounding:
                gap = np.maximum(gap, _OF_FOURTH_ORDER * rounding)
            is_eroding = (change * point.multiplier[:n] > 0) & (gap > rounding)
            error = np.maximum(error, np.where(is_eroding, 50 * gap, gap))
        if (error > trusted).any():
            if self.review_sizes(sample, y):
                return False
            if not self._steps_serve(sample, y, error, trusted):
                return False
        self._checked = sample.x
        return True

    def _steps_serve(self, sample: Sample, y: Floats, error: Floats, trusted: Floats) -> bool:
        """Judge the errors by the survey's curvature, and change the steps of those too large."""
        evaluator, survey = self._evaluator, self._survey
        too_short = np.zeros(evaluator.n, bool)
        with np.errstate(all="ignore"):
            if survey is not None:
                size = np.minimum(evaluator.sizes(sample.x), survey.longest)
                sought = self.measures.accuracy[: evaluator.n] / self.measures.share
                extent = np.minimum(size, np.maximum(self.travel, 0.1 * sought))
                trusted = np.maximum(trusted, _TRUSTED * survey.curvature * extent)
                trusted[survey.is_level] = np.inf
                # Values that come in steps have no slope at all over less than one.
                too_short = (survey.slope == 0) & (
                    survey.shortest > 1e-3 * size * evaluator.step_factor
                )
            harmful = (error > trusted) | too_short
        if not harmful.any():
            return True
        if self._step_changes < _MOST_STEP_CHANGES:
            self._step_changes += 1
            too_long = noise.classify_errors(evaluator, sample, y).is_truncation
            longer = np.minimum(_LONGER, _LONGEST / evaluator.step_factor)
            factors = np.where(harmful, np.where(too_long, _SHORTER, longer), 1.0)
            evaluator.change_steps(sample, factors if evaluator.takes_real_steps else 1.0)
            self.scale.forget()
        return False

    def shortens_steps(self, sample: Sample, y: Floats) -> bool:
        """At a stall, cut the steps of differences whose truncation error outweighs their noise."""
        evaluator = self._evaluator
        if not evaluator.takes_real_steps or self._step_changes >= _MOST_STEP_CHANGES:
            return False
        errors = noise.classify_errors(evaluator, sample, y)
        with np.errstate(all="ignore"):
            excess = errors.size / noise.rounding_in_real_steps(evaluator, sample, y)
        if not (too_long := errors.is_truncation & (excess > _SHORTER**-2)).any():
            return False
        self._step_changes += 1
        factors = np.maximum(np.where(too_long, excess, 1.0) ** (-1 / 3), _SHORTER**2)
        evaluator.change_steps(sample, factors)
        return True

    def _is_lowest_so_far(self, sample: Sample, point: Point) -> bool:
        """A feasible point that is plainly lower refutes it, and gets one chance to lead on."""
        evaluator = self._evaluator
        for other in self.best, self.rival:
            if other is None or not (other[0].feasible and other[1].f < sample.f):
                continue
            with np.errstate(all="ignore"):
                y = np.abs(point.multiplier) + np.abs(other[0].multiplier)
                bought = y[evaluator.n :] @ np.abs(evaluator.excess(other[1].c))
            unit = min(self.unit, abs((self.start or sample).f - other[1].f))
            margin = 2 * bought + _PLAINLY_LOWER * self.looseness * (unit + abs(sample.f))
            scale = np.minimum(evaluator.scale, evaluator.nlp._scale)
            far = relative_distance(other[1].x, sample.x, evaluator.origin, scale) > _SAME_PLACE
            if far and other[1].f < sample.f - margin:
                self._returns += 1
                if self._returns <= 2:
                    self.lower = other[1]
                return False
        return True

    def _is_minimum(self, sample: Sample, point: Point, doubt: Doubt) -> bool:
        """Look for a way down, unless the path or the Hessian has already ruled one out."""
        evaluator, steps = self._evaluator, self._steps_to(sample)
        limits = evaluator.lower.tobytes() + evaluator.upper.tobytes()
        if self._minimum == (sample, limits):
            return True
        has_run_off = steps > 0 and self._has_run_off(sample)
        search = Descent(evaluator, self._region, self, sample, point)
        if has_run_off or self._is_suspect(sample, point, search, doubt):
            self._search_below(sample, search, steps)
        elif search.freedom > 0 and self._converges_linearly(sample):
            self.lower = search.lower_point_ahead(self._latest[-_TAIL].x)
        if self.lower is None and self._has_degenerate_multipliers(sample, point):
            self.lower = self._lower_along_axes(sample, point)
        if self.lower is not None or (has_run_off and not search.is_conclusive()):
            return False
        self._minimum = sample, limits
        return True

    def _search_below(self, sample: Sample, search: Descent, steps: int) -> None:
        """A tiny gain that the method has given back was noise, so the next must be far larger."""
        f, gain = self._refuted
        is_back = sample.f > f - 0.5 * gain and gain < _NOISE * (self.unit + abs(f))
        self.lower = search.lower_point(steps, _PLAINLY * gain if is_back else 0.0)
        self.forget_probes()
        if self.lower is None:
            return
        evaluator, self._refuted = self._evaluator, (sample.f, sample.f - self.lower.f)
        if search.unsized is not None:
            self.new_sizes = sizes.from_escape(evaluator, self.lower.x, search.unsized)
        if self._step_changes and evaluator.distance(self.lower.x, sample.x) > _SAME_PLACE:
            # The steps of differences were changed to suit the point that is now left behind.
            self.new_sizes = self.new_sizes or Sizes(evaluator.scale, evaluator.origin)
            self._step_changes = 0

    def _is_suspect(self, sample: Sample, point: Point, search: Descent, doubt: Doubt) -> bool:
        evaluator, steps = self._evaluator, self._steps_to(sample)
        if doubt.curvature or (doubt.weak_constraints and search.weak > 0):
            return True
        if steps == 0 or sample.noise_measured or self.lingers:
            return search.freedom > 0
        if search.unmoved > 0 and self._minimum is None:
            return search.freedom > 0
        is_long = steps >= _LONG_PATH
        if evaluator.last_hessian is not None:  # The last step has seen its inertia.
            return is_long and search.freedom <= MOST_BY_VALUES and self._is_narrow(point)
        if is_long and self._is_narrow(point):
            return True
        is_costly = search.freedom > MOST_BY_VALUES
        if is_costly and self._minimum is not None and search.has_moved_all(self._first_x):
            return False  # It has followed a minimum that an earlier solve tested.
        return not search.is_explored(self._path)

    def _converges_linearly(self, sample: Sample) -> bool:
        """Whether the last steps shrank slowly, as they do toward a point of inflection."""
        if len(self._latest) < _TAIL:
            return False
        far, near = (self._evaluator.distance(self._latest[-k].x, sample.x) for k in (_TAIL, 2))
        return near > _LINEAR_RATE ** (_TAIL - 2) * far

    @np.errstate(all="ignore")
    def _has_degenerate_multipliers(self, sample: Sample, point: Point) -> bool:
        """Whether they balance the gradient only because their constraints' own nearly vanish."""
        evaluator, start = self._evaluator, self.start or sample
        terms = start.lagrangian_gradient(point.multiplier[evaluator.n :]) - start.gradient
        return np.abs(terms * evaluator.scale).max() > _HUGE_MULTIPLIER * self.unit

    def _lower_along_axes(self, sample: Sample, point: Point) -> Sample | None:
        """Search with no multipliers, so that no constraint counts as strongly active."""
        bare = Point(self._evaluator.n, self._evaluator.m)
        bare.x[:] = point.x
        return Descent(self._evaluator, self._region, self, sample, bare).lower_point_on_axes()

    @np.errstate(all="ignore")
    def _is_narrow(self, point: Point) -> bool:
        """Whether the latest steps have met very different curvatures, or left no record."""
        y, sizes = point.multiplier[self._evaluator.n :], self._evaluator.sizes(point.x)
        if len(self._latest) < 2:
            return True
        pairs = np.array([secant_pair(old, new, y) for old, new in pairwise(self._latest)])
        moves, changes = pairs[:, 0] / sizes, pairs[:, 1] * sizes
        along, squares = (moves * changes).sum(axis=1), (changes * changes).sum(axis=1)
        least = np.fmin.reduce(np.abs(along) / (moves * moves).sum(axis=1))
        return not np.fmax.reduce(np.sqrt(squares / (moves * moves).sum(axis=1))) < _NARROW * least

    def _has_run_off(self, sample: Sample) -> bool:
        origin, scale = np.zeros(len(sample.x)), self._evaluator.nlp._scale
        return relative_distance(sample.x, self._first_x, origin, scale) > _FAR

    def find_way_down(self, sample: Sample, point: Point) -> bool:
        """From a feasible point where a method has stalled. Returns whether there is a `lower`."""
        self.is_settled(sample, point)
        search = Descent(self._evaluator, self._region, self, sample, point)
        self._search_below(sample, search, max(self._steps_to(sample), 1))
        return self.lower is not None
