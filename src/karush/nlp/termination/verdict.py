"""The one place where an NLP's point becomes `optimal`."""

from collections import deque
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from karush.nlp.evaluation import sizes
from karush.nlp.evaluation.sample import Sample
from karush.nlp.evaluation.survey import Survey
from karush.nlp.subproblems.hessians import secant_pair
from karush.nlp.termination import noise
from karush.nlp.termination.curvature import MOST_BY_VALUES
from karush.nlp.termination.descent import DescentSearch
from karush.nlp.termination.optimality import Optimality
from karush.nlp.termination.violation import are_mendable
from karush_kernels.compiler import Floats
from karush_kernels.model.point import Point
from karush_kernels.nlp.common.vectors import relative_distance, scaled_size

_ROUGHEST = 1e-9  # The relative error in derivatives. Forward differences have more.
_MOST_SURVEYED = 100  # Variables, unless differences already cost a value for each.
_MOST_RESIZINGS, _MOST_STEP_CHANGES, _MOST_RETURNS = 8, 8, 2
_SAME_PLACE, _FAR = 1e-2, 1e4  # In typical sizes, and in those of the start.
_TRUSTED, _OF_ACCURACY = 1e-4, 0.1  # Shares by which a derivative's error may move a variable.
_SHORTER, _LONGER, _LONGEST = 0.1, 30.0, 1e5  # Factors on the steps of differences.
_LEVEL_LENGTH = 1e-3  # In typical sizes. A function that is level over more comes in steps.
_BLUR = 10.0  # Times the tolerance on the residuals, for an error that they may leave out.
_OF_FOURTH_ORDER = 3e-3  # The rounding in such differences, over the bound for central ones.
_HALVINGS = 50  # Of a step, down to rounding. At a logarithm, each changes the slope as much.
_PINNED = 1e-10  # Of its value. Bounds this close leave a variable no room to be wrong.
_LONG_PATH, _PATH_MEMORY = 15, 40  # Iterates. Beside a long path, a search costs little.
_TAIL, _LINEAR_RATE = 5, 0.25  # The last iterates, and the ratio of two steps among them.
_NARROW = 1e4  # The ratio of two curvatures, in a valley whose floor may fall unseen.
_HUGE_MULTIPLIER = 1e5  # Times its constraint's gradient at the start, over the objective's scale.
_NOISE, _PLAINLY_LOWER = 1e-11, 1e-6  # Gains, over the objective's scale.
_ABOVE_NOISE = 30.0  # Times a gain that was noise.


class SaddleRisks(NamedTuple):
    """The kinds of saddle that a method's own steps have not ruled out."""

    curvature: bool  # The last step's Hessian needed an inertia correction.
    weak_constraints: bool = True  # Descent may lead off a constraint whose multiplier is 0.
    symmetry: bool = True  # No step was made to leave the subspace that the start may lie in.
    valley: bool = True  # No undamped step from the point has shown that a fit can gain nothing.


class NLPTerminationTest(Optimality):
    """The termination test. It may refuse a point for a `lower` one, or for `new_sizes`.

    The method must then take those before its next step.
    """

    _step_changes = 0

    def forget_path(self) -> None:
        super().forget_path()
        self._checked: Floats | None = None  # Where differences last passed.
        self._minimum: tuple[Sample, bytes] | None = None  # With the bounds that it had.

    def restart(self) -> None:
        super().restart()
        if self._step_changes:  # Those steps are gone, and the usual ones have not been checked.
            self._checked = None
        self.lower: Sample | None = None
        self.new_sizes: sizes.Sizes | None = None
        self.rival: tuple[Point, Sample] | None = None  # Another method's best point.
        self._path: deque[Floats] = deque(maxlen=_PATH_MEMORY)
        self._latest: deque[Sample] = deque(maxlen=_PATH_MEMORY)
        self._refuted = -np.inf, 0.0  # The last objective that a search refuted, and by how much.
        self._survey: Survey | None = None
        self._iterates = self._resizings = self._step_changes = self._returns = 0

    @property
    def last_minimum(self) -> Sample | None:
        return self._minimum and self._minimum[0]

    def follow_path(self, sample: Sample) -> None:
        if not self._path:
            self._first_x = sample.x
        self._path.append(sample.x)
        self._iterates += 1
        if self.evaluator.n <= _MOST_SURVEYED:
            self._latest.append(sample)

    def _steps_to(self, sample: Sample) -> int:
        """The number of steps to a point, which may be tested before the path has come to it."""
        return self._iterates - 1 if self._path[-1] is sample.x else self._iterates

    def is_optimal(self, sample: Sample, point: Point, risks: SaddleRisks) -> bool:
        """Whether the point last assessed passes every test."""
        optimal = (
            self.has_small_residuals
            and sample.error < _ROUGHEST
            and self.is_settled(sample, point)
            and self._trusts_sizes(sample, point)
            and self._trusts_derivatives(sample, point)
            and self._is_lowest_so_far(sample, point)
            and self._is_minimum(sample, point, risks)
        )
        if optimal:
            self.evaluator.check_stated_limits(sample)
            self.best = point, sample
        return optimal

    def review_sizes(self, sample: Sample, y: Floats) -> bool:
        """Measure the typical sizes here. Returns whether there are `new_sizes`."""
        evaluator, survey = self.evaluator, self._survey
        if survey is None or evaluator.distance(survey.x, sample.x) > _SAME_PLACE:
            is_cheap = evaluator.n <= _MOST_SURVEYED and not self.region.hard_rows
            self._survey = None
            if is_cheap or evaluator.takes_differences:
                magnitudes = sizes.magnitudes_after(evaluator, sample.x)
                self._survey = Survey(evaluator, sample, y, magnitudes)
        elif survey.is_complete:
            return False
        if self._survey is not None:
            self._survey.complete()
        if self._resizings < _MOST_RESIZINGS:
            self.new_sizes = sizes.from_iterates(evaluator, sample, self.travel, self._survey)
            if self.new_sizes is not None:
                self._resizings += 1
        return self.new_sizes is not None

    def _trusts_sizes(self, sample: Sample, point: Point) -> bool:
        """Whether the sizes stand. One far above its variable's value may be a poor start's."""
        y = point.multiplier[self.evaluator.n :]
        return sizes.oversized(self.evaluator, sample.x) is None or not self.review_sizes(sample, y)

    def _trusts_derivatives(self, sample: Sample, point: Point) -> bool:
        """Whether the error in differences is harmless to each variable. If not, steps change."""
        evaluator, measures, checked = self.evaluator, self.measures, self._checked
        if not evaluator.estimates_derivatives:
            return True
        z, y = point.multiplier[: evaluator.n], point.multiplier[evaluator.n :]
        error = measures.noise.copy()
        with np.errstate(all="ignore"):
            # A variable stays at its bound while the error leaves its multiplier's sign.
            trusted = 0.5 * np.abs(z) + _TRUSTED * measures.terms[: evaluator.n]
            own = np.where(measures.tolerance < np.inf, measures.tolerance, measures.response)
            trusted += own * max(_OF_ACCURACY * _TRUSTED / measures.share, 1.0)
            trusted[evaluator.widths <= _PINNED * np.abs(sample.x)] = np.inf
        if checked is None or evaluator.distance(checked, sample.x) > 1 or sample.noise_measured:
            if self._mends_columns(sample, y):
                return False
            change = noise.disagreement(evaluator, sample, y, 0.5)
            gap = np.abs(change)
            rounding = noise.rounding_in_real_steps(evaluator, sample, y)
            if not evaluator.takes_real_steps:
                gap -= rounding
            elif (gap > rounding + _BLUR * self.tolerance).any() and self.shortens_steps(sample, y):
                return False
            if evaluator.hides_rounding:
                gap = np.maximum(gap, _OF_FOURTH_ORDER * rounding)
            shrinks_z = (np.sign(change) * z > 0) & (gap > rounding)
            error = np.maximum(error, np.where(shrinks_z, _HALVINGS * gap, gap))
        if (error > trusted).any() and (
            self.review_sizes(sample, y) or not self._steps_serve(sample, y, error, trusted)
        ):
            return False
        self._checked = sample.x
        return True

    def _mends_columns(self, sample: Sample, y: Floats) -> bool:
        """Whether a fit's Jacobian needs, and has been given, other sizes or shorter steps."""
        if sample.fit is None or self._step_changes >= _MOST_STEP_CHANGES:
            return False
        if (factors := noise.factors_for_residuals(self.evaluator, sample)) is None:
            return False
        if not self.review_sizes(sample, y):
            self._step_changes += 1
            self.evaluator.change_steps(sample, factors)
        return True

    def _steps_serve(self, sample: Sample, y: Floats, error: Floats, trusted: Floats) -> bool:
        """Whether the surveyed curvature makes the errors harmless. If not, steps change."""
        evaluator, survey = self.evaluator, self._survey
        harmful = error > trusted
        if survey is not None:
            with np.errstate(all="ignore"):
                size = np.minimum(evaluator.sizes(sample.x), survey.longest)
                sought = self.measures.accuracy[: evaluator.n] / self.measures.share
                extent = np.minimum(size, np.maximum(self.travel, _OF_ACCURACY * sought))
                harmful &= (error > _TRUSTED * survey.curvature * extent) & ~survey.is_level
                is_stepped = survey.shortest > _LEVEL_LENGTH * size * evaluator.step_factor
                harmful |= is_stepped & (survey.slope == 0)
        if harmful.any() and self._step_changes < _MOST_STEP_CHANGES:
            too_long = noise.classify_errors(evaluator, sample, y)[1]
            self._step_changes += 1
            longer = np.minimum(_LONGER, _LONGEST / evaluator.step_factor)
            factors = np.where(harmful, np.where(too_long, _SHORTER, longer), 1.0)
            evaluator.change_steps(sample, factors if evaluator.takes_real_steps else 1.0)
            self.scale.forget()
        return not harmful.any()

    def shortens_steps(self, sample: Sample, y: Floats) -> bool:
        """At a stall, cut the steps of differences whose truncation error outweighs their noise."""
        evaluator = self.evaluator
        if not evaluator.takes_real_steps or self._step_changes >= _MOST_STEP_CHANGES:
            return False
        errors, is_truncation = noise.classify_errors(evaluator, sample, y)
        with np.errstate(all="ignore"):
            excess = errors / noise.rounding_in_real_steps(evaluator, sample, y)
        if not (too_long := is_truncation & (excess > _SHORTER**-2)).any():
            return False
        self._step_changes += 1
        factors = np.maximum(np.where(too_long, excess, 1.0) ** (-1 / 3), _SHORTER**2)
        evaluator.change_steps(sample, factors)
        return True

    def _is_lowest_so_far(self, sample: Sample, point: Point) -> bool:
        """Whether no feasible point seen is plainly lower. One that is becomes `lower`, twice."""
        evaluator = self.evaluator
        for other, values in filter(None, (self.best, self.rival)):
            if not (other.feasible and values.f < sample.f):
                continue
            with np.errstate(all="ignore"):
                y = np.abs(point.multiplier) + np.abs(other.multiplier)
                bought = y[evaluator.n :] @ np.abs(evaluator.excess(values.c))
            # Sizes that are too large must hide neither the gain nor the distance.
            unit = min(self.unit, abs((self.start or sample).f - values.f))
            scale = np.minimum(evaluator.scale, evaluator.nlp._scale)
            margin = 2 * bought + _PLAINLY_LOWER * self.looseness * (unit + abs(sample.f))
            far = relative_distance(values.x, sample.x, evaluator.origin, scale) > _SAME_PLACE
            if far and values.f < sample.f - margin:
                self._returns += 1
                if self._returns <= _MOST_RETURNS:
                    self.lower = values
                return False
        return True

    def _is_minimum(self, sample: Sample, point: Point, risks: SaddleRisks) -> bool:
        """Whether a search finds no descent, or the path or the Hessian has ruled it out."""
        evaluator, steps = self.evaluator, self._steps_to(sample)
        bounds = evaluator.lower.tobytes() + evaluator.upper.tobytes()
        if self._minimum == (sample, bounds):
            return True
        search = DescentSearch(self, sample, point)
        given_sizes = np.zeros(evaluator.n), evaluator.nlp._scale
        has_run_off = steps > 0 and relative_distance(sample.x, self._first_x, *given_sizes) > _FAR
        if sample.fit is not None and risks.valley:
            self.lower = search.along_the_model(point)
            if self.lower is not None:
                return False
        if has_run_off or self._may_be_saddle(sample, point, search, risks):
            self._search_below(sample, search, steps, risks.curvature)
        if self.lower is None and search.freedom > 0 and self._converges_linearly(sample):
            self.lower = search.ahead_of(self._latest[-_TAIL].x)
        if self.lower is None and self._has_degenerate_multipliers(point):
            bare = point.copy()
            bare.multiplier[:] = 0.0  # No constraint then counts as strongly active.
            self.lower = DescentSearch(self, sample, bare).down_the_axes()
        if self.lower is not None or (has_run_off and not self._is_above_noise(sample, search)):
            return False
        self._minimum = sample, bounds
        return True

    def _is_above_noise(self, sample: Sample, search: DescentSearch) -> bool:
        """Far from the start, whether the objective and the constraints still mean anything."""
        eps_abs, eps_rel = self._tolerances[:2]
        tolerance = eps_abs + eps_rel * np.abs(sample.c)
        return search.is_conclusive() and are_mendable(self.evaluator, sample, tolerance)

    def _search_below(
        self, sample: Sample, search: DescentSearch, steps: int, suspect: bool
    ) -> None:
        """Set `lower`. If the method has lost a tiny gain again, the next must be far larger."""
        evaluator = self.evaluator
        f, gain = self._refuted
        was_noise = sample.f > f - 0.5 * gain and gain < _NOISE * (self.unit + abs(f))
        self.lower = search.by_curvature(steps, suspect, _ABOVE_NOISE * gain if was_noise else 0.0)
        self._probes.clear()
        if self.lower is None:
            return
        self._refuted = sample.f, sample.f - self.lower.f
        if search.unsized is not None:
            self.new_sizes = sizes.from_escape(evaluator, sample, self.lower, search.unsized)
        if self._step_changes and evaluator.distance(self.lower.x, sample.x) > _SAME_PLACE:
            # The steps of differences were changed to suit the point that is now left behind.
            self.new_sizes = self.new_sizes or sizes.Sizes(evaluator.scale, evaluator.origin)
            self._step_changes = 0

    def _may_be_saddle(
        self, sample: Sample, point: Point, search: DescentSearch, risks: SaddleRisks
    ) -> bool:
        steps = self._steps_to(sample)
        if risks.curvature or (risks.weak_constraints and search.weak > 0):
            return True
        has_unmoved = (search.unmoved > 0 or search.idle is not None) and self._minimum is None
        if steps == 0 or sample.noise_measured or self.lingers or has_unmoved:
            return search.freedom > 0
        if not risks.symmetry:
            return False
        is_costly = search.freedom > MOST_BY_VALUES
        if self.evaluator.last_hessian is not None:  # The last step has seen its inertia.
            has_record = steps >= _LONG_PATH and len(self._latest) > 1
            return has_record and not is_costly and self._is_narrow(point)
        if steps >= _LONG_PATH and self._is_narrow(point):
            return True
        if is_costly and self._minimum is not None and search.has_moved_all(self._first_x):
            return False  # It has followed a minimum that an earlier solve tested.
        return not search.is_explored(self._path)

    def _converges_linearly(self, sample: Sample) -> bool:
        """Whether the last steps shrank slowly, as they do toward a point of inflection."""
        if len(self._latest) < _TAIL:
            return False
        far, near = (self.evaluator.distance(self._latest[-k].x, sample.x) for k in (_TAIL, 2))
        return near > _LINEAR_RATE ** (_TAIL - 2) * far

    def _has_degenerate_multipliers(self, point: Point) -> bool:
        """Whether they are huge, as where the active constraints' gradients nearly vanish."""
        if self.start is None or self.evaluator.nonlinear == 0:
            return False
        terms = self.start.jacobian_transposed(point.multiplier[self.evaluator.n :])
        return scaled_size(terms, 1 / self.evaluator.scale) > _HUGE_MULTIPLIER * self.unit

    @np.errstate(all="ignore")
    def _is_narrow(self, point: Point) -> bool:
        """Whether the latest steps have met very different curvatures, or left no record."""
        if len(self._latest) < 2:
            return True
        y = point.multiplier[self.evaluator.n :]
        pairs = np.array([secant_pair(old, new, y) for old, new in pairwise(self._latest)])
        size = self.evaluator.sizes(point.x)
        moves, changes = pairs[:, 0] / size, pairs[:, 1] * size
        squares = (moves * moves).sum(axis=1)
        least = np.fmin.reduce(np.abs((moves * changes).sum(axis=1)) / squares)
        most = np.fmax.reduce(np.sqrt((changes * changes).sum(axis=1) / squares))
        return not most < _NARROW * least

    def find_descent(self, sample: Sample, point: Point) -> bool:
        """Search from a feasible point at a stall. Returns whether there is a `lower`."""
        self.is_settled(sample, point)
        search = DescentSearch(self, sample, point)
        self._search_below(sample, search, max(self._steps_to(sample), 1), True)
        return self.lower is not None
