"""A model's functions as terms: called at nodes, with the variables that lie there."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from karush.model.pattern import Keys
from karush.multistage.arguments import limits
from karush.multistage.layout import Layout
from karush.multistage.model import Constraint
from karush.multistage.residuals import SquaresFunction
from karush.multistage.stage import StageFunction
from karush.multistage.terms import OBJECTIVE, Summand
from karush_kernels.compiler import Floats


class Argument(NamedTuple):
    """A function's argument at many nodes: their `Stage`, or with `state_only` their state."""

    layout: Layout
    nodes: Keys
    state_only: bool = False

    def columns(self) -> Keys:
        layout, nodes = self.layout, self.nodes
        return layout.states[nodes].T if self.state_only else layout.columns_at(nodes)


def term_of(function: Any, arguments: list[Argument], rows: Keys, name: str = "") -> Summand:
    columns = [argument.columns() for argument in arguments]
    ends = np.cumsum([len(part) for part in columns]).tolist()
    spans = map(slice, [0, *ends], ends)
    call = partial(_call_at_nodes, function, list(zip(spans, arguments, strict=True)))
    return Summand(name or function.name, call, np.concatenate(columns), rows)


@np.errstate(all="ignore")
def at_guess(layout: Layout, term: Summand) -> Floats:
    return term.at(layout.assembly.variables.guess, layout.assembly.data)


def limited_term(
    function: StageFunction, arguments: list[Argument], lower: Any, upper: Any, along_path: bool
) -> Summand:
    """Add the function's constraints, counted by a call at the guess, and return its term."""
    layout = arguments[0].layout
    term = term_of(function, arguments, layout.stages[:0])
    assembly = layout.assembly
    size = len(at_guess(layout, term))
    shape = (len(layout.stages), size) if along_path else (size,)
    rows = assembly.add_rows(*limits(lower, upper, function.name, shape))
    if along_path:
        layout.staged_rows.append(rows)
    return term._replace(rows=np.atleast_2d(rows).T)


def constraint_term(layout: Layout, constraint: Constraint) -> Summand:
    function, at, lower, upper = constraint[:4]
    nodes = [layout.stages] if at is None else [np.array([node]) for node in at]
    return limited_term(function, [Argument(layout, k) for k in nodes], lower, upper, at is None)


def cost_terms(layout: Layout) -> list[Summand]:
    model, stages = layout.model, layout.stages
    costs = model._stage_cost, model._initial_cost, model._terminal_cost
    places = model._stated_stages, stages[:1], stages[-1:] + 1
    return [
        _cost_term(cost, Argument(layout, nodes))
        for cost, nodes in zip(costs, places, strict=True)
        if cost is not None
    ]


def _cost_term(cost: StageFunction, argument: Argument) -> Summand:
    rows = np.full((1, len(argument.nodes)), OBJECTIVE)
    if not isinstance(cost, SquaresFunction):
        return term_of(cost, [argument], rows)
    term = term_of(cost.residuals, [argument], rows, cost.name)
    return term._replace(rows=rows.repeat(len(at_guess(argument.layout, term)), 0), squared=True)


def quadrature_term(layout: Layout, rule: Any, *more: Argument) -> Summand:
    """The term of a `rule`, which gives the state's change and any running cost's integral."""
    rows = layout.continuity.T
    layout.assembly.add_linear(layout.continuity, layout.states[:-1], 1.0)
    if layout.model._running_cost is not None:
        rows = np.vstack([rows, np.full(len(layout.stages), OBJECTIVE)])
    return term_of(rule, [Argument(layout, layout.stages), *more], rows)


def _call_at_nodes(
    function: Callable[..., Any],
    arguments: list[tuple[slice, Argument]],
    data: Floats,
    trials: Any,
    chosen: slice = slice(None),
) -> Any:
    width, repeats, count = trials.shape
    points = trials.reshape(width, -1)
    values = [
        points[span]
        if state_only
        else layout.stage(points[span], at[None, chosen].repeat(repeats, 0).ravel(), data)
        for span, (layout, at, state_only) in arguments
    ]
    return function(*values).reshape(-1, repeats, count)
