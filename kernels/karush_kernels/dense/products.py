"""Products of column-major blocks, each given by its first entry and its columns' stride."""

from karush_kernels.compiler import Floats, kernel
from karush_kernels.compiler.numba_bridge import LANES, Lanes
from karush_kernels.dense.blas import gemm_subtract
from karush_kernels.dense.lanes import (
    lane_sum,
    load,
    load_first,
    minus_product,
    plus,
    spread,
    store_first,
    times,
)

# `subtract_product` reads, and ignores, up to this many entries past the end of its operands.
PADDING = 16
# From this many multiplications on, a product repays the BLAS's packing and its threads.
BLAS_WORK = 1 << 21


@kernel(inline=True)
def _add_lanes(target: Floats, index: int, count: int, change: Lanes) -> None:
    store_first(target, index, count, plus(load_first(target, index, count), change))


@kernel
def _subtract_by_tiles(
    C: Floats, C_stride: int, A: Floats, A_stride: int, B: Floats, shape: tuple[int, int, int]
) -> None:
    """Keep a tile of C, `LANES` rows by four columns, in registers along the inner dimension."""
    m, n, depth = shape
    for i in range(0, m, LANES):
        for j in range(0, min(n, i + LANES), 4):
            c0 = c1 = c2 = c3 = spread(0.0)
            for k in range(depth):
                a, at = load(A, i + k * A_stride), j + k * n
                c0 = minus_product(c0, a, spread(B[at]))
                c1 = minus_product(c1, a, spread(B[at + 1]))
                c2 = minus_product(c2, a, spread(B[at + 2]))
                c3 = minus_product(c3, a, spread(B[at + 3]))
            at = i + j * C_stride
            _add_lanes(C, at, m - i, c0)
            if j + 1 < n:
                _add_lanes(C, at + C_stride, m - i, c1)
            if j + 2 < n:
                _add_lanes(C, at + 2 * C_stride, m - i, c2)
            if j + 3 < n:
                _add_lanes(C, at + 3 * C_stride, m - i, c3)


@kernel
def subtract_product(
    C: Floats,
    C_stride: int,
    L: Floats,
    L_stride: int,
    pivots: Floats,
    shape: tuple[int, int, int],
    scratch: Floats,
    dgemm: int,
) -> None:
    """C -= L D L[:n]', for `shape` (m, n, k): C is m by n, L is m by k, and D holds the pivots.

    Entries above C's diagonal are left undefined. `scratch` takes n k entries. `dgemm` is the
    BLAS routine's address, or 0 to do without.
    """
    m, n, depth = shape
    for k in range(depth):
        for j in range(0, n, LANES):
            store_first(scratch, j + k * n, n - j, times(load(L, j + k * L_stride), pivots[k]))
    if dgemm != 0 and m * n * depth >= BLAS_WORK:
        gemm_subtract(dgemm, C, C_stride, L, L_stride, scratch, n, shape)
    else:
        _subtract_by_tiles(C, C_stride, L, L_stride, scratch, shape)


@kernel(inline=True)
def subtract_columns(y: Floats, A: Floats, stride: int, x: Floats) -> None:
    """y -= A x, where A is len(y) by len(x)."""
    m = len(y)
    for i in range(0, m, LANES):
        total = load_first(y, i, m - i)
        for j in range(len(x)):
            total = minus_product(total, load(A, i + j * stride), spread(x[j]))
        store_first(y, i, m - i, total)


@kernel(inline=True)
def subtract_dots(x: Floats, A: Floats, stride: int, y: Floats) -> None:
    """x -= A'y, where A is len(y) by len(x)."""
    m = len(y)
    whole = m - m % LANES
    tail = load_first(y, whole, m - whole)
    for j in range(len(x)):
        total = minus_product(spread(0.0), load_first(A, whole + j * stride, m - whole), tail)
        for i in range(0, whole, LANES):
            total = minus_product(total, load(A, i + j * stride), load(y, i))
        x[j] += lane_sum(total)
