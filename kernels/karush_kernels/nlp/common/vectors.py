"""Trial points, violations and the Lagrangian's gradient. Bounds are on x, and then on c(x)."""

import math

from karush_kernels.compiler import Bytes, Floats, Ints, kernel
from karush_kernels.compiler.arithmetic import larger
from karush_kernels.dense.vectors import copy, largest_size

_ON_BOUND = 1e-6  # Of a variable's step.
_MOST_WEIGHT = 1e100


@kernel(entry=True)
def first_not_finite(values: Floats) -> int:
    if largest_size(values) < math.inf:  # This pass vectorizes, and the search does not.
        return -1
    for i in range(len(values)):
        if not abs(values[i]) < math.inf:
            return i
    return -1


@kernel(entry=True, elementwise=True)
def scaled_size(x: Floats, scale: Floats) -> float:
    size = 0.0
    for j in range(len(x)):
        size = larger(size, abs(x[j] / scale[j]))
    return size


@kernel(entry=True, elementwise=True)
def relative_size(p: Floats, x: Floats, origin: Floats, scale: Floats) -> float:
    """The largest move, each over its own variable's size or else its scale."""
    size = 0.0
    for j in range(len(x)):
        size = larger(size, abs(p[j]) / max(abs(x[j] - origin[j]), scale[j]))
    return size


@kernel(entry=True, elementwise=True)
def relative_distance(other: Floats, x: Floats, origin: Floats, scale: Floats) -> float:
    size = 0.0
    for j in range(len(x)):
        size = larger(size, abs(other[j] - x[j]) / max(abs(x[j] - origin[j]), scale[j]))
    return size


@kernel(entry=True, elementwise=True)
def mark_oversized(
    marks: Bytes, x: Floats, origin: Floats, scale: Floats, least: Floats, factor: float
) -> int:
    """Mark and count the sizes above factor max(least, min(|x|, |x - origin|))."""
    count = 0
    for j in range(len(x)):
        distance = abs(x[j] - origin[j])
        shown = max(min(distance, abs(x[j])), least[j])
        marks[j] = mark = int(max(distance, scale[j]) > factor * shown)
        count += mark
    return count


@kernel(entry=True, elementwise=True)
def largest_difference(a: Floats, b: Floats, weight: Floats) -> float:
    size = 0.0
    for j in range(len(a)):
        size = larger(size, abs(a[j] - b[j]) * weight[j])
    return size


@kernel(entry=True)
def move(
    trial: Floats, length: float, p: Floats, side: Bytes, lower: Floats, upper: Floats
) -> None:
    """trial += length p, within the bounds. A whole step meets active bounds exactly."""
    for j in range(len(trial)):
        value = min(max(trial[j] + length * p[j], lower[j]), upper[j])
        limit = upper[j] if side[j] > 0 else lower[j]
        reaches = length == 1 and side[j] != 0 and abs(limit - value) <= _ON_BOUND * abs(p[j])
        trial[j] = limit if reaches else value


@kernel(entry=True)
def violation(c: Floats, lower: Floats, upper: Floats, weight: Floats) -> float:
    """The 2-norm of the constraints' weighted violations."""
    n = len(lower) - len(c)
    total = 0.0
    for i in range(len(c)):
        excess = weight[i] * max(lower[n + i] - c[i], c[i] - upper[n + i], 0.0)
        total += excess * excess
    return math.sqrt(total)


@kernel(entry=True)
def add_lagrangian_gradient(
    total: Floats, sign: float, gradient: Floats, y: Floats, start: Ints, row: Ints, value: Floats
) -> None:
    """total += sign (gradient + J'y)."""
    for j in range(len(total)):
        entry = gradient[j]
        for p in range(start[j], start[j + 1]):
            entry += value[p] * y[row[p]]
        total[j] += sign * entry


@kernel(entry=True)
def choose_row_weights(
    weight: Floats, room: Floats, scale: Floats, start: Ints, row: Ints, value: Floats
) -> None:
    """One over each constraint's largest scaled derivative, or over its `room` if greater."""
    copy(weight, room)
    for j in range(len(scale)):
        for p in range(start[j], start[j + 1]):
            weight[row[p]] = max(weight[row[p]], abs(value[p]) * scale[j])
    for i in range(len(weight)):
        weight[i] = 1 / weight[i] if 1 / _MOST_WEIGHT < weight[i] < _MOST_WEIGHT else 1.0


@kernel(entry=True)
def push_inside(
    level: Floats, lower: Floats, upper: Floats, origin: Floats, scale: Floats, share: float
) -> None:
    """Keep each level from its bounds by a share of its size there, or of the room between them."""
    for i in range(len(level)):
        room = upper[i] - lower[i]
        if lower[i] > -math.inf:
            size = max(abs(lower[i] - origin[i]), scale[i])
            level[i] = max(level[i], lower[i] + share * min(size, room))
        if upper[i] < math.inf:
            size = max(abs(upper[i] - origin[i]), scale[i])
            level[i] = min(level[i], upper[i] - share * min(size, room))
