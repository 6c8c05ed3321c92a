"""The state of a primal active-set method, on the scaled problem.

The *nodes* are the n variables, then the m rows, and then two for each Hessian update. M is the
symmetric matrix [P A'; A 0] over them. A variable or row has a *value*, x or Ax, and a multiplier,
z or y. The working set holds some values, and the other nodes' multipliers are held instead: at 0,
or at ±ω where the value is outside its bounds, which is the ℓ1 composite objective. The KKT matrix
is M on the free variables and the active constraints.
"""

from karush_kernels.compiler import Block, ByteArray, FloatArray, Integer, Link, Real, Size
from karush_kernels.qp.active.block_lu import BorderedLU
from karush_kernels.sparse.columns import Columns

# A node's side. TEMPORARY holds a value that is at no bound, and LOCKED one whose bounds are equal.
AT_LOWER, FREE, AT_UPPER, TEMPORARY, LOCKED = -1, 0, 1, 2, 3

# What the method does next.
RESET, REFRESH, SETTLE, PRICE = range(4)


class Direction(Block):
    count = Size()

    size = Real()  # The largest move.
    force = Real()  # The largest change in a row's multiplier.
    error = Real()  # The largest residual of its equations, as a share of its entries.
    move = FloatArray(count)  # Of each value.
    change = FloatArray(count)  # Of each multiplier.


class Limits(Block):
    """Values and the bounds that a step must keep them within."""

    count = Size()

    tolerance = Real()  # How far a step may take a value outside, which EXPAND raises a little
    growth = Real()  # at each step.
    pivot_tolerance = Real()  # Moves below this share of the largest are rounding.
    value = FloatArray(count)
    floor = FloatArray(count)  # For a value outside its bounds, the nearer bound is a breakpoint.
    ceiling = FloatArray(count)


class Prices(Block):
    count = Size()

    tolerance = Real()
    devex = Integer()
    side = ByteArray(count)
    multiplier = FloatArray(count)
    weight = FloatArray(count)  # An estimate of each edge's squared length; infinite if barred.
    reference = FloatArray(count)  # 1 for the nodes in which those lengths are measured.


class ActiveState(Block):
    n = Size()
    count = Size()  # n + m
    nodes = Size()

    slacks = Integer()  # How many of the last variables are slacks, which the user does not see.

    matrix = Link(Columns)  # M
    updates = Link(BorderedLU)  # Only for the methods that factorize the KKT matrix.
    limits = Link(Limits)
    prices = Link(Prices)
    direction = Link(Direction)  # Of System 0 or 1.
    response = Link(Direction)  # Of System 2.

    feasibility = Real()  # The tolerances, as shares of 1 and of the gradient's size.
    optimality = Real()
    refinements = Integer()  # For each solve, where K₀'s factors are regularized.
    cost_weight = Real()  # 0 while q is set aside, to reach feasibility first.
    faint = Integer()  # Whether the next step takes any curvature or move at all as real.
    indefinite = Integer()  # Whether P may have negative curvature.

    task = Integer()
    iterations = Integer()
    penalty = Real()  # ω
    infeasibilities = Integer()
    gradient_size = Real()
    far = Real()  # A move this long is not made for q's sake before the point is feasible.
    first_point = Integer()  # Whether this solve has computed a point yet.
    relaxed = Integer()  # Whether any slack is open.
    exact = Integer()  # Whether no step has been taken since a reset.
    resets = Integer()
    next_reset = Integer()
    released = Integer()  # The node that pricing chose last.

    # The last iteration.
    added = Integer()
    dropped = Integer()
    step = Real()

    cost_scale = Real()
    scale = FloatArray(count)  # The user's x is scale times ours, and the rows are times scale.
    q = FloatArray(n)
    curvature = FloatArray(n)  # P's diagonal; if indefinite, the sum of each column's sizes.
    lower = FloatArray(count)
    upper = FloatArray(count)
    region = ByteArray(count)  # -1 below the lower bound, +1 above the upper.
    w = FloatArray(nodes)  # A change in x and y, and t = M w. Both are zero between solves.
    t = FloatArray(nodes)
