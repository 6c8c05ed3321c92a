"""Whole-vector operations. Each runs over the length of its first argument."""

from karush_kernels.compiler import Floats, Ints, kernel
from karush_kernels.compiler.arithmetic import add, larger


@kernel(elementwise=True)
def fill(target: Floats, value: float) -> None:
    for i in range(len(target)):
        target[i] = value


@kernel(elementwise=True)
def fill_ints(target: Ints, value: int) -> None:
    for i in range(len(target)):
        target[i] = value


@kernel(elementwise=True)
def copy(target: Floats, source: Floats) -> None:
    for i in range(len(target)):
        target[i] = source[i]


@kernel(elementwise=True)
def add_multiple(target: Floats, factor: float, source: Floats) -> None:
    for i in range(len(target)):
        target[i] += factor * source[i]


@kernel(elementwise=True)
def dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for i in range(len(a)):
        total = add(total, a[i] * b[i])
    return total


@kernel(elementwise=True)
def largest_size(values: Floats) -> float:
    peak = 0.0
    for i in range(len(values)):
        peak = larger(peak, abs(values[i]))
    return peak


@kernel
def counts_to_starts(counts: Ints) -> None:
    """Replace each count by the sum of those before it."""
    total = 0
    for i in range(len(counts)):
        count = counts[i]
        counts[i] = total
        total += count
