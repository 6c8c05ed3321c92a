"""A point of any problem, as methods and results hold it."""

from karush_kernels.compiler import Block, ByteArray, FloatArray, Integer, Real, Size


class Point(Block):
    """A primal and dual point, with its measures. Vectors hold variables, then constraints."""

    n = Size()
    m = Size()

    objective = Real()
    primal_residual = Real()
    dual_residual = Real()
    gap = Real()
    feasible = Integer()

    x = FloatArray(n)
    multiplier = FloatArray(n + m)  # z, then y.
    side = ByteArray(n + m)  # The working set: -1 at the lower bound, +1 at the upper, 0 free.
