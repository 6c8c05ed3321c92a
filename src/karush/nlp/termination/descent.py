"""The search for a feasible way down from a stationary point.

It measures the Lagrangian's curvature along the strongly active constraints. That gives the
directions to try: negative curvature, Newton's step along a valley, and those that are flat. Only
a point whose values are lower refutes `optimal`.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from karush.nlp.deadline import once
from karush.nlp.evaluation.differences import EPS
from karush.nlp.evaluation.evaluator import Evaluator
from karush.nlp.evaluation.sample import Sample
from karush.nlp.subproblems.hessians import secant_pair
from karush.nlp.subproblems.region import Region
from karush.nlp.termination.optimality import Optimality
from karush.nlp.termination.tangents import MOST_DENSE, Mask, Tangents
from karush_kernels.compiler import Floats
from karush_kernels.model.point import Point
from karush_kernels.nlp.common.span import span_explored
from karush_kernels.nlp.common.verdict import classify_constraints

MOST_BY_VALUES = 10  # Directions, whose pairs each cost two values.
_MOST_WHOLE = 4
_MOST_BY_HESSIAN, _MOST_BY_GRADIENTS = 30, 10  # Lanczos steps.
# Lengths, in typical sizes.
_STEP = 1e-4  # For curvature.
_LENGTHS = 1e-3, 1e-2, 0.1, 0.5
_BEYOND = 2.0, 4.0  # Times the last length, for as long as the fall goes on.
_ONWARD_LENGTHS = 0.5, 0.1, 1e-2
_ALL_LENGTHS = tuple(10.0**power for power in range(-14, 13))
# Shares of Newton's step, which falls short where the minimum is flatter than a parabola.
_LONG_SHARES, _SHORT_SHARES = (1.0, 3.0, 5.0), (0.3, 0.1, 0.01)
_UNEXPLORED, _NEAR = 1e-4, 0.3  # The shortest and the longest move that explores a direction.
_FLAT = 1e-4  # Of the largest curvature, or of the objective's scale.
_MOST_FLAT = 3
# Times the accuracy, for a Newton step worth taking: any, or one that gains a share of |f|.
_LONG_STEP, _SHORT_STEP, _LARGE_GAIN = 100.0, 5.0, 1e-2
_NOISE = 50 * EPS  # In the Lagrangian, as a share of its terms.
_NEGLIGIBLE = 1e-9  # Of the objective, or of its fall since the start.
_NUDGES = 1e-9, 7e-9, 3e-8  # Shares of the way from the start, over which only noise shows.
_PLAINLY = 100.0
_CORRECTIONS, _RESTORED = 8, 1e-7  # The second is a row's miss, over its size and the length.


class Way(NamedTuple):
    direction: Floats
    lengths: tuple[float, ...]
    least_gain: float  # For a point on it to count as lower.


class Descent:
    """For the point that the test has last settled."""

    def __init__(
        self, evaluator: Evaluator, region: Region, test: Optimality, sample: Sample, point: Point
    ) -> None:
        self._start = test.start or sample
        self._evaluator, self._region, self._test, self._sample = evaluator, region, test, sample
        n = evaluator.n
        self._y, self._state = point.multiplier[n:], np.zeros(n + evaluator.m, np.int8)
        arrays = sample.c, *sample.jacobian.arrays
        counts = classify_constraints(test.measures, point, self._state, *arrays)
        self.weak, self.freedom, self.unmoved = counts
        self._multiplier = point.multiplier
        self._explored: Floats | None = None
        self.unsized: Mask | None = None  # The variables for which all lengths were tried.
        self._free, self._held = self._state[:n] < 2, self._state[n:] == 2

    @np.errstate(all="ignore")
    def _prepare(self, least_gain: float) -> None:
        evaluator, sample, measures = self._evaluator, self._sample, self._test.measures
        lb, ub = evaluator.bounds
        self._sizes = np.minimum(evaluator.sizes(sample.x), ub - lb)
        self._tangents = Tangents(sample, self._sizes, self._free, self._held)
        # A valley's floor is conjugate to the path, and not at right angles, so few are all kept.
        if self._explored is not None and self.freedom + self.weak > _MOST_WHOLE:
            self._tangents.leave_out(self._explored[:, self._free])
        # What a stall has loosened is sought anyway.
        strictness = self._test.share / measures.share
        self._accuracy = strictness * measures.accuracy[: evaluator.n]
        worth = (strictness * measures.response * self._accuracy)[self._free]
        gain = max(abs(sample.f), self._start.f - sample.f) * self._test.looseness
        self._noise = _NOISE * sample.terms(self._y) + self._test.objective_noise
        self._level = self._noise + _NEGLIGIBLE * gain
        # Closing the slacks of active constraints gains this much, and is no way down.
        multiplier, levels = self._multiplier, np.concatenate([sample.x, sample.c])
        slacks = np.where(multiplier > 0, evaluator.upper, evaluator.lower) - levels
        gap = float(np.abs(multiplier * slacks)[multiplier != 0].sum())
        self._least_gain = max(self._noise + gap, least_gain)
        self._margin = self._least_gain + min(worth[worth > 0].min(initial=np.inf), self._level)

    def has_moved_all(self, first: Floats) -> bool:
        """Whether every free variable has changed since this point, beyond its accuracy."""
        x, accuracy = self._sample.x, self._test.measures.accuracy[: len(first)]
        return bool((np.abs(x - first) > accuracy)[self._free].all())

    @np.errstate(all="ignore")
    def is_explored(self, path: Sequence[Floats]) -> bool:
        """Whether the nearby iterates span every direction that the constraints leave.

        If not, the search keeps to the rest. A symmetry of the path can hide nothing elsewhere.
        Far iterates do not count, since a long step may land on a maximum.
        """
        sample, (lb, ub) = self._sample, self._evaluator.bounds
        entries = (len(self._y) + len(path)) * len(lb)
        if entries > MOST_DENSE:
            return False
        moves = (np.array(path) - sample.x).ravel()
        sizes = np.minimum(self._evaluator.sizes(sample.x), ub - lb)
        rows, jacobian = np.zeros(entries), sample.jacobian.arrays
        rank, free = span_explored(rows, moves, sizes, self._state, _UNEXPLORED, _NEAR, *jacobian)
        self._explored = rows.reshape(-1, len(lb))[:rank]
        return rank >= free

    def lower_point(self, steps: int, least_gain: float = 0.0) -> Sample | None:
        """The effort follows the `steps` that the solve has taken."""
        self._prepare(least_gain)
        for way in self._ways(steps):
            if (found := self._search(way)) is not None:
                return found
        return None

    def _ways(self, steps: int) -> Iterator[Way]:
        curvatures, vectors = self._curvatures(steps)
        if len(curvatures):
            yield from self._newton_step(curvatures, vectors)
            yield from self._flat_ways(curvatures, vectors)
        if self._explored is None and (onward := self._onward()).any():
            yield from self._both_ways(onward, _ONWARD_LENGTHS)
        if self.weak and (inward := self._inward()).any():
            yield Way(inward, _LENGTHS, self._margin)
        if (blind := self._off_zero()).any():
            yield from self._both_ways(blind, _ALL_LENGTHS)
            for axis in self._unsized_axes():  # A stiff variable spoils any mixture.
                yield from self._both_ways(axis, _ALL_LENGTHS)

    def _both_ways(self, direction: Floats, lengths: tuple[float, ...]) -> list[Way]:
        return [Way(way, lengths, self._margin) for way in (direction, -direction)]

    def _curvatures(self, steps: int) -> tuple[Floats, Floats]:
        """In rising order, and a row for each one's direction."""
        basis, hessian = self._reduced_hessian(steps)
        if not (len(basis) and np.isfinite(hessian).all()):
            return np.zeros(0), basis[:0]
        curvatures, vectors = np.linalg.eigh(0.5 * hessian + 0.5 * hessian.T)
        return curvatures, vectors.T @ basis

    def _flat_ways(self, curvatures: Floats, vectors: Floats) -> Iterator[Way]:
        """Where the curvature is negative or next to none, and mixtures for the higher orders."""
        flat = vectors[curvatures <= _FLAT * max(curvatures[-1], self._test.unit)]
        mixed = [np.cos(k + 2.4 * np.arange(len(flat))) @ flat for k in range(_MOST_FLAT)]
        for k, vector in enumerate([*flat[:_MOST_FLAT], *(mixed if len(flat) > 1 else ())]):
            direction = self._tangents.move(vector / np.abs(vector).max())
            yield from self._both_ways(direction, _LENGTHS)
            if k == 0 and self._evaluator.takes_real_steps:
                yield from self._newton_step_by_values(direction)

    @np.errstate(all="ignore")
    def _off_zero(self) -> Floats:
        """For the variables that have never left 0, whose sizes nothing has shown."""
        tangents, (lb, ub) = self._tangents, self._evaluator.bounds
        self.unsized = unseen = (self._sample.x == 0) & (self._test.travel == 0) & self._free
        if not unseen.any():
            return np.zeros(0)
        shares = 1 + 0.3 * np.cos(2.4 * np.arange(len(lb)))
        vector = tangents.project((np.where(ub >= -lb, shares, -shares) * unseen)[self._free])
        return tangents.move(vector if np.abs(vector).max() > _UNEXPLORED else 0 * vector)

    def _unsized_axes(self) -> Iterator[Floats]:
        assert self.unsized is not None
        tangents, axes = self._tangents, np.flatnonzero(self.unsized[self._free])
        for k in axes if 1 < len(axes) <= _MOST_WHOLE else ():
            vector = tangents.project(np.eye(1, int(self._free.sum()), int(k))[0])
            if np.abs(vector).max() > _UNEXPLORED:
                yield tangents.move(vector)

    @np.errstate(all="ignore")
    def _onward(self) -> Floats:
        """The way that the solve has come, along the constraints."""
        tangents = self._tangents
        return tangents.move(tangents.project(tangents.of_move(self._sample.x - self._start.x)))

    def is_conclusive(self) -> bool:
        """False far down a valley, where noise in the values could hide that it falls on."""
        sample, onward = self._sample, self._onward()

        def bend(length: float) -> float:
            with np.errstate(all="ignore"):
                ends = sample.x + length * onward, sample.x - length * onward
            return sum(self._at(end).rise_over(sample, self._y) for end in ends)

        noise = _PLAINLY * max(abs(bend(length)) for length in _NUDGES)
        return not (
            noise > _LENGTHS[0] * abs(self._start.f - sample.f) and bend(_LENGTHS[2]) < noise
        )

    @np.errstate(all="ignore")
    def _newton_step(self, curvatures: Floats, vectors: Floats) -> list[Way]:
        slopes = vectors @ self._tangents.of_gradient(self._sample.lagrangian_gradient(self._y))
        lengths = np.nan_to_num(slopes / np.maximum(np.abs(curvatures), np.abs(slopes)))
        return self._if_worthwhile(self._tangents.move(-lengths @ vectors), float(slopes @ lengths))

    @np.errstate(all="ignore")
    def _newton_step_by_values(self, direction: Floats) -> list[Way]:
        """Along a valley's floor, the error in differences can outweigh the true slope."""
        sample, move = self._sample, _LENGTHS[0] * direction
        ends = self._at(sample.x + move), self._at(sample.x - move)
        ahead, behind = (np.float64(end.rise_over(sample, self._y)) for end in ends)
        if not min(ahead, behind) > 0:
            return []
        share = 0.5 * (behind - ahead) / (ahead + behind)
        return self._if_worthwhile(share * move, share * share * (ahead + behind))

    def _if_worthwhile(self, step: Floats, gain: float) -> list[Way]:
        """Those shares of a Newton step that move x by well over its accuracy."""
        is_large = gain > _LARGE_GAIN * abs(self._sample.f) and not self._test.lingers
        least = _SHORT_STEP if is_large else _LONG_STEP
        length = np.nan_to_num(np.abs(step) / self._accuracy).max()
        if not (length > least and gain > self._least_gain):
            return []
        shorter = tuple(share for share in _SHORT_SHARES if share * length > _LONG_STEP)
        return [Way(step, shares, self._least_gain) for shares in (_LONG_SHARES, shorter) if shares]

    @np.errstate(all="ignore")
    def _inward(self) -> Floats:
        """Off every weakly active constraint at once, where no pair of moves may show a gain."""
        n, sample, tangents = self._evaluator.n, self._sample, self._tangents
        sense = np.where(self._state == 2, 0, -self._state)
        pattern, values = sample.jacobian
        weights = np.nan_to_num(sense[n:] / tangents.row_sizes, posinf=0.0, neginf=0.0)
        of_rows = np.bincount(pattern.columns, values * weights[pattern.indices], n).astype(float)
        vector = tangents.project(sense[:n][self._free] + tangents.of_gradient(of_rows))
        size = np.abs(vector).max(initial=0.0)
        return tangents.move(vector / size if size > _UNEXPLORED else 0 * vector)

    def _reduced_hessian(self, steps: int) -> tuple[Floats, Floats]:
        """Orthonormal rows, and the Hessian on them."""
        evaluator, sample, basis = self._evaluator, self._sample, self._tangents.basis
        if basis is not None and len(basis) == 0:
            return basis, np.zeros((0, 0))
        if evaluator.last_hessian is not None:
            self._hessian = evaluator.hessian(sample, self._y)
            if not isinstance(self._hessian, str):
                if basis is None:
                    return self._by_products(_MOST_BY_HESSIAN)
                with np.errstate(all="ignore"):
                    moves = np.array([self._tangents.move(vector) for vector in basis])
                    return basis, moves @ (self._hessian.as_scipy() @ moves.T)
        self._hessian = ""
        most = _MOST_BY_GRADIENTS
        is_small = basis is not None and len(basis) <= MOST_BY_VALUES
        if basis is not None and is_small and (steps > 0 or evaluator.takes_differences):
            return basis, self._by_values(basis)
        return self._by_products(min(max(steps // 5, 3), most) if steps else most)

    def _centre(self) -> Sample:
        """A point with room for a step to either side."""
        x, (lb, ub) = self._sample.x, self._evaluator.bounds
        with np.errstate(all="ignore"):
            room = np.where(self._free, 3 * _STEP * self._sizes, 0.0)
            return self._at(np.clip(x, lb + room, ub - room))

    def _at(self, x: Floats) -> Sample:
        return self._evaluator.probe(self._region.nearest(x, self._sample.x))

    def _by_values(self, basis: Floats) -> Floats:
        centre, count = self._centre(), len(basis)
        moves = [self._tangents.move(_STEP * vector) for vector in basis]

        def bend(move: Floats) -> float:
            ends = self._at(centre.x + move), self._at(centre.x - move)
            return sum(end.rise_over(centre, self._y) for end in ends)

        hessian = np.diag([bend(move) for move in moves])
        for i in range(count):
            for j in range(i):
                both = bend(moves[i] + moves[j]) - float(hessian[i, i]) - float(hessian[j, j])
                hessian[i, j] = hessian[j, i] = both / 2
        with np.errstate(all="ignore"):
            return hessian / _STEP**2

    def _product(self, vector: Floats) -> Floats | None:
        tangents, evaluator = self._tangents, self._evaluator
        if not isinstance(self._hessian, str):
            return tangents.of_gradient(self._hessian.times(tangents.move(vector)))
        centre, length = self._centre(), _STEP / np.abs(vector).max()
        end = self._at(centre.x + tangents.move(length * vector))
        centre, end = self._test.kept(centre), self._test.kept(end)
        if not (evaluator.differentiate(centre) and evaluator.differentiate(end)):
            return None
        with np.errstate(all="ignore"):
            return tangents.of_gradient(secant_pair(centre, end, self._y)[1]) / length

    def _by_products(self, most: int) -> tuple[Floats, Floats]:
        """Lanczos's method, which starts again wherever it finds an invariant subspace."""
        tangents, rng = self._tangents, np.random.default_rng(0)
        count = int(self._free.sum())
        # A variable at 0, or one that never moved, is the likeliest to be kept by a symmetry.
        unmoved = tangents.of_move(self._test.travel * (self._sample.x != 0)) < _UNEXPLORED
        basis, images = np.zeros((0, count)), np.zeros((0, count))
        image = unmoved * rng.standard_normal(count) if unmoved.any() else None
        for _ in range(most):
            vector = None if image is None else self._new_direction(image, basis)
            if vector is None:
                vector = self._new_direction(rng.standard_normal(count), basis)
            image = None if vector is None else self._product(vector)
            if vector is None or image is None or not np.isfinite(image).all():
                break
            basis, images = np.vstack([basis, vector]), np.vstack([images, image])
        with np.errstate(all="ignore"):
            return basis, basis @ images.T

    @np.errstate(all="ignore")
    def _new_direction(self, vector: Floats, basis: Floats) -> Floats | None:
        vector = vector / np.abs(vector).max(initial=0.0)
        for _ in range(2):
            vector = self._tangents.project(vector - (basis @ vector) @ basis)
            if not (norm := np.linalg.norm(vector)) > _UNEXPLORED:
                return None
            vector = vector / norm
        return vector

    @once
    def _search(self, way: Way) -> Sample | None:
        """The lowest feasible point on the way, up to the first rise."""
        direction, lengths = way.direction, way.lengths
        best, lowest, x = None, -way.least_gain, self._sample.x
        for k, length in enumerate([*lengths, *(lengths[-1] * factor for factor in _BEYOND)]):
            if k >= len(lengths) and best is None:
                break
            with np.errstate(all="ignore"):
                point = x + length * direction
            trial = self._at(point)
            if (rise := trial.rise_over(self._sample, self._y)) < lowest:
                rise, trial = self._restored(trial)
            if rise < lowest:
                best, lowest = trial, rise
            elif best is not None or (lengths[0] < lengths[-1] and not rise <= self._level):
                break
        return best if best is not None and self._evaluator.differentiate(best) else None

    def _restored(self, trial: Sample) -> tuple[float, Sample]:
        """Bring a trial point back onto the constraints. Returns its rise, which is inf if not."""
        evaluator, sample, (lb, ub) = self._evaluator, self._sample, self._evaluator.bounds
        held, allowed = self._held, np.abs(evaluator.excess(sample.c))
        tangents, length = self._tangents, evaluator.distance(trial.x, sample.x)
        allowed = allowed + _RESTORED * length * tangents.row_sizes + EPS * np.abs(sample.c)
        for _ in range(_CORRECTIONS):
            if trial.fault:
                break
            with np.errstate(all="ignore"):
                misses = np.where(self._held, trial.c - sample.c, evaluator.excess(trial.c))
                if (np.abs(misses) <= allowed).all():
                    rise, doubt = trial.f - sample.f, float(np.abs(self._y) @ np.abs(misses))
                    if 4 * doubt <= abs(rise) + self._noise:
                        return rise + doubt, trial
                inside: Mask = self._free & (lb < trial.x) & (trial.x < ub)
                if (misses[~held] != 0).any() or (inside != tangents.free).any():
                    held = held | (misses != 0)
                    tangents = Tangents(sample, self._sizes, inside, held)
                point = trial.x + tangents.correction(-misses)
            if not evaluator.distance(point, trial.x) <= length:
                break
            trial = self._at(point)
        return np.inf, trial
