"""Moves along some constraints, and back onto them, in the variables' typical sizes."""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from karush.linalg.kkt import KKT, reduce
from karush.model.arguments import ZERO_MATRIX
from karush.model.storage import csc_arrays, store_matrices
from karush.nlp import deadline
from karush.nlp.evaluation.sample import Mask, Sample
from karush_kernels.compiler import Floats
from karush_kernels.nlp.common.samples import scale_rows

MOST_DENSE = 40_000  # Entries, up to which an SVD costs less than a sparse factorization.
_DEPENDENT = 1e-9  # A singular value, of rows whose largest entries are 1.
_REGULARIZATION, _ACCURACY = 1e-15, 1e-11


def _svd(matrix: Floats) -> tuple[Floats, Floats, Floats]:
    """numpy's wrapper would cost a small matrix more than the arithmetic."""
    U, values, V, failure = lapack.dgesdd(matrix)
    if failure:
        raise np.linalg.LinAlgError("SVD did not converge")
    return U, values, V


class Tangents:
    """Vectors run over the `free` variables, each divided by its size.

    `basis` has orthonormal rows that span the null space of the `active` constraints' Jacobian,
    or is None if there are too many variables for that.
    """

    def __init__(self, sample: Sample, sizes: Floats, free: Mask, active: Mask) -> None:
        pattern, values = sample.jacobian
        self.free, self._sizes = free, sizes[free]
        entries, self.row_sizes = np.zeros(len(values)), np.zeros(len(active))
        scale_rows(entries, self.row_sizes, sizes, free.view(np.int8), *sample.jacobian.arrays)
        self._active = active = active & (self.row_sizes > 0)
        kept = active[pattern.indices] & free[pattern.columns]
        rows, columns, entries = pattern.indices[kept], pattern.columns[kept], entries[kept]
        places = (active.cumsum() - 1)[rows], (free.cumsum() - 1)[columns]
        self._shape = m, n = int(np.count_nonzero(active)), len(self._sizes)
        self.basis: Floats | None = None
        if n * max(m, n) <= MOST_DENSE:
            A = np.zeros((m, n))
            A[places] = entries
            self._decompose(A)
        else:
            self._factorize(sp.csc_array((entries, places), shape=(m, n)))

    def _decompose(self, A: Floats) -> None:
        if A.size == 0:
            self.basis, self._inverse = np.eye(A.shape[1]), A.T
            return
        U, values, V = _svd(A)
        rank = np.count_nonzero(values > _DEPENDENT)
        self.basis, self._inverse = V[rank:], (V[:rank].T / values[:rank]) @ U[:, :rank].T

    def _factorize(self, A: sp.csc_array) -> None:
        m, n = self._shape
        deadline.check()
        problem = store_matrices(ZERO_MATRIX, csc_arrays(A), m, n)
        problem.lower[n:] = problem.upper[n:] = 0.0
        self._kkt = KKT(problem, reduce(problem), "amd")
        diagonal, shift = np.repeat([[1.0, 0.0], [1e-30, -_REGULARIZATION]], [n, m], axis=1)
        self._kkt.factorize(problem, np.ones(n + m), diagonal, shift)

    def _solve(self, vector: Floats, row_moves: Floats) -> Floats:
        return self._kkt.solve(np.concatenate([vector, row_moves]), _ACCURACY)[: len(vector)]

    def leave_out(self, rows: Floats) -> None:
        """Keep only the directions at right angles to these, which must span the Jacobian."""
        if self.basis is not None and len(rows):
            self.basis = _svd(rows)[2][len(rows) :]

    def project(self, vector: Floats) -> Floats:
        if self.basis is not None:
            return (self.basis @ vector) @ self.basis
        return self._solve(vector, np.zeros(self._shape[0]))

    @np.errstate(all="ignore")
    def correction(self, row_moves: Floats) -> Floats:
        """The shortest move of x that changes the active constraints so, to first order."""
        moves = row_moves[self._active] / self.row_sizes[self._active]
        if self.basis is not None:
            return self.move(self._inverse @ moves)
        return self.move(self._solve(np.zeros(self._shape[1]), moves))

    @np.errstate(all="ignore")
    def move(self, vector: Floats) -> Floats:
        """The move in the user's variables that a vector stands for, or that each row does."""
        move = np.zeros((*vector.shape[:-1], len(self.free)))
        move[..., self.free] = vector * self._sizes
        return move

    @np.errstate(all="ignore")
    def of_move(self, move: Floats) -> Floats:
        return move[..., self.free] / self._sizes

    @np.errstate(all="ignore")
    def of_gradient(self, gradient: Floats) -> Floats:
        return gradient[self.free] * self._sizes
