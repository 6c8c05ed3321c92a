"""Sparse LU of any matrix: singletons, then Markowitz rounds, then a dense end."""

from karush_kernels.compiler import Ints, kernel
from karush_kernels.dense.vectors import counts_to_starts, fill_ints
from karush_kernels.sparse.columns import Columns
from karush_kernels.sparse.lu_dense import expand, finish_dense
from karush_kernels.sparse.lu_markowitz import choose_pivots, form_complement, measure_active
from karush_kernels.sparse.lu_singletons import split_off_singletons, take_singletons
from karush_kernels.sparse.lu_solves import Triangle
from karush_kernels.sparse.lu_state import UNPLACED, Elimination

DONE, PAUSED, NEEDS_ROOM, NEEDS_FACTOR_ROOM = range(4)
LOWER, UPPER, UPPER_TRANSPOSED, LOWER_TRANSPOSED = range(4)
_DENSE_SHARE = 0.25


@kernel
def _place_the_rest(order: Ints, place: Ints, rank: int, n: int) -> None:
    for i in range(n):
        if place[i] == UNPLACED:
            place[i], order[rank], rank = rank, i, rank + 1


@kernel(entry=True)
def factorize_lu(e: Elimination, A: Columns) -> int:
    """Eliminate as far as the rank allows. Unless DONE, call again, with any room that it needs."""
    n, entries = max(A.rows, A.columns), A.start[A.columns]
    if not e.paused:
        e.rank = e.L_count = e.U_count = e.dense_column = e.dense_rank = 0
        e.work = 12 * entries + 10 * n
        if entries > e.room or entries > e.factor_room:
            return NEEDS_ROOM if entries > e.room else NEEDS_FACTOR_ROOM
        fill_ints(e.row_place[:n], UNPLACED)
        fill_ints(e.column_place[:n], UNPLACED)
        take_singletons(e, A)
        split_off_singletons(e, A)
    dense = e.dense_column > 0
    while e.columns > 0 and not dense:
        if e.work > e.most_work:
            return PAUSED
        measure_active(e, A.rows)
        entries, full = e.start[e.columns] - e.start[0], e.rows * e.columns
        dense = entries >= _DENSE_SHARE * full
        if max(e.L_count, e.U_count) + (full if dense else entries) > e.factor_room:
            return NEEDS_FACTOR_ROOM
        if dense:
            if full > e.room:
                return NEEDS_ROOM
            expand(e, A.rows)
        elif choose_pivots(e, A.rows) == 0:
            break
        elif not form_complement(e, A.rows):
            return NEEDS_ROOM
    if dense and not finish_dense(e):
        return PAUSED
    _place_the_rest(e.pivot_row, e.row_place, e.rank, n)
    _place_the_rest(e.pivot_column, e.column_place, e.rank, n)
    return DONE


@kernel
def _sort_entries(triangle: Triangle, e: Elimination, which: int, n: int) -> None:
    from_L = not UPPER <= which <= UPPER_TRANSPOSED
    backward = which % 2 == 1
    steps, others = e.L_step if from_L else e.U_step, e.L_row if from_L else e.U_column
    values = e.L_value if from_L else e.U_value
    place, start = e.row_place if from_L else e.column_place, triangle.start[: n + 2]
    count = e.L_count if from_L else e.U_count
    fill_ints(start, 0)
    for k in range(count):
        start[(n - 1 - place[others[k]] if backward else steps[k]) + 1] += 1
    counts_to_starts(start[1:])
    for k in range(count):
        early, late = steps[k], place[others[k]]
        source, target = (n - 1 - late, n - 1 - early) if backward else (early, late)
        at = start[source + 1]
        triangle.index[at], triangle.value[at] = target, values[k]
        start[source + 1] = at + 1


@kernel(entry=True)
def store_triangle(triangle: Triangle, e: Elimination, which: int, n: int) -> None:
    """Set up one of the four solves, for a matrix whose larger dimension is n.

    A vector between L and U, or between U' and L', is numbered by steps. The unknowns of
    dependent columns, or for U' of dependent rows, come out as zero.
    """
    triangle.size = n
    from_U = UPPER <= which <= UPPER_TRANSPOSED
    for step in range(n):
        k = n - 1 - step if which % 2 == 1 else step
        outer = e.pivot_column[step] if from_U else e.pivot_row[step]
        triangle.enter[step if which % 2 == 1 else outer] = k
        triangle.leave[k] = outer if which % 2 == 1 else step
        inverse = 1 / e.pivot[step] if step < e.rank else 0.0
        triangle.inverse[k] = inverse if from_U else 1.0
    _sort_entries(triangle, e, which, n)
