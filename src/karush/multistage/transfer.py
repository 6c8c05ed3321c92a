"""Carry a solution to a finer mesh, as the start of the next solve."""

from typing import Any

import numpy as np

from karush.model.pattern import Keys
from karush.model.result import Iterate, Result
from karush.multistage.curves import Curve
from karush.multistage.layout import Layout
from karush_kernels.compiler import Floats

_ROUNDING = 1e-12


def carried_point(
    old: list[Layout], new: list[Layout], x: Floats, curves: list[tuple[Curve, Curve]]
) -> Floats:
    variables = new[0].assembly.variables
    point = variables.guess.copy()
    for coarse, fine, (states, controls) in zip(old, new, curves, strict=True):
        point[fine.states] = states(fine.model._grid)
        point[fine._shared] = x[coarse._shared[0]]
        fine.place_controls(point, controls)
    point[np.abs(point) < _ROUNDING * variables.scale] = 0.0  # Or it would pass for a tiny unit.
    return np.clip(point, variables.lower, variables.upper)


def carried_multipliers(
    old: list[Layout], new: list[Layout], solution: Result | Iterate
) -> dict[str, Any]:
    """The keywords `y` and `z` of `NLPSolver.warm_start`.

    Those of the dynamics sample the costate, whatever the mesh. Those of bounds and path
    constraints are integrals over a stage, so its parts share them.
    """
    before, after = old[0].assembly, new[0].assembly
    old_y = solution.y * before.row_weights
    y, z = np.zeros(len(after.l)), np.zeros(len(after.variables.guess))
    y[_unstaged_rows(new)] = old_y[_unstaged_rows(old)]
    for coarse, fine in zip(old, new, strict=True):
        grid, middles = coarse.model._grid, _middles(fine)
        parents = np.searchsorted(grid[1:-1], middles)
        shares = (fine.model._shares / coarse.model._shares[parents])[:, None]
        for source, target in zip(coarse.staged_rows[:2], fine.staged_rows[:2], strict=True):
            for column, rows in zip(old_y[source].T, target.T, strict=True):
                y[rows] = np.interp(middles, _middles(coarse), column)
        for source, target in zip(coarse.staged_rows[2:], fine.staged_rows[2:], strict=True):
            y[target] = old_y[source[parents]] * shares
        for source, target in zip(coarse.staged_columns, fine.staged_columns, strict=True):
            z[target[: len(parents)]] = solution.z[source[parents]] * shares
            z[target[len(parents) :]] = solution.z[source[len(coarse.stages) :]]
        z[fine._shared[0]] = solution.z[coarse._shared].sum(axis=0)
    z[np.isinf(np.where(z < 0, after.variables.lower, after.variables.upper))] = 0
    return {"y": y / after.row_weights, "z": np.nan_to_num(z)}


def _middles(layout: Layout) -> Floats:
    return layout.model._grid[:-1] + layout.model._shares / 2


def _unstaged_rows(layouts: list[Layout]) -> Keys:
    """The constraints at ends, boundaries and links, which every mesh has in the same order."""
    staged = np.concatenate([rows.ravel() for layout in layouts for rows in layout.staged_rows])
    return np.setdiff1d(np.arange(len(layouts[0].assembly.l)), staged)
