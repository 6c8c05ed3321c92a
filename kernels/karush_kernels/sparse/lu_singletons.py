"""The first pivots of an LU: rows and columns with one entry, which change no other entry."""

from karush_kernels.compiler import kernel
from karush_kernels.compiler.arithmetic import larger
from karush_kernels.dense.vectors import counts_to_starts, fill, fill_ints
from karush_kernels.sparse.columns import Columns
from karush_kernels.sparse.lu_state import UNPLACED, Elimination, add_to_L, add_to_U, place_pivot


@kernel
def _index_rows(e: Elimination, A: Columns) -> None:
    """Measure the rows and columns, and list each row's columns in the second half of `index`."""
    row_start, columns = e.row_count[: A.rows + 2], e.index[e.room :]
    fill_ints(row_start, 0)
    fill(e.row_size[: A.rows], 0.0)
    for j in range(A.columns):
        size = 0.0
        for p in range(A.start[j], A.start[j + 1]):
            i, entry = A.index[p], abs(A.value[p])
            row_start[i + 1] += 1
            size, e.row_size[i] = larger(size, entry), larger(e.row_size[i], entry)
        e.first_size[j], e.column_count[j] = size, A.start[j + 1] - A.start[j]
    for i in range(A.rows):
        e.mark[i] = row_start[i + 1]
    counts_to_starts(row_start[1:])
    for j in range(A.columns):
        for p in range(A.start[j], A.start[j + 1]):
            i = A.index[p]
            columns[row_start[i + 1]], e.value[e.room + row_start[i + 1]] = j, A.value[p]
            row_start[i + 1] += 1


@kernel
def take_singletons(e: Elimination, A: Columns) -> None:
    """Pivot on singletons until none is left. The queue holds column j as j and row i as -1 - i.

    They cause no growth, so only rook pivoting, which must reveal the rank, tests their size.
    """
    _index_rows(e, A)
    row_start, row_count, columns, queue = e.row_count, e.mark, e.index[e.room :], e.queue
    head = tail = 0
    for j in range(A.columns):
        if e.column_count[j] == 1:
            queue[tail], tail = j, tail + 1
    for i in range(A.rows):
        if row_count[i] == 1:
            queue[tail], tail = -1 - i, tail + 1
    while head < tail:
        i, j, pivot = -1 - queue[head], queue[head], 0.0
        head += 1
        if j >= 0 and e.column_place[j] == UNPLACED:
            for p in range(A.start[j], A.start[j + 1]):
                if e.row_place[A.index[p]] == UNPLACED:
                    i, pivot = A.index[p], A.value[p]
        elif i >= 0 and e.row_place[i] == UNPLACED:
            for p in range(row_start[i], row_start[i + 1]):
                if e.column_place[columns[p]] == UNPLACED:
                    j, pivot = columns[p], e.value[e.room + p]
        if pivot == 0 or abs(pivot) <= e.rank_tolerance * e.first_size[j]:
            continue
        if e.rook and abs(pivot) < e.threshold * max(e.first_size[j], e.row_size[i]):
            continue
        place_pivot(e, i, j, pivot)
        for p in range(row_start[i], row_start[i + 1]):
            e.column_count[columns[p]] -= 1
            if e.column_count[columns[p]] == 1:
                queue[tail], tail = columns[p], tail + 1
        for p in range(A.start[j], A.start[j + 1]):
            row_count[A.index[p]] -= 1
            if row_count[A.index[p]] == 1:
                queue[tail], tail = -1 - A.index[p], tail + 1


@kernel
def split_off_singletons(e: Elimination, A: Columns) -> None:
    """Send each entry to L, to U or to the active matrix."""
    end = e.columns = e.start[0] = 0
    for j in range(A.columns):
        own = e.column_place[j]
        for p in range(A.start[j], A.start[j + 1]):
            i, entry = A.index[p], A.value[p]
            if e.row_place[i] < own:
                add_to_U(e, e.row_place[i], j, entry)
            elif own < e.row_place[i]:
                add_to_L(e, i, own, entry / e.pivot[own])
            elif own == UNPLACED:
                e.index[end], e.value[end], end = i, entry, end + 1
        if own == UNPLACED:
            e.active[e.columns], e.start[e.columns + 1] = j, end
            e.columns += 1
