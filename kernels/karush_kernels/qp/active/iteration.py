"""The iteration of the block-LU active-set method (Huynh, chapter 4)."""

import math

from karush_kernels.compiler import kernel
from karush_kernels.qp.active import parameters
from karush_kernels.qp.active.pricing import price, wrongness
from karush_kernels.qp.active.state import PRICE, REFRESH, RESET, SETTLE, TEMPORARY, ActiveState
from karush_kernels.qp.active.steps import is_concave, release, release_priced, settle
from karush_kernels.qp.active.systems import aim_at_minimizer, recompute_point
from karush_kernels.qp.active.working_set import (
    find_regions,
    is_refresh_due,
    leniency,
    move_to_limits,
    price_tolerance,
    restart_tolerance,
)
from karush_kernels.qp.outcome import CONFLICT, FACTORIZE, MINIMIZER, OUT_OF_STEPS, RAY, RUNNING


@kernel(inline=True)
def _size(state: ActiveState) -> float:
    return state.gradient_size if state.gradient_size > 0 else 1.0


@kernel
def _set_price_tolerance(state: ActiveState) -> None:
    size = state.gradient_size
    if state.infeasibilities > 0:
        size = max(size, state.penalty)
    state.prices.tolerance = price_tolerance(state, size) * leniency(state)


@kernel
def _weigh_cost(state: ActiveState, weight: float) -> None:
    """Set q aside, or take it up again. The multipliers take up the change, so x does not jump."""
    for j in range(state.n):
        state.prices.multiplier[j] -= (weight - state.cost_weight) * state.q[j]
        state.gradient_size = max(state.gradient_size, abs(state.q[j]))
    state.cost_weight = weight
    state.task = REFRESH


@kernel
def refresh_point(state: ActiveState) -> None:
    """Recompute the point and its violations. A reset first puts active values at their bounds."""
    if state.task == RESET:
        move_to_limits(state)
        state.exact = 1
    recompute_point(state)
    if state.task == RESET:
        restart_tolerance(state)
    find_regions(state)
    if state.infeasibilities == 0 and state.cost_weight == 0:
        _weigh_cost(state, 1.0)
    if not state.first_point:
        state.first_point = 1
        least = parameters.FIRST_PENALTY * _size(state)
        state.penalty = min(max(state.penalty, least), parameters.MOST_FIRST_PENALTY * _size(state))
    _set_price_tolerance(state)


@kernel
def _raise_penalty(state: ActiveState) -> int:
    """Weigh the infeasibilities more, and see whether that can make any difference."""
    rise, direction = (parameters.PENALTY_GROWTH - 1) * state.penalty, state.direction
    state.penalty += rise
    _set_price_tolerance(state)
    state.task = SETTLE if aim_at_minimizer(state, False) else PRICE
    gain = wrong = 0.0
    for i in range(state.count):
        gain -= state.region[i] * direction.move[i]
        wrong = max(wrong, wrongness(state.prices.side[i], direction.change[i]))
    futile = gain <= state.limits.tolerance and wrong <= 1e-9 * rise
    may_rise = state.penalty < parameters.MOST_PENALTY * _size(state)
    return RUNNING if may_rise and not futile else CONFLICT


@kernel
def _worsens_infeasibility(state: ActiveState) -> bool:
    total = 0.0
    for i in range(state.count):
        total += state.region[i] * state.direction.move[i]
    return total > 1e-9 * state.direction.size


@kernel
def _temporary(state: ActiveState) -> int:
    """A value held at no bound that has not yet been tried, or -1."""
    for i in range(state.count):
        if state.prices.side[i] == TEMPORARY and state.prices.weight[i] < math.inf:
            if state.matrix.start[i] == state.matrix.start[i + 1] and not state.indefinite:
                continue  # An unused variable rests nearest to 0, and at no vertex.
            return i
    return -1


@kernel
def _release_idle(state: ActiveState, node: int) -> int:
    """Move a temporary hold with a zero multiplier to any bound, to make the working set real."""
    value = state.limits.value[node]
    sense = 1.0 if state.upper[node] - value < value - state.lower[node] else -1.0
    state.released = node
    outcome = release(state, node, sense)
    if outcome == RAY and is_concave(state, node):
        return RAY
    if outcome == RAY:
        outcome = release(state, node, -sense)
    if outcome == RAY:  # The solutions hold a whole line.
        state.prices.weight[node] = math.inf
        return RUNNING
    return outcome


@kernel
def _follow_composite(state: ActiveState, outcome: int, was_infeasible: bool) -> int:
    """After a step, adjust the ℓ1 composite objective if it has a ray or has done its work."""
    if outcome == RAY and _worsens_infeasibility(state):
        return _raise_penalty(state)
    if outcome == RAY and was_infeasible and state.cost_weight > 0:
        _weigh_cost(state, 0.0)
        return RUNNING
    if was_infeasible and state.infeasibilities == 0:
        state.task = REFRESH  # The multipliers carry rounding of the penalty's size.
    return outcome


@kernel
def _check_termination(state: ActiveState, may_step: bool) -> int:
    """With nothing worth releasing, confirm that at a recomputed point."""
    if not state.exact:
        if state.infeasibilities == 0:
            state.resets += 1
        state.task = RESET
        return RUNNING
    if state.infeasibilities > 0:
        return _raise_penalty(state)
    node = _temporary(state)
    if node < 0:
        return MINIMIZER
    return _release_idle(state, node) if may_step else OUT_OF_STEPS


@kernel
def _iterate(state: ActiveState, may_step: bool) -> int:
    """One pass of Algorithm 1."""
    if is_refresh_due(state):
        refresh_point(state)  # §4.6
        state.task = SETTLE if aim_at_minimizer(state, False) else PRICE  # §4.3, System 0
        return RUNNING
    node = price(state.prices) if state.task == PRICE else -1  # §4.7
    if state.task == PRICE and node < 0:
        return _check_termination(state, may_step)  # §4.7
    if not may_step:
        return OUT_OF_STEPS
    was_infeasible = state.infeasibilities > 0
    outcome = release_priced(state, node) if node >= 0 else settle(state)  # §4.1, §4.2 and §4.5
    return _follow_composite(state, outcome, was_infeasible)  # §4.4


@kernel(entry=True)
def advance(state: ActiveState, most_steps: int) -> int:
    """Iterate up to `most_steps` times, and then as far as needs no further step."""
    last, outcome = state.iterations + most_steps, RUNNING
    while outcome == RUNNING:
        outcome = FACTORIZE if state.updates.due else _iterate(state, state.iterations < last)
    if state.updates.failed:
        return FACTORIZE
    return RUNNING if outcome == OUT_OF_STEPS else outcome
