"""Whole-vector operations. Each runs over the length of its first argument."""

import math

from karush_kernels.compiler import Floats, Ints, kernel
from karush_kernels.compiler.arithmetic import larger, tag_of, tagged
from karush_kernels.compiler.numba_bridge import LANES
from karush_kernels.dense.lanes import lane_sum, load, load_first, minus_product, plus, spread


@kernel(elementwise=True)
def fill(target: Floats, value: float) -> None:
    for i in range(len(target)):
        target[i] = value


@kernel(elementwise=True)
def fill_ints(target: Ints, value: int) -> None:
    for i in range(len(target)):
        target[i] = value


@kernel(elementwise=True)
def count_up(target: Ints) -> None:
    for i in range(len(target)):
        target[i] = i


@kernel(elementwise=True)
def copy(target: Floats, source: Floats) -> None:
    for i in range(len(target)):
        target[i] = source[i]


@kernel(elementwise=True)
def add_multiple(target: Floats, factor: float, source: Floats) -> None:
    for i in range(len(target)):
        target[i] += factor * source[i]


@kernel(elementwise=True)
def scale_vector(target: Floats, factor: float) -> None:
    for i in range(len(target)):
        target[i] *= factor


@kernel(entry=True, elementwise=True)
def fill_irregularly(target: Floats, seed: int) -> None:
    """Fill with numbers between -0.5 and 0.5 that stand in for random ones."""
    for k in range(len(target)):
        turns = (k + seed) * (k + 2 * seed) * 0.6180339887
        target[k] = turns - math.floor(turns) - 0.5


@kernel
def dot(a: Floats, b: Floats) -> float:
    """a'b, by several sums side by side, since each addition must wait for the one before it."""
    n, even, odd = len(a), spread(0.0), spread(0.0)
    whole = n & -2 * LANES
    for i in range(0, whole, 2 * LANES):
        even = minus_product(even, load(a, i), load(b, i))
        odd = minus_product(odd, load(a, i + LANES), load(b, i + LANES))
    for i in range(whole, n, LANES):
        even = minus_product(even, load_first(a, i, n - i), load_first(b, i, n - i))
    return 0.0 - lane_sum(plus(even, odd))


@kernel(entry=True, elementwise=True)
def largest_size(values: Floats) -> float:
    peak = 0.0
    for i in range(len(values)):
        peak = larger(peak, abs(values[i]))
    return peak


@kernel(elementwise=True)
def largest_place(values: Floats) -> int:
    """Where the largest magnitude is, or -1 if all are 0."""
    peak = 0.0
    for i in range(len(values)):
        peak = larger(peak, tagged(abs(values[i]), i))
    return tag_of(peak)


@kernel
def counts_to_starts(counts: Ints) -> None:
    """Replace each count by the sum of those before it."""
    total = 0
    for i in range(len(counts)):
        count = counts[i]
        counts[i] = total
        total += count
