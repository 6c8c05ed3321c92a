"""The end of an LU factorization, once the active matrix is too full to be worth its indices."""

from karush_kernels.compiler import Floats, kernel
from karush_kernels.dense.vectors import add_multiple, fill, largest_place
from karush_kernels.sparse.lu_state import Elimination, add_to_L, add_to_U, place_pivot


@kernel(inline=True)
def _free_half(e: Elimination) -> Floats:
    return e.value[e.room if e.start[0] == 0 else 0 :][: e.rows * e.columns]


@kernel
def expand(e: Elimination, rows: int) -> None:
    """The active matrix in full, by columns, in the free half. `queue` gets its rows' numbers."""
    dense = _free_half(e)
    fill(dense, 0.0)
    count = 0
    for i in range(rows):
        if e.row_count[i] > 0:
            e.mark[i], e.queue[count], count = count, i, count + 1
    for k in range(e.columns):
        for p in range(e.start[k], e.start[k + 1]):
            dense[e.mark[e.index[p]] + k * e.rows] = e.value[p]


@kernel
def _swap_columns(e: Elimination, dense: Floats, a: int, b: int) -> None:
    e.active[a], e.active[b] = e.active[b], e.active[a]
    for i in range(e.rows):
        dense[i + a * e.rows], dense[i + b * e.rows] = dense[i + b * e.rows], dense[i + a * e.rows]


@kernel
def _find_pivot(e: Elimination, dense: Floats, done: int, k: int) -> int:
    """The pivot's row, once its column has been brought to place k; -1 if column k is dependent."""
    height = e.rows
    while True:
        i = done + max(largest_place(dense[done + k * height : (k + 1) * height]), 0)
        size, rival = abs(dense[i + k * height]), k
        if not size > e.rank_tolerance * e.first_size[e.active[k]]:
            return -1
        for other in range(k + 1, e.columns if e.rook else 0):
            if abs(dense[i + other * height]) > abs(dense[i + rival * height]):
                rival = other
        if size >= e.threshold * abs(dense[i + rival * height]) * (1 - 1e-5):
            return i
        _swap_columns(e, dense, k, rival)


@kernel
def finish_dense(e: Elimination) -> bool:
    """Go on with the expanded matrix. Returns False at a pause."""
    dense, height, numbers, done = _free_half(e), e.rows, e.queue, e.dense_rank
    for k in range(e.dense_column, e.columns):
        i = _find_pivot(e, dense, done, k) if done < height else -1
        if i < 0:
            continue
        column = dense[k * height : (k + 1) * height]
        step = place_pivot(e, numbers[i], e.active[k], column[i])
        numbers[i], column[i], inverse = numbers[done], column[done], 1 / column[i]
        for below in range(done + 1, height):
            column[below] *= inverse
            if column[below] != 0:
                add_to_L(e, numbers[below], step, column[below])
        for other in range(k + 1, e.columns):
            target = dense[other * height : (other + 1) * height]
            entry, target[i] = target[i], target[done]
            if abs(entry) > 1e-15 * e.first_size[e.active[other]]:
                add_to_U(e, step, e.active[other], entry)
                add_multiple(target[done + 1 :], -entry, column[done + 1 :])
                e.work += 4 + (height - done) // 8
        done += 1
        if e.work > e.most_work:
            e.dense_column, e.dense_rank = k + 1, done
            return False
    return True
