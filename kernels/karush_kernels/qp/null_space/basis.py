"""Choose B from the free nodes, and repair it when it is singular (Huynh, §5.1)."""

import math

from karush_kernels.compiler import kernel
from karush_kernels.compiler.arithmetic import larger
from karush_kernels.dense.vectors import fill_ints
from karush_kernels.qp.active.state import FREE, TEMPORARY
from karush_kernels.qp.null_space.state import NullSpaceState
from karush_kernels.sparse.columns import Columns, add_entry, clear
from karush_kernels.sparse.lu_replacement import solve_basis
from karush_kernels.sparse.lu_state import Elimination


@kernel(entry=True)
def find_A(s: NullSpaceState) -> None:
    M = s.state.matrix
    s.linear = 1
    for j in range(s.n):
        p = M.start[j]
        while p < M.start[j + 1] and M.index[p] < s.n:
            p += 1
            s.linear = 0
        s.A_start[j] = p


@kernel(entry=True)
def adopt_pivots(s: NullSpaceState, e: Elimination) -> None:
    """Make basic the active rows' pivots, and the slacks of inactive and dependent constraints."""
    side, column = s.state.prices.side, 0
    for i in range(s.count):
        if i >= s.n and side[i] != FREE:
            side[i] = side[i] if e.column_place[column] < e.rank else FREE
            column += 1
        s.slot[i] = 0 if i >= s.n and side[i] == FREE else -1
    for step in range(e.rank):
        side[e.pivot_row[step]], s.slot[e.pivot_row[step]] = FREE, 0


@kernel(entry=True)
def mark_crash_basis(s: NullSpaceState, e: Elimination) -> None:
    """Make a crash's pivots and free slacks basic.

    Its other free variables are held where they would like to be, so that phase 1 needs no R.
    """
    state = s.state
    s.deferred = 0
    for i in range(s.count):
        s.slot[i] = 0 if i >= s.n and state.prices.side[i] == FREE else -1
    for step in range(e.rank):
        s.slot[e.pivot_row[step]] = 0
    for j in range(s.n):
        if state.prices.side[j] == FREE and s.slot[j] < 0:
            state.prices.side[j] = TEMPORARY
            s.deferred = 1
            if state.lower[j] > -math.inf or state.upper[j] < math.inf:
                state.limits.value[j] = -state.q[j] / state.curvature[j]


@kernel(entry=True)
def list_superbasics(s: NullSpaceState) -> int:
    """Returns their number. They keep their order, and new ones follow."""
    side, count = s.state.prices.side, 0
    fill_ints(s.listed, 0)
    for k in range(s.R.order + s.count):
        i = s.superbasic[k] if k < s.R.order else k - s.R.order
        if side[i] == FREE and s.slot[i] < 0 and not s.listed[i]:
            s.superbasic[count], s.listed[i], count = i, 1, count + 1
    return count


@kernel(entry=True)
def list_basis(s: NullSpaceState, B: Columns) -> None:
    """Write B, and its columns' nodes in `listed`."""
    M, n, end, count = s.state.matrix, s.n, 0, 0
    for node in range(s.count):
        if s.slot[node] < 0:
            continue
        if node >= n:
            B.index[end], B.value[end], end = node - n, -1.0, end + 1
        else:
            for p in range(s.A_start[node], M.start[node + 1]):
                B.index[end], B.value[end], end = M.index[p] - n, M.value[p], end + 1
        s.listed[count], count = node, count + 1
        B.start[count] = end
    B.rows = B.columns = count


@kernel(entry=True)
def replace_by_slacks(s: NullSpaceState, e: Elimination) -> None:
    """Hold the nodes of B's dependent columns, and make its dependent rows' slacks basic."""
    side = s.state.prices.side
    for step in range(e.rank, s.count - s.n):
        node = s.listed[e.pivot_column[step]]
        side[node], s.slot[node] = TEMPORARY, -1
    for step in range(e.rank, s.count - s.n):
        slack = s.n + e.pivot_row[step]
        side[slack], s.slot[slack] = FREE, 0


@kernel(entry=True)
def assign_slots(s: NullSpaceState, e: Elimination) -> float:
    """Follow a factorization. Returns an estimate of the size of B⁻¹, from one solve."""
    trial, size = s.combined, 0.0
    for step in range(e.rank):
        node = s.basic[step] = s.listed[e.pivot_column[step]]
        s.slot[node] = step
        add_entry(trial, step, 0.5 + (step * 0.6180339887) % 1.0)  # Too irregular to cancel.
    solve_basis(s.factors, trial, False)
    for k in range(trial.count):
        size = larger(size, abs(trial.value[trial.index[k]]))
    clear(trial)
    return size
