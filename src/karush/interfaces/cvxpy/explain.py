"""Explanations in terms of the user's constraints and variables, and not of CVXPY's rows."""

import copy
import inspect
import textwrap
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from karush.interfaces.cvxpy.host import cvxpy
from karush.interfaces.cvxpy.rows import Rows
from karush.model.explanation import Explanation, Limit
from karush.model.result import Result
from karush_kernels.compiler import Floats

_WIDTH = 60  # Of a constraint's text in its name.
_NO_ROWS = np.zeros(0, int)


class Layout(NamedTuple):
    """How karush's problem lies in CVXPY's reduced one, whose rows are `constraints` end to end.

    karush's constraints are the rows `nonlinear`, and then those of `linear` that `rows` keeps.
    """

    constraints: list[Any]
    variables: list[Any]
    columns: dict[int, int]  # Each variable's first, by its id.
    rows: Rows
    b: Floats
    nonlinear: Any = _NO_ROWS
    linear: Any = None  # None for all.


def _users_problem() -> Any:
    """The problem that is unpacking this solution, or None if the user drives the chain.

    CVXPY shows a solver only reduced copies, which keep the constraints' ids but not their labels.
    """
    frame, code = inspect.currentframe(), cvxpy.Problem.unpack_results.__code__
    while frame is not None and frame.f_code is not code:
        frame = frame.f_back
    return None if frame is None else frame.f_locals["self"]


def name_in_users_terms(result: Result, layout: Layout) -> None:
    """Make `result.explain()` use the user's names. They are spelt out only if it is called."""
    if result._explainer is None or (problem := _users_problem()) is None:
        return
    constraints = problem.constraints
    # A parameter may have changed by the time of the explanation.
    sides = {c.id: _constant_side(c) for c in constraints} if len(layout.nonlinear) else {}
    result._explainer = CvxpyExplainer(
        result._explainer, layout, constraints, problem.variables(), sides
    )


def _constant_side(constraint: Any) -> Floats:
    constants = [side.value for side in constraint.args if side.is_constant()]
    value = constants[-1] if constants else 0.0
    dense = value.toarray() if sp.issparse(value) else value  # type: ignore[union-attr]
    return np.broadcast_to(dense, constraint.shape).flatten("F")


def _entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    if np.prod(shape) == 1:
        return [name]
    return [f"{name}{list(index[::-1])}" for index in np.ndindex(shape[::-1])]


def _title(constraint: Any, place: int) -> str:
    return constraint.label or f"constraints[{place}]"


def _row_names(constraint: Any, place: int) -> list[str]:
    names = _entry_names(_title(constraint, place), constraint.shape)
    text = "" if constraint.label else f" ({textwrap.shorten(str(constraint), _WIDTH)})"
    return [name + text for name in names]


def _is_negated(constraint: Any) -> bool:
    """Whether CVXPY's row is minus the side that the user reads first: the one with variables."""
    if isinstance(constraint, cvxpy.constraints.Inequality):
        return not constraint.args[0].is_constant()
    if isinstance(constraint, cvxpy.constraints.Equality):
        return constraint.args[0].is_constant()
    return isinstance(constraint, cvxpy.constraints.NonPos)


@dataclass(eq=False)
class CvxpyExplainer:
    """Wraps karush's explainer. `constraints` and `variables` are the user's."""

    explainer: Callable[[Result, float], Explanation]
    layout: Layout
    constraints: list[Any]
    variables: list[Any]
    constant_sides: dict[int, Floats]

    def __call__(self, result: Result, time_limit: float) -> Explanation:
        rows = _UsersRows(self)
        named = copy.copy(result)
        named._names = tuple(rows.names[i] for i in rows.of_karush), rows.column_names
        found = self.explainer(named, time_limit)
        return replace(
            found,
            conflict=tuple(map(rows.restated, found.conflict)),
            undecided=tuple(map(rows.restated, found.undecided)),
            active=tuple(map(rows.restated, found.active)),
            violated=tuple(replace(v, limit=rows.restated(v.limit)) for v in found.violated),
        )


class _UsersRows:
    """Each of CVXPY's rows, as the user wrote it."""

    def __init__(self, source: CvxpyExplainer) -> None:
        self._layout = layout = source.layout
        places = {constraint.id: k for k, constraint in enumerate(source.constraints)}
        originals = _originals(layout.variables, source.variables)
        owners = _owners(source, places, originals)
        self._parts: Counter[str] = Counter()
        self.names: list[str] = []
        self._negated: list[bool] = []
        self._constants: list[float] = []
        for reduced in layout.constraints:
            if (k := places.get(reduced.id)) is not None and (
                source.constraints[k].size == reduced.size
            ):
                self.names += _row_names(source.constraints[k], k)
                self._negated += [_is_negated(source.constraints[k])] * reduced.size
            else:
                self.names += self._part_names(owners[reduced.id], reduced.size)
                self._negated += [False] * reduced.size
            self._constants += list(source.constant_sides.get(reduced.id, np.zeros(reduced.size)))
        self._linear = np.arange(len(self.names)) if layout.linear is None else layout.linear
        self.of_karush = np.r_[layout.nonlinear, self._linear[layout.rows.kept]]
        columns: list[str] = []
        for variable in sorted(layout.variables, key=lambda v: layout.columns[v.id]):
            original = originals.get(variable.id)
            if original is not None and original.shape == variable.shape:
                columns += _entry_names(original.name(), variable.shape)
            else:
                owner = owners[variable.id] if original is None else original.name()
                columns += self._part_names(owner, variable.size)
        self.column_names = tuple(columns)

    def _part_names(self, owner: str, count: int) -> list[str]:
        self._parts[owner] = last = self._parts[owner] + count
        return [f"part {k + 1} of {owner}" for k in range(last - count, last)]

    def restated(self, limit: Limit) -> Limit:
        """The bound on the user's own side of the constraint, with `index` among CVXPY's rows."""
        layout, side, value = self._layout, limit.side, limit.value
        constant = 0.0
        if limit.kind == "row":
            row = int(self.of_karush[limit.index])
            if limit.index < len(layout.nonlinear):
                constant = self._constants[row]
        elif (k := layout.rows.setter(limit.index, side == "lower", value, layout.b)) is not None:
            row, side, value = int(self._linear[k]), "lower", float(-layout.b[k])
        else:
            return limit
        if self._negated[row]:
            side, value = "upper" if side == "lower" else "lower", -value
        return Limit("row", row, self.names[row], side, float(value + constant))


def _originals(reduced: list[Any], users: list[Any]) -> dict[int, Any]:
    """The user's variable for each reduced one's id. A reduction keeps the id or the name."""
    known = {v.name(): v for v in users} | {v.id: v for v in users}
    return {v.id: known[key] for v in reduced for key in (v.name(), v.id) if key in known}


def _owners(
    source: CvxpyExplainer, places: dict[int, int], originals: dict[int, Any]
) -> dict[int, str]:
    """For the constraints and variables that CVXPY added, by id, what they were added for.

    That is the user's constraint that they are joined to by added variables, or else the objective.
    """
    layout = source.layout
    nodes = {part.id: k for k, part in enumerate([*layout.constraints, *layout.variables])}
    edges = [
        (nodes[constraint.id], nodes[variable.id])
        for constraint in layout.constraints
        for variable in constraint.variables()
        if variable.id not in originals and variable.id in nodes
    ]
    ends = np.array(edges, int).reshape(-1, 2).T
    graph = sp.coo_array((np.ones(len(edges)), tuple(ends)), (len(nodes), len(nodes)))
    component = connected_components(graph, directed=False)[1]
    titles = {
        component[nodes[key]]: _title(source.constraints[k], k)
        for key, k in reversed(places.items())
        if key in nodes
    }
    return {key: titles.get(component[k], "the objective") for key, k in nodes.items()}
