"""A QP's matrices in fixed sparse patterns, with the Hessian made convex block by block."""

import numpy as np
from scipy.sparse import coo_array, csc_array
from scipy.sparse.csgraph import connected_components

from karush.model.nlp import Structure
from karush.model.pattern import Keys
from karush_kernels.compiler import Floats


class FixedPattern:
    """A CSC `matrix` that is refilled from entries in a fixed order. Repeated entries add up."""

    def __init__(self, rows: Keys, columns: Keys, shape: tuple[int, int]) -> None:
        self._height = height = shape[0]
        self._keys, self._places = np.unique(columns * height + rows, return_inverse=True)
        starts = np.searchsorted(self._keys, np.arange(shape[1] + 1) * height).astype(np.int32)
        indices = (self._keys % height).astype(np.int32)
        self.matrix = csc_array((np.zeros(len(indices)), indices, starts), shape)

    def fill(self, values: Floats) -> None:
        self.matrix.data[:] = np.bincount(self._places[: len(values)], values, len(self._keys))

    def places(self, rows: Keys, columns: Keys) -> Keys:
        return np.searchsorted(self._keys, columns * self._height + rows)


class ConvexHessian:
    """The whole symmetric `matrix`, from the entries of its lower triangle."""

    def __init__(self, structure: Structure, n: int) -> None:
        rows, columns = structure
        mirrored = np.flatnonzero(rows != columns)
        self._sources = np.r_[np.arange(len(rows)), mirrored]
        graph = coo_array((np.ones(len(rows)), structure), (n, n))
        labels = connected_components(graph, directed=False)[1]
        sizes, order = np.bincount(labels)[labels], np.argsort(labels, kind="stable")
        members = [order[sizes[order] == size].reshape(-1, size) for size in np.unique(sizes)]
        blocks = [np.broadcast_arrays(block[:, :, None], block[:, None]) for block in members]
        i = np.concatenate([rows, columns[mirrored], *(block[0] for block in blocks)], axis=None)
        j = np.concatenate([columns, rows[mirrored], *(block[1] for block in blocks)], axis=None)
        self._pattern = pattern = FixedPattern(i, j, (n, n))
        self._blocks = [pattern.places(*block) for block in blocks]
        self._diagonal = pattern.places(np.arange(n), np.arange(n))
        self.matrix = pattern.matrix

    def fill(self, values: Floats, damping: Floats, may_be_indefinite: bool) -> None:
        """Take new entries, mirror any negative eigenvalues, and add to the diagonal."""
        self._pattern.fill(values[self._sources])
        entries = self.matrix.data
        for places in self._blocks if may_be_indefinite else ():
            blocks = entries[places]
            diagonal = blocks.diagonal(axis1=1, axis2=2)
            # A diagonally dominant block is convex already.
            if (doubtful := (np.abs(blocks).sum(axis=2) > 2 * diagonal).any(axis=1)).any():
                entries[places[doubtful]] = _mirrored(blocks[doubtful])
        entries[self._diagonal] += damping


def _mirrored(blocks: Floats) -> Floats:
    """The blocks with their eigenvalues' sizes, in the units in which each diagonal is 1."""
    roots = np.sqrt(np.abs(blocks.diagonal(axis1=1, axis2=2)))
    roots = np.where(roots > 0, roots, 1.0)
    values, vectors = np.linalg.eigh(blocks / (roots[:, :, None] * roots[:, None]))
    factor = roots[:, :, None] * vectors * np.sqrt(np.abs(values))[:, None]
    factor[~blocks.any(axis=2)] = 0.0  # Rounding must not couple a variable that takes no part.
    return factor @ factor.transpose(0, 2, 1)
