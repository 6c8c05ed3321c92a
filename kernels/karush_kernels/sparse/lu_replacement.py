"""Replace columns of a square matrix B in its LU factors (Forrest and Tomlin, 1972).

Columns are known by their *slots*. A factorization puts each in the slot of its step, and each
replacement ends one slot and opens the next. In that numbering U is always upper triangular, and
no entry is ever moved or deleted: an ended slot has 0 for its pivot's inverse, which silences its
row and its column. Between L and U stands one row transformation, an *eta*, for each replacement.
"""

from karush_kernels.compiler import (
    Block,
    FloatArray,
    IntArray,
    Integer,
    Link,
    LongArray,
    Size,
    kernel,
)
from karush_kernels.compiler.arithmetic import bit_length, larger, lowest_bit
from karush_kernels.dense.vectors import counts_to_starts, fill_ints
from karush_kernels.sparse.columns import SparseVector, add_entry
from karush_kernels.sparse.lu_solves import Triangle, solve_triangle
from karush_kernels.sparse.lu_state import Elimination

ROW_SLACK = 2  # Free places after each row of U, for the first new columns.
_DROP = 1e-15  # Entries below this share of the right side's largest are rounding.
_DENSE = 12  # Past one nonzero in this many, a plain sweep is faster than keeping marks.
_MISMATCH = 1e-8  # The most that the new pivot may differ between its two formulas.
_GROWTH = 1e10  # The largest multiplier in an eta.


class UpdatedLU(Block):
    slots = Size()  # B's order, and one for each replacement.
    room = Size()
    words = Size()  # slots / 64, rounded up.

    lower = Link(Triangle)
    lower_transposed = Link(Triangle)
    order = Integer()
    used = Integer()  # Slots so far.
    excess = Integer()  # Entries that solves have read only because of the replacements.
    inverse = FloatArray(slots)

    # U by columns, without its diagonal. Column `used` is the spike that a solve has kept.
    column_start = IntArray(slots + 2)
    column_index = IntArray(room)
    column_value = FloatArray(room)

    # U by rows. A row that outgrows its place moves to `rows_end`.
    rows_end = Integer()
    row_start = IntArray(slots)
    row_end = IntArray(slots)
    row_limit = IntArray(slots)
    row_index = IntArray(3 * room)
    row_value = FloatArray(3 * room)

    # By slot. Eta `used` is the row of U⁻¹ that a solve has kept.
    eta_start = IntArray(slots + 2)
    eta_index = IntArray(room)
    eta_value = FloatArray(room)

    work = FloatArray(slots)  # All zero between calls, as is `pending`.
    pending = LongArray(words)


@kernel(entry=True)
def load_upper(f: UpdatedLU, e: Elimination) -> None:
    """Take U from a factorization of full rank. `room` must hold it and `ROW_SLACK` full rows."""
    n, start = e.rank, f.column_start
    f.order = f.used = n
    f.excess = f.rows_end = f.eta_start[n] = 0
    fill_ints(start[: n + 1], 0)
    fill_ints(f.row_end[:n], 0)
    for k in range(e.U_count):
        start[e.column_place[e.U_column[k]] + 1] += 1
        f.row_end[e.U_step[k]] += 1
    counts_to_starts(start[1 : n + 1])
    for i in range(n):
        f.inverse[i] = 1 / e.pivot[i]
        f.row_limit[i] = f.rows_end + f.row_end[i] + ROW_SLACK
        f.row_start[i] = f.row_end[i] = f.rows_end
        f.rows_end = f.row_limit[i]
    for k in range(e.U_count):
        i, j = e.U_step[k], e.column_place[e.U_column[k]]
        at = start[j + 1]
        f.column_index[at], f.column_value[at], start[j + 1] = i, e.U_value[k], at + 1
        at = f.row_end[i]
        f.row_index[at], f.row_value[at], f.row_end[i] = j, e.U_value[k], at + 1


@kernel(inline=True)
def _mark(f: UpdatedLU, vector: SparseVector) -> float:
    """Mark the vector's entries as pending. Returns the size of rounding."""
    size = 0.0
    for k in range(vector.count):
        i = vector.index[k]
        f.pending[i >> 6] |= 1 << (i & 63)
        size = larger(size, abs(vector.value[i]))
    return _DROP * size


@kernel
def _solve_upper(f: UpdatedLU, vector: SparseVector) -> None:
    start, index, value = f.column_start, f.column_index, f.column_value
    x, pending, tiny = vector.value, f.pending, _mark(f, vector)
    word, count = (f.used - 1) >> 6, 0
    while word >= 0 and _DENSE * max(count, vector.count) <= f.used:
        if pending[word] == 0:
            word -= 1
            continue
        bit = bit_length(pending[word]) - 1
        pending[word] ^= 1 << bit
        j = 64 * word + bit
        own = x[j] = 0.0 if abs(x[j]) <= tiny else x[j] * f.inverse[j]
        if own != 0:
            vector.index[count], count = j, count + 1
            for p in range(start[j], start[j + 1]):
                x[index[p]] -= value[p] * own
                pending[index[p] >> 6] |= 1 << (index[p] & 63)
    rest = min(f.used, 64 * word + 64)
    if count > 0:
        rest = min(rest, vector.index[count - 1])
    for j in range(rest - 1, -1, -1):
        own = x[j] = 0.0 if abs(x[j]) <= tiny else x[j] * f.inverse[j]
        if own != 0:
            vector.index[count], count = j, count + 1
            for p in range(start[j], start[j + 1]):
                x[index[p]] -= value[p] * own
    for k in range(word + 1):
        pending[k] = 0
    vector.count = count


@kernel
def _solve_upper_transposed(f: UpdatedLU, vector: SparseVector) -> None:
    start, end, index, value = f.row_start, f.row_end, f.row_index, f.row_value
    x, pending, tiny = vector.value, f.pending, _mark(f, vector)
    word, words, count = 0, (f.used + 63) >> 6, 0
    while word < words and _DENSE * max(count, vector.count) <= f.used:
        if pending[word] == 0:
            word += 1
            continue
        i = 64 * word + lowest_bit(pending[word])
        pending[word] &= pending[word] - 1
        own = x[i] = 0.0 if abs(x[i]) <= tiny else x[i] * f.inverse[i]
        if own != 0:
            vector.index[count], count = i, count + 1
            for p in range(start[i], end[i]):
                x[index[p]] -= value[p] * own
                pending[index[p] >> 6] |= 1 << (index[p] & 63)
    for i in range(max(64 * word, vector.index[count - 1] + 1 if count > 0 else 0), f.used):
        own = x[i] = 0.0 if abs(x[i]) <= tiny else x[i] * f.inverse[i]
        if own != 0:
            vector.index[count], count = i, count + 1
            for p in range(start[i], end[i]):
                x[index[p]] -= value[p] * own
    for k in range(word, words):
        pending[k] = 0
    vector.count = count


@kernel
def solve_basis(f: UpdatedLU, vector: SparseVector, keep: bool) -> None:
    """Solve with B: from rows to slots. With `keep`, the right side may then replace a column."""
    solve_triangle(f.lower, vector)
    x = vector.value
    for slot in range(f.order, f.used):
        total = 0.0
        for p in range(f.eta_start[slot], f.eta_start[slot + 1]):
            total += f.eta_value[p] * x[f.eta_index[p]]
        x[slot], vector.index[vector.count] = total, slot
        vector.count += int(total != 0)  # Branch-free.
    f.excess += f.eta_start[f.used] + 4 * (f.used - f.order)
    if keep:
        end = f.column_start[f.used]
        for k in range(vector.count):
            i = vector.index[k]
            f.column_index[end], f.column_value[end] = i, x[i]
            end += int(f.inverse[i] != 0)  # Branch-free.
        f.column_start[f.used + 1] = end
    _solve_upper(f, vector)
    f.excess += (f.column_start[f.used] - f.column_start[f.order]) * vector.count // (f.used + 1)


@kernel
def solve_basis_transposed(f: UpdatedLU, vector: SparseVector, keep: bool) -> None:
    """Solve with B': from slots to rows. `keep` a unit vector's, to replace that slot's column."""
    _solve_upper_transposed(f, vector)
    f.excess += (f.column_start[f.used] - f.column_start[f.order]) * vector.count // (f.used + 1)
    x = vector.value
    if keep:
        first = f.eta_start[f.used]
        for k in range(vector.count):
            f.eta_index[first + k], f.eta_value[first + k] = vector.index[k], x[vector.index[k]]
        f.eta_start[f.used + 1] = first + vector.count
    for slot in range(f.used - 1, f.order - 1, -1):
        own, x[slot] = x[slot], 0.0
        if abs(own) > 1e-290:
            for p in range(f.eta_start[slot], f.eta_start[slot + 1]):
                add_entry(vector, f.eta_index[p], f.eta_value[p] * own)
            f.excess += 2 * (f.eta_start[slot + 1] - f.eta_start[slot])
    count = 0
    for k in range(vector.count):
        vector.index[count] = vector.index[k]
        count += int(vector.index[k] < f.order)  # Branch-free.
    vector.count = count
    solve_triangle(f.lower_transposed, vector)


@kernel
def _append_to_row(f: UpdatedLU, i: int, entry: float) -> bool:
    if f.row_end[i] == f.row_limit[i]:
        first, end, length = f.row_start[i], f.rows_end, f.row_end[i] - f.row_start[i]
        if end + 2 * length + 4 > len(f.row_index):
            return False
        f.row_start[i] = end
        f.rows_end = f.row_limit[i] = end + 2 * length + 4
        for p in range(first, first + length):
            f.row_index[end], f.row_value[end] = f.row_index[p], f.row_value[p]
            end += int(f.inverse[f.row_index[p]] != 0)  # Branch-free.
        f.row_end[i] = end
    at = f.row_end[i]
    f.row_index[at], f.row_value[at], f.row_end[i] = f.used, entry, at + 1
    return True


@kernel
def replace_column(f: UpdatedLU, slot: int, pivot: float) -> bool:
    """End this slot, and put the kept column in the next. `pivot` is its solution's entry there.

    Returns False if that would be unstable or there is no more room. B must then be factorized.
    """
    new, work = f.used, f.work
    first, last = f.column_start[new], f.column_start[new + 1]
    if new + 2 > f.slots or max(last, f.eta_start[new + 1]) + f.slots > f.room:
        return False
    for p in range(first, last):
        work[f.column_index[p]] = f.column_value[p]
    old, diagonal, growth = 1 / f.inverse[slot], 0.0, 0.0
    for p in range(f.eta_start[new], f.eta_start[new + 1]):
        f.eta_value[p] *= old
        diagonal += f.eta_value[p] * work[f.eta_index[p]]
        growth = larger(growth, abs(f.eta_value[p]))
    for p in range(first, last):
        work[f.column_index[p]] = 0.0
    if not (abs(diagonal - old * pivot) < _MISMATCH * abs(diagonal) and growth < _GROWTH):
        return False
    f.inverse[slot], f.inverse[new] = 0.0, 1 / diagonal
    f.row_start[new] = f.row_end[new] = f.row_limit[new] = 0
    for p in range(first, last):
        if not _append_to_row(f, f.column_index[p], f.column_value[p]):
            return False
    f.used += 1
    return True
