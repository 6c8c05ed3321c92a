"""The state of the dual method, in the user's units.

The nodes are the variables and then the rows, and a node's *normal* is a unit vector or its row of
A. H is P plus a diagonal proximal term, which is 0 unless P is singular. The columns of J satisfy
J'HJ = I and J'N = [R; 0], where N holds the working set's normals. So J's last columns span the
moves that keep the working set. A variable that was fixed when J was made has no part in it.
"""

from karush_kernels.compiler import Block, Floats, block, kernel
from karush_kernels.dense.plane_rotations import Cholesky
from karush_kernels.model.reduction import Reduction
from karush_kernels.qp.termination.state import TerminationTest
from karush_kernels.sparse.columns import Columns

# What comes next.
START, CHOLESKY, LOAD, NEWTON, RELEASE, PRICE, ENTER = range(7)

# What is out of date: nothing, the working set's factor, the rows too, or J too.
NOTHING, WORKING_SET, ROWS, HESSIAN = range(4)


class DualState(Block):
    n = block.Size()
    count = block.Size()  # n + m
    stride = block.Size()  # n, rounded up to whole vector registers.
    area = block.Size()

    test = block.Link(TerminationTest)
    reduction = block.Link(Reduction)
    rows = block.Link(Columns)  # A, by rows.
    R = block.Link(Cholesky)

    task = block.Integer()
    outdated = block.Integer()
    built = block.Integer()  # How far `CHOLESKY` or `LOAD` has come.
    columns = block.Integer()  # Of J.
    proximal = block.Integer()  # Whether H is not P.
    convex = block.Integer()  # Whether P is known to be.
    shift = block.Real()  # What H adds to P's diagonal, as a share of it, once a pivot has failed.

    iterations = block.Integer()
    work = block.Integer()  # Multiplications in this solve.
    rounds = block.Integer()  # Newton steps in this solve.
    idle = block.Integer()  # Rounds since the error last fell.
    least_error = block.Real()
    least_objective = block.Real()
    bounded = block.Integer()  # Whether a search has found no ray.
    knows_sizes = block.Integer()  # Whether this solve's test has found the own tolerances.
    changes = block.Integer()  # Of the working set, since the last Newton step.
    leniency = block.Real()  # A factor on the violation that pricing ignores.
    cost = block.Real()  # The objective's unit, after scaling.
    last_descent = block.Real()  # Of the conjugate gradients, or 0 to start them again.

    entering = block.Integer()
    sense = block.Real()  # +1 if it is above its upper bound.
    # The last iteration.
    added = block.Integer()
    dropped = block.Integer()
    step = block.Real()

    J = block.FloatArray(area)
    x = block.FloatArray(stride)
    move = block.FloatArray(stride)  # J₂J₂' times the entering normal.
    dense = block.FloatArray(stride)
    d = block.FloatArray(stride)  # J' times a normal or a force.
    r = block.FloatArray(stride)
    direction = block.FloatArray(count)
    held = block.IntArray(n)  # The nodes of R's columns.
    multiplier = block.FloatArray(count)
    weight = block.FloatArray(count)  # One over each scaled normal's length.
    stacked = block.FloatArray(count)  # x and then y.
    image = block.FloatArray(count)
    side = block.ByteArray(count)
    wanted = block.ByteArray(count)  # The sides for `LOAD`.
    redundant = block.ByteArray(count)  # Dependent, and violated only by rounding.
    fixed = block.ByteArray(n)


@kernel(inline=True)
def column_of(s: DualState, c: int) -> Floats:
    return s.J[c * s.stride : (c + 1) * s.stride]


@kernel(inline=True)
def value_of(s: DualState, node: int, x: Floats) -> float:
    if node < s.n:
        return x[node]
    rows, total = s.rows, 0.0
    for p in range(rows.start[node - s.n], rows.start[node - s.n + 1]):
        total += rows.value[p] * x[rows.index[p]]
    return total


@kernel(inline=True)
def limit_of(s: DualState, node: int, side: float) -> float:
    return s.test.problem.upper[node] if side > 0 else s.test.problem.lower[node]
