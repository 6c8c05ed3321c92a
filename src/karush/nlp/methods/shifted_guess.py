"""Multipliers for a guess that is the last solution, moved along by a stage as in MPC.

No stages need be declared. The guess's values show where each variable came from, and a constraint
came from the one with the same pattern in those variables.
"""

import numpy as np
from numpy.typing import NDArray

from karush.model.pattern import Pattern
from karush.solving.start import Start
from karush_kernels.compiler import Floats

Indices = NDArray[np.intp]

_LEAST_SHARE = 0.5  # Of the variables, which must have a value from the last solution.


def _sources(x: Floats, last: Floats) -> Indices | None:
    """Each variable's place in the last solution, which is its own where that does not show."""
    own, order = np.arange(n := len(x)), np.argsort(last)
    first, stop = (last[order].searchsorted(x, side) for side in ("left", "right"))
    if np.count_nonzero(stop > first) < _LEAST_SHARE * n:
        return None
    sources, plain = own, np.flatnonzero(stop - first == 1)
    if len(plain) > 0:
        moves, after = order[first[plain]] - plain, plain.searchsorted(own)
        # A value that recurs, as at a bound, has moved as far as a neighbour's has.
        for neighbour in after - 1, after:
            places = (own + moves.take(neighbour, mode="clip")) % n
            sources = np.where(last[places] == x, places, sources)
    return sources


class StageShift:
    """For one pattern of the Jacobian. A constraint's key is a hash of its variables."""

    def __init__(self, pattern: Pattern) -> None:
        self.pattern, (m, n) = pattern, pattern.shape
        self._weights = np.random.default_rng(0).integers(1 << 40, size=n).astype(float)
        hashes = self._hashes(np.arange(n))
        self._order = np.argsort(hashes, kind="stable")
        ordered, self._ranks = hashes[self._order], np.empty(m)  # Among those of one pattern.
        self._ranks[self._order] = np.arange(m) - ordered.searchsorted(ordered)
        self._keys = ordered + self._ranks[self._order]

    def _hashes(self, sources: Indices) -> Floats:
        terms = self._weights[sources][self.pattern.columns]
        return np.bincount(self.pattern.indices, terms, self.pattern.shape[0]).astype(float)

    def completed(self, x: Floats, last: Start) -> Start:
        """The guess, with multipliers and a working set if it has come from the last solution."""
        assert last.x is not None and last.multiplier is not None and last.side is not None
        if (sources := _sources(x, last.x)) is None:
            return Start(x, None, None)
        keys = self._hashes(sources) + self._ranks
        places = self._keys.searchsorted(keys).clip(max=len(keys) - 1)
        rows = np.where(self._keys[places] == keys, self._order[places], np.arange(len(keys)))
        nodes = np.concatenate([sources, len(x) + rows])
        return Start(x, last.multiplier[nodes], last.side[nodes])
