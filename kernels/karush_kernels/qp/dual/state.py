"""The state of the dual method, in the user's units.

The nodes are the variables and then the rows, and a node's *normal* is a unit vector or its row of
A. H is P plus a diagonal proximal term, which is 0 unless P is singular. The columns of J satisfy
J'HJ = I and J'N = [R; 0], where N holds the working set's normals. So J's last columns span the
moves that keep the working set. A variable that was fixed when J was made has no part in it.
"""

from karush_kernels.compiler import (
    ByteArray,
    FloatArray,
    Floats,
    IntArray,
    Integer,
    Link,
    Real,
    Size,
    kernel,
)
from karush_kernels.compiler.arena import Arena
from karush_kernels.dense.plane_rotations import Cholesky
from karush_kernels.dense.vectors import dot
from karush_kernels.model.problem import RUN
from karush_kernels.model.reduction import Reduction
from karush_kernels.qp.termination.state import TerminationTest
from karush_kernels.sparse.columns import Columns

# What comes next.
START, CHOLESKY, LOAD, NEWTON, RELEASE, PRICE, ENTER = range(7)

# What is out of date: nothing, the working set's factor, the rows too, or J too.
NOTHING, WORKING_SET, ROWS, HESSIAN = range(4)


class DualState(Arena):
    n = Size()
    count = Size()  # n + m
    stride = Size()  # n, rounded up to whole vector registers.
    area = Size()
    spare = Size()

    test = Link(TerminationTest)
    reduction = Link(Reduction)
    rows = Link(Columns)  # A, by rows.
    R = Link(Cholesky)

    task = Integer()
    outdated = Integer()
    built = Integer()  # How far `CHOLESKY` or `LOAD` has come.
    columns = Integer()  # Of J.
    proximal = Integer()  # Whether H is not P.
    convex = Integer()  # Whether P is known to be.
    shift = Real()  # What H adds to P's diagonal, as a share of it, once a pivot has failed.

    iterations = Integer()
    work = Integer()  # Multiplications in this solve.
    rounds = Integer()  # Newton steps in this solve.
    idle = Integer()  # Rounds since the error last fell.
    least_error = Real()
    least_objective = Real()
    bounded = Integer()  # Whether a search has found no ray.
    knows_sizes = Integer()  # Whether the test has found each node's own tolerance in this solve.
    changes = Integer()  # Of the working set, since the last Newton step.
    leniency = Real()  # A factor on the violation that pricing ignores.
    cost = Real()  # The objective's unit, after scaling.
    last_descent = Real()  # Of the conjugate gradients, or 0 to start them again.

    entering = Integer()
    sense = Real()  # +1 if it is above its upper bound.
    # The last iteration.
    added = Integer()
    dropped = Integer()
    step = Real()

    J = FloatArray(area)
    x = FloatArray(stride)
    move = FloatArray(stride)  # J₂J₂' times the entering normal.
    dense = FloatArray(stride)
    d = FloatArray(stride)  # J' times a normal or a force.
    r = FloatArray(stride)
    direction = FloatArray(count)
    held = IntArray(n)  # The nodes of R's columns.
    multiplier = FloatArray(count)
    weight = FloatArray(count)  # One over each scaled normal's length.
    stacked = FloatArray(count)  # x and then y; or in pricing, the scaled violations.
    image = FloatArray(count)  # A product with the KKT matrix; or in pricing, the nodes' values.
    side = ByteArray(count)
    wanted = ByteArray(count)  # The sides for `LOAD`.
    redundant = ByteArray(count)  # Dependent, and violated only by rounding.
    fixed = ByteArray(n)
    arena = FloatArray(spare)  # The linked blocks.


@kernel(inline=True)
def column_of(s: DualState, c: int) -> Floats:
    return s.J[c * s.stride : (c + 1) * s.stride]


@kernel(inline=True)
def value_of(s: DualState, node: int, x: Floats) -> float:
    if node < s.n:
        return x[node]
    rows, total = s.rows, 0.0
    first, last = rows.start[node - s.n], rows.start[node - s.n + 1]
    if last - first >= RUN and rows.index[last - 1] - rows.index[first] < last - first:
        return dot(rows.value[first:last], x[rows.index[first] :])
    for p in range(first, last):
        total += rows.value[p] * x[rows.index[p]]
    return total


@kernel(inline=True)
def limit_of(s: DualState, node: int, side: float) -> float:
    return s.test.problem.upper[node] if side > 0 else s.test.problem.lower[node]
