"""Markowitz elimination in rounds.

A round takes many pivots of low Markowitz count that share no row or column entry, and then writes
the whole Schur complement afresh (after Davis and Yew, 1990). A dense row or column is so passed
over once a round, and not once a pivot, and every threshold test has exact sizes to hand.
"""

from karush_kernels.compiler import kernel
from karush_kernels.compiler.arithmetic import bit_length, larger
from karush_kernels.dense.vectors import counts_to_starts, fill, fill_ints
from karush_kernels.sparse import lu_state
from karush_kernels.sparse.lu_state import COST_CLASSES, UNPLACED, Elimination

_CANCELLED = 1e-15  # An entry below this share of its column's first size is dropped.
_NO_PIVOT = COST_CLASSES - 1


@kernel
def measure_active(e: Elimination, rows: int) -> None:
    """Find the sizes and counts of the active rows and columns. A dependent column's size is 0."""
    index, value, row_count, row_size = e.index, e.value, e.row_count, e.row_size
    fill_ints(row_count[:rows], 0)
    fill(row_size[:rows], 0.0)
    active_rows = 0
    for k in range(e.columns):
        size = 0.0
        for p in range(e.start[k], e.start[k + 1]):
            size = larger(size, abs(value[p]))
            active_rows += int(row_count[index[p]] == 0)  # Branch-free.
            row_count[index[p]] += 1
        e.column_size[k] = size if size > e.rank_tolerance * e.first_size[e.active[k]] else 0.0
        if e.rook and e.column_size[k] > 0:
            for p in range(e.start[k], e.start[k + 1]):
                row_size[index[p]] = larger(row_size[index[p]], abs(value[p]))
    e.rows = active_rows


@kernel(inline=True)
def _cost_class(count: int) -> int:
    """Two classes for each doubling."""
    length = bit_length(count)
    return count if count < 2 else 2 * length - 2 + ((count >> (length - 2)) & 1)


@kernel
def _rank_candidates(e: Elimination) -> int:
    """Sort the columns into `queue` by their best stable entries' cost. Returns how many to try."""
    index, value, class_start = e.index, e.value, e.class_start
    fill_ints(class_start, 0)
    for k in range(e.columns):
        best, fewest, largest = -1, UNPLACED, 0.0
        least = e.threshold * e.column_size[k]
        for p in range(e.start[k], e.start[k + 1] if least > 0 else 0):
            count, size = e.row_count[index[p]], abs(value[p])
            if count <= fewest and size >= least and size >= e.threshold * e.row_size[index[p]]:  # noqa: SIM102
                if count < fewest or size > largest:
                    best, fewest, largest = p, count, size
        cost = _cost_class((fewest - 1) * (e.start[k + 1] - e.start[k] - 1))
        e.choice[k], e.cost[k] = best, _NO_PIVOT if best < 0 else cost
        class_start[e.cost[k]] += 1
    counts_to_starts(class_start)
    for k in range(e.columns):
        e.queue[class_start[e.cost[k]]] = k
        class_start[e.cost[k]] += 1
    candidates = class_start[_NO_PIVOT - 1]
    if candidates == 0:
        return 0
    # Up to twice the least count, and enough columns to pay for the round's pass over the matrix.
    limit = max(e.cost[e.queue[0]] + 2, e.cost[e.queue[candidates // 12]])
    return class_start[min(limit, _NO_PIVOT - 1)]


@kernel
def choose_pivots(e: Elimination, rows: int) -> int:
    """Take independent pivots in the order of their cost, and form their columns of L."""
    index, value, blocked, before = e.index, e.value, e.blocked, e.rank
    for i in range(rows):
        blocked[i] = 0
    for place in range(_rank_candidates(e)):
        k = e.queue[place]
        i, p, stop = index[e.choice[k]], e.start[k], e.start[k + 1]
        if blocked[i]:
            continue
        while p < stop and e.row_place[index[p]] == UNPLACED:
            p += 1
        if p < stop:
            continue
        step = lu_state.place_pivot(e, i, e.active[k], value[e.choice[k]])
        e.L_start[step] = e.L_count
        for p in range(e.start[k], stop):
            blocked[index[p]] = 1
            if index[p] != i:
                lu_state.add_to_L(e, index[p], step, value[p] / e.pivot[step])
        e.L_start[step + 1] = e.L_count
    return e.rank - before


@kernel
def form_complement(e: Elimination, rows: int) -> bool:
    """Write the next active matrix into the other half of the storage. False if it has no room."""
    index, value, where = e.index, e.value, e.mark
    fill_ints(where[:rows], -1)
    stop = e.start[0]
    end = e.start[0] = e.room if stop == 0 else 0
    limit, kept, work = end + e.room, 0, 0
    for k in range(e.columns):
        begin, stop, j, first = stop, e.start[k + 1], e.active[k], end
        if e.column_place[j] != UNPLACED or e.column_size[k] == 0:
            continue
        if end + e.rows > limit:
            return False
        first_update = e.U_count
        for p in range(begin, stop):
            i = index[p]
            if e.row_place[i] == UNPLACED:
                index[end], value[end], where[i], end = i, value[p], end, end + 1
            else:
                lu_state.add_to_U(e, e.row_place[i], j, value[p])
        for u in range(first_update, e.U_count):
            step, entry = e.U_step[u], e.U_value[u]
            work += e.L_start[step + 1] - e.L_start[step]
            for q in range(e.L_start[step], e.L_start[step + 1]):
                i = e.L_row[q]
                if where[i] >= first:
                    value[where[i]] -= e.L_value[q] * entry
                else:
                    index[end], value[end], where[i], end = i, -e.L_value[q] * entry, end, end + 1
        if first_update < e.U_count:
            full, end, tiny = end, first, _CANCELLED * e.first_size[j]
            for p in range(first, full):
                where[index[p]] = -1
                index[end], value[end] = index[p], value[p]
                end += int(abs(value[p]) > tiny)  # Branch-free.
        e.active[kept], e.start[kept + 1], kept = j, end, kept + 1
    e.columns = kept
    e.work += work + 4 * (end - e.start[0]) + rows // 2
    return True
