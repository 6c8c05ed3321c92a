"""The starting point: Mehrotra's heuristic, in the equilibrated problem's units."""

import math

from karush_kernels.compiler import kernel
from karush_kernels.dense.vectors import fill
from karush_kernels.model.reduction import INEQUALITY, VARIABLE, value_unit
from karush_kernels.qp.interior import parameters
from karush_kernels.qp.interior.newton import factorize_with_barrier
from karush_kernels.qp.interior.residuals import evaluate
from karush_kernels.qp.interior.state import InteriorState
from karush_kernels.qp.termination.residuals import is_unused
from karush_kernels.sparse.system import solve


@kernel
def list_sides(state: InteriorState) -> int:
    """Gather each node's data, and put its level as near to 0 as its bounds allow.

    Returns the number of sides.
    """
    problem, reduction, k = state.test.problem, state.reduction, 0
    for i in range(state.nodes):
        j = state.system.label[i]
        role, lower, upper = reduction.role[j], problem.lower[j], problem.upper[j]
        state.role[i], state.scale[i] = role, reduction.scale[j]
        state.curvature[i] = problem.P_diagonal[j] if role == VARIABLE else 0.0
        state.allowance[i] = reduction.allowance[j] if role == VARIABLE else 0.0
        state.level[i], state.multiplier[i] = min(max(0.0, lower), upper), 0.0
        if role == VARIABLE and is_unused(problem, j):  # Its barrier would push it away.
            continue
        if lower > -math.inf and lower != upper:
            state.node[k], state.sign[k], state.limit[k] = i, 1, lower
            k += 1
        if upper < math.inf and lower != upper:
            state.node[k], state.sign[k], state.limit[k] = i, -1, upper
            k += 1
    return k


@kernel
def take_best_levels(state: InteriorState) -> None:
    """Put each variable where the best point so far has it, and each inequality's level at Ax."""
    for i in range(state.nodes):
        if state.role[i] == VARIABLE:
            state.level[i] = state.test.best.x[state.system.label[i]]
    evaluate(state)
    for i in range(state.nodes):
        if state.role[i] == INEQUALITY:
            state.level[i], state.residual[i] = state.level[i] - state.residual[i], 0.0


@kernel(inline=True)
def unit_of(state: InteriorState, i: int) -> float:
    """The size of one scaled unit of a node's level."""
    return value_unit(state.scale[i], state.role[i] == VARIABLE)


@kernel
def estimate_sizes(state: InteriorState) -> float:
    """Set `typical_level` and `balance` from the means of the nonzero data.

    Returns the share of the variables that have curvature.
    """
    cost = level = curvature = widest = 0.0
    costs = levels = curved = variables = 0
    for i in range(state.nodes):
        scale, size = state.scale[i], abs(state.residual[i]) * state.scale[i]
        if state.role[i] == VARIABLE:
            q, size = abs(state.test.problem.q[state.system.label[i]]), abs(state.level[i]) / scale
            variables += 1
            if q > 0:
                cost, costs = cost + q * scale, costs + 1
            curvature += state.curvature[i] * scale * scale
            curved += 1 if state.curvature[i] > 0 else 0
        if size > 0:
            level, levels = level + size, levels + 1
    for k in range(state.sides):
        widest = max(widest, abs(state.limit[k]) / unit_of(state, state.node[k]))
    # Right sides that are zero but for rounding say nothing, so the other bounds set a floor.
    level = max(level / max(levels, 1), min(1.0, widest))
    cost, curvature = cost / max(costs, 1), max(curvature, 0.0) / max(curved, 1)
    if level == 0:
        level = cost / curvature if cost > 0 and curvature > 0 else 1.0
    balance = cost / level + curvature
    state.typical_level, state.balance = level, balance if balance > 0 else 1.0
    return curved / max(variables, 1)


@kernel
def solve_least_squares(state: InteriorState, coupling: float) -> None:
    """Meet the rows with the least move, and the cost with the least multipliers.

    In an LP those are separate problems. Curvature ties them, and `coupling` says how far each
    solution is added to the other.
    """
    barrier, by_rows, by_cost = state.reach, state.direction, state.corrector
    fill(barrier, 0.0)
    for k in range(state.sides):
        unit = unit_of(state, state.node[k])
        barrier[state.node[k]] = state.balance / (unit * unit)
    factorize_with_barrier(state)
    for i in range(state.nodes):
        by_cost[i] = state.residual[i] if state.role[i] == VARIABLE else 0.0
        by_rows[i] = state.residual[i] - by_cost[i]
    solve(state.system, by_rows[: state.nodes])
    solve(state.system, by_cost[: state.nodes])
    for i in range(state.nodes):
        primal, dual = by_rows[i] + coupling * by_cost[i], coupling * by_rows[i] + by_cost[i]
        if state.role[i] == VARIABLE:
            dual *= state.balance / (state.scale[i] * state.scale[i])
        if state.role[i] == VARIABLE or state.role[i] == INEQUALITY:
            state.level[i] += primal * state.reach[i]
        state.multiplier[i] = dual


@kernel
def move_inside(state: InteriorState, slack_margin: float) -> None:
    """Shift all slacks by one amount, and all duals by another, until they are positive."""
    s, z = state.slack, state.dual
    slack_shift = dual_shift = 0.0
    largest = typical = state.typical_level
    for k in range(state.sides):
        i = state.node[k]
        unit = unit_of(state, i)
        s[k] = state.sign[k] * (state.level[i] - state.limit[k]) / unit
        z[k] = -state.sign[k] * state.multiplier[i] * unit / state.balance
        slack_shift, dual_shift = max(slack_shift, -s[k]), max(dual_shift, -z[k])
        largest = max(largest, abs(state.level[i]) / unit)
    slack_shift = 1.01 * slack_shift + slack_margin * typical
    dual_shift = 1.01 * dual_shift + parameters.DUAL_MARGIN * typical
    for k in range(state.sides):
        unit, slack = unit_of(state, state.node[k]), s[k] + slack_shift
        nearness = min(1.0, (parameters.FAR_BOUND * largest + slack_shift) / slack)
        dual = (z[k] + dual_shift) * nearness
        s[k], z[k] = slack * unit, dual * state.balance / unit
