"""What an NLP's methods and its termination test work out from one sample, or from two."""

import math

from karush_kernels.compiler import Bytes, Floats, Ints, kernel
from karush_kernels.dense.vectors import fill
from karush_kernels.nlp.common.vectors import add_lagrangian_gradient

_AT_BOUND = 1e-8  # In typical sizes.
_STEEP = 1e3  # A slope into a bound, over the steepest that has room.
_SIGNED = 0.02  # Of its size. A smaller start may stand for 0.
_HUGE = 1.7976931348623157e308


@kernel(entry=True)
def gradient_change(
    change: Floats, y: Floats, new: Floats, new_start: Ints, new_row: Ints, new_value: Floats,
    old: Floats, old_start: Ints, old_row: Ints, old_value: Floats,
) -> None:  # fmt: skip
    """Of the Lagrangian, from two gradients of the objective and their Jacobians."""
    fill(change, 0.0)
    add_lagrangian_gradient(change, 1.0, new, y, new_start, new_row, new_value)
    add_lagrangian_gradient(change, -1.0, old, y, old_start, old_row, old_value)


@kernel(entry=True)
def weighted_change(y: Floats, new: Floats, old: Floats) -> float:
    total = 0.0
    for i in range(len(y)):
        total += y[i] * (new[i] - old[i])
    return total


@kernel(entry=True)
def lagrangian_terms(
    x: Floats, c: Floats, y: Floats, start: Ints, row: Ints, value: Floats
) -> float:
    """|y|'(|c| + |J| |x|)."""
    total = 0.0
    for i in range(len(y)):
        total += abs(y[i] * c[i])
    for j in range(len(x)):
        for p in range(start[j], start[j + 1]):
            total += abs(y[row[p]] * value[p] * x[j])
    return total


@kernel(entry=True)
def guess_curvature(
    gradient: Floats, x: Floats, lower: Floats, upper: Floats, origin: Floats, scale: Floats
) -> float:
    """The curvature with which the first step is about as long as x, or as its scale.

    A far steeper slope into a bound leads nowhere, and must not stifle the other variables' steps.
    No step that is a mere guess changes a variable's sign, as that may lead to another basin.
    """
    steepest = slope = to_zero = 0.0
    reach = 1.0
    for j in range(len(x)):
        room = x[j] - lower[j] if gradient[j] > 0 else upper[j] - x[j]
        own, distance = abs(gradient[j]) / (1 / scale[j]), x[j] - origin[j]
        steepest, reach = max(steepest, own), max(reach, abs(distance) / scale[j])
        if room > _AT_BOUND * scale[j]:
            slope = max(slope, own)
        if gradient[j] * distance > 0 and _SIGNED * scale[j] < abs(distance) < room:
            to_zero = max(to_zero, gradient[j] * scale[j] * (scale[j] / distance))
    if not 0 < _STEEP * slope < steepest:
        slope = steepest
    return max(slope / reach, to_zero) if slope > 1e-200 else 1.0


@kernel(entry=True)
def scale_rows(
    entries: Floats, row_sizes: Floats, sizes: Floats, free: Bytes, start: Ints, row: Ints,
    value: Floats,
) -> None:  # fmt: skip
    """J's entries in the free variables' sizes, over the largest in each row, from zeros."""
    for j in range(len(sizes)):
        if free[j]:
            for p in range(start[j], start[j + 1]):
                entry = value[p] * sizes[j]
                entries[p] = 0.0 if math.isnan(entry) else min(max(entry, -_HUGE), _HUGE)
                row_sizes[row[p]] = max(row_sizes[row[p]], abs(entries[p]))
    for p in range(len(entries)):
        if entries[p] != 0:
            entries[p] /= row_sizes[row[p]]
