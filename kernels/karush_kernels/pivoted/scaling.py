"""Symmetric equilibration by powers of two, which round nothing."""

import math

from karush_kernels.compiler import Floats, kernel
from karush_kernels.compiler.arithmetic import larger
from karush_kernels.dense.vectors import fill
from karush_kernels.sparse.columns import Columns

_MOST_PASSES = 12  # Each halves the exponents' distance from balance.
_LARGEST_SCALE = 2.0**1000


@kernel
def equilibrate(scale: Floats, A: Columns, peak: Floats) -> None:
    """Ruiz's iteration, until each row's largest entry is near 1.

    A row with an entry that is not finite gets the scale 0.
    """
    n, start, index, value = A.columns, A.start, A.index, A.value
    fill(scale[:n], 1.0)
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
                change = math.ldexp(1.0, -(math.frexp(peak[j])[1] >> 1))
                scale[j], balanced = min(scale[j] * change, _LARGEST_SCALE), False
        if balanced:
            return
