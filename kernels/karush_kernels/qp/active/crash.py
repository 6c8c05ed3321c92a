"""The first working set of a cold start (Huynh, §6.2), and the rows that a basis is chosen on."""

import math

from karush_kernels.compiler import Ints, kernel
from karush_kernels.qp.active.state import AT_LOWER, AT_UPPER, FREE, LOCKED, TEMPORARY, ActiveState
from karush_kernels.sparse.columns import Columns
from karush_kernels.sparse.lu_state import Elimination


@kernel(entry=True)
def guess_sides(state: ActiveState) -> None:
    """Hold the equalities, and each variable at the bound nearest to where it would like to be."""
    side, value = state.prices.side, state.limits.value
    for i in range(state.count):
        lower, upper = state.lower[i], state.upper[i]
        curved = i < state.n and state.curvature[i] > 0
        value[i], state.prices.multiplier[i] = min(max(0.0, lower), upper), 0.0
        wish = -state.q[i] / state.curvature[i] if curved else value[i]
        if lower == upper:
            side[i] = LOCKED
        elif i >= state.n or (curved and lower < wish < upper):
            side[i] = FREE
        elif lower == -math.inf and upper == math.inf:
            side[i] = TEMPORARY
        elif not curved and min(wish - lower, upper - wish) > 1e4:
            side[i] = TEMPORARY  # Such bounds mostly stand for none.
        else:
            side[i] = AT_LOWER if wish - lower <= upper - wish else AT_UPPER


@kernel(entry=True)
def list_equalities(state: ActiveState, rows: Columns) -> None:
    """Write the equalities as columns, weighted so that an LU pivots on the roomiest variables."""
    M, side, end, count = state.matrix, state.prices.side, 0, 0
    for i in range(state.n, state.count):
        if side[i] != LOCKED:
            continue
        for p in range(M.start[i], M.start[i + 1]):
            j = M.index[p]
            limits = int(state.lower[j] > -math.inf) + int(state.upper[j] < math.inf)
            weight = 1.0 if side[j] == FREE or limits == 0 else 0.05 if limits == 1 else 0.02
            rows.index[end], rows.value[end] = j, weight * M.value[p]
            end += int(side[j] != LOCKED)
        count += 1
        rows.start[count] = end
    rows.rows, rows.columns = state.n, count


@kernel(entry=True)
def list_held_rows(state: ActiveState, rows: Columns) -> None:
    """Write the active constraints over the free variables as columns, for an LU to pivot on."""
    M, side, end, count = state.matrix, state.prices.side, 0, 0
    for i in range(state.n, state.count):
        if side[i] == FREE:
            continue
        for p in range(M.start[i], M.start[i + 1]):
            rows.index[end], rows.value[end] = M.index[p], M.value[p]
            end += int(side[M.index[p]] == FREE)
        count += 1
        rows.start[count] = end
    rows.rows, rows.columns = state.n, count


@kernel(entry=True)
def free_matched(state: ActiveState, variables: Ints) -> None:
    """Free each equality's matched variable, and drop the equalities that have none."""
    side, column = state.prices.side, 0
    for i in range(state.n, state.count):
        if side[i] == LOCKED:
            side[variables[column] if variables[column] >= 0 else i] = FREE
            column += 1


@kernel(entry=True)
def free_basis(state: ActiveState, e: Elimination) -> None:
    """Free the variables that an LU of the equalities pivoted on, and drop the dependent rows."""
    side, column = state.prices.side, 0
    for step in range(e.rank):
        side[e.pivot_row[step]] = FREE
    for i in range(state.n, state.count):
        if side[i] == LOCKED:
            side[i] = LOCKED if e.column_place[column] < e.rank else FREE
            column += 1
