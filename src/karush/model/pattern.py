"""Sparse matrices whose values change often, and whose patterns seldom do."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from karush.model.arguments import as_scipy
from karush_kernels.compiler import Floats

Keys = NDArray[np.int64]  # An entry's key is its column times the number of rows, plus its row.


class Pattern:
    """The CSC pointers and indices of some sorted, distinct keys."""

    def __init__(self, keys: Keys, rows: int, columns: int) -> None:
        self.keys, self.shape = keys, (rows, columns)
        self.columns, indices = np.divmod(keys, max(rows, 1))
        self.indices = indices.astype(np.int32)
        self.pointers = self.columns.searchsorted(np.arange(columns + 1)).astype(np.int32)

    @cached_property
    def mirror(self) -> Keys:
        """In a symmetric pattern, the place of each entry's mirror image."""
        return self.keys.searchsorted(transposed(self.keys, self.shape[0]))


def transposed(keys: Keys, n: int) -> Keys:
    columns, rows = np.divmod(keys, n)
    return rows * n + columns


def diagonal_pattern(n: int) -> Pattern:
    return Pattern(np.arange(n) * (n + 1), n, n)


class Matrix(NamedTuple):
    pattern: Pattern
    values: Floats

    @property
    def arrays(self) -> tuple[Any, Any, Floats]:
        return self.pattern.pointers, self.pattern.indices, self.values

    def as_scipy(self) -> Any:
        return as_scipy(self.arrays, self.pattern.shape[0])

    @np.errstate(over="ignore", invalid="ignore")
    def times(self, x: Floats) -> Floats:
        terms = self.values * x[self.pattern.columns]
        return np.bincount(self.pattern.indices, terms, self.pattern.shape[0])  # type: ignore[return-value]

    def place_of(self, k: int) -> tuple[int, int]:
        return int(self.pattern.indices[k]), int(self.pattern.columns[k])


class Assembler:
    """Sums entries into a pattern that only grows. A symmetric one also has the whole diagonal."""

    def __init__(self, rows: int, columns: int, symmetric: bool = False) -> None:
        self._shape, self._symmetric = (rows, columns), symmetric
        self._pattern: Pattern | None = None
        self._keys = self._places = np.zeros(0, np.int64)
        self._in_order = False

    def assemble(self, keys: Keys, values: Floats) -> Matrix:
        """The matrix of these entries, summed. It may keep `values`, and this keeps `keys`."""
        if self._pattern is None or not (keys is self._keys or np.array_equal(keys, self._keys)):
            self._find_places(keys)
        assert self._pattern is not None
        if not self._in_order:
            sums = np.bincount(self._places, values, len(self._pattern.keys))
            values = sums.astype(float, copy=False)
        return Matrix(self._pattern, values)

    def _find_places(self, keys: Keys) -> None:
        pattern = self._pattern
        if pattern is None and not self._symmetric and (keys[1:] > keys[:-1]).all():
            self._pattern, self._keys, self._in_order = Pattern(keys, *self._shape), keys, True
            return
        known = keys[:0] if pattern is None else pattern.keys
        places = known.searchsorted(keys)
        if pattern is None or (np.append(known, -1)[places] != keys).any():
            parts = [known, keys]
            n = self._shape[0]
            if self._symmetric:
                parts += [transposed(keys, n), np.arange(n) * (n + 1)]
            merged = np.sort(np.concatenate(parts), kind="stable")
            known = merged[np.diff(merged, prepend=-1) > 0]
            pattern, places = Pattern(known, *self._shape), known.searchsorted(keys)
        in_order = np.array_equal(keys, known)
        # All at once, so that Ctrl-C cannot part them.
        self._pattern, self._keys, self._places, self._in_order = pattern, keys, places, in_order
