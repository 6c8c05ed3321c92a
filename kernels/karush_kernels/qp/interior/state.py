"""The state of the interior-point method.

Vectors over *nodes* follow the rows of the KKT system. A node's `level` v is x for a variable, and
for a row the value that Ax is steered to. Each finite bound b of a variable or an inequality is a
*side*, with the sign σ (+1 for a lower bound, -1 for an upper), a slack s ≈ σ(v - b) and a dual z.

All of it is in the user's units. Newton's steps and an LDL' without pivoting are the same under any
diagonal scaling, so the equilibration enters only where a size is chosen or compared: the starting
point, the regularization and the norms.
"""

from karush_kernels.compiler import (
    Block,
    ByteArray,
    FloatArray,
    IntArray,
    Integer,
    Link,
    Real,
    Size,
)
from karush_kernels.model.reduction import Reduction
from karush_kernels.qp.termination.state import TerminationTest
from karush_kernels.sparse.refinement import Refiner
from karush_kernels.sparse.system import System

MOST_CORRECTORS = 10
CURVE_POINTS = 41

# What must be redone at the next start.
NOTHING, VALUES, VALUES_AND_CONVEXITY = range(3)


class Trace(Block):
    """The stages of one iteration: the predictor, and then each corrector tried."""

    n = Size()
    room = Size()  # For each stage, one entry for each node.

    stages = Integer()
    origin = FloatArray(n)  # x before the step.
    moves = FloatArray(room)  # The whole direction after each stage.
    steps = FloatArray(2 * (MOST_CORRECTORS + 2))  # Its longest primal and dual steps.
    weight = FloatArray(MOST_CORRECTORS + 2)  # 0 for a corrector that was turned down.
    least_weight = FloatArray(MOST_CORRECTORS + 2)
    curves = FloatArray(2 * CURVE_POINTS * (MOST_CORRECTORS + 2))  # Both steps, as ω goes 0 to 1.


class InteriorState(Block):
    nodes = Size()
    capacity = Size()  # The most sides that there is room for.

    test = Link(TerminationTest)
    reduction = Link(Reduction)
    system = Link(System)
    refiner = Link(Refiner)
    trace = Link(Trace)

    # Options.
    second_order = Integer()
    most_correctors = Integer()
    weighted = Integer()
    tracing = Integer()
    polishes = Integer()
    keeps_residual = Integer()  # Whether a corrector removes the residuals too, as a whole step.
    attempt = Integer()  # 1 for a second, cautious run from the best point.

    outcome = Integer()  # `advance` goes on from STARTING and RUNNING only.
    outdated = Integer()
    sides = Integer()
    iterations = Integer()

    # Sizes, after scaling.
    typical_level = Real()
    balance = Real()  # A typical multiplier over a typical level: the cost's scaling.
    primal_error = Real()  # The largest residuals.
    dual_error = Real()
    primal_size = Real()  # The sums of the sizes of x and of y.
    dual_size = Real()
    mu = Real()

    # See `regularization`.
    primal_regularization = Real()
    dual_regularization = Real()
    regularization_balance = Real()  # ρ is in units of this, and δ of its inverse.
    least_product = Real()  # Of ρ and δ.
    primal_bias = Real()
    dual_bias = Real()
    first_error = Real()  # The predictor's weighted residual, or 0 if that was not measured,
    last_error = Real()  # and the same after refinement.
    rounding = Real()  # The first, if the biases do not explain it, and otherwise 0.
    refining = Integer()  # Whether this iteration's solves need refinement.
    trusted = Integer()  # Whether the next predictor's residual need not be measured.
    factors_current = Integer()
    has_factors = Integer()  # Whether the factors are those of an iteration since the last start.

    # See `progress`.
    records = FloatArray(4)  # What the primal and dual errors, the gap and the objective must beat.
    idle = Integer()
    strain = Real()
    jammed = Integer()
    inflations = Integer()
    divergence_limit = Real()
    starting_size = Real()
    gap_goal = Real()  # The gap's tolerance, or less once a pair has failed its own at that gap.
    finishing = Integer()  # Whether an iterate has been within the bounds, and had its sizes found.
    polished = Integer()  # Whether the factors are those of the last solution's active set.
    unknowns = Integer()  # In the last iteration's guess of the active set.
    polish_below = Real()  # The μ at which to polish again.

    # See `warm`.
    has_guess = Integer()  # Whether the next start is to take the test's best point.
    warm = Integer()  # Whether this run began at a guess.
    abandoned = Integer()  # Whether it has given up, so the next step begins with a cold start.
    curved = Real()  # The share of the variables that have curvature.
    warm_balance = Real()  # The balance that centring uses.
    extrapolations_left = Integer()
    overshoot = Real()  # How far the last extrapolation went past the bounds.
    short_steps = Integer()

    # The last iteration.
    extrapolating = Integer()
    sigma = Real()
    primal_step = Real()
    dual_step = Real()
    correctors = Integer()
    solves = Integer()

    role = ByteArray(nodes)
    scale = FloatArray(nodes)
    curvature = FloatArray(nodes)  # P's diagonal.
    allowance = FloatArray(nodes)  # As in the reduction.
    level = FloatArray(nodes)
    multiplier = FloatArray(nodes)  # z for a variable, y for a row.
    residual = FloatArray(nodes)  # The right side that would remove the infeasibilities.
    reach = FloatArray(nodes)  # See `newton`.
    pull = FloatArray(nodes)
    active = ByteArray(nodes)  # See `polish`: -1 at the lower bound, +1 at the upper, 0 free.
    factorized = ByteArray(nodes)  # The same, before a step's signs mended it within tolerance.

    node = IntArray(capacity)
    sign = ByteArray(capacity)
    limit = FloatArray(capacity)
    slack = FloatArray(capacity)
    dual = FloatArray(capacity)
    inverse_slack = FloatArray(capacity)
    mismatch = FloatArray(capacity)  # σ(v - b) - s

    # A direction is the nodes' moves, then ds/s and then dz/z for each side.
    direction = FloatArray(nodes + 2 * capacity)
    corrector = FloatArray(nodes + 2 * capacity)
