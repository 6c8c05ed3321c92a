"""A Cholesky factor R, kept triangular by plane rotations as its matrix R'R changes.

Every change leaves one row out of place, the *spike*, and each rotation is between the spike and a
row of R. So the spike stays in the cache, and a sweep reads and writes each row once. The methods
are those of Gill, Golub, Murray and Saunders (1974). R's diagonal may have either sign.
"""

import math

from karush_kernels.compiler import Block, FloatArray, Floats, Integer, Size, kernel
from karush_kernels.compiler.numba_bridge import LANES
from karush_kernels.dense.lanes import load_first, store_first
from karush_kernels.dense.products import PADDING
from karush_kernels.dense.vectors import add_multiple, copy, dot, fill

_STRIP = 4  # Rows of a solve whose long sums need not wait for one another.


class Cholesky(Block):
    """R[i, j] is `value[i * room + j]`. What lies below the diagonal is undefined."""

    room = Size()
    area = Size()  # At least room².

    order = Integer()
    spike = FloatArray(room)
    cosine = FloatArray(room)  # Of the rotation with each row, in the last `delete_column`.
    sine = FloatArray(room)
    value = FloatArray(area)


@kernel(entry=True)
def factor_sizes(order: int) -> tuple[int, int]:
    """For more than this order: an odd number of cache lines, so that rows share no cache set."""
    room = order // 16 * 16 + 24
    return room, room * room + PADDING


@kernel(inline=True)
def row_of(R: Cholesky, i: int, first: int) -> Floats:
    """R[i, first:]."""
    return R.value[i * R.room + first : i * R.room + R.order]


@kernel(inline=True)
def _rotation(kept: float, removed: float) -> tuple[float, float]:
    """The cosine and sine that turn (kept, removed) into (length, 0)."""
    if removed == 0:
        return 1.0, 0.0
    size = abs(kept) + abs(removed)
    a, b = kept / size, removed / size
    inverse = 1 / math.sqrt(a * a + b * b)
    return a * inverse, b * inverse


@kernel(elementwise=True)
def _rotate(a: Floats, b: Floats, cosine: float, sine: float) -> None:
    for j in range(len(a)):
        a[j], b[j] = cosine * a[j] + sine * b[j], cosine * b[j] - sine * a[j]


@kernel(elementwise=True)
def rotate_into(target: Floats, a: Floats, b: Floats, cosine: float, sine: float) -> None:
    for j in range(len(a)):
        target[j], b[j] = cosine * a[j] + sine * b[j], cosine * b[j] - sine * a[j]


@kernel(inline=True)
def _shift_left(row: Floats) -> None:
    for j in range(1, len(row), LANES):
        store_first(row, j - 1, len(row) - j, load_first(row, j, len(row) - j))


@kernel
def solve_upper(R: Cholesky, x: Floats) -> None:
    """x = R⁻¹ x."""
    last = R.order
    while last > 0 and x[last - 1] == 0:
        last -= 1
    for end in range(last, 0, -_STRIP):
        for i in range(end - 1, max(end - _STRIP, 0) - 1, -1):
            row = R.value[i * R.room :]
            total = x[i] - dot(x[end:last], row[end:])
            for j in range(end - 1, i, -1):
                total -= row[j] * x[j]
            x[i] = total / row[i]


@kernel
def solve_lower(R: Cholesky, x: Floats) -> None:
    """x = R'⁻¹ x."""
    for i in range(R.order):
        if x[i] != 0:
            x[i] /= R.value[i * R.room + i]
            add_multiple(x[i + 1 : R.order], -x[i], row_of(R, i, i + 1))


@kernel(entry=True)
def append_column(R: Cholesky, column: Floats, diagonal: float) -> None:
    """Border R with this column and diagonal entry, which may be 0. There must be room."""
    for i in range(R.order):
        R.value[i * R.room + R.order] = column[i]
    R.value[R.order * (R.room + 1)] = diagonal
    R.order += 1


@kernel
def delete_column(R: Cholesky, k: int) -> None:
    """Remove row and column k from R'R."""
    n, spike = R.order, R.spike
    for i in range(k):
        _shift_left(row_of(R, i, k))
    copy(spike[k + 1 : n], row_of(R, k, k + 1))
    for i in range(k + 1, n):
        cosine, sine = _rotation(R.value[i * R.room + i], spike[i])
        R.cosine[i], R.sine[i] = cosine, sine
        rotate_into(row_of(R, i - 1, i - 1), row_of(R, i, i), spike[i:n], cosine, sine)
    R.order = n - 1


@kernel
def add_rank_one(R: Cholesky, u: Floats, v: Floats) -> None:
    """Make R the triangular factor of R + uv'. Past its length, u counts as zero."""
    n, spike, k = R.order, R.spike, len(u) - 1
    while k >= 0 and u[k] == 0:
        k -= 1
    if k < 0:
        return
    fill(spike[:k], 0.0)
    copy(spike[k:n], row_of(R, k, k))
    length = u[k]
    for i in range(k - 1, -1, -1):  # Gather u into its last entry.
        if u[i] != 0:
            cosine, sine = _rotation(length, u[i])
            length = cosine * length + sine * u[i]
            _rotate(spike[i:n], row_of(R, i, i), cosine, sine)
    add_multiple(spike[:n], length, v)
    for i in range(k):
        if spike[i] != 0:
            cosine, sine = _rotation(R.value[i * R.room + i], spike[i])
            _rotate(row_of(R, i, i), spike[i:n], cosine, sine)
    copy(row_of(R, k, k), spike[k:n])


@kernel
def mix_column(R: Cholesky, k: int, v: Floats, scratch: Floats) -> None:
    """Add v[j] times column k to each column j, as an exchange with the basis does to Z."""
    for i in range(k + 1):
        scratch[i] = R.value[i * R.room + k]
    add_rank_one(R, scratch[: k + 1], v)
