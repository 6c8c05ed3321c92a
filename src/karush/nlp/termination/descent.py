"""The search for a feasible descent direction at a stationary point.

The Lagrangian's curvature along the strongly active constraints gives the directions to try:
negative curvature, Newton's step along a valley, and those that are flat. Only a point with a
lower objective refutes `optimal`.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from karush.nlp.deadline import once
from karush.nlp.evaluation.differences import EPS
from karush.nlp.evaluation.residuals import is_negligible_move
from karush.nlp.evaluation.sample import Mask, Sample
from karush.nlp.evaluation.sizes import irregular
from karush.nlp.subproblems.lifted import undamped_step
from karush.nlp.subproblems.step import Step
from karush.nlp.termination.curvature import UNEXPLORED, TangentCurvature
from karush.nlp.termination.optimality import Optimality
from karush.nlp.termination.tangents import MOST_DENSE, Tangents
from karush_kernels.compiler import Floats
from karush_kernels.model.point import Point
from karush_kernels.nlp.common.span import span_explored
from karush_kernels.nlp.common.verdict import STRONGLY_ACTIVE

_MOST_AXES, _MOST_FLAT = 4, 3  # Directions that are each tried alone.
# Lengths, in typical sizes.
_LENGTHS, _ONWARD_LENGTHS = (1e-3, 1e-2, 0.1, 0.5), (0.5, 0.1, 1e-2)
_LEAST_POWER, _FARTHEST_POWER = -14, 12  # Of 10, for a variable that has shown no size.
_BEYOND = 2.0, 4.0  # Times the last length, for as long as the fall goes on.
_NEAR = 0.3  # The longest move that explores a direction.
# Shares of Newton's step, which falls short where the minimum is flatter than a parabola.
_LONG_SHARES, _SHORT_SHARES = (1.0, 3.0, 5.0), (0.3, 0.1, 0.01)
# Times the accuracy, for a Newton step worth taking: any, or one that gains a share of |f|.
_LONG_STEP, _SHORT_STEP, _LARGE_GAIN = 100.0, 5.0, 1e-2
_FIT_GAIN = 1e-5  # Of a fit's cost, for a step that counts however short it is in typical sizes.
_MOST_FIT_NOISE = 0.5  # Of that cost.
_FINEST = 1e-4  # Times the accuracy, where a typical size may be only the distance to a set point.
_FLAT = 1e-4  # Of the largest curvature, or of the objective's scale.
_IDLE = 1e-8  # A variable's effect on a fit's residuals, or on f, over their size.
_UNEVENNESS = 0.3  # Of the entries of a mixed move, so that it keeps no symmetry.
_NOISE = 50 * EPS  # In the Lagrangian, as a share of its terms.
_NEGLIGIBLE = 1e-9  # Of the objective, or of its fall since the start.
_NUDGES = 1e-9, 7e-9, 3e-8  # Shares of the way from the start, over which only noise shows.
_NOISE_SAFETY = 100.0
# For the test of a smooth fall. Lengths are shares of the move, and gains of its whole gain.
_LEAST_SHARE, _BISECTIONS, _SIDE_STEP = 1e-6, 30, 2e-3
_HALFWAY, _SMOOTH = (0.2, 0.8), (1e-5, 0.1)
_MOST_BOUGHT = 0.25  # The share of a gain that may come from violating constraints.
_CORRECTIONS, _RESTORED = 8, 1e-7  # The second is a violation, over its size and the length.


class TrialLine(NamedTuple):
    direction: Floats
    lengths: tuple[float, ...]
    least_gain: float  # For a point on it to count as lower.
    is_blind: bool = False  # No derivative points along it, so a gain may be only rounding.


class DescentSearch(TangentCurvature):
    """Each search returns a feasible point with a lower objective, or None."""

    def __init__(self, test: Optimality, sample: Sample, point: Point) -> None:
        super().__init__(test, sample, point)
        self._start = test.start or sample
        self._explored: Floats | None = None
        self.unsized: Mask | None = None  # The variables for which all lengths were tried.
        self.idle = self._idle_variables()

    def _idle_variables(self) -> Mask | None:
        """Any on which the functions hardly depend here, as on a plateau or at an inflection."""
        if (fit := self._sample.fit) is not None:
            effects = fit.column_norms * self._evaluator.sizes(self._sample.x)
            idle = effects <= _IDLE * effects.max()
            if (is_slight := effects <= _IDLE * np.linalg.norm(fit.r)).any():  # Maybe all are.
                idle |= is_slight & self._had_no_slope()
        elif (idle := self._had_no_slope()).any():
            idle &= self._are_without_effect()
        else:
            return None
        idle &= self._free
        return idle if idle.any() else None

    @np.errstate(all="ignore")
    def _had_no_slope(self) -> Mask:
        """The variables in which the objective was level at the start, to its noise."""
        start = self._start
        least = _NOISE * (abs(start.f) + self._test.unit) / self._evaluator.scale
        if start.gradient_noise is not None:
            least += _NOISE_SAFETY * start.gradient_noise
        return np.abs(start.gradient) <= least

    @np.errstate(all="ignore")
    def _are_without_effect(self) -> Mask:
        """The variables whose moves have gained nothing, and have served no active constraint."""
        start, measures = self._start, self._test.measures
        if self._evaluator.distance(start.x, self._sample.x) < UNEXPLORED:
            return np.ones(len(start.x), bool)
        slopes = start.column_terms(self._active.astype(float))
        curvature = measures.response / measures.accuracy[: len(slopes)]
        gains = curvature * np.square(self._sample.x - start.x)
        return (slopes == 0) & ~(gains > _IDLE * max(abs(start.f), start.f - self._sample.f))

    @np.errstate(all="ignore")
    def _prepare(self, least_gain: float = 0.0) -> None:
        """Find the tangent space, and the gains and moves that are too small to count."""
        evaluator, sample, test = self._evaluator, self._sample, self._test
        self._find_tangents()
        # A valley's floor is conjugate to the path, and not at right angles, so few are all kept.
        if self._explored is not None and self.freedom + self.weak > _MOST_AXES:
            self._tangents.leave_out(self._explored[:, self._free])
        strictness = test.share / test.measures.share  # What a stall has loosened is sought anyway.
        accuracy = strictness * test.measures.accuracy[: evaluator.n]
        absolute = 0.0 if sample.noise_measured else test.share * evaluator.nlp._scale
        self._accuracy = np.minimum(np.maximum(absolute, _FINEST * accuracy), accuracy)
        worth = (strictness * test.measures.response * accuracy)[self._free]
        gain = max(abs(sample.f), self._start.f - sample.f) * test.looseness
        self._noise = _NOISE * sample.terms(self._y) + test.objective_noise
        self._level = self._noise + _NEGLIGIBLE * gain
        # Closing the slacks of active constraints gains this much, and is no descent.
        bounds = np.where(self._multiplier > 0, evaluator.upper, evaluator.lower)
        products = self._multiplier * (bounds - np.concatenate([sample.x, sample.c]))
        gap = float(np.abs(products)[self._multiplier != 0].sum())
        self._least_gain = max(self._noise + gap, least_gain)
        self._margin = self._least_gain + min(worth[worth > 0].min(initial=np.inf), self._level)

    def has_moved_all(self, first: Floats) -> bool:
        """Whether every free variable has changed since this point, beyond its accuracy."""
        accuracy = self._test.measures.accuracy[: len(first)]
        return bool((np.abs(self._sample.x - first) > accuracy)[self._free].all())

    @np.errstate(all="ignore")
    def is_explored(self, path: Sequence[Floats]) -> bool:
        """Whether the nearby iterates span every direction that the constraints leave.

        If not, the search keeps to the rest. A symmetry of the path can hide nothing elsewhere.
        Far iterates do not count, since a long step may land on a maximum.
        """
        x, jacobian = self._sample.x, self._sample.jacobian.arrays
        if (entries := (len(self._y) + len(path)) * len(x)) > MOST_DENSE:
            return False
        rows, moves = np.zeros(entries), (np.array(path) - x).ravel()
        sizes = self._evaluator.bounded_sizes(x)
        rank, free = span_explored(rows, moves, sizes, self._state, UNEXPLORED, _NEAR, *jacobian)
        self._explored = rows.reshape(-1, len(x))[:rank]
        return rank >= free

    def by_curvature(self, steps: int, suspect: bool, least_gain: float) -> Sample | None:
        """Search in every suspect direction. The effort follows the solve's number of `steps`."""
        self._prepare(least_gain)
        return self._first_lower(self._lines(steps, suspect))

    def ahead_of(self, earlier: Floats) -> Sample | None:
        """Search only straight on from an earlier iterate, which is an explored direction."""
        self._explored = self.unsized = None
        self._prepare()
        return self._first_lower(self._along(self._tangents.of_move(self._sample.x - earlier), 0.0))

    def along_the_model(self, point: Point) -> Sample | None:
        """Search along a fit's Gauss–Newton step, which finds any valley's floor however narrow."""
        step = once(undamped_step)(self._evaluator, self._sample, point.side)
        if not isinstance(step, Step):
            return None
        self._prepare()
        lower = self._first_lower(self._if_worthwhile(step.p, -step.slope))
        return lower or self._by_cost_alone(step, point)

    def _by_cost_alone(self, step: Step, point: Point) -> Sample | None:
        """A fit's cost has a true zero, so its gains can be judged without the typical sizes.

        Those may be a start's, far above x. Slacks and noise measured in them then hide any gain.
        """
        sample, share = self._sample, _SHORT_STEP * self._test.share
        least_gain = _FIT_GAIN * sample.f + _NOISE * sample.terms(self._y)
        least_gain += min(self._test.objective_noise, _MOST_FIT_NOISE * sample.f)
        if -step.slope <= least_gain or is_negligible_move(self._evaluator, sample, step.p, share):
            return None
        bare = point.copy()
        bare.multiplier[:] = 0.0  # No inequality is then held at its slack.
        search = DescentSearch(self._test, sample, bare)
        search._prepare()
        parts = _LONG_SHARES, _SHORT_SHARES
        return search._first_lower(TrialLine(step.p, part, least_gain) for part in parts)

    def down_the_axes(self) -> Sample | None:
        """Search the steepest few axes, for more gain than a violation within tolerance buys."""
        self._prepare()
        slopes = self._sample.gradient * self._sizes
        gains = self._margin + 0.5 * _LENGTHS[0] * np.abs(slopes)
        moves = -np.sign(slopes) * self._sizes
        return self._first_lower(
            TrialLine(moves * (np.arange(len(moves)) == j), _LENGTHS, gains[j])
            for j in np.argsort(-gains)[:_MOST_AXES]
        )

    def _first_lower(self, lines: Iterable[TrialLine]) -> Sample | None:
        return next(filter(None, map(self._lowest_on, lines)), None)

    def _lines(self, steps: int, suspect: bool) -> Iterator[TrialLine]:
        basis, hessian = self._reduced_hessian(steps, suspect)
        if len(basis) and np.isfinite(hessian).all():
            curvatures, vectors = np.linalg.eigh(0.5 * hessian + 0.5 * hessian.T)
            yield from self._newton_step(curvatures, vectors.T @ basis)
            yield from self._flat_lines(curvatures, vectors.T @ basis)
        if self._explored is None and (onward := self._onward()).any():
            yield from self._both_senses(onward, _ONWARD_LENGTHS)
        if self.weak:
            yield from self._inward_lines()
        yield from self._unsized_lines()

    def _both_senses(self, direction: Floats, lengths: tuple[float, ...]) -> list[TrialLine]:
        return [TrialLine(sense, lengths, self._margin) for sense in (direction, -direction)]

    @np.errstate(all="ignore")
    def _along(self, vector: Floats, least: float) -> list[TrialLine]:
        """The line along a vector's projection, unless no entry of that is above `least`."""
        vector = self._tangents.project(vector)
        if not (size := np.abs(vector).max(initial=0.0)) > least:
            return []
        return [TrialLine(self._tangents.move(vector / size), _LENGTHS, self._margin)]

    def _flat_lines(self, curvatures: Floats, vectors: Floats) -> Iterator[TrialLine]:
        """Where the curvature is negative or next to none, and mixtures for the higher orders."""
        flat = vectors[curvatures <= _FLAT * max(curvatures[-1], self._test.unit)]
        mixed = [irregular(len(flat), k) @ flat for k in range(_MOST_FLAT)]
        for k, vector in enumerate([*flat[:_MOST_FLAT], *(mixed if len(flat) > 1 else ())]):
            direction = self._tangents.move(vector / np.abs(vector).max())
            yield from self._both_senses(direction, _LENGTHS)
            if k == 0 and self._evaluator.takes_real_steps:
                yield from self._newton_step_by_values(direction)

    def _unsized_lines(self) -> Iterator[TrialLine]:
        """At every power of 10, for the variables that are idle or still 0, and so show no size.

        Only those that may well be in any unit go far. The others would leave the model's domain.
        """
        sample, evaluator = self._sample, self._evaluator
        far = self.unsized = (sample.x == 0) & (self._test.travel == 0) & self._free
        if self.idle is not None:
            self.unsized = far | self.idle
            is_loose = (self._start.x == 0) & (sample.column_terms(np.ones(evaluator.m)) == 0)
            far = self.unsized if sample.fit is not None else far | (self.idle & is_loose)
        # A size that was only guessed must not shorten the longest move.
        magnitudes = np.maximum(evaluator.nlp._scale, np.abs(sample.x))
        shortfall = np.log10(np.maximum(magnitudes / evaluator.sizes(sample.x), 1.0))
        for group, most in (far, _FARTHEST_POWER), (self.unsized & ~far, 0):
            if group.any():
                powers = range(_LEAST_POWER, most + int(shortfall[group].max()) + 1)
                yield from self._together_and_alone(group, tuple(10.0**k for k in powers))

    def _together_and_alone(self, group: Mask, lengths: tuple[float, ...]) -> Iterator[TrialLine]:
        lb, ub = self._evaluator.bounds
        shares = 1 + _UNEVENNESS * irregular(len(lb), 0)
        moves = [np.where(ub >= -lb, shares, -shares) * group]
        if 1 < group.sum() <= _MOST_AXES:  # A stiff variable spoils any mixture.
            moves += [np.eye(1, len(lb), j)[0] for j in np.flatnonzero(group).tolist()]
        for move in moves:
            vector = self._tangents.project(move[self._free])
            if np.abs(vector).max() > UNEXPLORED:
                for line in self._both_senses(self._tangents.move(vector), lengths):
                    yield line._replace(is_blind=True)

    @np.errstate(all="ignore")
    def _inward_lines(self) -> list[TrialLine]:
        """Off every weakly active constraint at once, since no pair of moves may show a gain.

        Then off only the bounds that variables have reached on a plateau.
        """
        n, sample, tangents = self._evaluator.n, self._sample, self._tangents
        sense = np.where(self._state == STRONGLY_ACTIVE, 0, -self._state)
        weights = np.nan_to_num(sense[n:] / tangents.row_sizes, posinf=0.0, neginf=0.0)
        inward = sense[:n][self._free] + tangents.of_gradient(sample.jacobian_transposed(weights))
        is_level = np.abs(sample.lagrangian_gradient(self._y)) * self._sizes <= self._level
        is_level &= np.equal(sample.x, self._evaluator.bounds).any(axis=0) & (self._test.travel > 0)
        plateau = np.where(is_level, sense[:n], 0.0)[self._free]
        vectors = [inward] if (plateau == inward).all() else [inward, plateau]
        return [line for vector in vectors for line in self._along(vector, UNEXPLORED)]

    @np.errstate(all="ignore")
    def _onward(self) -> Floats:
        """The move since the start, projected onto the tangent space."""
        tangents = self._tangents
        return tangents.move(tangents.project(tangents.of_move(self._sample.x - self._start.x)))

    def is_conclusive(self) -> bool:
        """Whether the values are free enough of noise to show if a valley falls on from here."""
        onward = self._onward()
        bends = (sum(self._rises(self._sample, length * onward)) for length in _NUDGES)
        noise = _NOISE_SAFETY * max(map(abs, bends))
        is_noisy = noise > _LENGTHS[0] * abs(self._start.f - self._sample.f)
        return not (is_noisy and sum(self._rises(self._sample, _LENGTHS[2] * onward)) < noise)

    @np.errstate(all="ignore")
    def _newton_step(self, curvatures: Floats, vectors: Floats) -> list[TrialLine]:
        slopes = vectors @ self._tangents.of_gradient(self._sample.lagrangian_gradient(self._y))
        lengths = slopes / np.maximum(np.abs(curvatures), np.abs(slopes))
        lengths[np.isnan(lengths)] = 0.0
        return self._if_worthwhile(self._tangents.move(-lengths @ vectors), float(slopes @ lengths))

    @np.errstate(all="ignore")
    def _newton_step_by_values(self, direction: Floats) -> list[TrialLine]:
        """To a parabola's minimum, since along a valley differences can have the wrong slope."""
        move = _LENGTHS[0] * direction
        ahead, behind = self._rises(self._sample, move)
        if not (ahead > 0 and behind > 0):
            return []
        share = 0.5 * (behind - ahead) / (ahead + behind)
        return self._if_worthwhile(share * move, share * share * (ahead + behind))

    def _if_worthwhile(self, step: Floats, gain: float) -> list[TrialLine]:
        """Those shares of a Newton step that move x by well over its accuracy."""
        is_large = gain > _LARGE_GAIN * abs(self._sample.f) and not self._test.lingers
        length = np.fmax.reduce(np.abs(step) / self._accuracy, initial=0.0)
        if not (length > (_SHORT_STEP if is_large else _LONG_STEP) and gain > self._least_gain):
            return []
        shorter = tuple(share for share in _SHORT_SHARES if share * length > _SHORT_STEP)
        return [TrialLine(step, part, self._least_gain) for part in (_LONG_SHARES, shorter) if part]

    @once
    def _lowest_on(self, line: TrialLine) -> Sample | None:
        """The lowest feasible point on a line, up to the first rise."""
        direction, lengths, least_gain, is_blind = line
        best, lowest = None, -least_gain
        for k, length in enumerate([*lengths, *(lengths[-1] * factor for factor in _BEYOND)]):
            if k >= len(lengths) and best is None:
                break
            with np.errstate(all="ignore"):
                point = self._sample.x + length * direction
            trial = self._at(point)
            if (rise := trial.rise_over(self._sample, self._y)) < lowest:
                rise, trial = self._restored(trial)
            if rise < lowest:
                best, lowest = trial, rise
                continue
            has_risen = lengths[0] < lengths[-1] and not rise <= self._level
            if best is not None or has_risen or (is_blind and self._has_strayed(trial)):
                break
        if best is None or (is_blind and not self._falls_smoothly(best, lowest)):
            return None
        return best if self._evaluator.differentiate(best) else None

    def _has_strayed(self, trial: Sample) -> bool:
        """Whether it violates an inactive constraint, beyond which the model may mean nothing."""
        is_inactive = self._state[self._evaluator.n :] == 0
        return bool(self._evaluator.excess(trial.c)[is_inactive].any())

    def _falls_smoothly(self, end: Sample, rise: float) -> bool:
        """Whether the way to a lower point has an even slope where half the gain is made.

        Rounding grows along a direction in which terms cancel, but it comes in steps.
        """
        move = end.x - self._sample.x

        def gained(share: float) -> float:
            return self._at(self._sample.x + share * move).rise_over(self._sample, self._y) / rise

        low, high = _LEAST_SHARE, 1.0
        for _ in range(_BISECTIONS):
            share = math.sqrt(low * high)
            if _HALFWAY[0] < (middle := gained(share)) < _HALFWAY[1]:
                step = _SIDE_STEP * min(share, high - low)
                before, after = middle - gained(share - step), gained(share + step) - middle
                return _SMOOTH[0] < before < _SMOOTH[1] and 0.5 * before < after < 2 * before
            low, high = (share, high) if middle < 0.5 else (low, share)
        return False

    def _restored(self, trial: Sample) -> tuple[float, Sample]:
        """Bring a trial point back onto the constraints. Returns its rise, which is inf if not."""
        evaluator, sample, tangents = self._evaluator, self._sample, self._tangents
        lb, ub = evaluator.bounds
        active = self._active
        length = evaluator.distance(trial.x, sample.x)
        allowed = np.abs(evaluator.excess(sample.c)) + _RESTORED * length * tangents.row_sizes
        for _ in range(_CORRECTIONS):
            if trial.fault:
                break
            with np.errstate(all="ignore"):
                misses = np.where(self._active, trial.c - sample.c, evaluator.excess(trial.c))
                if (np.abs(misses) <= allowed + EPS * np.abs(sample.c)).all():
                    bought = float(np.abs(self._y) @ np.abs(misses))
                    if bought <= _MOST_BOUGHT * (abs(trial.f - sample.f) + self._noise):
                        return trial.f - sample.f + bought, trial
                inside = self._free & (lb < trial.x) & (trial.x < ub)
                if (misses[~active] != 0).any() or (inside != tangents.free).any():
                    active = active | (misses != 0)
                    tangents = Tangents(sample, self._sizes, inside, active)
                point = trial.x + tangents.correction(-misses)
            if not evaluator.distance(point, trial.x) <= length:
                break
            trial = self._at(point)
        return np.inf, trial
