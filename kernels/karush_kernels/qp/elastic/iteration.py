"""The iteration of the elastic method (Rose, Algorithm 10), for as long as a slack is open."""

import math

from karush_kernels.compiler import kernel
from karush_kernels.compiler.arithmetic import larger
from karush_kernels.dense.vectors import copy
from karush_kernels.qp.active import steps
from karush_kernels.qp.active.block_lu import REQUESTED, add_column_of_M, check_limits
from karush_kernels.qp.active.iteration import advance, refresh_point
from karush_kernels.qp.active.parameters import PIVOT_TOLERANCE
from karush_kernels.qp.active.pricing import price
from karush_kernels.qp.active.ratio_test import longest_step
from karush_kernels.qp.active.state import FREE, LOCKED, PRICE, REFRESH, SETTLE, TEMPORARY
from karush_kernels.qp.active.systems import aim_at_minimizer
from karush_kernels.qp.active.working_set import is_refresh_due, set_region
from karush_kernels.qp.elastic import parameters
from karush_kernels.qp.elastic.penalties import (
    begin_hardening,
    choose_penalties,
    harden,
    largest_slack,
    lock_closed_rows,
    looks_infeasible,
    raise_penalties,
    relax,
    relax_every_row,
)
from karush_kernels.qp.elastic.slacks import follow_slacks, hold_row, loosen, nodes_of, set_side
from karush_kernels.qp.elastic.state import CLOSING, HARDENING, RELAXED, ElasticState
from karush_kernels.qp.outcome import CONFLICT, FACTORIZE, OUT_OF_STEPS, RAY, RUNNING


@kernel
def _aim(e: ElasticState) -> None:
    state, closing = e.active, e.phase == CLOSING
    for k in range(e.count if closing else 0):
        slack = nodes_of(e, e.open[k])[0]
        if state.prices.side[slack] == TEMPORARY:
            add_column_of_M(state.updates, slack, -state.limits.value[slack], state.w, state.t)
    state.task = SETTLE if aim_at_minimizer(state, closing) else PRICE


@kernel
def _has_jumped_outside(e: ElasticState) -> bool:
    state, worst, size = e.active, 0.0, 1.0
    for i in range(state.count):
        value, size = state.limits.value[i], max(size, abs(e.saved[i]))
        if state.region[i] != 0 or not abs(value) < math.inf:
            outside = max(state.lower[i] - value, value - state.upper[i])
            worst = larger(worst, abs(min(outside, abs(value - e.saved[i]))))
    return not worst <= parameters.JUMP * size


@kernel
def _refresh(e: ElasticState) -> None:
    """Recompute the point. Nearly dependent rows can throw it far, and are then all relaxed."""
    state = e.active
    copy(e.saved, state.limits.value)
    refresh_point(state)
    jumped = _has_jumped_outside(e)
    for i in range(state.count):  # What rounding has left outside a bound must go no further.
        set_region(state, i, 0)
    if jumped:
        copy(state.limits.value, e.saved)
        e.retreats += 1
        state.updates.due = REQUESTED
        relax_every_row(e)
        if e.retreats > parameters.MOST_RETREATS:
            e.phase, e.forced = CLOSING, 1
        return
    if e.phase != CLOSING:
        choose_penalties(e)
    follow_slacks(e, False)
    if not state.updates.due:
        _aim(e)


@kernel
def _after_step(e: ElasticState, may_free: bool, changed: bool) -> None:
    state = e.active
    if state.dropped >= state.n:
        e.wanted[state.dropped - state.n] = 0
    changed |= follow_slacks(e, may_free)
    check_limits(state.updates)
    if e.count == 0:
        e.phase = RELAXED
        state.task = REFRESH  # The multipliers carry the penalty's rounding.
    elif changed and not state.updates.due:
        _aim(e)


@kernel
def _close(e: ElasticState) -> int:
    """Step toward zero slacks on the working set, or find that this needs finite penalties."""
    state, before = e.active, e.active.iterations
    state.limits.pivot_tolerance = PIVOT_TOLERANCE
    wild = e.rounds > 0 and state.direction.size > parameters.MOST_LEVERAGE * largest_slack(e)
    if wild or (not e.aggressive and longest_step(state.limits, state.direction) < 1):
        relax(e)
        return RUNNING
    outcome = steps.settle(state)
    if outcome == RUNNING and state.iterations == before:
        relax(e)  # The blocker depends on the active constraints.
    elif outcome == RUNNING and state.task == PRICE:
        lock_closed_rows(e)
        follow_slacks(e, False)
        if e.count > 0:
            relax(e)
    elif outcome == RUNNING:
        _after_step(e, False, False)
    return outcome


@kernel
def _most_violated(e: ElasticState) -> int:
    """The dormant row with the largest slack, or -1."""
    state, best, largest = e.active, -1, 0.0
    for k in range(e.count):
        slack, row = nodes_of(e, e.open[k])
        if state.prices.side[row] == FREE and abs(state.limits.value[slack]) > largest:
            best, largest = e.open[k], abs(state.limits.value[slack])
    return best


@kernel
def _wake(e: ElasticState, i: int) -> None:
    state = e.active
    steps.begin_iteration(state, 0.0)
    hold_row(e, i)
    loosen(e, i, FREE)
    check_limits(state.updates)
    state.added = nodes_of(e, i)[1]
    if not state.updates.due:
        _aim(e)


@kernel
def _at_relaxed_minimizer(e: ElasticState) -> int:
    """Add the most violated dormant row. With none left, raise the penalties and close slacks."""
    dormant = _most_violated(e)
    if dormant >= 0:
        _wake(e, dormant)
        return RUNNING
    outcome = CONFLICT if looks_infeasible(e) else RUNNING
    begin_hardening(e)
    return outcome


@kernel
def _spare_dependent_row(e: ElasticState) -> bool:
    """If the slack that just blocked has a row that the others all but fix, do not make it hard.

    The KKT matrix's determinant would shrink by the slack's compliance times ρ. An inequality
    leaves the working set instead, and an equality's slack goes on past zero.
    """
    state, i = e.active, e.active.added - nodes_of(e, 0)[0]
    if not (e.quadratic and 0 <= i < e.m):
        return False
    slack, row = nodes_of(e, i)
    if steps.compliance_of(state.response, slack) * e.penalty[i] > parameters.NEARLY_DEPENDENT:
        return False
    if state.prices.side[row] == LOCKED:
        state.limits.value[slack] = 0.0
        loosen(e, i, FREE)
    else:
        set_side(state, row, FREE)
    return True


@kernel
def _step(e: ElasticState, node: int) -> int:
    state, before = e.active, e.active.iterations
    outcome = steps.settle(state) if node < 0 else steps.release_priced(state, node)
    if outcome == RAY and steps.moves_slacks(state) and raise_penalties(e):
        relax(e)
        return RUNNING
    if state.iterations > before:
        _after_step(e, node < 0, node < 0 and _spare_dependent_row(e))
    return outcome


@kernel
def _iterate(e: ElasticState, may_step: bool) -> int:
    """One pass of Algorithm 10, while a slack is open."""
    state = e.active
    if e.phase == HARDENING:
        harden(e)
        return RUNNING
    if e.phase == CLOSING and e.forced:
        lock_closed_rows(e)
        return RUNNING
    if is_refresh_due(state):
        _refresh(e)  # §4.2.4
        return RUNNING
    if not may_step:
        return OUT_OF_STEPS
    node = price(state.prices) if state.task == PRICE else -1  # §4.1.3
    if state.task == PRICE and node < 0:
        return _at_relaxed_minimizer(e)  # §4.2.7
    return _close(e) if e.phase == CLOSING else _step(e, node)  # §4.2.5


@kernel(entry=True)
def advance_elastic(e: ElasticState, most_steps: int) -> int:
    """Iterate up to `most_steps` times. With no slack open, this is block-LU's iteration.

    CONFLICT with slacks open only suggests a certificate. If that fails, the next call goes on.
    """
    state, outcome = e.active, RUNNING
    last = state.iterations + most_steps
    while outcome == RUNNING:
        state.relaxed = e.count > 0
        if e.count == 0:
            return advance(state, last - state.iterations)
        outcome = FACTORIZE if state.updates.due else _iterate(e, state.iterations < last)
    if state.updates.failed:
        return FACTORIZE
    return RUNNING if outcome == OUT_OF_STEPS else outcome
