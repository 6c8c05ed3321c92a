"""The iteration of the block-LU active-set method (Huynh, chapter 4)."""

import math

from karush_kernels.compiler import kernel
from karush_kernels.qp.active.pricing import price, wrongness
from karush_kernels.qp.active.state import (
    FACTORIZE,
    MINIMIZER,
    PRICE,
    RAY,
    REFRESH,
    RESET,
    RUNNING,
    SETTLE,
    STUCK,
    TEMPORARY,
    ActiveState,
)
from karush_kernels.qp.active.steps import is_concave, release, release_priced, settle
from karush_kernels.qp.active.systems import aim_at_minimizer, recompute_point
from karush_kernels.qp.active.working_set import (
    find_regions,
    leniency,
    move_to_limits,
    price_tolerance,
    restart_tolerance,
)

FIRST_PENALTY = 1.0
PENALTY_GROWTH = 10.0
MOST_PENALTY = 1e13  # Times the gradient's size, which is then lost in its rounding.


@kernel(inline=True)
def _size(state: ActiveState) -> float:
    return state.gradient_size if state.gradient_size > 0 else 1.0


@kernel
def _set_price_tolerance(state: ActiveState) -> None:
    size, largest = state.gradient_size, 0.0
    for i in range(state.count):
        largest = max(largest, abs(state.prices.multiplier[i]))
    if state.infeasibilities > 0:
        size = max(size, state.penalty)
    tolerance = price_tolerance(state, size, largest)
    state.prices.tolerance = tolerance * leniency(state)


@kernel
def _weigh_cost(state: ActiveState, weight: float) -> None:
    """Set q aside, or take it up again. The multipliers take up the change, so x does not jump."""
    for j in range(state.n):
        state.prices.multiplier[j] -= (weight - state.cost_weight) * state.q[j]
        state.gradient_size = max(state.gradient_size, abs(state.q[j]))
    state.cost_weight, state.task = weight, REFRESH


@kernel
def refresh_point(state: ActiveState) -> None:
    """Recompute the point, and see what is infeasible. A reset first puts held values at limits."""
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
        size, state.first_point = _size(state), 1
        state.penalty = min(max(state.penalty, FIRST_PENALTY * size), 1e6 * size)
    _set_price_tolerance(state)


@kernel
def _raise_penalty(state: ActiveState) -> int:
    """Weigh the infeasibilities more, and see whether that can make any difference."""
    rise, direction = (PENALTY_GROWTH - 1) * state.penalty, state.direction
    state.penalty += rise
    _set_price_tolerance(state)
    state.task = SETTLE if aim_at_minimizer(state, False) else PRICE
    gain = wrong = 0.0
    for i in range(state.count):
        gain -= state.region[i] * direction.move[i]
        wrong = max(wrong, wrongness(state.prices.side[i], direction.change[i]))
    futile = gain <= state.limits.tolerance and wrong <= 1e-9 * rise
    return STUCK if futile or not state.penalty < MOST_PENALTY * _size(state) else RUNNING


@kernel
def _worsens_infeasibility(state: ActiveState) -> bool:
    total = 0.0
    for i in range(state.count):
        total += state.region[i] * state.direction.move[i]
    return total > 1e-9 * state.direction.size


@kernel
def _temporary(state: ActiveState) -> int:
    """A value held at no limit that has not yet been tried, or -1."""
    for i in range(state.count):
        if state.prices.side[i] == TEMPORARY and state.prices.weight[i] < math.inf:
            if state.matrix.start[i] == state.matrix.start[i + 1] and not state.indefinite:
                continue  # An unused variable rests nearest to 0, and at no vertex.
            return i
    return -1


@kernel
def _release_idle(state: ActiveState, node: int) -> int:
    """Move a temporary hold with a zero multiplier to any limit, to make the working set real."""
    value = state.limits.value[node]
    sense = 1.0 if state.upper[node] - value < value - state.lower[node] else -1.0
    outcome, state.released = release(state, node, sense), node
    if outcome == RAY and is_concave(state, node):
        return RAY
    if outcome == RAY:
        outcome = release(state, node, -sense)
    if outcome == RAY:  # The solutions hold a whole line.
        state.prices.weight[node], outcome = math.inf, RUNNING
    return outcome


@kernel
def _take_step(state: ActiveState, node: int) -> int:
    """Settle on the working set, or release the priced node, or else a temporary hold."""
    infeasible = state.infeasibilities > 0
    if state.task == SETTLE:
        outcome = settle(state)
    elif node >= 0:
        outcome = release_priced(state, node)
    else:
        outcome = _release_idle(state, _temporary(state))
    if outcome == RAY and _worsens_infeasibility(state):
        return _raise_penalty(state)
    if outcome == RAY and infeasible and state.cost_weight > 0:
        _weigh_cost(state, 0.0)
        return RUNNING
    if infeasible and state.infeasibilities == 0:
        state.task = REFRESH  # The multipliers carry rounding of the penalty's size.
    return outcome


@kernel(entry=True)
def advance(state: ActiveState, most_steps: int) -> int:
    """Iterate up to `most_steps` times, and then as far as needs no further step.

    Price at each minimizer on a working set, and step. If nothing is worth releasing, confirm that
    at a recomputed point: it is then the solution, or is infeasible and needs a greater penalty.
    """
    last, outcome = state.iterations + most_steps, RUNNING
    while outcome == RUNNING:
        if state.updates.due:
            return FACTORIZE
        if state.task == PRICE and state.iterations >= state.next_reset:
            state.task = RESET
        if state.task == RESET or state.task == REFRESH:
            refresh_point(state)
            state.task = SETTLE if aim_at_minimizer(state, False) else PRICE
            continue
        node = price(state.prices) if state.task == PRICE else -1
        idle = state.task == PRICE and node < 0
        if idle and not state.exact:
            state.resets += int(state.infeasibilities == 0)
            state.task = RESET
        elif idle and state.infeasibilities > 0:
            outcome = _raise_penalty(state)
        elif idle and _temporary(state) < 0:
            return MINIMIZER
        elif state.iterations >= last:
            return RUNNING
        else:
            outcome = _take_step(state, node)
    return FACTORIZE if state.updates.failed else outcome
