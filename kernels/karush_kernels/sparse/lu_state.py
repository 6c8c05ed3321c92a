"""The work space of a sparse LU factorization."""

from karush_kernels.compiler import (
    Block,
    ByteArray,
    FloatArray,
    IntArray,
    Integer,
    Real,
    Size,
    kernel,
)

UNPLACED = 2**31 - 1
COST_CLASSES = 128


class Elimination(Block):
    """An LU under way, of a matrix of at most n rows and columns."""

    n = Size()
    room = Size()  # For the active matrix, of which there are two copies.
    factor_room = Size()  # For the entries of L, and again for those of U.

    threshold = Real()  # A pivot is at least this share of the largest entry in its column.
    rook = Integer()  # Whether that holds in its row too.
    rank_tolerance = Real()  # A column reduced to this share of its first size is dependent.

    most_work = Integer()  # The elimination pauses once `work` has passed this.
    paused = Integer()  # Whether the next call goes on from there.
    dense_column = Integer()  # Where the dense end has come to, or 0.
    dense_rank = Integer()

    rank = Integer()
    work = Integer()  # Entries read or written, as a measure of time.
    row_place = IntArray(n)  # Each row's and column's step, or UNPLACED.
    column_place = IntArray(n)
    pivot_row = IntArray(n)  # By step. Past the rank, these are the dependent rows and columns.
    pivot_column = IntArray(n)
    pivot = FloatArray(n)

    # The factors so far, as triplets. L's rows and U's columns keep the matrix's numbers.
    L_count = Integer()
    U_count = Integer()
    L_start = IntArray(n + 1)  # By step, for the steps of the present round.
    L_row = IntArray(factor_room)
    L_step = IntArray(factor_room)
    L_value = FloatArray(factor_room)
    U_step = IntArray(factor_room)
    U_column = IntArray(factor_room)
    U_value = FloatArray(factor_room)

    # The active matrix. Its k-th column is the matrix's column `active[k]`.
    columns = Integer()
    rows = Integer()
    active = IntArray(n)
    start = IntArray(n + 1)  # Into either half of `index` and `value`.
    index = IntArray(2 * room)
    value = FloatArray(2 * room)

    first_size = FloatArray(n)  # By the matrix's columns.
    column_size = FloatArray(n)
    row_size = FloatArray(n)
    row_count = IntArray(n + 2)
    column_count = IntArray(n)
    choice = IntArray(n)  # Each active column's best entry, and the class of its Markowitz count.
    cost = IntArray(n)
    class_start = IntArray(COST_CLASSES + 1)
    queue = IntArray(2 * n)
    mark = IntArray(n)
    blocked = ByteArray(n)


@kernel(inline=True)
def place_pivot(e: Elimination, i: int, j: int, pivot: float) -> int:
    step = e.row_place[i] = e.column_place[j] = e.rank
    e.pivot_row[step], e.pivot_column[step], e.pivot[step] = i, j, pivot
    e.rank += 1
    return step


@kernel(inline=True)
def add_to_L(e: Elimination, i: int, step: int, multiplier: float) -> None:
    at = e.L_count
    e.L_row[at], e.L_step[at], e.L_value[at], e.L_count = i, step, multiplier, at + 1


@kernel(inline=True)
def add_to_U(e: Elimination, step: int, j: int, entry: float) -> None:
    at = e.U_count
    e.U_step[at], e.U_column[at], e.U_value[at], e.U_count = step, j, entry, at + 1
