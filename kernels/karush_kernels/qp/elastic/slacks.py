"""Open, follow and lock the slacks (Rose, Algorithms 8 and 9)."""

import math

from karush_kernels.compiler import kernel
from karush_kernels.qp.active.block_lu import REQUESTED, add_column_of_M, catch_up, toggle
from karush_kernels.qp.active.state import AT_LOWER, AT_UPPER, FREE, LOCKED, TEMPORARY, ActiveState
from karush_kernels.qp.active.systems import forget
from karush_kernels.qp.active.working_set import move_to_limits, set_region
from karush_kernels.qp.elastic.state import CLOSING, FEW, RELAXED, ElasticState


@kernel(inline=True)
def nodes_of(e: ElasticState, i: int) -> tuple[int, int]:
    """Row i's slack, and its own node."""
    return e.active.n - e.m + i, e.active.n + i


@kernel
def set_side(state: ActiveState, node: int, side: int) -> None:
    state.prices.side[node] = side
    if state.updates.inside[node] != int((side == FREE) == (node < state.n)):
        toggle(state.updates, node)


@kernel
def _confine(state: ActiveState, slack: int, side: int, lower: float, upper: float) -> None:
    state.lower[slack], state.upper[slack] = lower, upper
    state.curvature[slack] = 0.0
    set_region(state, slack, 0)
    set_side(state, slack, side)


@kernel
def lock(state: ActiveState, slack: int, value: float) -> None:
    state.limits.value[slack], state.q[slack] = value, 0.0
    _confine(state, slack, LOCKED, value, value)


@kernel
def drive_to_zero(state: ActiveState, slack: int) -> None:
    _confine(state, slack, TEMPORARY, -math.inf, math.inf)


@kernel
def loosen(e: ElasticState, i: int, side: int) -> None:
    """Let a slack move, at its price, as far as zero.

    One that is zero may go either way. So may an equality's under ℓ2, where so many are open that
    stopping at each would cost more than closing them together.
    """
    state, (slack, row) = e.active, nodes_of(e, i)
    s, M, b = state.limits.value[slack], state.matrix, state.updates
    if e.quadratic and M.value[M.start[slack]] != e.penalty[i]:
        if b.position[slack] >= 0:
            b.due = REQUESTED
        set_side(state, slack, LOCKED)
        M.value[M.start[slack]] = e.penalty[i]
    sign = 0.0 if e.quadratic and e.count > FEW and state.lower[row] == state.upper[row] else s
    _confine(state, slack, side, 0.0 if sign > 0 else -math.inf, 0.0 if sign < 0 else math.inf)
    state.curvature[slack] = e.penalty[i] if e.quadratic else 0.0
    state.q[slack] = 0.0 if e.quadratic else math.copysign(e.penalty[i], s)
    state.prices.multiplier[slack] = -(force_on(e, i) + state.prices.multiplier[row])
    state.prices.weight[slack] = 1.0


@kernel(inline=True)
def force_on(e: ElasticState, i: int) -> float:
    """The penalty's derivative."""
    s = e.active.limits.value[nodes_of(e, i)[0]]
    return e.penalty[i] * s if e.quadratic else math.copysign(e.penalty[i], s)


@kernel
def hold_row(e: ElasticState, i: int) -> None:
    """Put a dormant row into the working set, at the bound that it violates."""
    state, (slack, row) = e.active, nodes_of(e, i)
    side = AT_LOWER if state.limits.value[slack] > 0 else AT_UPPER
    set_side(state, row, LOCKED if state.lower[row] == state.upper[row] else side)
    set_region(state, row, 0)
    e.wanted[i] = 1


@kernel
def _follow_free_row(e: ElasticState, i: int) -> bool:
    """Shrink the slack to the row's violation. Returns whether any is left."""
    state, (slack, row) = e.active, nodes_of(e, i)
    limits = state.limits
    true = limits.value[row] - limits.value[slack]
    s = min(max(true, state.lower[row]), state.upper[row]) - true
    s = s if abs(s) > limits.tolerance else 0.0
    lock(state, slack, s)
    limits.value[row] = true + s
    set_region(state, row, 0)
    # The nearer bound is passed on the way in, and only the farther one blocks.
    limits.floor[row] += min(s, 0.0)
    limits.ceiling[row] += max(s, 0.0)
    return s != 0


@kernel
def _follow_held_row(e: ElasticState, i: int) -> bool:
    """Lock a slack that has reached zero. Returns whether it is still open."""
    state, (slack, row) = e.active, nodes_of(e, i)
    value, side = state.limits.value, state.prices.side[slack]
    if side == LOCKED and value[slack] != 0:  # A dormant row has blocked.
        true = value[row] - value[slack]
        tolerance = state.limits.tolerance
        if state.lower[row] - tolerance <= true <= state.upper[row] + tolerance:
            value[row] = true
        else:
            hold_row(e, i)
            return True
    elif side == FREE or side == TEMPORARY:
        return True
    else:
        value[row] -= value[slack]
    lock(state, slack, 0.0)
    return False


@kernel
def follow_slacks(e: ElasticState, may_free: bool) -> bool:
    """Bring the open rows up to date after a step or a repair.

    Returns whether a dormant row has joined the working set, which changes the direction.
    """
    state, kept, joined = e.active, 0, False
    for k in range(e.count):
        i = e.open[k]
        slack, row = nodes_of(e, i)
        held = state.prices.side[row] != FREE
        if not (_follow_held_row(e, i) if held else _follow_free_row(e, i)):
            continue
        e.open[kept], kept = i, kept + 1
        if held and state.prices.side[slack] == LOCKED:
            joined = True
            if e.phase == CLOSING:
                drive_to_zero(state, slack)
            else:
                loosen(e, i, FREE if may_free else TEMPORARY)
    e.count = kept
    return joined


@kernel
def _multiply_point(state: ActiveState) -> None:
    for i in range(state.count):
        entry = state.limits.value[i] if i < state.n else state.prices.multiplier[i]
        if entry != 0:
            add_column_of_M(state.updates, i, entry, state.w, state.t)
    catch_up(state.updates)


@kernel
def _take_up_gradient(state: ActiveState) -> None:
    size = 0.0
    for j in range(state.n):
        size = max(size, abs(state.q[j]), abs(state.t[j]))
    for j in range(state.n):
        z = -(state.t[j] + state.q[j])
        state.prices.multiplier[j] = z if abs(z) > 1e-14 * size else 0.0
    state.gradient_size = size
    forget(state)


@kernel(entry=True)
def balance(state: ActiveState) -> None:
    """Let the variables' multipliers take up the whole gradient, so that x does not jump."""
    for i in range(state.n, state.count):
        state.prices.multiplier[i] = 0.0
    _multiply_point(state)
    _take_up_gradient(state)


@kernel(entry=True)
def open_slacks(e: ElasticState, hold_violated: bool) -> None:
    """Start from the present x and working set, whatever they are, with slacks between the two."""
    state, value, side = e.active, e.active.limits.value, e.active.prices.side
    for i in range(e.m):
        slack, row = nodes_of(e, i)
        if side[slack] == FREE or (e.count > 0 and side[slack] != LOCKED):
            e.may_be_singular = 1
        if e.may_be_singular:
            state.updates.due = REQUESTED
        lock(state, slack, 0.0)
    move_to_limits(state)
    for j in range(state.n):
        value[j] = min(max(value[j], state.lower[j]), state.upper[j])
    _multiply_point(state)
    e.count = e.rounds = e.retreats = e.priced = e.forced = e.cautious = 0
    e.phase = RELAXED
    for i in range(e.m):
        slack, row = nodes_of(e, i)
        true = state.t[row]
        e.wanted[i] = int(side[row] != FREE)
        if side[row] == FREE or side[row] == TEMPORARY:
            value[row] = min(max(true, state.lower[row]), state.upper[row])
        if abs(value[row] - true) <= 0.1 * state.feasibility:
            continue
        lock(state, slack, value[row] - true)
        e.open[e.count], e.count = i, e.count + 1
        if side[row] == FREE and (hold_violated or state.lower[row] == state.upper[row]):
            e.wanted[i] = 1
            if state.updates.due:
                hold_row(e, i)
                e.may_be_singular = 1
        if side[row] != FREE:
            drive_to_zero(state, slack)
            e.phase = CLOSING
    _take_up_gradient(state)
    for k in range(e.count):
        slack = nodes_of(e, e.open[k])[0]
        state.prices.multiplier[slack] = 0.0
