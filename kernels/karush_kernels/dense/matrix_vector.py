"""Products of a vector with a column-major block, given by its first entry and its stride."""

from karush_kernels.compiler import Floats, kernel
from karush_kernels.compiler.arithmetic import add
from karush_kernels.compiler.numba_bridge import LANES, Lanes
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
from karush_kernels.dense.vectors import dot

_COLUMNS = 32  # Read side by side. More would outrun the prefetcher on a large block.


@kernel(inline=True)
def _add_strip(y: Floats, factor: float, A: Floats, stride: int, x: Floats, whole: bool) -> None:
    """Over `LANES` to twice as many rows. Odd and even columns do not wait for each other."""
    rest = len(y) - LANES
    top = bottom = other_top = other_bottom = spread(0.0)
    for j in range(len(x)):
        at, entry = j * stride, spread(x[j])
        lower = load(A, at + LANES) if whole else load_first(A, at + LANES, rest)
        top, other_top = other_top, minus_product(top, load(A, at), entry)
        bottom, other_bottom = other_bottom, minus_product(bottom, lower, entry)
    store_first(y, 0, LANES, plus(load(y, 0), times(plus(top, other_top), -factor)))
    change = times(plus(bottom, other_bottom), -factor)
    store_first(y, LANES, rest, plus(load_first(y, LANES, rest), change))


@kernel(inline=True)
def _add_short_strip(y: Floats, factor: float, A: Floats, stride: int, x: Floats) -> None:
    count = len(y)
    total = other = spread(0.0)
    for j in range(len(x)):
        total, other = other, minus_product(total, load_first(A, j * stride, count), spread(x[j]))
    store_first(y, 0, count, plus(load_first(y, 0, count), times(plus(total, other), -factor)))


@kernel
def add_columns(y: Floats, factor: float, A: Floats, stride: int, x: Floats) -> None:
    """y += factor A x, where A is len(y) by len(x)."""
    m = len(y)
    whole = m & -2 * LANES
    for first in range(0, len(x), _COLUMNS):
        part, block = x[first : first + _COLUMNS], A[first * stride :]
        for i in range(0, whole, 2 * LANES):
            _add_strip(y[i : i + 2 * LANES], factor, block[i:], stride, part, True)
        if m - whole > LANES:
            _add_strip(y[whole:], factor, block[whole:], stride, part, False)
        elif m > whole:
            _add_short_strip(y[whole:], factor, block[whole:], stride, part)


@kernel(inline=True)
def _tail(A: Floats, at: int, count: int, y: Lanes) -> Lanes:
    return minus_product(spread(0.0), load_first(A, at, count), y)


@kernel
def find_dots(x: Floats, A: Floats, stride: int, y: Floats) -> None:
    """x = A'y, where A is len(y) by len(x)."""
    whole, count, fours = len(y) & -LANES, len(y) % LANES, len(x) & -4
    last = load_first(y, whole, count)
    for j in range(0, fours, 4):
        a, b, c, d = j * stride, (j + 1) * stride, (j + 2) * stride, (j + 3) * stride
        first, second = _tail(A, a + whole, count, last), _tail(A, b + whole, count, last)
        third, fourth = _tail(A, c + whole, count, last), _tail(A, d + whole, count, last)
        for i in range(0, whole, LANES):
            entries = load(y, i)
            first = minus_product(first, load(A, a + i), entries)
            second = minus_product(second, load(A, b + i), entries)
            third = minus_product(third, load(A, c + i), entries)
            fourth = minus_product(fourth, load(A, d + i), entries)
        x[j], x[j + 1] = 0.0 - lane_sum(first), 0.0 - lane_sum(second)
        x[j + 2], x[j + 3] = 0.0 - lane_sum(third), 0.0 - lane_sum(fourth)
    for j in range(fours, len(x)):
        x[j] = dot(y, A[j * stride :])


@kernel
def add_outer_product(A: Floats, stride: int, y: Floats, factor: float, x: Floats) -> None:
    """A += factor y x', skipping the zeros of x."""
    whole, count = len(y) & -LANES, len(y) % LANES
    last = load_first(y, whole, count)
    for j in range(len(x)):
        if x[j] != 0:
            multiple, column = spread(-factor * x[j]), A[j * stride :]
            for i in range(0, whole, LANES):
                store_first(column, i, LANES, minus_product(load(column, i), load(y, i), multiple))
            if count > 0:
                entries = minus_product(load_first(column, whole, count), last, multiple)
                store_first(column, whole, count, entries)


@kernel(elementwise=True)
def dot_of_sizes(a: Floats, b: Floats) -> float:
    """|a|'|b|."""
    total = 0.0
    for i in range(len(a)):
        total = add(total, abs(a[i] * b[i]))
    return total


@kernel(elementwise=True)
def add_sizes(target: Floats, factor: float, source: Floats) -> None:
    for i in range(len(source)):
        target[i] += abs(factor * source[i])
