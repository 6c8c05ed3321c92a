"""Systems 0, 1 and 2 of Huynh's §4.2: what follows when held quantities are driven.

System 0 drives the free nodes' multipliers to where the composite objective wants them. System 1
drives one active value, and System 2 one free node's multiplier.
"""

from karush_kernels.compiler import Floats, kernel
from karush_kernels.compiler.arithmetic import larger
from karush_kernels.dense.vectors import copy, fill
from karush_kernels.qp.active import block_lu
from karush_kernels.qp.active.state import FREE, ActiveState, Direction


@kernel(elementwise=True)
def _read_off(state: ActiveState, direction: Direction) -> None:
    """Turn w and t into moves and changes. What is left of t on the inside nodes is error."""
    w, t, inside = state.w, state.t, state.updates.inside
    move, change = direction.move, direction.change
    size = error = largest = 0.0
    for j in range(state.n):
        move[j], change[j] = w[j], 0.0 if inside[j] else -t[j]
        size, error = larger(size, abs(w[j])), larger(error, abs(t[j]) if inside[j] else 0.0)
        w[j] = t[j] = 0.0
    for i in range(state.n, state.count):
        move[i], change[i] = 0.0 if inside[i] else t[i], w[i]
        size, largest = larger(size, abs(move[i])), larger(largest, abs(w[i]))
        error = larger(error, abs(t[i]) if inside[i] else 0.0)
        w[i] = t[i] = 0.0
    fill(w[state.count :], 0.0)
    fill(t[state.count :], 0.0)
    state.updates.finished += 1
    direction.size, direction.force = size, largest
    direction.error = error / (size + largest + 1e-300)


@kernel(inline=True)
def is_only_rounding(direction: Direction) -> bool:
    """Whether the moves are noise from the multipliers' changes, as they all are at a vertex."""
    return direction.size <= 1e-11 * direction.force


@kernel
def drive(state: ActiveState, node: int, amount: float, direction: Direction) -> None:
    """System 1 for an active node, and System 2 for a free one."""
    b, w, t, M = state.updates, state.w, state.t, state.updates.matrix
    if b.inside[node]:
        t[node] = amount if node < state.n else -amount
        block_lu.add_to_right_side(b, node, -t[node])
    else:
        block_lu.add_column_of_M(b, node, amount, w, t)
        for p in range(M.start[node], M.start[node + 1]):
            if b.inside[M.index[p]] and not b.implicit:
                block_lu.add_to_right_side(b, M.index[p], -amount * M.value[p])
    block_lu.solve_and_multiply(b, w, t)
    for _ in range(state.refinements + b.implicit):
        block_lu.cancel_inside(b, w, t)
    _read_off(state, direction)
    if state.prices.side[node] == FREE:
        direction.change[node] = amount
    else:
        direction.move[node], direction.size = amount, max(direction.size, abs(amount))


@kernel
def aim_at_minimizer(state: ActiveState, needed: bool) -> bool:
    """System 0: the direction to the minimizer on the working set. False if the point is there.

    With `needed`, the caller has put further moves or forces into w and t.
    """
    b, w, t = state.updates, state.w, state.t
    side, multiplier, change = state.prices.side, state.prices.multiplier, state.direction.change
    for i in range(state.count):
        wanted = state.region[i] * state.penalty - multiplier[i]
        if side[i] == FREE and wanted != 0:
            needed = True
            if i < state.n:
                t[i] += wanted
            else:
                block_lu.add_column_of_M(b, i, wanted, w, t)
    if not needed:
        return False
    for _ in range(1 + state.refinements):
        block_lu.cancel_inside(b, w, t)
    _read_off(state, state.direction)
    if is_only_rounding(state.direction):
        fill(state.direction.move, 0.0)
        state.direction.size = 0.0
    for j in range(state.n):
        if side[j] == FREE:
            change[j] = state.region[j] * state.penalty - multiplier[j]
    return True


@kernel
def forget(state: ActiveState) -> None:
    fill(state.w, 0.0)
    fill(state.t, 0.0)
    state.updates.finished += 1


@kernel
def recompute_point(state: ActiveState) -> None:
    """Solve afresh for all that is not held, with no ratio test. This removes drift."""
    b, w, t, n = state.updates, state.w, state.t, state.n
    value, multiplier = state.limits.value, state.prices.multiplier
    for j in range(n):
        if value[j] != 0:
            block_lu.add_column_of_M(b, j, value[j], w, t)
    block_lu.catch_up(b)
    size = 0.0
    for j in range(n):
        cost = state.cost_weight * state.q[j]
        size = larger(larger(size, abs(t[j])), abs(cost))
        t[j] += cost + (multiplier[j] if b.inside[j] else 0.0)
    for i in range(n, state.count):
        if multiplier[i] != 0:
            block_lu.add_column_of_M(b, i, multiplier[i], w, t)
        if b.inside[i]:
            t[i] -= value[i]
    for _ in range(1 + state.exact + state.refinements):
        block_lu.cancel_inside(b, w, t)
    if not b.failed:
        for j in range(n):
            value[j], multiplier[j] = w[j], multiplier[j] if b.inside[j] else -t[j]
            size = larger(size, state.curvature[j] * (abs(w[j]) + 1e-6))  # Not 0 at x = 0.
        for i in range(n, state.count):
            value[i], multiplier[i] = value[i] if b.inside[i] else t[i], w[i]
        state.gradient_size = size
    forget(state)


@kernel(entry=True)
def solve_with_updates(state: ActiveState, vector: Floats) -> None:
    """Solve the working set's KKT equations for any right side, in place over the scaled nodes."""
    for node in range(state.count):
        if state.updates.inside[node] and vector[node] != 0:
            block_lu.add_to_right_side(state.updates, node, vector[node])
    block_lu.solve_and_multiply(state.updates, state.w, state.t)
    copy(vector[: state.count], state.w)
    forget(state)
