"""Convexify a Hessian across the working set's limits, for QP methods that need a convex problem.

A penalty on leaving those limits changes no step that stays on them. So the shift has to make up
only for negative curvature along them, and Newton's rate survives.
"""

import numpy as np
import scipy.sparse as sp

from karush.model.pattern import Assembler, Matrix
from karush.nlp.evaluation.sample import Sample
from karush_kernels.compiler import Bytes, Floats

_STIFFNESS = 100.0  # Over the largest curvature.
_MOST_FILL = 10**6  # The longest rows are left out where their squares would have more entries.


class Stiffening:
    def __init__(self, scale: Floats) -> None:
        self._scale, self._entries = scale, Assembler(len(scale), len(scale), symmetric=True)

    def added_to(self, hessian: Matrix, peak: float, sample: Sample, side: Bytes) -> Matrix:
        n = len(self._scale)
        normals = sp.vstack([sp.eye_array(n), sample.jacobian.as_scipy()], format="csr")
        held, counts = np.flatnonzero(side), np.diff(normals.indptr).astype(np.int64)
        held = held[np.argsort(counts[held], kind="stable")]
        self._held = held = held[np.cumsum(counts[held] ** 2) <= _MOST_FILL + 30 * normals.nnz]
        self._side, normals = side[held], normals[held]
        squares = normals.multiply(normals) @ self._scale**2
        weight = _STIFFNESS * peak / np.where(squares > 1e-200, squares, np.inf)
        self._forces = normals.T @ sp.diags_array(weight, shape=(len(held),) * 2)
        extra = (self._forces @ normals).tocoo()
        keys = np.r_[hessian.pattern.keys, extra.col.astype(np.int64) * n + extra.row]
        pattern, values = self._entries.assemble(keys, np.r_[hessian.values, extra.data])
        return Matrix(pattern, 0.5 * (values + values[pattern.mirror]))

    def gradient(self, sample: Sample, c: Floats, lower: Floats, upper: Floats) -> Floats:
        held = self._held
        gap = np.where(self._side > 0, upper[held], lower[held]) - np.r_[sample.x, c][held]
        return sample.gradient - self._forces @ np.nan_to_num(gap, posinf=0.0, neginf=0.0)
