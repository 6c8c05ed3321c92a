"""Compare a matrix of given slopes with differences, whose errors are measured.

One step clears most entries. The rest get a ladder of steps: each rung's error shows in how far
its neighbours disagree, and the shortest rungs show the function's noise.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from karush.model.pattern import Keys
from karush.nlp.evaluation.differences import EPS
from karush.nlp.evaluation.sample import Mask
from karush_kernels.compiler import Floats

_FIRST_STEP, _LONGEST_STEP, _SHORTEST_STEP = 4e-5, 2e-2, 1e-13  # Relative to a variable's size.
_OF_VALUE = 1e-8  # The shortest step is at most this share of x, whose unit may be large.
_ROUNDING = 16 * EPS  # And at least this share.
_RATIO = 4.7  # Not a power of 2, so that two rungs do not round alike.
_MOST_RUNGS = 40
_SAFETY = 8.0
_RESOLVED = 0.05  # A rung with a smaller relative error has found a slope, and not just noise.

Sparse = tuple[Keys, Floats]  # Some entries of a vector. Those with the same key add up.
Wanted = Callable[[Keys, int], Mask]  # Which of these keys to check, along a variable.


class Mismatch(NamedTuple):
    key: int
    variable: int
    given: float
    estimated: float
    error: float


class SlopeCheck:
    """For a function whose values are a sparse vector. It is called only within the bounds."""

    def __init__(
        self,
        function: Callable[[Floats], Sparse],
        x: Floats,
        bounds: tuple[Floats, Floats],
        scale: Floats,
        tolerance: float,
    ) -> None:
        self._function, self._x, self._tolerance = function, x, tolerance
        self._lb, self._ub = bounds
        self._sizes = np.maximum(np.abs(x), np.minimum(scale, self._ub - self._lb))
        self._base = function(x.copy())
        self.unchecked: set[int] = set()  # Variables along which some slope could not be found.

    def mismatches(
        self, keys: Keys, columns: Keys, values: Floats, wanted: Wanted
    ) -> Iterator[Mismatch]:
        """The wrong entries, among those that `wanted(keys, variable)` marks. Absent ones are 0."""
        known, rows = np.unique(keys, return_inverse=True)
        given = sp.csc_array((values, (rows, columns)), shape=(len(known), len(self._x)))
        # A value near zero still carries the rounding of its terms.
        terms = known, np.nan_to_num(abs(given) @ np.abs(self._x), posinf=0.0)
        for j in range(len(self._x)):
            part = slice(given.indptr[j], given.indptr[j + 1])
            column = known[given.indices[part]], given.data[part]
            with np.errstate(all="ignore"):  # A long step may leave the function's domain.
                found = self._check_column(j, column, terms, wanted)
            yield from found

    def _check_column(
        self, j: int, column: Sparse, terms: Sparse, wanted: Wanted
    ) -> list[Mismatch]:
        if not (first := self._pairs(j, [_FIRST_STEP * self._sizes[j]])):
            self.unchecked.add(j)
            return []
        keys, (given,), slopes, _ = self._slopes(j, first, [column])
        agreed = self._agree(given, slopes[0], 0.0) | ~wanted(keys, j)
        if agreed.all():
            return []
        cleared = keys[agreed]
        if len(ladder := self._pairs(j, self._ladder(j))) < 3:
            self.unchecked.add(j)
            return []
        others = [column, terms, self._base]
        keys, (given, sizes, base), slopes, flat = self._slopes(j, ladder, others)
        left = wanted(keys, j) & ~np.isin(keys, cleared)
        steps = np.abs(np.array(ladder)[:, :1] - self._x[j])
        keys, given, sizes = keys[left], given[left], (sizes + np.abs(base))[left]
        slopes, flat = slopes[:, left], flat[:, left]
        errors = _errors(slopes, steps, sizes + np.abs(slopes * self._x[j]))
        estimate, error = _best_rung(slopes, errors, flat)
        if not np.isfinite(error).all():
            self.unchecked.add(j)
        # If two rungs are both sure and differ, the function has detail on two scales.
        rival = np.abs(slopes - estimate) > _SAFETY * (errors + error)
        fits_rival = (rival & self._agree(given, slopes, errors)).any(axis=0)
        wrong = np.isfinite(error) & ~self._agree(given, estimate, error) & ~fits_rival
        estimate[np.abs(estimate) <= error] = 0.0  # Its digits would be only noise.
        return [
            Mismatch(int(keys[k]), j, float(given[k]), float(estimate[k]), float(error[k]))
            for k in np.flatnonzero(wrong | ~np.isfinite(given))
        ]

    def _agree(self, given: Floats, slopes: Floats, errors: Floats | float) -> Mask:
        allowed = self._tolerance * np.abs(slopes) + _SAFETY * errors
        return (np.abs(given - slopes) <= allowed) & np.isfinite(slopes)

    def _ladder(self, j: int) -> Floats:
        x, size = self._x[j], self._sizes[j]
        longest = min(_LONGEST_STEP * size, max(self._ub[j] - x, x - self._lb[j]) / 2)
        shortest = max(min(_SHORTEST_STEP * size, _OF_VALUE * abs(x) or np.inf), _ROUNDING * abs(x))
        steps = longest / _RATIO ** np.arange(_MOST_RUNGS)
        return steps[steps >= shortest]

    def _pairs(self, j: int, steps: Iterable[float]) -> list[tuple[float, float]]:
        """For each step, the variable's two other values: one each side, or both on one."""
        x, lb, ub = self._x[j], self._lb[j], self._ub[j]
        pairs = []
        for h in steps:
            inward = min(h, (ub - x) / 2) if ub - x >= x - lb else -min(h, (x - lb) / 2)
            offsets = (h, -h) if lb <= x - h and x + h <= ub else (inward, 2 * inward)
            a, b = (min(max(x + offset, lb), ub) for offset in offsets)
            if len({x, a, b}) == 3:
                pairs.append((a, b))
        return pairs

    def _slopes(
        self, j: int, pairs: list[tuple[float, float]], others: list[Sparse]
    ) -> tuple[Keys, Floats, Floats, Mask]:
        """The keys; `others` on them; and for each pair, its slopes and where nothing changed."""
        points = (np.r_[self._x[:j], target, self._x[j + 1 :]] for pair in pairs for target in pair)
        keys, table = aligned([*others, self._base, *map(self._function, points)])
        changes = table[len(others) + 1 :] - table[len(others)]
        offsets = np.array(pairs) - self._x[j]
        a, b, at_a, at_b = offsets[:, :1], offsets[:, 1:], changes[::2], changes[1::2]
        slopes = (at_a / a * b - at_b / b * a) / (b - a)
        return keys, table[: len(others)], slopes, (at_a == 0) & (at_b == 0)


def aligned(vectors: list[Sparse]) -> tuple[Keys, Floats]:
    """The keys of any of the vectors, and a row of each one's entries there."""
    keys = np.unique(np.concatenate([own for own, _ in vectors]))
    rows = [np.bincount(keys.searchsorted(own), values, len(keys)) for own, values in vectors]
    return keys, np.array(rows, float)


def _errors(slopes: Floats, steps: Floats, sizes: Floats) -> Floats:
    """Each rung's error, infinite unless it has two neighbours."""
    gaps = np.abs(np.diff(slopes, axis=0))
    roughness = np.nan_to_num(gaps * steps[1:], nan=0.0, posinf=0.0)
    noise = np.maximum.accumulate(roughness[::-1])[::-1]  # The most that any shorter rung shows.
    errors = np.full(slopes.shape, np.inf)
    errors[1:-1] = np.maximum(np.maximum(gaps[:-1], gaps[1:]), noise[1:] / steps[1:-1])
    errors += 2 * EPS * sizes / steps
    return np.where(np.isnan(errors), np.inf, errors)


def _best_rung(slopes: Floats, errors: Floats, flat: Mask) -> tuple[Floats, Floats]:
    """The surest slope and its error. A step that changes nothing counts only if none does."""
    moving = (~flat & np.isfinite(errors)).any(axis=0)
    errors = np.where(flat & moving, np.inf, errors)
    relative = np.nan_to_num(errors / np.abs(slopes), nan=np.inf, posinf=np.inf)
    resolved = relative.min(axis=0) < _RESOLVED
    best = np.where(resolved, relative.argmin(axis=0), errors.argmin(axis=0))
    entries = np.arange(slopes.shape[1])
    return slopes[best, entries], errors[best, entries]
