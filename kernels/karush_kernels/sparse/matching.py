"""A largest matching of a matrix's columns to its rows, by Pothen and Fan's depth-first search."""

from karush_kernels.compiler import Block, FloatArray, IntArray, Size, kernel
from karush_kernels.dense.vectors import fill_ints, largest_size
from karush_kernels.sparse.columns import Columns


class Matching(Block):
    rows = Size()
    columns = Size()

    row_of = IntArray(columns)  # -1 where unmatched, as is the next.
    column_of = IntArray(rows)
    visited = IntArray(rows)  # The last phase that reached each row.
    least = FloatArray(columns)  # Entries up to this size do not count.
    lookahead = IntArray(columns)  # Each column's first entry that may have an unmatched row.
    cursor = IntArray(columns)
    path = IntArray(columns)


@kernel
def _unmatched_row(m: Matching, A: Columns, j: int) -> int:
    for p in range(m.lookahead[j], A.start[j + 1]):
        m.lookahead[j] = p + 1
        if m.column_of[A.index[p]] < 0 and abs(A.value[p]) > m.least[j]:
            return A.index[p]
    return -1


@kernel
def _unvisited_row(m: Matching, A: Columns, j: int, phase: int) -> int:
    """Phases scan in alternate directions, so that no order of the entries is always the worst."""
    while m.cursor[j] < A.start[j + 1] - A.start[j]:
        p = A.start[j] + m.cursor[j] if phase % 2 == 1 else A.start[j + 1] - 1 - m.cursor[j]
        m.cursor[j] += 1
        if m.visited[A.index[p]] != phase and abs(A.value[p]) > m.least[j]:
            m.visited[A.index[p]] = phase
            return A.index[p]
    return -1


@kernel
def _augment(m: Matching, A: Columns, root: int, phase: int) -> bool:
    """Match this column by a path of rows that the phase has not visited, if there is one."""
    depth = m.cursor[root] = 0
    m.path[0] = root
    while depth >= 0:
        i = _unmatched_row(m, A, m.path[depth])
        if i >= 0:
            m.visited[i] = phase
            for k in range(depth, -1, -1):
                j = m.path[k]
                m.column_of[i] = j
                m.row_of[j], i = i, m.row_of[j]
            return True
        i = _unvisited_row(m, A, m.path[depth], phase)
        if i < 0:
            depth -= 1
        else:
            depth += 1
            m.path[depth] = m.column_of[i]
            m.cursor[m.path[depth]] = 0
    return False


@kernel(entry=True)
def match_columns(m: Matching, A: Columns, threshold: float) -> int:
    """Match by the entries above this share of their column's largest. Returns how many match.

    With a threshold of 0, that is the structural rank. `m` must be newly made.
    """
    fill_ints(m.row_of, -1)
    fill_ints(m.column_of, -1)
    for j in range(A.columns):
        m.least[j] = threshold * largest_size(A.value[A.start[j] : A.start[j + 1]])
        m.lookahead[j] = A.start[j]
    matched, before, phase = 0, -1, 0
    while before < matched < A.columns:
        before, phase = matched, phase + 1
        for j in range(A.columns):
            if m.row_of[j] < 0 and _augment(m, A, j, phase):
                matched += 1
    return matched


@kernel(entry=True)
def is_dominant(m: Matching, A: Columns) -> bool:
    """Whether every column is matched, by an entry no less than its other matched rows' sum."""
    for j in range(A.columns):
        own = others = 0.0
        for p in range(A.start[j], A.start[j + 1]):
            if A.index[p] == m.row_of[j]:
                own = abs(A.value[p])
            elif m.column_of[A.index[p]] >= 0:
                others += abs(A.value[p])
        if own == 0 or own < (1 - 1e-12) * others:
            return False
    return True
