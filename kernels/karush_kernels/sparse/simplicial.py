"""The simplicial part of LDL': short columns, whose updates go to places found by the analysis."""

from karush_kernels.compiler import Floats, kernel
from karush_kernels.sparse.factor import Factor, accept_pivot


@kernel
def eliminate_simple(factor: Factor, shift: Floats) -> None:
    """Finish each simple column, and subtract its outer product from the columns after it."""
    value, row, start, target = factor.value, factor.row, factor.row_start, factor.target
    magnitude, at = factor.magnitude, 0
    for j in range(factor.panels - factor.supernodes):
        first = start[j] + 1
        inverse = accept_pivot(factor, j, value[first - 1], shift[j], magnitude[j])
        for p in range(first, start[j + 1]):
            entry = value[p]
            multiplier = value[p] = entry * inverse
            for q in range(first, p):
                value[target[at]] -= entry * value[q]
                at += 1
            value[target[at]] -= entry * multiplier
            at += 1
            magnitude[row[p]] += abs(entry * multiplier)


@kernel
def forward_simple(factor: Factor, x: Floats) -> None:
    """Apply the simple columns' part of L⁻¹."""
    value, row, start = factor.value, factor.row, factor.row_start
    for j in range(factor.panels - factor.supernodes):
        own = x[j]
        for p in range(start[j] + 1, start[j + 1]):
            x[row[p]] -= value[p] * own


@kernel
def backward_simple(factor: Factor, x: Floats) -> None:
    """Apply the simple columns' part of D⁻¹ and then of L'⁻¹."""
    value, row, start, inverse = factor.value, factor.row, factor.row_start, factor.inverse
    for j in range(factor.panels - factor.supernodes - 1, -1, -1):
        total = x[j] * inverse[j]
        for p in range(start[j + 1] - 1, start[j], -1):
            total -= value[p] * x[row[p]]
        x[j] = total
