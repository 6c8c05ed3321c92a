"""A dense symmetric front, whose updates wait in a panel until they make a matrix product."""

from karush_kernels.compiler import (
    Block,
    FloatArray,
    Floats,
    Handle,
    IntArray,
    Integer,
    Size,
    kernel,
)
from karush_kernels.dense.blas import gemm_subtract
from karush_kernels.dense.products import PADDING, subtract_columns

PANEL = 32
BLAS_ROWS = 256  # Updates of this many rows repay a call of the BLAS.
_STRIP = 96  # The BLAS updates a triangle as rectangles of this width.


class Front(Block):
    """A front, whose value is the lower triangle of `matrix` - L W', from index `done` on.

    All three are column-major, with the stride `rows`. Rows before `summed` will get no more
    contributions, so they can be pivots. The others are *outer* rows.
    """

    most_rows = Size()
    area = Size()

    rows = Integer()
    summed = Integer()
    done = Integer()
    depth = Integer()  # Columns in L and W. The next two of W hold the candidates for a pivot.
    dgemm = Handle()

    node = IntArray(most_rows)
    matrix = FloatArray(area)
    L = FloatArray(PANEL * most_rows + PADDING)
    W = FloatArray(PANEL * most_rows)
    row_of_W = FloatArray(PANEL)


@kernel(inline=True)
def panel_column(panel: Floats, k: int, rows: int) -> Floats:
    return panel[k * rows : (k + 1) * rows]


@kernel
def _update_column(front: Front, j: int, column: Floats) -> None:
    """Subtract the panel's update from the last len(column) entries of column j."""
    m, weights = front.rows, front.row_of_W[: front.depth]
    for k in range(len(weights)):
        weights[k] = front.W[j + k * m]
    subtract_columns(column, front.L[m - len(column) :], m, weights)


@kernel
def fetch_column(front: Front, j: int, column: Floats) -> float:
    """Returns column j's diagonal entry, and writes the others, with 0 in its place."""
    m, matrix = front.rows, front.matrix
    for i in range(front.done, j):
        column[i] = matrix[j + i * m]
    for i in range(j, m):
        column[i] = matrix[i + j * m]
    if front.depth > 0:
        _update_column(front, j, column[front.done :])
    diagonal, column[j] = column[j], 0.0
    return diagonal


@kernel
def apply_panel(front: Front) -> None:
    m, j, depth = front.rows, front.done, front.depth
    while depth > 0 and j < m:
        corner = front.matrix[j + j * m :]
        if front.dgemm != 0 and m - j >= BLAS_ROWS and depth >= 4:
            shape = m - j, _STRIP, depth
            gemm_subtract(front.dgemm, corner, m, front.L[j:], m, front.W[j:], m, shape)
            j += _STRIP
        else:
            _update_column(front, j, corner[: m - j])
            j += 1
    front.depth = 0


@kernel
def _exchange(values: Floats, a: int, a_stride: int, b: int, b_stride: int, count: int) -> None:
    for _ in range(count):
        values[a], values[b] = values[b], values[a]
        a, b = a + a_stride, b + b_stride


@kernel
def swap_rows(front: Front, a: int, b: int) -> None:
    """Exchange rows and columns a <= b, in the panel and the candidates too."""
    if a == b:
        return
    m, done, matrix = front.rows, front.done, front.matrix
    front.node[a], front.node[b] = front.node[b], front.node[a]
    matrix[a + a * m], matrix[b + b * m] = matrix[b + b * m], matrix[a + a * m]
    _exchange(matrix, a + done * m, m, b + done * m, m, a - done)
    _exchange(matrix, a + 1 + a * m, 1, b + (a + 1) * m, m, b - a - 1)
    _exchange(matrix, b + 1 + a * m, 1, b + 1 + b * m, 1, m - b - 1)
    _exchange(front.L, a, m, b, m, front.depth)
    _exchange(front.W, a, m, b, m, front.depth + 2)
