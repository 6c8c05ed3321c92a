"""Move a solution one stage along, as the guess for the next horizon."""

from typing import Any

import numpy as np

from karush.model.pattern import Keys
from karush.model.result import Iterate, Result
from karush.multistage.layout import Layout
from karush_kernels.compiler import Bytes, Floats


class Shift:
    def __init__(self, layout: Layout) -> None:
        self._layout, assembly = layout, layout.assembly
        self.from_column = _sources(len(assembly.variables.guess), layout.staged_columns)
        self.from_row = _sources(len(assembly.l), layout.staged_rows)

    def of_solution(self, solution: Result | Iterate) -> dict[str, Any]:
        layout, from_column, from_row = self._layout, self.from_column, self.from_row
        assembly, entries = layout.assembly, layout.initial_entries
        if len(solution.y) != len(from_row):
            raise ValueError(
                f"the solution has {len(solution.y)} constraints, but this NLP has {len(from_row)}"
            )
        # A failed solve's point may have overflowed, and is still a fair guess elsewhere.
        parts = solution.x, solution.y, solution.z
        x, y, z = (np.where(np.isfinite(part), part, 0.0) for part in parts)
        rows, bounds = (solution if isinstance(solution, Result) else solution.details).working_set
        rows = _within(rows[from_row], assembly.l, assembly.u)
        bounds = _within(bounds[from_column], assembly.variables.lower, assembly.variables.upper)
        y = y * assembly.row_weights  # Scales may differ between stages.
        new_y, new_z = y[from_row], z[from_column]
        pinned = layout.states[0, entries]
        # The initial state's constraints take over from the first stage's continuity, and from the
        # bounds on that state, which would now depend on them.
        new_y[layout.initial_rows] = new_z[pinned] - y[layout.continuity[0, entries]]
        new_z[pinned] = bounds[pinned] = 0
        new_y /= assembly.row_weights
        return {"x": x[from_column], "y": new_y, "z": new_z, "working_set": (rows, bounds)}


def _sources(length: int, tables: list[Keys]) -> Keys:
    """For each entry, the one that it takes its value from."""
    source = np.arange(length)
    for table in tables:
        source[table[:-1]] = table[1:]
    return source


def _within(side: Bytes, lower: Floats, upper: Floats) -> Bytes:
    """The sides, less those at an infinite bound, since bounds may differ between stages."""
    side[np.isinf(np.where(side < 0, lower, upper))] = 0
    return side
