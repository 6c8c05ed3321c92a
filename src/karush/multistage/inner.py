"""Path constraints and state bounds at the points of a stage other than its start.

A control that varies would otherwise swing, and carry the state through them between the nodes.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from karush.model.pattern import Keys
from karush.multistage.calls import Argument, term_of
from karush.multistage.controls import VaryingLayout
from karush.multistage.mesh import path_in_stages, reads
from karush.multistage.model import Constraint
from karush.multistage.rules import HermiteSimpson, stage_end
from karush.multistage.stage import Stage
from karush.multistage.terms import Summand
from karush_kernels.compiler import Floats


class _Inner(NamedTuple):
    """A function at another point of the stage, which `locate` makes from the stage's variables."""

    name: str
    function: Callable[[Stage], Any]
    locate: Callable[..., Stage]

    def __call__(self, start: Stage, *later: Any) -> Any:
        return self.function(self.locate(start, *later))


def inner_terms(layout: VaryingLayout, rule: HermiteSimpson) -> list[Summand]:
    paths = [given for given in layout.model._constraints if given.nodes is None]
    for path in filter(_is_soft, paths):
        if reads(path.function, "u", layout):
            raise ValueError(
                f"{path.function.name} is soft, and charges the control at a stage's start alone, "
                "so controls must be 'constant'"
            )
    paths = [path for path in paths if not _is_soft(path)]
    terms = [_at_the_end(layout, path) for path in paths]
    for path in paths:
        function, _, lower, upper = path_in_stages(path, len(layout.stages), layout.stages)[:4]
        if layout.middle_controls is None:  # A line has no freedom left to meet an equality.
            is_equality = lower == upper
            lower, upper = (
                np.where(is_equality, -np.inf, lower),
                np.where(is_equality, np.inf, upper),
            )
        terms += _in_the_middles(layout, rule, function.name, function, lower, upper)
    # As between any two nodes, the looser of their bounds, so that a waypoint stays a point.
    states = layout.model._states
    lower = np.minimum(states.lower[:-1], states.lower[1:])
    upper = np.maximum(states.upper[:-1], states.upper[1:])
    is_pinned = lower == upper
    lower[is_pinned], upper[is_pinned] = -np.inf, np.inf
    return terms + _in_the_middles(layout, rule, rule.name, _state, lower, upper)


def _is_soft(path: Constraint) -> bool:
    return path.soft is not None or path.soft_quadratic is not None


def _at_the_end(layout: VaryingLayout, path: Constraint) -> Summand:
    last = layout.stages[-1:]
    function, _, lower, upper = path_in_stages(path, len(layout.stages), last)[:4]
    arguments = [Argument(layout, last), *layout.later_arguments(last, with_middle=False)]
    rows = layout.assembly.add_rows(lower, upper)
    return term_of(_Inner(function.name, function, stage_end), arguments, rows.T)


def _in_the_middles(
    layout: VaryingLayout,
    rule: HermiteSimpson,
    name: str,
    function: Callable[[Stage], Any],
    lower: Floats,
    upper: Floats,
) -> list[Summand]:
    """The term for those of the function's values that have a bound, if any do."""
    bounded = np.flatnonzero(np.isfinite([lower, upper]).any(axis=(0, 1)))
    if len(bounded) == 0:
        return []
    rows = layout.assembly.add_rows(lower[:, bounded], upper[:, bounded])
    layout.staged_rows.append(rows)
    inner = _Inner(name, partial(_entries, function, bounded), partial(_middle, rule))
    arguments = [Argument(layout, layout.stages), *layout.later_arguments(layout.stages)]
    return [term_of(inner, arguments, rows.T)]


def _state(stage: Stage) -> Any:
    return stage.x


def _entries(function: Callable[[Stage], Any], entries: Keys, stage: Stage) -> Any:
    return function(stage)[entries]


def _middle(rule: HermiteSimpson, start: Stage, *later: Any) -> Stage:
    return rule.along(start, *later)[1]
