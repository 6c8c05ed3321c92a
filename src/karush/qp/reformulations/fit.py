"""The data of |Rx - s|, and their reduction to a triangle by a QR factorization."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from karush.model import storage
from karush_kernels.compiler import Floats
from karush_kernels.dense.vectors import largest_size
from karush_kernels.model.matrices import count_nonzeros

_FULL_ENOUGH = 0.1  # The share of nonzeros from which the BLAS beats sparse products.
_WELL_CONDITIONED = 1e-8  # The least reciprocal condition number of R'R, after scaling.
_SAFE = 1e100  # Up to here, and down to its inverse, sums of squares keep their digits.
_CHEAP = 5e8  # Operations.
_BLOCK = 32  # Of Householder reflections.


def checked_matrix(R: Any) -> Any:
    """A copy: an array if it is full enough, or else a CSC matrix."""
    if type(R) is np.ndarray and R.ndim == 2 and R.dtype == float and R.flags.forc:
        entries = (R := R.copy("K")).ravel("K")
        if count_nonzeros(entries) > _FULL_ENOUGH * R.size and largest_size(entries) < np.inf:
            return R
    matrix = storage.checked_rows(R, "R", None)
    return matrix.toarray() if matrix.nnz > _FULL_ENOUGH * np.prod(matrix.shape) else matrix


def _as_array(matrix: Any) -> Floats:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


class Fit:
    """R is an array or a CSC matrix.

    Where R is tall and well-conditioned, `gram` is R'R, and its Cholesky factor is the triangle.
    Otherwise `gram` is None, and the triangle takes Householder's reflections.
    """

    @np.errstate(all="ignore")
    def __init__(self, R: Any, s: Floats) -> None:
        self.R, self.s, (count, n) = R, s, R.shape
        self.entries = R.size  # Those stored.
        self.gram: Floats | None = None
        self._is_tall = count >= n and n * n <= 4 * self.entries
        gram = _as_array(R.T @ R) if self._is_tall else None
        self.squares = (R * R).sum(axis=0) if gram is None else gram.diagonal()
        self.columns = np.sqrt(np.where(self.squares > 0, self.squares, 1.0))
        if gram is not None and 1 / _SAFE < self.squares.min() <= self.squares.max() < _SAFE:
            self._try_cholesky(gram)

    def _try_cholesky(self, gram: Floats) -> None:
        from scipy.linalg import lapack

        scaled = gram / self.columns / self.columns[:, None]
        T, failure = lapack.dpotrf(scaled.T)
        if (
            not failure
            and lapack.dpocon(T, np.abs(scaled).sum(axis=0).max())[0] > _WELL_CONDITIONED
        ):
            self.gram, self._cholesky = gram, T

    @cached_property
    def _householder(self) -> tuple[Floats, Floats]:
        from scipy.linalg import lapack

        count, n = self.R.shape
        both = np.empty((count, n + 1), order="F")
        np.divide(_as_array(self.R), self.columns, out=both[:, :n])
        both[:, n] = self.s
        triangle = np.triu(lapack.dgeqrt(min(_BLOCK, count, n + 1), both, overwrite_a=True)[0][:n])
        return triangle[:, :n], triangle[:, n]

    def triangle(self, near: Floats) -> tuple[Floats, Floats]:
        """T and c, such that |T (columns x) - c|² differs from |Rx - s|² by a constant.

        With Cholesky's T, c makes the gradient exact at the given x, so that the rounding of R'R
        affects only a move from there. These are Björck's corrected seminormal equations.
        """
        from scipy.linalg import lapack

        if self.gram is None:
            return self._householder
        T, force = self._cholesky, self.R.T @ (self.s - self.R @ near) / self.columns
        return T, T @ (near * self.columns) + lapack.dtrtrs(T, force, trans=1)[0]

    @cached_property
    def fewest_rows(self) -> tuple[Any, Floats]:
        """An R and an s with the same solutions: the triangle, where that saves work."""
        count, n = self.R.shape
        is_affordable = isinstance(self.R, np.ndarray) or 2.0 * count * n * n < _CHEAP
        is_safe = 1 / _SAFE < self.columns.min() <= self.columns.max() < _SAFE
        if not (self._is_tall and count >= 2 * n and is_affordable and is_safe):
            return sp.csc_array(self.R), self.s
        T, c = self._householder
        return sp.csc_array(T * self.columns), c

    @property
    def added_rows(self) -> int:
        """Of the QP, which needs none if R'R may be its Hessian."""
        return 0 if self.gram is not None else len(self.fewest_rows[1])
