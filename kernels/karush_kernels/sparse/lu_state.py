"""The work space of a sparse LU factorization."""

from karush_kernels.compiler import Block, block, kernel

UNPLACED = 2**31 - 1
COST_CLASSES = 128


class Elimination(Block):
    """An LU under way, of a matrix of at most n rows and columns."""

    n = block.Size()
    room = block.Size()  # For the active matrix, of which there are two copies.
    factor_room = block.Size()  # For the entries of L, and again for those of U.

    threshold = block.Real()  # A pivot is at least this share of the largest entry in its column.
    rook = block.Integer()  # Whether that holds in its row too.
    rank_tolerance = block.Real()  # A column reduced to this share of its first size is dependent.

    most_work = block.Integer()  # The elimination pauses once `work` has passed this.
    paused = block.Integer()  # Whether the next call goes on from there.
    dense_column = block.Integer()  # Where the dense end has come to, or 0.
    dense_rank = block.Integer()

    rank = block.Integer()
    work = block.Integer()  # Entries read or written, as a measure of time.
    row_place = block.IntArray(n)  # Each row's and column's step, or UNPLACED.
    column_place = block.IntArray(n)
    pivot_row = block.IntArray(n)  # By step. Past the rank come the dependent rows and columns.
    pivot_column = block.IntArray(n)
    pivot = block.FloatArray(n)

    # The factors so far, as triplets. L's rows and U's columns keep the matrix's numbers.
    L_count = block.Integer()
    U_count = block.Integer()
    L_start = block.IntArray(n + 1)  # By step, for the steps of the present round.
    L_row = block.IntArray(factor_room)
    L_step = block.IntArray(factor_room)
    L_value = block.FloatArray(factor_room)
    U_step = block.IntArray(factor_room)
    U_column = block.IntArray(factor_room)
    U_value = block.FloatArray(factor_room)

    # The active matrix. Its k-th column is the matrix's column `active[k]`.
    columns = block.Integer()
    rows = block.Integer()
    active = block.IntArray(n)
    start = block.IntArray(n + 1)  # Into either half of `index` and `value`.
    index = block.IntArray(2 * room)
    value = block.FloatArray(2 * room)

    first_size = block.FloatArray(n)  # By the matrix's columns.
    column_size = block.FloatArray(n)
    row_size = block.FloatArray(n)
    row_count = block.IntArray(n + 2)
    column_count = block.IntArray(n)
    choice = block.IntArray(n)  # Each active column's best entry, and its Markowitz count's class.
    cost = block.IntArray(n)
    class_start = block.IntArray(COST_CLASSES + 1)
    queue = block.IntArray(2 * n)
    mark = block.IntArray(n)
    blocked = block.ByteArray(n)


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
