"""What a solve reports when it ends before its first iterate."""

import math

from karush_kernels.compiler import kernel
from karush_kernels.dense.vectors import fill
from karush_kernels.qp.termination.optimality import is_optimal
from karush_kernels.qp.termination.state import TerminationTest


@kernel(entry=True)
def take_origin(test: TerminationTest) -> None:
    """Make the best point the nearest to 0 that the bounds allow."""
    fill(test.point.x, 0.0)
    fill(test.point.multiplier, 0.0)
    test.has_best = 0
    is_optimal(test)
    fill(test.best.multiplier, 0.0)
    for j in range(test.n):
        test.best.x[j] = test.best.x[j] if math.isfinite(test.best.x[j]) else 0.0
