"""An NLP's values and derivatives exactly as its functions return them, faults included.

The objective is function 0, and constraint i is function i + 1.
"""

import copy
import sys

import numpy as np

from karush.model.nlp import NLP
from karush.model.pattern import Keys
from karush.nlp.evaluation.evaluator import Evaluator
from karush_kernels.compiler import Floats

Triplets = tuple[Keys, Keys, Floats]  # Rows, columns and values. Duplicates add up.


class GivenDerivatives(Evaluator):
    """Complex steps count as given, since a function that is not analytic makes them wrong."""

    def __init__(self, nlp: NLP, x: Floats) -> None:
        nlp = copy.copy(nlp)
        nlp._x0 = x
        nlp._linear = None
        if isinstance(nlp._jacobian_structure, str):  # A probed pattern is not the user's to mend.
            nlp._jacobian_structure = None
        super().__init__(nlp)
        self._sample_bytes = sys.maxsize  # Keep few samples, as no point comes up again.
        self.structure = self._given_structure()
        self.has_gradient = nlp._gradient not in ("forward", "central")
        self.has_jacobian = nlp._jacobian not in ("forward", "central") and self.m > 0

    def values(self, x: Floats) -> Floats:
        sample = self.sample(x.copy())
        return np.append(sample.f, sample.c)

    def first_derivatives(self, x: Floats) -> Triplets:
        """The gradient above the Jacobian. Either is empty if it comes from real differences."""
        sample = self.sample(x.copy())
        gradient = self._gradient(sample)[0] if self.has_gradient else np.zeros(0)
        columns = np.arange(len(gradient))
        parts: list[Triplets] = [(np.zeros_like(columns), columns, gradient)]
        if self.has_jacobian:
            pattern, values = self._jacobian(sample)[0]
            parts.append((pattern.indices.astype(np.int64) + 1, pattern.columns, values))
        return joined(parts)

    def second_derivatives(self, x: Floats, weights: Floats) -> Triplets:
        """The nonzero entries of the whole Hessian of the functions' weighted sum."""
        y, obj_factor = weights[1:].copy(), float(weights[0])
        value = self._call("hessian", self.nlp._hessian, x.copy(), y, obj_factor)
        keys, values = self._hessian_reader.read(value)
        (columns, rows), values = np.divmod(keys[values != 0], self.n), values[values != 0]
        below = (rows > columns) & (self.nlp._hessian_structure is not None)
        return joined([(rows, columns, values), (columns[below], rows[below], values[below])])


def joined(parts: list[Triplets]) -> Triplets:
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    return rows, columns, values
