"""Choose and eliminate a front's 1x1 and 2x2 pivots, by Duff and Reid's threshold tests."""

import math

from karush_kernels.compiler import Floats, kernel
from karush_kernels.compiler.arithmetic import larger
from karush_kernels.dense.vectors import largest_place, largest_size
from karush_kernels.sparse.pivoted.factor import PivotedFactor, record_step
from karush_kernels.sparse.pivoted.front import (
    PANEL,
    Front,
    apply_panel,
    fetch_column,
    panel_column,
    swap_rows,
)

# With no outer rows, a rook's walk finds a pivot for any threshold below 1/2, and costs no fill.
ROOK_THRESHOLD = 0.4
_NEAR = 1000.0  # A column within this factor of its noise may be noise too.


@kernel
def _close_column(front: Front, factor: PivotedFactor, below: int) -> None:
    """Record the panel's new column, whose multipliers start at row `below`."""
    m, node, updates = front.rows, front.node, factor.updates
    L, W = panel_column(front.L, front.depth, m), panel_column(front.W, front.depth, m)
    for i in range(below, m):
        updates[node[i]] += abs(L[i] * W[i])
    record_step(factor, node[front.done], node[below:m], L[below:])
    front.done += 1
    front.depth += 1


@kernel
def _take_zero(front: Front, j: int) -> None:
    swap_rows(front, front.done, j)
    front.done += 1


@kernel
def _try_single(
    front: Front, factor: PivotedFactor, j: int, pivot: float, column: Floats, threshold: float
) -> bool:
    """Eliminate the fetched column j, if it is negligible or its diagonal is large enough."""
    m, done, node = front.rows, front.done, front.node[j]
    peak = largest_size(column[done:])
    noise = factor.zero_tolerance * max(1.0, factor.updates[node])
    size = larger(peak, abs(pivot))
    if not noise < size < math.inf:
        _take_zero(front, j)
        return True
    if size < _NEAR * noise:
        factor.near_noise = 1
    if abs(pivot) <= threshold * peak:
        return False
    swap_rows(front, done, j)
    L, W = panel_column(front.L, front.depth, m), panel_column(front.W, front.depth, m)
    inverse = factor.inverse[node] = 1 / pivot
    for i in range(done + 1, m):
        W[i] = column[i]
        L[i] = column[i] * inverse
    factor.positive += 1 if pivot > 0 else 0
    factor.negative += 1 if pivot < 0 else 0
    _close_column(front, factor, done + 1)
    return True


@kernel
def _try_pair(
    front: Front, factor: PivotedFactor, j: int, r: int, a: float, c: float, threshold: float
) -> bool:
    """Eliminate both candidates, whose diagonals are a and c, if the multipliers stay bounded."""
    m, done, depth = front.rows, front.done, front.depth
    first, second = panel_column(front.W, depth, m), panel_column(front.W, depth + 1, m)
    b = first[r]
    first[r] = second[j] = 0.0
    first_peak, second_peak = largest_size(first[done:]), largest_size(second[done:])
    determinant = a * c - b * b
    bound = max(
        abs(c) * first_peak + abs(b) * second_peak, abs(b) * first_peak + abs(a) * second_peak
    )
    if not threshold * bound < abs(determinant):
        return False
    a, b, c = c / determinant, -b / determinant, a / determinant
    one, other = front.node[j], front.node[r]
    factor.inverse[one], factor.inverse[other] = a, c
    factor.partner[one], factor.partner[other] = other, one
    factor.coupling[one] = factor.coupling[other] = b
    positive = 1 if determinant < 0 else 2 if a > 0 else 0
    factor.positive += positive
    factor.negative += 2 - positive
    swap_rows(front, done, j)
    swap_rows(front, done + 1, j if r == done else r)
    L = front.L[depth * m :]
    for i in range(done + 2, m):
        L[i], L[i + m] = a * first[i] + b * second[i], b * first[i] + c * second[i]
    _close_column(front, factor, done + 2)
    _close_column(front, factor, done + 2)
    return True


@kernel
def _try_column(front: Front, factor: PivotedFactor, j: int, threshold: float) -> int:
    """Try column j, the summed row r of its largest entry, and then both. Returns r, or j."""
    m, done = front.rows, front.done
    first, second = panel_column(front.W, front.depth, m), panel_column(front.W, front.depth + 1, m)
    a = fetch_column(front, j, first)
    if _try_single(front, factor, j, a, first, threshold):
        return j
    r = done + largest_place(first[done : front.summed])
    if r < done:
        return j
    c = fetch_column(front, r, second)
    if not _try_single(front, factor, r, c, second, threshold):
        _try_pair(front, factor, j, r, a, c, threshold)
    return r


@kernel
def eliminate(front: Front, factor: PivotedFactor) -> None:
    """Take pivots until no summed column offers one, and bring the rest of the front up to date."""
    root = front.summed == front.rows
    threshold = ROOK_THRESHOLD if root else factor.threshold
    j = failures = 0
    while failures < front.summed - front.done:
        if front.depth + 2 > PANEL:
            apply_panel(front)
        done = front.done
        if not done <= j < front.summed:
            j = done
        rival = _try_column(front, factor, j, threshold)
        failures = failures + 1 if front.done == done else 0
        if root and failures == front.summed - done:  # Only underflow makes a rook go in circles.
            _take_zero(front, j)
            failures = 0
        j = j + 1 if not root else rival if failures > 0 else front.done
    apply_panel(front)
