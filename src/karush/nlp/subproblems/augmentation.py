"""Convexify a Hessian across the working set, for QP methods that need a convex problem.

A penalty on leaving its constraints changes no step that stays on them. So the shift has to make up
only for negative curvature along them, and Newton's rate survives.
"""

import numpy as np
import scipy.sparse as sp

from karush.model.pattern import Assembler, Matrix
from karush.nlp.evaluation.sample import Sample
from karush_kernels.compiler import Bytes, Floats

_PENALTY = 100.0  # Over the largest curvature.
_MOST_FILL = 10**6  # The densest constraints are left out if their squares have more entries.


class AugmentedLagrangianTerm:
    def __init__(self, scale: Floats) -> None:
        self._scale, self._entries = scale, Assembler(len(scale), len(scale), symmetric=True)

    def added_to(self, hessian: Matrix, peak: float, sample: Sample, side: Bytes) -> Matrix:
        n = len(self._scale)
        normals = sp.vstack([sp.eye_array(n), sample.jacobian.as_scipy()], format="csr")
        active, counts = np.flatnonzero(side), np.diff(normals.indptr).astype(np.int64)
        active = active[np.argsort(counts[active], kind="stable")]
        fill = np.cumsum(counts[active] ** 2)
        self._active = active = active[fill <= _MOST_FILL + 30 * normals.nnz]
        self._side, normals = side[active], normals[active]
        squares = normals.multiply(normals) @ self._scale**2
        weight = _PENALTY * peak / np.where(squares > 1e-200, squares, np.inf)
        self._forces = normals.T @ sp.diags_array(weight, shape=(len(active),) * 2)
        extra = (self._forces @ normals).tocoo()
        keys = np.r_[hessian.pattern.keys, extra.col.astype(np.int64) * n + extra.row]
        pattern, values = self._entries.assemble(keys, np.r_[hessian.values, extra.data])
        return Matrix(pattern, 0.5 * (values + values[pattern.mirror]))

    def gradient(self, sample: Sample, c: Floats, lower: Floats, upper: Floats) -> Floats:
        active = self._active
        gap = np.where(self._side > 0, upper[active], lower[active]) - np.r_[sample.x, c][active]
        return sample.gradient - self._forces @ np.nan_to_num(gap, posinf=0.0, neginf=0.0)
