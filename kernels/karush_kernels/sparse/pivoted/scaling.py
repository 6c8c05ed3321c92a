"""Symmetric equilibration by powers of two, which round nothing."""

import math

from karush_kernels.compiler import Floats, Ints, kernel
from karush_kernels.compiler.arithmetic import larger
from karush_kernels.dense.vectors import fill, fill_ints
from karush_kernels.sparse.columns import Columns

_MOST_PASSES = 12  # Each halves the exponents' distance from balance.
_LARGEST_SCALE = 2.0**1000
# H is lifted to this share of J. Any higher, pivots on H would come first, and J x would suffer.
_LEAST_CURVATURE = 1e-4
_LARGEST_LIFTED = 1e150  # Lifting then overflows nothing.


@kernel(inline=True)
def _inverse_root(value: float) -> float:
    """A power of two near 1 / sqrt(value)."""
    return math.ldexp(1.0, -(math.frexp(value)[1] >> 1))


@kernel
def _lift_curvature(scale: Floats, A: Columns, side: Ints, queue: Ints) -> None:
    """If A is [H J'; J 0] in some order, and H is far below J, scale H up and leave J as it is.

    Ruiz's iteration would leave H tiny, and its pivots would be taken for zeros.
    Variables (side 1) and constraints (side -1) alternate along paths from the nonzero diagonals.
    """
    n, start, index, value = A.columns, A.start, A.index, A.value
    fill_ints(side[:n], 0)
    count, curvature, peak = 0, 0.0, 0.0
    for j in range(n):
        for p in range(start[j], start[j + 1]):
            peak = larger(peak, abs(value[p]))
            if index[p] == j and value[p] != 0 and side[j] == 0:
                curvature = larger(curvature, abs(value[p]))
                side[j], queue[count], count = 1, j, count + 1
    k = 0
    while k < count and curvature < _LEAST_CURVATURE * peak:
        j, k = queue[k], k + 1
        for p in range(start[j], start[j + 1]):
            i = index[p]
            if value[p] == 0 or side[i] == -side[j]:
                continue
            if side[i] == 0:
                side[i], queue[count], count = -side[j], i, count + 1
            elif side[j] < 0:
                return
            else:
                curvature = larger(curvature, abs(value[p]))
    if curvature < _LEAST_CURVATURE * peak < _LARGEST_LIFTED:
        lift = _inverse_root(max(curvature / (_LEAST_CURVATURE * peak), 1 / _LARGEST_LIFTED))
        for k in range(count):
            scale[queue[k]] = lift if side[queue[k]] > 0 else 1 / lift


@kernel
def equilibrate(scale: Floats, A: Columns, peak: Floats, side: Ints, queue: Ints) -> None:
    """Ruiz's iteration, until each row's largest entry is near 1.

    A row with an entry that is not finite gets the scale 0. The last three are scratch.
    """
    n, start, index, value = A.columns, A.start, A.index, A.value
    fill(scale[:n], 1.0)
    _lift_curvature(scale, A, side, queue)
    for _ in range(_MOST_PASSES):
        for j in range(n):
            largest = 0.0
            for p in range(start[j], start[j + 1]):
                largest = larger(largest, abs(value[p] * scale[index[p]]))
            peak[j] = largest * scale[j]
        balanced = True
        for j in range(n):
            if not peak[j] < math.inf:
                scale[j] = 0.0
            elif peak[j] > 0 and not 0.25 <= peak[j] < 4:
                scale[j] = min(scale[j] * _inverse_root(peak[j]), _LARGEST_SCALE)
                balanced = False
        if balanced:
            return
