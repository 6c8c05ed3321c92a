"""The same problem on a finer mesh, whose nodes include the model's own."""

import copy
from typing import Any

import numpy as np

from karush.model.pattern import Keys
from karush.multistage.arguments import spread, with_gaps
from karush.multistage.curves import lines, split
from karush.multistage.layout import Layout
from karush.multistage.model import Constraint, Model
from karush.multistage.phases import Phase
from karush.multistage.stage import StageFunction
from karush.multistage.trajectory import Trajectory
from karush.multistage.unknowns import Unknowns
from karush_kernels.compiler import Floats

_NEAR_ZERO, _NOISE = 0.1, 1e-6  # Of a quantity's largest size, and of the default scale.


def reads(function: StageFunction | None, field: str, layout: Layout, arguments: int = 1) -> bool:
    """Whether the function's value depends on a field of its stages, as a NaN there shows."""
    if function is None:
        return False
    stage = layout.all_stages(layout.assembly.variables.guess, layout.assembly.data)
    spoilt = stage.replace(**{field: np.full_like(getattr(stage, field), np.nan)})
    with np.errstate(all="ignore"):
        before, after = function(*[stage] * arguments), function(*[spoilt] * arguments)
    return bool((np.isnan(after) & ~np.isnan(before)).any())


def check_divisible(layout: Layout) -> None:
    """Refuse a model that would be another problem on another mesh."""
    model = layout.model
    if reads(model._stage_cost, "u", layout):
        raise ValueError(
            "stage_cost charges the control at the nodes alone, so a finer mesh would evade it. "
            "Put that part in running_cost"
        )
    costs = model._running_cost, model._stage_cost, model._initial_cost
    calls = [(function, 1) for function in (model._dynamics, *costs)]
    calls += [(given.function, len(given.nodes or [0])) for given in model._constraints]
    for function, arguments in calls:
        if function is not None and reads(function, "dt", layout, arguments):
            raise ValueError(f"{function.name} depends on dt, so a finer mesh would change it")


def divided(phase: Phase, parts: Keys, data: Floats) -> Phase:
    """The phase with each stage divided into so many equal parts, and with these data."""
    old, new = phase.model, copy.copy(phase.model)
    parents = np.repeat(np.arange(old._stages), parts)
    places = np.r_[0, np.cumsum(parts)]  # Of the old nodes among the new.
    new._stages, new._grid = len(parents), split(old._grid, parts)
    new._shares = np.diff(new._grid)
    new._stage_numbers = old._stage_numbers[np.r_[parents, old._stages]]
    new._stated_stages = places[old._stated_stages]
    new._data = copy.copy(old._data)
    new._data.vector = data
    states = old._states._replace(guess=phase.state_guess)
    new._states = _at_new_nodes(states, old, new, parents, places)
    new._controls = Unknowns(*(table[parents] for table in old._controls))
    new._constraints = [_moved(given, old, parents, places) for given in old._constraints]
    return phase._replace(model=new, state_guess=new._states.guess)


def sized(phase: Phase, solved: Trajectory) -> Phase:
    """The phase, with a solution's sizes for the scales that are not given."""
    model = copy.copy(phase.model)
    model._states = _with_sizes(model._states, solved.states)
    model._controls = _with_sizes(model._controls, solved.controls)
    return phase._replace(model=model)


def _with_sizes(unknowns: Unknowns, values: Floats) -> Unknowns:
    """Where a quantity passes near 0, the solver would take a warm start there for a tiny unit.

    One that stays far from 0 may be a set point, and a tiny one may be noise, so it sizes those.
    """
    least, largest = np.abs(values).min(axis=0), np.abs(values).max(axis=0)
    is_known = (least <= _NEAR_ZERO * largest) & (largest > _NOISE) & (unknowns.scale_is_given == 0)
    return unknowns._replace(
        scale=np.where(is_known, largest, unknowns.scale),
        scale_is_given=np.where(is_known, 1.0, unknowns.scale_is_given),
    )


def _at_new_nodes(
    states: Unknowns, old: Model, new: Model, parents: Keys, places: Keys
) -> Unknowns:
    """A new node takes the looser of its neighbours' bounds, so that a waypoint stays a point."""
    before, after = np.r_[parents, old._stages], np.r_[parents + 1, old._stages]
    after[places] = before[places]
    return Unknowns(
        lines(old._grid, states.guess)(new._grid),
        np.minimum(states.lower[before], states.lower[after]),
        np.maximum(states.upper[before], states.upper[after]),
        states.scale[before],
        states.scale_is_given[before],
    )


def _moved(given: Constraint, old: Model, parents: Keys, places: Keys) -> Constraint:
    if given.nodes is not None:
        return given._replace(nodes=tuple(places[list(given.nodes)].tolist()))
    # A stage's parts share the weights of a soft constraint, so that a violation costs the same.
    shape, parts = (old._stages, given.function._size or 0), np.diff(places)[:, None]
    soft, quadratic = (
        None if weight is None else (spread(weight, given.function.name, shape) / parts)[parents]
        for weight in (given.soft, given.soft_quadratic)
    )
    return path_in_stages(given, old._stages, parents)._replace(soft=soft, soft_quadratic=quadratic)


def path_in_stages(path: Constraint, stages: int, chosen: Keys) -> Constraint:
    """A path constraint of so many stages, with a row of bounds for each of the chosen ones."""
    size = path.function._size or 0  # Its first call has settled that.

    def rows(bound: Any, missing: float) -> Floats:
        return spread(with_gaps(bound, missing), path.function.name, (stages, size))[chosen]

    return path._replace(lower=rows(path.lower, -np.inf), upper=rows(path.upper, np.inf))
