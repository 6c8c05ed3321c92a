"""Guess the working set of a point that is only near its bounds."""

from karush_kernels.compiler import Floats, kernel
from karush_kernels.model.point import Point
from karush_kernels.model.reduction import value_unit
from karush_kernels.qp.termination.state import TerminationTest


@kernel(entry=True)
def guess_working_set(point: Point, test: TerminationTest, scale: Floats, balance: float) -> None:
    """Mark each bound whose multiplier outweighs the distance to it, after scaling.

    The point must be the one that was tested last. `balance` is the usual size of a scaled
    multiplier over that of a scaled distance. Equal bounds are always marked.
    """
    problem, n = test.problem, test.n
    for i in range(n + test.m):
        value, multiplier = point.x[i] if i < n else test.Ax[i - n], point.multiplier[i]
        distance = problem.upper[i] - value if multiplier > 0 else value - problem.lower[i]
        unit = value_unit(scale[i], i < n)
        held = abs(multiplier) * unit * unit > balance * max(distance, 0.0)
        held |= problem.lower[i] == problem.upper[i]
        point.side[i] = 0 if not held else 1 if multiplier > 0 else -1
