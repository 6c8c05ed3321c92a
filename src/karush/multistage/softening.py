"""Soft constraints: slack variables that take up their violations, at a cost."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from karush.model.pattern import Keys
from karush.multistage.arguments import spread
from karush.multistage.calls import at_guess
from karush.multistage.layout import Layout
from karush.multistage.model import Constraint
from karush.multistage.terms import OBJECTIVE, Summand
from karush.multistage.unknowns import Unknowns
from karush_kernels.compiler import Floats


class Slacks(NamedTuple):
    """The slack variables of a constraint's lower and upper bounds, with -1 where it has none."""

    below: Keys
    above: Keys

    def violations(self, x: Floats) -> Floats:
        padded = np.append(x, 0.0)
        return padded[self.above] - padded[self.below]


def soften(layout: Layout, term: Summand, given: Constraint) -> tuple[Slacks, list[Summand]]:
    """Give each soft bound of the term's rows a slack. Also returns any quadratic costs' terms.

    A value that is soft at one stage has a slack at all, so that a solution can be shifted.
    """
    assembly, rows, along_path = layout.assembly, term.rows.T, given.nodes is None
    shape = rows.shape if along_path else rows.shape[1:]
    found = Slacks(np.full(shape, -1), np.full(shape, -1))
    if given.soft is None and given.soft_quadratic is None:
        return found, []
    linear = _weights(given.soft, f"{term.name}: soft", shape)
    quadratic = _weights(given.soft_quadratic, f"{term.name}: soft_quadratic", shape)
    if (linear + quadratic == 0).any():
        raise ValueError(f"{term.name}: soft or soft_quadratic must be positive for each value")
    values, terms = at_guess(layout, term).T, []
    for bound, sign, table in zip(
        (assembly.l[rows], assembly.u[rows]), (1, -1), found, strict=True
    ):
        is_soft = np.isfinite(bound) & np.isfinite(linear + quadratic)
        if not (kept := is_soft.any(axis=0)).any():
            continue
        soft = is_soft[:, kept]
        with np.errstate(invalid="ignore"):
            slacks = _add_slacks(layout, sign * (bound - values)[:, kept], soft)
        np.atleast_2d(table)[:, kept] = slacks
        if along_path:
            layout.staged_columns.append(slacks)
        assembly.add_linear(rows[:, kept][soft], slacks[soft], sign)
        assembly.add_linear(np.array(OBJECTIVE), slacks[soft], linear[:, kept][soft])
        if (roots := np.sqrt(quadratic[:, kept][soft])).any():
            columns, function = slacks[soft][None], partial(_scaled, roots)
            objective = np.full(columns.shape, OBJECTIVE)
            terms.append(Summand(term.name, function, columns, objective, squared=True))
    return found, terms


def _weights(value: Any, name: str, shape: tuple[int, ...]) -> Floats:
    weights = np.atleast_2d(spread(0.0 if value is None else value, name, shape))
    for weight in weights[~(weights >= 0)][:1]:
        raise ValueError(f"{name} must be positive or 0, but has {weight:g}")
    return weights


def _add_slacks(layout: Layout, excess: Floats, soft: Any) -> Keys:
    """Slacks start at the guess's violations, and take their size from its distances to bounds."""
    excess = np.where(soft & np.isfinite(excess), excess, 0.0)
    size = np.abs(excess).max(axis=0)
    scale = np.broadcast_to(np.where(size > 0, size, 1.0), excess.shape)
    zeros, upper = np.zeros(excess.size), np.where(soft, np.inf, 0.0)
    new = Unknowns(excess.ravel(), zeros, upper.ravel(), scale.ravel(), zeros)
    return layout.assembly.add_variables(new) + np.arange(excess.size).reshape(excess.shape)


def _scaled(factors: Floats, data: Floats, trials: Any, chosen: slice = slice(None)) -> Any:
    return factors[chosen] * trials
