"""The residuals of a fit at one point, with their Jacobian."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from karush.model.residuals import ResidualNLP
from karush.nlp.evaluation.differences import EPS
from karush_kernels.compiler import Floats

# Of a robust loss's slope over r, for its curvature. An outlier's own may be 0 or negative.
_LEAST_CURVATURE = 0.2


class Linearization:
    """To first order in the residuals, the cost after a step p is |r + Jp|² / 2 and a constant.

    `jacobian` is the residuals' own, as an array or by sparse columns, and `noise` has the same
    form. `J` and `r` are weighted for a robust loss. `influence` is the cost's slope in each one.
    """

    def __init__(
        self, x: Floats, residuals: Floats, jacobian: Any, noise: Any, nlp: ResidualNLP
    ) -> None:
        loss, coarseness = nlp._loss, nlp._precision / EPS
        if noise is not None and coarseness > 1:
            noise = coarseness * noise
        self.residuals, self.jacobian, self.noise = residuals, jacobian, noise
        self.J, self.r, self.influence = jacobian, residuals, residuals
        self.weight: Floats | float = 1.0
        self.is_dense = type(jacobian) is np.ndarray
        magnitudes, slope = abs(jacobian), None
        terms = np.abs(residuals) + magnitudes @ np.abs(x)  # Of each residual.
        if loss is not None:
            _, slope, curvature = loss.terms(residuals)
            self.weight = weight = np.sqrt(np.maximum(curvature, _LEAST_CURVATURE * slope) + 1e-300)
            self.influence = slope * residuals
            self.J, self.r = scaled_rows(jacobian, weight), self.influence / weight
        pull = np.abs(self.influence)
        self.gradient = self.influence @ jacobian
        self.cost_terms = coarseness * float(pull @ terms)
        gradient_terms = (terms if slope is None else slope * terms) @ magnitudes
        self.gradient_size = float(gradient_terms.max())
        self.gradient_noise = nlp._precision * gradient_terms
        if noise is not None:
            self.gradient_noise += pull @ noise

    @property
    def rounding(self) -> float:
        """In the cost, whose residuals are differences of far larger terms."""
        return EPS * self.cost_terms

    @cached_property
    def column_norms(self) -> Floats:
        return column_norms(self.J)


def scaled_rows(matrix: Any, weight: Floats) -> Any:
    if type(matrix) is np.ndarray:
        return weight[:, None] * matrix
    parts = matrix.data * weight[matrix.indices], matrix.indices, matrix.indptr
    return sp.csc_array(parts, shape=matrix.shape)


def column_norms(matrix: Any) -> Floats:
    if type(matrix) is np.ndarray:
        return np.sqrt(np.einsum("ij,ij->j", matrix, matrix))
    return np.sqrt(matrix.multiply(matrix).sum(axis=0))
