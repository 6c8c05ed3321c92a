"""A sparse derivative from few products: its columns by colours, and its dense rows one by one."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from karush.model.nlp import Structure
from karush.nlp.evaluation.differences import colours_of
from karush_kernels.compiler import Floats

_ROUNDING = 1e-8  # Of a row's terms: anything less may be left over from cancellation.


def _dense_rows(counts: Any) -> Any:
    """The rows worth a product of their own. Of the rest, the longest bounds the colours needed."""
    order = np.argsort(-counts, kind="stable")
    products = np.arange(len(counts) + 1) + np.r_[counts[order], 0]
    return order[: products.argmin()]


class Compression:
    """For a matrix M of a known pattern: the seeds to multiply by, and where its entries land.

    The seeds are the rows of `right` and `left`. The last of `right` checks the pattern.
    """

    def __init__(
        self, structure: Structure, shape: tuple[int, int], name: str, symmetric: bool
    ) -> None:
        m, n = shape
        self._name, self._symmetric = name, symmetric
        rows, columns = structure
        for k in np.flatnonzero(rows >= m)[:1]:
            raise ValueError(f"{name}[0][{k}] is {rows[k]}, but there are {m} constraints")
        pattern = sp.csr_array((np.ones(len(rows)), structure), shape=shape)
        self._pattern = pattern = sp.csr_array(pattern + pattern.T) if symmetric else pattern
        pattern.sum_duplicates()
        counts = np.diff(pattern.indptr)
        dense = _dense_rows(counts)
        colour, count = colours_of(pattern[np.setdiff1d(np.arange(m), dense)])
        self.right, self.left = np.zeros((count + 1, n)), np.zeros((len(dense), m))
        self.right[colour, np.arange(n)] = self.left[np.arange(len(dense)), dense] = 1
        self.right[-1] = np.random.default_rng(0).uniform(1, 2, n)

        seed = np.full(m, -1)
        seed[dense] = np.arange(len(dense))
        i, j = np.repeat(np.arange(m), counts), pattern.indices.astype(np.int64)
        self._places = np.where(seed[i] < 0, colour[j] * np.int64(m) + i, seed[i] * n + j)
        self._places[seed[i] >= 0] += (count + 1) * m
        self._rows, self._weights = i, self.right[-1, j]
        # An NLP adds up the entries that a structure repeats.
        keys, _, which, repeats = np.unique_all(rows * n + columns)
        self._asked, self._shares = np.searchsorted(i * n + j, keys)[which], 1 / repeats[which]

    def entries(self, right: Floats, left: Floats, whole_row: Callable[[int], Floats]) -> Floats:
        """The structure's values, from the products `self.right @ M.T` and `self.left @ M`."""
        values = np.concatenate([right.ravel(), left.ravel()])[self._places]
        if np.isfinite(values).all() and np.isfinite(right[-1]).all():
            terms, m = values * self._weights, right.shape[1]
            missed = np.abs(right[-1] - np.bincount(self._rows, terms, m))
            excess = missed - _ROUNDING * np.bincount(self._rows, np.abs(terms), m)
            if (excess > 0).any():
                self._check_row(worst := int(excess.argmax()), whole_row(worst))
        return values[self._asked] * self._shares

    def _check_row(self, i: int, row: Floats) -> None:
        outside = np.abs(row)
        outside[self._pattern.indices[slice(*self._pattern.indptr[i : i + 2])]] = 0
        if outside[j := int(outside.argmax())] > _ROUNDING * np.abs(row).max():
            place = (max(i, j), min(i, j)) if self._symmetric else (i, j)
            raise ValueError(f"{self._name} lacks {place}, where the derivative is {row[j]:.3g}")
