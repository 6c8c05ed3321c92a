"""The two kinds of step of the inertia-controlling method (Huynh, Algorithm 1).

A released constraint stays in the KKT matrix until the step's end shows that it can go. Either
there is curvature along its edge, or another constraint blocks and takes its place. So the matrix
is never singular.
"""

import math

from karush_kernels.compiler import kernel
from karush_kernels.compiler.arithmetic import add, larger
from karush_kernels.dense.vectors import add_multiple
from karush_kernels.qp.active import parameters
from karush_kernels.qp.active.block_lu import REQUESTED, check_limits, toggle
from karush_kernels.qp.active.pricing import update_weights
from karush_kernels.qp.active.ratio_test import ratio_test
from karush_kernels.qp.active.state import FREE, PRICE, SETTLE, TEMPORARY, ActiveState, Direction
from karush_kernels.qp.active.systems import drive, is_only_rounding
from karush_kernels.qp.active.working_set import hold
from karush_kernels.qp.outcome import FACTORIZE, RAY, RUNNING


@kernel(elementwise=True)
def combine(direction: Direction, own: float, other: Direction, share: float) -> None:
    """direction = own direction + share other."""
    size = 0.0
    for i in range(direction.count):
        direction.move[i] = own * direction.move[i] + share * other.move[i]
        direction.change[i] = own * direction.change[i] + share * other.change[i]
        size = larger(size, abs(direction.move[i]))
    direction.size = size


@kernel(elementwise=True)
def _is_curved(state: ActiveState, curvature: float) -> bool:
    """Whether the direction's curvature stands out from the rounding of its terms."""
    terms, least_move = 0.0, parameters.PIVOT_TOLERANCE * state.direction.size
    for j in range(state.n):
        move = state.direction.move[j]
        terms = add(terms, state.curvature[j] * (move * move if abs(move) > least_move else 0.0))
    return curvature > parameters.CURVED * terms > 0


@kernel
def is_concave(state: ActiveState, node: int) -> bool:
    """Whether the direction, which is this node's edge, has negative curvature."""
    edge = state.direction
    return state.indefinite != 0 and _is_curved(state, edge.move[node] * edge.change[node])


@kernel
def compliance_of(response: Direction, node: int) -> float:
    """How far a free node yields to a unit force: 0 if its bound depends on the working set."""
    compliance = -response.move[node]
    stands_out = compliance > parameters.DEPENDENT * response.size
    return compliance if stands_out and not is_only_rounding(response) else 0.0


@kernel
def begin_iteration(state: ActiveState, step: float) -> None:
    add_multiple(state.limits.value, step, state.direction.move)
    add_multiple(state.prices.multiplier, step, state.direction.change)
    state.iterations += 1
    state.added = state.dropped = -1
    state.step = step
    state.exact = state.faint = 0


@kernel(inline=True)
def _needs_fresh_factors(state: ActiveState, error: float) -> bool:
    if state.updates.failed or (not error <= parameters.INACCURATE and state.updates.updates > 0):
        state.updates.due = REQUESTED
    return state.updates.due != 0


@kernel
def _finish_settling(state: ActiveState) -> None:
    """Take the rounding out of the free nodes' multipliers, which have reached their targets."""
    for i in range(state.count):
        if state.prices.side[i] == FREE:
            state.prices.multiplier[i] = state.region[i] * state.penalty
    state.task = PRICE


@kernel
def _exchange(state: ActiveState, released: int, blocker: int) -> None:
    """Swap the two in the working set, and aim at the released node's zero multiplier.

    The direction is Lemma 4.2.2's update of the edge by System 2's response, scaled so that it
    stays finite when the blocker depends on the working set. It then moves no value, and is Lemma
    4.2.4's update of the multipliers.
    """
    edge, response, prices = state.direction, state.response, state.prices
    pivot, compliance = edge.move[blocker], max(-response.move[blocker], 0.0)
    if response.size <= 1e-13 * abs(pivot) or is_only_rounding(response):
        compliance = 0.0
    update_weights(prices, edge, response, released, blocker)
    hold(state, blocker, pivot)
    prices.side[released] = FREE
    toggle(state.updates, released)
    toggle(state.updates, blocker)
    rate = compliance * edge.change[released] + pivot * response.change[released]
    share = -prices.multiplier[released] / rate if rate != 0 else math.inf
    if not abs(share) < math.inf:
        state.updates.due = REQUESTED
    elif compliance == 0:
        add_multiple(prices.multiplier, share * pivot, response.change)
        prices.multiplier[released] = 0.0
    else:
        combine(edge, share * compliance, response, share * pivot)
        edge.move[blocker] = 0.0
        state.task = SETTLE


@kernel
def _stays_concave(state: ActiveState, curvature: float, blocker: int) -> bool:
    """Whether the edge would lack positive curvature even with the blocker held."""
    pivot = state.direction.move[blocker]
    return compliance_of(state.response, blocker) * curvature <= -(1 - 1e-6) * pivot * pivot


@kernel
def moves_slacks(state: ActiveState) -> bool:
    for j in range(state.n - state.slacks, state.n):
        if abs(state.direction.move[j]) > parameters.PIVOT_TOLERANCE * state.direction.size:
            return True
    return False


@kernel
def _is_premature(state: ActiveState) -> bool:
    """Whether a long step is for the cost's sake alone, and would hide violations in rounding."""
    if state.relaxed:
        return not moves_slacks(state)
    return state.infeasibilities > 0 and state.cost_weight > 0


@kernel
def release(state: ActiveState, node: int, sense: float) -> int:
    """Move an active value in this sense, to its multiplier's zero or until a bound blocks."""
    edge, prices = state.direction, state.prices
    drive(state, node, sense, edge)
    if _needs_fresh_factors(state, edge.error):
        return FACTORIZE
    curvature, longest = -sense * edge.change[node], math.inf
    if curvature > 0 and (state.faint or _is_curved(state, curvature)):
        longest = max(sense * prices.multiplier[node], 0.0) / curvature
    least_pivot = parameters.FAINT_PIVOT if state.faint else parameters.PIVOT_TOLERANCE
    state.limits.pivot_tolerance = least_pivot
    blocker, step = ratio_test(state.limits, edge, longest)
    if step == math.inf or (step * edge.size > state.far and _is_premature(state)):
        return RAY
    if blocker >= 0 and blocker != node:
        drive(state, blocker, 1.0, state.response)
        # M is symmetric, so the two systems each give the pivot.
        mismatch = abs(1 + sense * state.response.change[node] / edge.move[blocker])
        if _needs_fresh_factors(state, max(state.response.error, 1e-2 * mismatch)):
            return FACTORIZE
    begin_iteration(state, step)
    state.dropped = node
    if blocker == node:
        hold(state, node, sense)
    elif blocker >= 0 and state.indefinite and _stays_concave(state, curvature, blocker):
        hold(state, blocker, edge.move[blocker])
        toggle(state.updates, blocker)
        prices.side[node] = TEMPORARY
    elif blocker >= 0:
        _exchange(state, node, blocker)
    else:
        prices.side[node], prices.multiplier[node] = FREE, 0.0
        toggle(state.updates, node)
    check_limits(state.updates)
    return RUNNING


@kernel(inline=True)
def release_priced(state: ActiveState, node: int) -> int:
    """Release the node that pricing chose, in the sense that its multiplier asks for."""
    state.released = node
    return release(state, node, math.copysign(1.0, state.prices.multiplier[node]))


@kernel
def settle(state: ActiveState) -> int:
    """Step toward the minimizer on the working set, and hold whatever blocks the way."""
    direction, response = state.direction, state.response
    state.limits.pivot_tolerance = parameters.PIVOT_TOLERANCE
    blocker, step = ratio_test(state.limits, direction, 1.0)
    if blocker >= 0:
        drive(state, blocker, 1.0, response)
        if _needs_fresh_factors(state, response.error):
            return FACTORIZE
    compliance = compliance_of(response, blocker) if blocker >= 0 else 0.0
    if blocker >= 0 and compliance == 0:
        # A bound that depends on the working set cannot block, so its move was rounding.
        direction.move[blocker] = 0.0
        return RUNNING
    begin_iteration(state, step)
    if blocker < 0:
        _finish_settling(state)
        return RUNNING
    remaining = (1 - step) * direction.move[blocker]
    hold(state, blocker, direction.move[blocker])
    toggle(state.updates, blocker)
    check_limits(state.updates)
    combine(direction, 1 - step, response, remaining / compliance)  # Lemma 4.2.2
    direction.move[blocker] = 0.0
    return RUNNING
