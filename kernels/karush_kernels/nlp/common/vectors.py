"""Trial points, violations and gradients of the Lagrangian. Limits hold variables, then rows."""

import math

from karush_kernels.compiler import Bytes, Floats, Ints, kernel
from karush_kernels.compiler.arithmetic import larger


@kernel(entry=True)
def first_not_finite(values: Floats) -> int:
    for i in range(len(values)):
        if not abs(values[i]) < math.inf:
            return i
    return -1


@kernel(entry=True)
def scaled_size(x: Floats, scale: Floats) -> float:
    size = 0.0
    for j in range(len(x)):
        size = larger(size, abs(x[j] / scale[j]))
    return size


@kernel(entry=True)
def relative_size(p: Floats, x: Floats, origin: Floats, scale: Floats) -> float:
    """The largest move, each over its own variable's size or else its scale."""
    size = 0.0
    for j in range(len(x)):
        size = larger(size, abs(p[j]) / max(abs(x[j] - origin[j]), scale[j]))
    return size


@kernel(entry=True)
def relative_distance(other: Floats, x: Floats, origin: Floats, scale: Floats) -> float:
    size = 0.0
    for j in range(len(x)):
        size = larger(size, abs(other[j] - x[j]) / max(abs(x[j] - origin[j]), scale[j]))
    return size


@kernel(entry=True)
def largest_difference(a: Floats, b: Floats, weight: Floats) -> float:
    size = 0.0
    for j in range(len(a)):
        size = larger(size, abs(a[j] - b[j]) * weight[j])
    return size


@kernel(entry=True)
def move(
    trial: Floats, length: float, p: Floats, side: Bytes, lower: Floats, upper: Floats
) -> None:
    """trial += length p, within the bounds. A whole step puts held variables exactly on them."""
    for j in range(len(trial)):
        value = min(max(trial[j] + length * p[j], lower[j]), upper[j])
        limit = upper[j] if side[j] > 0 else lower[j]
        reaches = length == 1 and side[j] != 0 and abs(limit - value) <= 1e-6 * abs(p[j])
        trial[j] = limit if reaches else value


@kernel(entry=True)
def violation(c: Floats, lower: Floats, upper: Floats, weight: Floats) -> float:
    """The 2-norm of the rows' weighted violations."""
    total, n = 0.0, len(lower) - len(c)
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
    weight: Floats,
    room: Floats,
    scale: Floats,
    start: Ints,
    row: Ints,
    value: Floats,
) -> None:
    """One over each row's largest scaled derivative, or over its `room` if that is greater."""
    for i in range(len(weight)):
        weight[i] = room[i]
    for j in range(len(scale)):
        for p in range(start[j], start[j + 1]):
            weight[row[p]] = max(weight[row[p]], abs(value[p]) * scale[j])
    for i in range(len(weight)):
        weight[i] = 1 / weight[i] if 1e-100 < weight[i] < 1e100 else 1.0


@kernel(entry=True)
def push_inside(
    level: Floats, lower: Floats, upper: Floats, origin: Floats, scale: Floats, share: float
) -> None:
    """Keep each level from its limits by a share of its size there, or of the room between them."""
    for i in range(len(level)):
        room = upper[i] - lower[i]
        if lower[i] > -math.inf:
            size = max(abs(lower[i] - origin[i]), scale[i])
            level[i] = max(level[i], lower[i] + share * min(size, room))
        if upper[i] < math.inf:
            size = max(abs(upper[i] - origin[i]), scale[i])
            level[i] = min(level[i], upper[i] - share * min(size, room))
