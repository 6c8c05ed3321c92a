"""The covariance of a fit's parameters, along the constraints that are active."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import scipy
import scipy.sparse as sp

from karush.nlp.evaluation.differences import EPS
from karush.nlp.evaluation.linearization import column_norms
from karush.solving.options import flag
from karush_kernels.compiler import Floats

_SAFETY = 10.0  # On the relative error of a Jacobian, for a singular value that is only that.


def _dense(matrix: Any) -> Floats:
    return matrix.toarray() if sp.issparse(matrix) else matrix


class Covariance(NamedTuple):
    """Z (Z'J'JZ)⁻¹ Z', where Z spans the moves that keep the active bounds and constraints."""

    jacobian: Any
    cost: float
    free: Any  # A mask of the variables that no bound holds.
    normals: Any  # The active constraints' gradients, as rows, or None.
    error: float  # Relative, in both of those matrices.

    def __repr__(self) -> str:
        return "<call this for the matrix>"

    def __call__(self, absolute_sigma: bool = False) -> Floats:
        """Unless `absolute_sigma`, the residuals' variance is estimated from the cost."""
        is_absolute, (m, n) = flag(absolute_sigma, "absolute_sigma"), self.jacobian.shape
        J, covariance = _dense(self.jacobian)[:, self.free], np.zeros((n, n))
        if not np.isfinite(J).all():
            return _unknown(n)
        norms = column_norms(J)
        norms[norms == 0] = 1.0
        Z = self._tangents(norms)
        _, values, Vt = np.linalg.svd(J / norms @ Z, full_matrices=False)
        rank = int(np.count_nonzero(values > max(_SAFETY * self.error, m * EPS)))
        if rank < Z.shape[1] or (rank == m and not is_absolute):
            return _unknown(n)
        root = Z @ Vt.T / values / norms[:, None]
        covariance[np.ix_(self.free, self.free)] = root @ root.T
        return covariance if is_absolute else covariance * (2 * self.cost / (m - rank))

    def _tangents(self, norms: Floats) -> Floats:
        """An orthonormal Z, for the variables in which J's columns have the norm 1."""
        if self.normals is None or len(norms) == 0:
            return np.eye(len(norms))
        A = _dense(self.normals)[:, self.free] / norms
        lengths = column_norms(A.T)
        _, values, Vt = np.linalg.svd(A / np.where(lengths > 0, lengths, 1.0)[:, None])
        return Vt[np.count_nonzero(values > _SAFETY * max(self.error, len(A) * EPS)) :].T


def _unknown(n: int) -> Floats:
    message = "Covariance of the parameters could not be estimated"
    warnings.warn(message, scipy.optimize.OptimizeWarning, stacklevel=4)
    return np.full((n, n), np.inf)
