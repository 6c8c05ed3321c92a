"""An NLP's values and derivatives exactly as its functions give them, faults included.

The objective is function 0, and constraint i is function i + 1.
"""

from typing import Any

import numpy as np

from karush.model.nlp import NLP, Structure
from karush.model.pattern import Keys
from karush.nlp.evaluation import returns
from karush.nlp.evaluation.differences import Differences, Site
from karush.nlp.evaluation.returns import MatrixReader
from karush_kernels.compiler import Floats

Triplets = tuple[Keys, Keys, Floats]  # Rows, columns and values. Duplicates add up.


class Claims:
    """Complex steps count as a claim, since a function that is not analytic makes them wrong."""

    def __init__(self, nlp: NLP, x: Floats) -> None:
        self._nlp, self.n = nlp, nlp.n
        self._last: dict[str, tuple[bytes, Any]] = {}
        self.m = m = 0
        if nlp._constraints is not None:
            self.m = m = len(returns.vector(self._constraints(x), "constraints", nlp._m))
        structure = nlp._jacobian_structure
        self.structure: Structure | None = structure if isinstance(structure, tuple) else None
        if self.structure is not None and (row := self.structure[0].max(initial=-1)) >= m:
            raise ValueError(f"jacobian_structure has the row {row}, of {m} constraints")
        self.has_gradient = nlp._gradient not in ("forward", "central")
        self.has_jacobian = nlp._jacobian not in ("forward", "central") and m > 0
        self._jacobian_reader = MatrixReader("jacobian", (m, self.n), m, self.structure)

    def _call(self, function: Any, *arguments: Any) -> Any:
        if self._nlp._parameters is None:
            return function(*arguments)
        return function(*arguments, self._nlp._parameters.copy()[()])

    def _once(self, name: str, function: Any, x: Any) -> Any:
        """A function that returns its derivative too is asked for both at one point."""
        if self._last.get(name, (None,))[0] != (key := x.tobytes()):
            self._last[name] = key, self._call(function, x.copy())
        return self._last[name][1]

    def _objective(self, x: Any, part: int = 0) -> Any:
        value = self._once("objective", self._nlp._objective, x)
        paired = self._nlp._gradient is True
        return returns.pair(value, "objective", "gradient")[part] if paired else value

    def _constraints(self, x: Any, part: int = 0) -> Any:
        value = self._once("constraints", self._nlp._constraints, x)
        paired = self._nlp._jacobian is True
        return returns.pair(value, "constraints", "jacobian")[part] if paired else value

    def values(self, x: Floats) -> Floats:
        f = returns.number(self._objective(x), "objective")
        c = self._constraints(x) if self.m else np.zeros(0)
        return np.append(f, returns.vector(c, "constraints", self.m))

    def first_derivatives(self, x: Floats) -> Triplets:
        """The gradient above the Jacobian. Either is empty if it comes from real differences."""
        nothing = np.zeros(0, np.int64)
        parts: list[Triplets] = [(nothing, nothing, np.zeros(0))]
        if self.has_gradient:
            parts.append((np.zeros(self.n, np.int64), np.arange(self.n), self._gradient(x)))
        if self.has_jacobian:
            rows, columns, values = self._jacobian(x)
            parts.append((rows + 1, columns, values))
        return joined(parts)

    def _gradient(self, x: Floats) -> Floats:
        gradient = self._nlp._gradient
        if isinstance(gradient, str):
            return self._complex_steps(self._objective, "objective", 1, None, x)[2]
        value = self._objective(x, 1) if gradient is True else self._call(gradient, x.copy())
        return returns.vector(value, "gradient", self.n)

    def _jacobian(self, x: Floats) -> Triplets:
        jacobian = self._nlp._jacobian
        if isinstance(jacobian, str):
            return self._complex_steps(self._constraints, "constraints", self.m, self.structure, x)
        value = self._constraints(x, 1) if jacobian is True else self._call(jacobian, x.copy())
        keys, values = self._jacobian_reader.read(value)
        return keys % self.m, keys // self.m, values

    def _complex_steps(
        self, function: Any, name: str, m: int, structure: Structure | None, x: Floats
    ) -> Triplets:
        nlp = self._nlp
        site = Site(
            lambda point: returns.complex_vector(function(point), name, m),
            x,
            np.zeros(m),
            (nlp._lb, nlp._ub),
        )
        return Differences("complex-step", m, nlp._scale, structure).estimate(site)[:3]

    def hessian(self, x: Floats, weights: Floats) -> Triplets:
        """The nonzero entries of the whole Hessian of the functions' weighted sum."""
        n, structure = self.n, self._nlp._hessian_structure
        value = self._call(self._nlp._hessian, x.copy(), weights[1:].copy(), float(weights[0]))
        keys, values = MatrixReader("hessian", (n, n), n, structure).read(value)
        (columns, rows), values = np.divmod(keys[values != 0], n), values[values != 0]
        if structure is None:
            return rows, columns, values
        below = rows > columns
        return joined([(rows, columns, values), (columns[below], rows[below], values[below])])


def joined(parts: list[Triplets]) -> Triplets:
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    return rows, columns, values
