"""Vectors on their way between the user's units and the state's."""

import math

from karush_kernels.compiler import kernel
from karush_kernels.model.point import Point
from karush_kernels.model.problem import Problem
from karush_kernels.model.reduction import value_unit
from karush_kernels.qp.active import state as codes
from karush_kernels.qp.active.pricing import reset_weights
from karush_kernels.qp.active.state import ActiveState


@kernel(inline=True)
def unit_of(state: ActiveState, i: int) -> float:
    """The user's value over the scaled one."""
    return value_unit(state.scale[i], i < state.n)


@kernel(inline=True)
def _node_of(state: ActiveState, k: int) -> int:
    """The node of the user's k-th variable or row. Any slacks stand between the two kinds."""
    return k if k < state.n - state.slacks else k + state.slacks


@kernel(entry=True)
def load_vectors(state: ActiveState, problem: Problem) -> None:
    for k in range(problem.n + problem.m):
        i = _node_of(state, k)
        unit = unit_of(state, i)
        state.lower[i], state.upper[i] = problem.lower[k] / unit, problem.upper[k] / unit
        if i < state.n:
            state.q[i] = state.cost_scale * unit * problem.q[i]


@kernel(entry=True)
def publish(state: ActiveState, point: Point) -> None:
    """Write the point in the user's units, less the penalties and any wrongly signed multiplier."""
    for k in range(point.n + point.m):
        i = _node_of(state, k)
        side, multiplier, unit = state.prices.side[i], state.prices.multiplier[i], unit_of(state, i)
        if side == codes.LOCKED:
            side = codes.AT_UPPER if multiplier > 0 else codes.AT_LOWER
        elif side == codes.TEMPORARY:
            side = codes.FREE
        point.side[k] = side
        signed = multiplier if side * multiplier > 0 else 0.0
        point.multiplier[k] = signed / (unit * state.cost_scale)
        if i < state.n:
            value = state.limits.value[i]
            point.x[i] = unit * (value if math.isfinite(value) else 0.0)


@kernel(entry=True)
def take_start(state: ActiveState, start: Point, problem: Problem) -> None:
    """Take a guessed point and working set. A fixed variable is held whatever the guess says."""
    for k in range(problem.n + problem.m):
        i = _node_of(state, k)
        unit = unit_of(state, i)
        fixed = i < state.n and problem.lower[i] == problem.upper[i]
        state.prices.side[i] = codes.LOCKED if fixed else start.side[k]
        state.prices.multiplier[i] = start.multiplier[k] * unit * state.cost_scale
        value = start.x[i] / unit if i < state.n else 0.0
        state.limits.value[i] = min(max(value, state.lower[i]), state.upper[i])


@kernel(entry=True)
def begin(state: ActiveState) -> None:
    """Start a solve from the present working set. Old multipliers suggest the first penalty."""
    largest = 0.0
    for i in range(state.count):
        multiplier, value = state.prices.multiplier[i], state.limits.value[i]
        is_free = state.prices.side[i] == codes.FREE
        if is_free or state.infeasibilities > 0 or not abs(multiplier) < 1e100:
            state.prices.multiplier[i] = 0.0
        if not abs(value) < 1e100:
            state.limits.value[i] = 0.0
        largest = max(largest, abs(state.prices.multiplier[i]))
    reset_weights(state.prices)
    state.penalty = 2 * largest
    state.cost_weight = 1.0
    state.task = codes.RESET
    state.iterations = state.resets = state.faint = state.first_point = 0
    state.added = state.dropped = -1
