"""Block-LU updates (Huynh, chapter 3): solves with a changing principal submatrix of a symmetric M.

K is M on the nodes that are *inside*. K₀ = L₀U₀ is K at the last factorization. Each node that has
changed sides since then has a column in the border V:

    [K₀  V]   [L₀   ] [U₀  Y]
    [V'  D] = [Z'  I] [    C]        L₀Y = V,   U₀'Z = V,   C = D - Z'Y.

A node that came in has its column of M (case 1 of §3.4), and one that left a unit column, which
holds its unknown at zero (case 2). A node that goes back loses its column (cases 3 and 4). Nothing
here knows what M's nodes stand for.
"""

from typing import Any

from karush_kernels.compiler import (
    Block,
    ByteArray,
    FloatArray,
    Floats,
    Handle,
    IntArray,
    Integer,
    Link,
    Real,
    Size,
    kernel,
)
from karush_kernels.compiler.numba_bridge import INT, call_address, primitive
from karush_kernels.dense.lu_update import DenseLU, append, condition_estimate, delete, solve_dense
from karush_kernels.dense.vectors import fill, fill_ints
from karush_kernels.qp.active import column_appends
from karush_kernels.sparse.columns import Columns, SparseVector, add_entry, clear
from karush_kernels.sparse.lu import LOWER, UPPER, UPPER_TRANSPOSED

SOLVED = 0x501FED  # What a solve function returns, so that one that never ran is noticed too.

MULTIPLY = 4  # Asks the solve function for `catch_up`'s product.

# Why K must be factorized before the next solve (§6.5.5).
NOT_DUE, REQUESTED, UPDATES, COLUMNS, NONZEROS, ORDER, CONDITION, WORK = range(8)


class BorderedLU(Block):
    nodes = Size()
    most_order = Size()

    matrix = Link(Columns)  # M
    Y = Link(Columns)
    Z = Link(Columns)
    C = Link(DenseLU)
    vector = Link(SparseVector)  # Over K₀'s rows, and all zero between solves.
    factors = Handle()
    solve_function = Handle()  # int64 f(factors, int64 which, SparseVector *): solves in place.
    implicit = Integer()  # Whether M has a part that is not stored. See `catch_up`.

    most_updates = Integer()
    most_condition = Real()
    most_work = Real()

    due = Integer()
    failed = Integer()  # Whether a solve function has failed.
    updates = Integer()
    finished = Integer()  # Counts the times that w was set to zero, for `catch_up`'s sake.
    work = Real()  # What the border has added to the cost of solves and updates.

    inside = ByteArray(nodes)
    position = IntArray(nodes)  # Each node's row in K₀, or -1.
    base_node = IntArray(nodes)  # The inverse of that.
    slot = IntArray(nodes)  # Each node's row in C, or -1.
    slot_node = IntArray(most_order)
    in_use = IntArray(most_order)  # Each slot's column in Y and Z.
    tail = FloatArray(most_order)  # The right side's part in the border; zero between solves.
    new_row = FloatArray(most_order)


@primitive(int, int, int, SparseVector, returns=int)
def _call_solve(context: Any, builder: Any, function: Any, *arguments: Any) -> Any:
    return call_address(builder, function, INT, *arguments)


@kernel
def _solve_base(b: BorderedLU, which: int) -> None:
    if b.vector.count == 0:
        return
    if b.failed or _call_solve(b.solve_function, b.factors, which, b.vector) != SOLVED:
        b.failed = 1
        b.due = REQUESTED
        b.vector.count = 0
        fill(b.vector.value, 0.0)


@kernel(inline=True)
def catch_up(b: BorderedLU) -> None:
    """Have the solve function add to t the unstored part of M times the change in w."""
    if b.implicit and (
        b.failed or _call_solve(b.solve_function, b.factors, MULTIPLY, b.vector) != SOLVED
    ):
        b.failed, b.due = 1, REQUESTED


@kernel(entry=True)
def take_base(b: BorderedLU, base: Columns) -> None:
    """Make K the new K₀, with no border, and write it into `base` to be factorized."""
    M, size, end = b.matrix, 0, 0
    for node in range(M.columns):
        b.position[node], b.base_node[size] = size if b.inside[node] else -1, node
        size += b.inside[node]
    for k in range(size):
        for p in range(M.start[b.base_node[k]], M.start[b.base_node[k] + 1]):
            base.index[end], base.value[end] = b.position[M.index[p]], M.value[p]
            end += b.inside[M.index[p]]
        base.start[k + 1] = end
    base.rows = base.columns = b.Y.rows = b.Z.rows = size
    fill_ints(b.slot, -1)
    fill(b.tail, 0.0)
    clear(b.vector)
    b.Y.columns = b.Z.columns = b.C.order = b.updates = b.failed = 0
    b.work = 0.0


@kernel(inline=True)
def add_to_right_side(b: BorderedLU, node: int, amount: float) -> None:
    """The node must be inside."""
    if b.position[node] >= 0:
        add_entry(b.vector, b.position[node], amount)
    else:
        b.tail[b.slot[node]] += amount


@kernel(inline=True)
def add_column_of_M(b: BorderedLU, node: int, x: float, w: Floats, t: Floats) -> None:
    """w[node] += x, and keep t = M w."""
    M = b.matrix
    w[node] += x
    for p in range(M.start[node], M.start[node + 1]):
        t[M.index[p]] += M.value[p] * x


@kernel
def solve_and_multiply(b: BorderedLU, w: Floats, t: Floats) -> None:
    """Solve with K for the gathered right side. Add the solution to w, and M times it to t."""
    vector, order = b.vector, b.C.order
    in_use, tail = b.in_use[:order], b.tail[:order]
    _solve_base(b, LOWER)
    read = column_appends.subtract_dots(tail, b.Z, in_use, vector)
    b.work += read + 0.25 * order * order + 12 * order
    solve_dense(b.C, tail)
    b.work += column_appends.subtract_combination(vector, b.Y, in_use, tail)
    _solve_base(b, UPPER)
    for k in range(vector.count):
        node, x = b.base_node[vector.index[k]], vector.value[vector.index[k]]
        if b.inside[node]:
            add_column_of_M(b, node, x, w, t)
    for k in range(order):
        if b.inside[b.slot_node[k]] and tail[k] != 0:
            add_column_of_M(b, b.slot_node[k], tail[k], w, t)
        tail[k] = 0.0
    clear(vector)
    catch_up(b)


@kernel
def cancel_inside(b: BorderedLU, w: Floats, t: Floats) -> None:
    """Change w on the inside nodes so that t is zero there."""
    catch_up(b)
    for node in range(b.matrix.columns):
        if t[node] != 0 and b.inside[node]:
            add_to_right_side(b, node, -t[node])
    solve_and_multiply(b, w, t)


@kernel
def _load_border(b: BorderedLU, node: int, corner: Floats) -> None:
    """Put a node's column of V into the vector, and its column of D into `corner`."""
    M = b.matrix
    fill(corner, 0.0)
    if b.position[node] >= 0:
        add_entry(b.vector, b.position[node], 1.0)
        return
    for p in range(M.start[node], M.start[node + 1]):
        other = M.index[p]
        if b.position[other] >= 0:
            add_entry(b.vector, b.position[other], M.value[p])
        elif b.slot[other] >= 0:
            corner[b.slot[other]] = M.value[p]


@kernel
def _append_border(b: BorderedLU, node: int) -> None:
    k, Y, Z = b.C.order, b.Y, b.Z
    b.slot[node], b.slot_node[k], b.in_use[k] = k, node, Y.columns
    column, row = b.tail[: k + 1], b.new_row[: k + 1]
    _load_border(b, node, column)
    _solve_base(b, LOWER)
    b.work += column_appends.subtract_dots(column, Z, b.in_use[:k], b.vector)
    column_appends.append_column(Y, b.vector)
    clear(b.vector)
    _load_border(b, node, row)
    _solve_base(b, UPPER_TRANSPOSED)
    b.work += column_appends.subtract_dots(row, Y, b.in_use[: k + 1], b.vector)
    column_appends.append_column(Z, b.vector)
    clear(b.vector)
    append(b.C, column, row)
    fill(column, 0.0)


@kernel
def _delete_border(b: BorderedLU, node: int) -> None:
    gone, b.slot[node] = b.slot[node], -1
    delete(b.C, gone)
    for k in range(gone, b.C.order):
        b.slot_node[k], b.in_use[k] = b.slot_node[k + 1], b.in_use[k + 1]
        b.slot[b.slot_node[k]] = k


@kernel(entry=True)
def toggle(b: BorderedLU, node: int) -> None:
    """Bring a node in, or take it out. K may be singular between two calls.

    Where the border has no room, only the node's side changes, and a factorization falls due.
    """
    b.inside[node] = 1 - b.inside[node]
    Y, Z = b.Y, b.Z
    if b.due:
        return
    b.updates += 1
    b.work += 0.4 * b.C.order * b.C.order + 20 * b.C.order
    if b.slot[node] >= 0:
        _delete_border(b, node)
    elif b.C.order == b.most_order:
        b.due = ORDER
    elif Y.columns == Y.most_columns:
        b.due = COLUMNS
    elif max(Y.start[Y.columns], Z.start[Z.columns]) + Y.rows > Y.room:
        b.due = NONZEROS
    else:
        _append_border(b, node)


@kernel
def check_limits(b: BorderedLU) -> None:
    """Call this when K is meant to be nonsingular, after one toggle or several."""
    if b.due:
        return
    if not condition_estimate(b.C) <= b.most_condition:
        b.due = CONDITION
    elif b.updates >= b.most_updates:
        b.due = UPDATES
    elif b.work > b.most_work:
        b.due = WORK
