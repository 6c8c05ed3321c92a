"""The outer iterate of the SQP-IPM method, and the model that its inner iterations work on.

The terms are those of `interior.state`. Each slack is exactly σ(v - b), and c(x) = v may not hold.
The inner iterate is an `InteriorState` in the order of elimination, whose `level` is the step.
"""

from karush_kernels.compiler import Block, ByteArray, FloatArray, IntArray, Link, Real, Size
from karush_kernels.qp.interior.state import InteriorState
from karush_kernels.sparse.low_rank import LowRank


class BarrierIterate(Block):
    """In the user's order: the variables, and then the constraints."""

    n = Size()
    m = Size()
    sides = Size()

    level = FloatArray(n + m)
    multiplier = FloatArray(n + m)
    side = ByteArray(n + m)  # A guess at the working set.
    slack = FloatArray(sides)
    dual = FloatArray(sides)


class BarrierModel(Block):
    n = Size()
    m = Size()
    nodes = Size()  # Of the KKT system.
    sides = Size()

    state = Link(InteriorState)
    low_rank = Link(LowRank)

    unit = Real()  # The objective's typical change when x changes by its own size.
    shift = Real()  # On the Hessian's diagonal, over x_scale².
    regularization = Real()  # The dual regularization of (10), for weighted constraints.

    # What the last residuals showed.
    primal_error = Real()  # Relative to x.
    dual_error = Real()  # Relative to the unit.
    violation = Real()  # The weighted 2-norm of the linearized constraints' residuals.
    multiplier_norm = Real()  # The 2-norm of the weighted multipliers.

    lower = FloatArray(n + m)
    upper = FloatArray(n + m)
    metric = FloatArray(n + m)  # x_scale, and then the constraints' weights.
    origin = FloatArray(n)  # From which each variable's size is measured.
    size = FloatArray(n + m)  # How far each level moves when x changes by its own size.
    owner = IntArray(sides)  # Each side's node, in the user's order.
    constant = FloatArray(nodes)  # The residuals with no step and no multipliers.
    work = FloatArray(nodes)
