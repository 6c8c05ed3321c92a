"""An NLP's variables, constraints and parameters, as they are gathered."""

from typing import Any

import numpy as np

from karush.model.pattern import Keys
from karush.multistage.terms import LinearParts
from karush.multistage.unknowns import Unknowns, joined
from karush_kernels.compiler import Floats


class Assembly:
    """The parts so far. With `scales_rows`, the transcription's equalities are scaled to size 1."""

    def __init__(self, scales_rows: bool) -> None:
        self._scales_rows = scales_rows
        self.variables = joined([])
        self.l, self.u, self.row_weights, self.data = np.zeros((4, 0))
        self._linear: list[tuple[Keys, Keys, Floats, Any]] = []

    def add_variables(self, new: Unknowns) -> int:
        """Append the variables, and return the first one's number."""
        first = len(self.variables.guess)
        start = np.clip(new.guess, new.lower, new.upper)
        self.variables = joined([self.variables, new._replace(guess=start)])
        return first

    def add_data(self, vector: Floats) -> slice:
        first = len(self.data)
        self.data = np.append(self.data, vector)
        return slice(first, len(self.data))

    def add_rows(self, lower: Floats, upper: Floats) -> Keys:
        rows = len(self.l) + np.arange(lower.size).reshape(lower.shape)
        self.l, self.u = np.append(self.l, lower), np.append(self.u, upper)
        self.row_weights = np.append(self.row_weights, np.ones(lower.size))
        return rows

    def add_equalities(self, columns: Keys) -> Keys:
        """Add an equality for each of these variables, in its units, and return their rows."""
        rows = self.add_rows(np.zeros(columns.shape), np.zeros(columns.shape))
        if self._scales_rows:
            self.row_weights[rows] = 1 / self.variables.scale[columns]
        return rows

    def add_linear(self, rows: Keys, columns: Keys, factor: Any, of_data: bool = False) -> None:
        i, j = (part.ravel() for part in np.broadcast_arrays(rows, columns))
        self._linear.append((i, j, np.full(i.size, factor, float), np.full(i.size, of_data)))

    def linear_parts(self) -> LinearParts:
        rows, columns, factors, of_data = map(np.concatenate, zip(*self._linear, strict=True))
        columns[of_data] += len(self.variables.guess)
        return LinearParts(rows, columns, factors)
