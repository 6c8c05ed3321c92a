"""The state of the interior-point method.

Vectors over *nodes* follow the rows of the KKT system. A node's `level` v is x for a variable, and
for a row the value that Ax is steered to. Each finite bound b of a variable or an inequality is a
*side*, with the sign σ (+1 for a lower bound, -1 for an upper), a slack s ≈ σ(v - b) and a dual z.

All of it is in the user's units. Newton's steps and an LDL' without pivoting are the same under any
diagonal scaling, so the equilibration enters only where a size is chosen or compared: the starting
point, the regularization and the norms.
"""

from karush_kernels.compiler import Block, block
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

    n = block.Size()
    room = block.Size()  # For each stage, one entry for each node.

    stages = block.Integer()
    origin = block.FloatArray(n)  # x before the step.
    moves = block.FloatArray(room)  # The whole direction after each stage.
    steps = block.FloatArray(2 * (MOST_CORRECTORS + 2))  # Its longest primal and dual steps.
    weight = block.FloatArray(MOST_CORRECTORS + 2)  # 0 for a corrector that was turned down.
    least_weight = block.FloatArray(MOST_CORRECTORS + 2)
    curves = block.FloatArray(2 * CURVE_POINTS * (MOST_CORRECTORS + 2))  # Both steps, over ω.


class InteriorState(Block):
    nodes = block.Size()
    capacity = block.Size()  # The most sides that there is room for.

    test = block.Link(TerminationTest)
    reduction = block.Link(Reduction)
    system = block.Link(System)
    refiner = block.Link(Refiner)
    trace = block.Link(Trace)

    # Options.
    second_order = block.Integer()
    most_correctors = block.Integer()
    weighted = block.Integer()
    tracing = block.Integer()
    polishes = block.Integer()
    keeps_residual = block.Integer()  # Whether a corrector is a whole step, residuals and all.
    attempt = block.Integer()  # 1 for a second, cautious run from the best point.

    outcome = block.Integer()  # `advance` goes on from STARTING and RUNNING only.
    outdated = block.Integer()
    sides = block.Integer()
    iterations = block.Integer()

    # Sizes, after scaling.
    typical_level = block.Real()
    balance = block.Real()  # A typical multiplier over a typical level: the cost's scaling.
    primal_error = block.Real()  # The largest residuals.
    dual_error = block.Real()
    primal_size = block.Real()  # The sums of the sizes of x and of y.
    dual_size = block.Real()
    mu = block.Real()

    # See `regularization`.
    primal_regularization = block.Real()
    dual_regularization = block.Real()
    primal_bias = block.Real()
    dual_bias = block.Real()
    refining = block.Integer()  # Whether this iteration's solves need refinement.
    trusted = block.Integer()  # Whether the next predictor's residual need not be measured.
    factors_current = block.Integer()
    has_factors = block.Integer()  # Whether the factors are an iteration's since the last start.

    # See `progress`.
    records = block.FloatArray(4)  # To beat: the primal and dual errors, gap and objective.
    idle = block.Integer()
    strain = block.Real()
    jammed = block.Integer()
    inflations = block.Integer()
    divergence_limit = block.Real()
    starting_size = block.Real()
    gap_goal = block.Real()  # The gap's tolerance, or less once a pair has failed its own there.
    finishing = block.Integer()  # Whether an iterate within the bounds has had its sizes found.
    polished = block.Integer()  # Whether the factors are those of the last solution's active set.
    polish_below = block.Real()  # The μ at which to polish again.

    # See `warm`.
    has_guess = block.Integer()  # Whether the next start is to take the test's best point.
    warm = block.Integer()  # Whether this run began at a guess.
    abandoned = block.Integer()  # Whether it has given up, so the next step starts cold.
    curved = block.Real()  # The share of the variables that have curvature.
    warm_balance = block.Real()  # The balance that centring uses.
    extrapolations_left = block.Integer()
    overshoot = block.Real()  # How far the last extrapolation went past the bounds.
    short_steps = block.Integer()

    # The last iteration.
    extrapolating = block.Integer()
    sigma = block.Real()
    primal_step = block.Real()
    dual_step = block.Real()
    correctors = block.Integer()
    solves = block.Integer()

    role = block.ByteArray(nodes)
    scale = block.FloatArray(nodes)
    curvature = block.FloatArray(nodes)  # P's diagonal.
    allowance = block.FloatArray(nodes)  # As in the reduction.
    level = block.FloatArray(nodes)
    multiplier = block.FloatArray(nodes)  # z for a variable, y for a row.
    residual = block.FloatArray(nodes)  # The right side that would remove the infeasibilities.
    reach = block.FloatArray(nodes)  # See `newton`.
    pull = block.FloatArray(nodes)
    active = block.ByteArray(nodes)  # See `polish`: -1 at the lower bound, +1 at the upper, 0 free.

    node = block.IntArray(capacity)
    sign = block.ByteArray(capacity)
    limit = block.FloatArray(capacity)
    slack = block.FloatArray(capacity)
    dual = block.FloatArray(capacity)
    inverse_slack = block.FloatArray(capacity)
    mismatch = block.FloatArray(capacity)  # σ(v - b) - s

    # A direction is the nodes' moves, then ds/s and then dz/z for each side.
    direction = block.FloatArray(nodes + 2 * capacity)
    corrector = block.FloatArray(nodes + 2 * capacity)
