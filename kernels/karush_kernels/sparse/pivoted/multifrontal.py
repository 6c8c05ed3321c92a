"""Assemble and eliminate the fronts in turn. What is left of each waits on a stack."""

from karush_kernels.compiler import (
    Block,
    FloatArray,
    IntArray,
    Integer,
    Link,
    LongArray,
    Real,
    Size,
    kernel,
)
from karush_kernels.dense.vectors import fill
from karush_kernels.sparse.columns import Columns
from karush_kernels.sparse.pivoted.assembly_tree import AssemblyTree, front_cycles, plan_one_front
from karush_kernels.sparse.pivoted.decoupling import decouple, is_congested
from karush_kernels.sparse.pivoted.factor import PivotedFactor
from karush_kernels.sparse.pivoted.front import Front
from karush_kernels.sparse.pivoted.pivots import eliminate
from karush_kernels.sparse.pivoted.scaling import equilibrate

DONE, PAUSED, NEEDS_FRONT_ROOM, NEEDS_STACK_ROOM, NEEDS_FACTOR_ROOM = range(5)
LARGEST_UNORDERED = 40  # Up to this order, one dense front costs less than an analysis.


class Stack(Block):
    """Each contribution is a packed lower triangle, with its delayed rows first."""

    n = Size()
    room = Size()

    count = Integer()

    receiver = IntArray(n)  # The front that each contribution is for.
    delayed = IntArray(n)
    node_start = LongArray(n + 1)
    value_start = LongArray(n + 1)
    node = IntArray(room)
    value = FloatArray(room)
    # For each front, what its children have left since their contributions were last merged.
    new_delays = LongArray(n + 1)
    new_values = LongArray(n + 1)
    row = IntArray(n)  # Each node's row in the current front, and stale for other nodes.


class Multifrontal(Block):
    """All that a factorization works on."""

    matrix = Link(Columns)
    plan = Link(AssemblyTree)
    front = Link(Front)
    stack = Link(Stack)
    factor = Link(PivotedFactor)

    next_front = Integer()  # Where a paused factorization goes on, or 0 to begin one.
    cycles = Real()
    most_cycles = Real()  # It pauses at the first front after `cycles` has passed this.


@kernel(inline=True)
def _include(front: Front, stack: Stack, node: int) -> bool:
    """Give the node a row, unless it has one. Returns False if there is no room."""
    row, rows = stack.row[node], front.rows
    if row < rows and front.node[row] == node:
        return True
    if rows == front.most_rows:
        return False
    stack.row[node], front.node[rows], front.rows = rows, node, rows + 1
    return True


@kernel
def _list_rows(work: Multifrontal, own: tuple[int, int], bottom: int) -> bool:
    """List the rows of the columns in places `own`, and of the contributions from `bottom` up."""
    front, stack, plan, A = work.front, work.stack, work.plan, work.matrix
    front.rows = front.done = front.depth = 0
    fits = True
    for k in range(own[0], own[1]):
        fits &= _include(front, stack, plan.order[k])
    for c in range(bottom, stack.count):
        for p in range(stack.node_start[c], stack.node_start[c] + stack.delayed[c]):
            fits &= _include(front, stack, stack.node[p])
    front.summed = front.rows
    for p in range(stack.node_start[bottom], stack.node_start[stack.count]):
        fits &= _include(front, stack, stack.node[p])
    if own[1] < A.columns:
        for k in range(own[0], own[1]):
            for p in range(A.start[plan.order[k]], A.start[plan.order[k] + 1]):
                if plan.place[A.index[p]] >= own[1]:
                    fits &= _include(front, stack, A.index[p])
    return fits


@kernel
def _add_columns(work: Multifrontal, own: tuple[int, int]) -> None:
    front, plan, A = work.front, work.plan, work.matrix
    scale, place, row = work.factor.scale, plan.place, work.stack.row
    for k in range(own[0], own[1]):
        j = plan.order[k]
        column = front.matrix[row[j] * front.rows :]
        if scale[j] == 0:
            continue
        for p in range(A.start[j], A.start[j + 1]):
            i = A.index[p]
            if place[i] >= k:
                column[row[i]] += A.value[p] * scale[i] * scale[j]


@kernel
def _pop_contributions(front: Front, stack: Stack, bottom: int) -> None:
    m, matrix, value = front.rows, front.matrix, stack.value
    for c in range(bottom, stack.count):
        rows, at = stack.node[stack.node_start[c] : stack.node_start[c + 1]], stack.value_start[c]
        for k in range(len(rows)):
            rows[k] = stack.row[rows[k]]
        for k in range(len(rows)):
            j = rows[k]
            for p in range(k, len(rows)):
                i = rows[p]
                matrix[max(i, j) + min(i, j) * m] += value[at]
                at += 1
    stack.count = bottom


@kernel
def _push_contribution(front: Front, stack: Stack, receiver: int) -> bool:
    m, c, left = front.rows, stack.count, front.rows - front.done
    at, values = stack.value_start[c], left * (left + 1) // 2
    if at + values > stack.room:
        return False
    stack.receiver[c], stack.delayed[c] = receiver, front.summed - front.done
    stack.count = c + 1
    stack.node_start[c + 1], stack.value_start[c + 1] = stack.node_start[c] + left, at + values
    stack.new_delays[receiver] += stack.delayed[c]
    stack.new_values[receiver] += values
    nodes, value, matrix = stack.node[stack.node_start[c] :], stack.value, front.matrix
    for j in range(front.done, m):
        nodes[j - front.done] = front.node[j]
        for i in range(j, m):
            value[at] = matrix[i + j * m]
            at += 1
    return True


@kernel
def _process(work: Multifrontal, f: int, whole: bool) -> int:
    """Eliminate front f, or unless `whole`, only merge the contributions that it has so far."""
    factor, front, stack, plan = work.factor, work.front, work.stack, work.plan
    own = plan.first[f], plan.first[f + 1 if whole else f]
    bottom = stack.count
    while bottom > 0 and stack.receiver[bottom - 1] == f:
        bottom -= 1
    if not _list_rows(work, own, bottom):
        return NEEDS_FRONT_ROOM
    fill(front.matrix[: front.rows * front.rows], 0.0)
    _add_columns(work, own)
    _pop_contributions(front, stack, bottom)
    eliminate(front, factor)
    if is_congested(front):
        decouple(front, factor)
        eliminate(front, factor)
    work.cycles += front_cycles(front.rows, front.summed)
    if factor.overflowed:
        return NEEDS_FACTOR_ROOM
    receiver = plan.parent[f] if whole else f
    if receiver >= 0 and not _push_contribution(front, stack, receiver):
        return NEEDS_STACK_ROOM
    stack.new_delays[f] = stack.new_values[f] = 0
    return DONE


@kernel(inline=True)
def _is_crowded(stack: Stack, f: int, height: int) -> bool:
    """Whether to merge a front's contributions early. A dense row's front can have thousands."""
    return stack.new_delays[f] > 2 * height + 8 or stack.new_values[f] > 4 * height * height + 4096


@kernel
def _begin(work: Multifrontal) -> None:
    factor, stack, A = work.factor, work.stack, work.matrix
    n = factor.order = A.columns
    if n <= LARGEST_UNORDERED:
        plan_one_front(work.plan, n)
    factor.steps = factor.overflowed = factor.near_noise = factor.positive = factor.negative = 0
    stack.count = 0
    equilibrate(factor.scale, A, factor.updates, factor.partner, stack.delayed)
    for j in range(n):
        factor.updates[j] = factor.inverse[j] = 0.0
        factor.partner[j] = -1
        stack.new_delays[j] = stack.new_values[j] = 0


@kernel(entry=True)
def factorize_pivoted(work: Multifrontal, threshold: float, zero_tolerance: float) -> int:
    """Factorize. Unless DONE, call again, after growing any block that the code names.

    Above the order `LARGEST_UNORDERED`, the plan must have been made for the matrix's pattern.
    """
    stack, plan, first = work.stack, work.plan, work.next_front
    work.factor.threshold, work.factor.zero_tolerance = threshold, zero_tolerance
    work.next_front = 0
    if first == 0:
        _begin(work)
    for f in range(first, plan.fronts):
        if f > first and work.cycles > work.most_cycles:
            work.next_front = f
            return PAUSED
        outcome = _process(work, f, True)
        above = plan.parent[f]
        if outcome == DONE and above > f + 1 and _is_crowded(stack, above, plan.height[above]):
            outcome = _process(work, above, False)
        if outcome != DONE:
            return outcome
    return DONE
