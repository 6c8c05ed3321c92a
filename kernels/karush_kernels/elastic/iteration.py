"""The iteration of the elastic method (Rose, Algorithm 10), for as long as a slack is open."""

import math

from karush_kernels.active.block_lu import add_column_of_M, check_limits
from karush_kernels.active.iteration import advance, refresh_point
from karush_kernels.active.pricing import price
from karush_kernels.active.ratio_test import longest_step
from karush_kernels.active.state import (
    FACTORIZE,
    FREE,
    PRICE,
    RAY,
    REFRESH,
    RESET,
    RUNNING,
    SETTLE,
    STUCK,
    TEMPORARY,
)
from karush_kernels.active.steps import PIVOT_TOLERANCE, begin_iteration, release, settle
from karush_kernels.active.systems import aim_at_minimizer
from karush_kernels.compiler import kernel
from karush_kernels.elastic.penalties import (
    begin_hardening,
    choose_penalties,
    harden,
    lock_closed_rows,
    looks_infeasible,
    raise_penalties,
    relax,
)
from karush_kernels.elastic.slacks import follow_slacks, hold_row, loosen, nodes_of
from karush_kernels.elastic.state import CLOSING, HARDENING, RELAXED, Elastic


@kernel
def _aim(e: Elastic) -> None:
    state, closing = e.active, e.phase == CLOSING
    for k in range(e.count if closing else 0):
        slack = nodes_of(e, e.open[k])[0]
        if state.prices.side[slack] == TEMPORARY:
            add_column_of_M(state.updates, slack, -state.limits.value[slack], state.w, state.t)
    state.task = SETTLE if aim_at_minimizer(state, closing) else PRICE


@kernel
def _refresh(e: Elastic) -> None:
    state = e.active
    refresh_point(state)
    if e.phase != CLOSING:
        choose_penalties(e)
    follow_slacks(e, False)
    for i in range(state.count if state.infeasibilities > 0 else 0):  # Rounding must not spread.
        state.penalty = max(
            state.penalty, abs(state.prices.multiplier[i]) * (1 - abs(state.region[i]))
        )
    if not state.updates.due:
        _aim(e)


@kernel
def _after_step(e: Elastic, may_free: bool) -> None:
    state = e.active
    if state.dropped >= state.n:
        e.wanted[state.dropped - state.n] = 0
    joined = follow_slacks(e, may_free)
    check_limits(state.updates)
    if e.count == 0:
        e.phase, state.task = RELAXED, REFRESH  # The multipliers carry the penalty's rounding.
    elif joined and not state.updates.due:
        _aim(e)


@kernel
def _close(e: Elastic) -> int:
    """Step toward zero slacks on the working set, or find that this needs finite penalties."""
    state, before = e.active, e.active.iterations
    state.limits.pivot_tolerance = PIVOT_TOLERANCE
    if not e.aggressive and longest_step(state.limits, state.direction) < 1:
        relax(e)
        return RUNNING
    outcome = settle(state)
    if outcome == RUNNING and state.iterations == before:  # The blocker depends on the held rows.
        relax(e)
    elif outcome == RUNNING and state.task == PRICE:
        lock_closed_rows(e)
    elif outcome == RUNNING:
        _after_step(e, False)
    return outcome


@kernel
def _most_violated(e: Elastic) -> int:
    """The dormant row with the largest slack, or -1."""
    state, best, largest = e.active, -1, 0.0
    for k in range(e.count):
        slack, row = nodes_of(e, e.open[k])
        if state.prices.side[row] == FREE and abs(state.limits.value[slack]) > largest:
            best, largest = e.open[k], abs(state.limits.value[slack])
    return best


@kernel
def _wake(e: Elastic, i: int) -> None:
    state = e.active
    begin_iteration(state, 0.0)
    hold_row(e, i)
    loosen(e, i, FREE)
    check_limits(state.updates)
    state.added = nodes_of(e, i)[1]
    if not state.updates.due:
        _aim(e)


@kernel
def _ray_moves_slacks(e: Elastic) -> bool:
    direction = e.active.direction
    for k in range(e.count):
        if abs(direction.move[nodes_of(e, e.open[k])[0]]) > PIVOT_TOLERANCE * direction.size:
            return True
    return False


@kernel
def _step(e: Elastic, node: int) -> int:
    state, before = e.active, e.active.iterations
    if node < 0:
        outcome = settle(state)
    else:
        state.released = node
        outcome = release(state, node, math.copysign(1.0, state.prices.multiplier[node]))
    if outcome == RAY and _ray_moves_slacks(e) and raise_penalties(e):
        relax(e)
        return RUNNING
    if state.iterations > before:
        _after_step(e, node < 0)
    return outcome


@kernel
def advance_elastic(e: Elastic, most_steps: int) -> int:
    """Iterate up to `most_steps` times, and then as far as needs no further step.

    STUCK with slacks open only offers a proof. If that is refused, the next call goes on.
    """
    state, outcome = e.active, RUNNING
    last = state.iterations + most_steps
    while outcome == RUNNING:
        if state.updates.due:
            return FACTORIZE
        if e.count == 0:
            return advance(state, last - state.iterations)
        if state.task == PRICE and state.iterations >= state.next_reset:
            state.task = RESET
        if e.phase == HARDENING:
            harden(e)
        elif e.phase == CLOSING and e.forced:
            lock_closed_rows(e)
        elif state.task == RESET or state.task == REFRESH:
            _refresh(e)
        else:
            node = price(state.prices) if state.task == PRICE else -1
            dormant = _most_violated(e) if state.task == PRICE and node < 0 else -1
            if state.task == PRICE and node < 0 and dormant < 0:
                outcome = STUCK if looks_infeasible(e) else RUNNING
                begin_hardening(e)
            elif state.iterations >= last:
                return RUNNING
            elif dormant >= 0:
                _wake(e, dormant)
            else:
                outcome = _close(e) if e.phase == CLOSING else _step(e, node)
    return FACTORIZE if state.updates.failed else outcome
