"""Choose and raise the penalties, and pass between a finite and an infinite one."""

from karush_kernels.compiler import kernel
from karush_kernels.qp.active.block_lu import REQUESTED, check_limits
from karush_kernels.qp.active.pricing import wrongness
from karush_kernels.qp.active.state import FREE, REFRESH, RESET, TEMPORARY
from karush_kernels.qp.active.steps import compliance_of
from karush_kernels.qp.active.systems import aim_at_minimizer, drive
from karush_kernels.qp.elastic import parameters
from karush_kernels.qp.elastic.slacks import (
    balance,
    drive_to_zero,
    force_on,
    hold_row,
    lock,
    loosen,
    nodes_of,
    set_side,
)
from karush_kernels.qp.elastic.state import CLOSING, FEW, HARDENING, RELAXED, ElasticState


@kernel
def largest_slack(e: ElasticState) -> float:
    largest = 0.0
    for k in range(e.count):
        largest = max(largest, abs(e.active.limits.value[nodes_of(e, e.open[k])[0]]))
    return largest


@kernel
def choose_penalties(e: ElasticState) -> None:
    """(4.77), made independent of the units. A penalty that the user gave stays."""
    if e.priced:
        return
    pull = e.active.gradient_size if e.active.gradient_size > 0 else 1.0
    penalty = parameters.FIRST_LINEAR * pull
    if e.quadratic:
        penalty = parameters.FIRST_QUADRATIC * pull / max(largest_slack(e), 1e-300)
        penalty = min(max(penalty, parameters.LEAST_QUADRATIC), 1e-3 * parameters.MOST_QUADRATIC)
    for i in range(e.m):
        e.penalty[i] = penalty
    e.priced = 1


@kernel
def raise_penalties(e: ElasticState) -> bool:
    """(4.78). By row, a smaller slack's penalty rises less. False if they can rise no further."""
    largest, risen = max(largest_slack(e), 1e-300), False
    e.rounds += 1
    for k in range(e.count):
        i = e.open[k]
        share = abs(e.active.limits.value[nodes_of(e, i)[0]]) / largest if e.by_row else 1.0
        penalty = e.penalty[i] * max(e.growth * min(1e3 * share, 1.0), 1.0)
        if e.quadratic:
            penalty = min(penalty, max(parameters.MOST_QUADRATIC, e.penalty[i]))
        risen = risen or penalty > e.penalty[i]
        e.penalty[i] = penalty
    return risen and e.growth**e.rounds <= parameters.MOST_GROWTH


@kernel
def relax(e: ElasticState) -> None:
    """Give each open row that belongs in the working set a slack that moves."""
    state = e.active
    choose_penalties(e)
    safe = e.quadratic and not state.indefinite  # Then the freed slacks bring curvature.
    if e.count > FEW or state.updates.due:
        state.updates.due = REQUESTED
        e.may_be_singular = e.may_be_singular or not safe
    for k in range(e.count):
        i = e.open[k]
        slack, row = nodes_of(e, i)
        joins = state.prices.side[row] == FREE
        if joins and e.wanted[i]:
            hold_row(e, i)
        if state.prices.side[row] != FREE:
            moves = safe or joins or state.updates.due or state.prices.side[slack] == FREE
            loosen(e, i, FREE if moves else TEMPORARY)
    check_limits(state.updates)
    balance(state)
    e.phase, e.forced = RELAXED, 0
    state.task = min(state.task, REFRESH)


@kernel(entry=True)
def relax_every_row(e: ElasticState) -> None:
    """With a slack in each active constraint, the KKT matrix cannot have dependent rows."""
    state = e.active
    e.count = 0
    for i in range(e.m):
        slack, row = nodes_of(e, i)
        if state.prices.side[row] != FREE or state.limits.value[slack] != 0:
            e.open[e.count], e.count = i, e.count + 1
    relax(e)


@kernel
def looks_infeasible(e: ElasticState) -> bool:
    """Whether doubling the penalties would only change multipliers, as along a certificate."""
    state, direction, pull = e.active, e.active.direction, 0.0
    for k in range(e.count):
        slack = nodes_of(e, e.open[k])[0]
        if state.prices.side[slack] == FREE:
            state.t[slack] += force_on(e, e.open[k])
    aim_at_minimizer(state, True)
    gain = total = wrong = 0.0
    for k in range(e.count):
        slack, force = nodes_of(e, e.open[k])[0], force_on(e, e.open[k])
        gain -= force * direction.move[slack]
        total += force * state.limits.value[slack]
        pull = max(pull, abs(force))
    for i in range(state.count):
        wrong = max(wrong, wrongness(state.prices.side[i], direction.change[i]))
    return gain <= 1e-6 * total and wrong <= 1e-6 * pull


@kernel
def begin_hardening(e: ElasticState) -> None:
    e.forced = int(not raise_penalties(e) or largest_slack(e) <= parameters.NEGLIGIBLE)
    e.phase, e.examined = HARDENING, 0


@kernel
def lock_closed_rows(e: ElasticState) -> None:
    """End a closing step, or replace it by a jump. A jump lets go of the dependent rows."""
    state, kept = e.active, 0
    for k in range(e.count):
        i = e.open[k]
        slack, row = nodes_of(e, i)
        side, s = state.prices.side[slack], state.limits.value[slack]
        if side == FREE and (e.forced or abs(s) <= state.limits.tolerance):
            set_side(state, row, FREE)
            state.limits.value[row] -= s
        elif side != TEMPORARY and not e.forced:
            e.open[kept], kept = i, kept + 1
            continue
        lock(state, slack, 0.0)
    e.count, e.phase = kept, RELAXED
    check_limits(state.updates)
    state.task = RESET if e.forced or kept == 0 else REFRESH
    e.forced = 0


@kernel
def harden(e: ElasticState) -> None:
    """Take the slacks out of the KKT matrix, except those whose rows depend on the hard ones.

    Many go at once, and the factorization finds the dependent rows. This returns early when a
    factorization falls due, and goes on at the next call.
    """
    state = e.active
    at_once = e.count > FEW and not e.cautious
    if at_once:
        state.updates.due = REQUESTED
        e.may_be_singular = 1
    while e.examined < e.count and (at_once or not state.updates.due):
        i, e.examined = e.open[e.examined], e.examined + 1
        slack, row = nodes_of(e, i)
        if state.prices.side[slack] == FREE and not at_once:
            drive(state, slack, 1.0, state.response)
            compliance = compliance_of(state.response, slack)
            is_rigid = compliance <= 1e-9 * state.response.size
            if is_rigid or (e.quadratic and compliance * e.penalty[i] < 1e-6):
                loosen(e, i, FREE)
                continue
        if state.prices.side[row] != FREE:
            drive_to_zero(state, slack)
    if e.examined == e.count:
        check_limits(state.updates)
        e.phase = CLOSING
        state.task = min(state.task, REFRESH)
        balance(state)
