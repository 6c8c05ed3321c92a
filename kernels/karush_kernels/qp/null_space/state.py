"""What the null-space method keeps beside an `ActiveState`.

Each row has a slack, so that [A, -I] times the nodes' values is 0. The active nodes are *nonbasic*.
Of the free ones, m are *basic*, with a nonsingular matrix B, and the rest *superbasic*, with
columns S. The columns of Z = [-B⁻¹S; I; 0] span the moves that the working set allows, and R'R is
Z'PZ. A node's multiplier is minus its reduced cost, which is 0 for a basic one.
"""

from karush_kernels.compiler import (
    Block,
    ByteArray,
    FloatArray,
    Handle,
    IntArray,
    Integer,
    Link,
    Real,
    Size,
)
from karush_kernels.dense.plane_rotations import Cholesky
from karush_kernels.qp.active.state import ActiveState, Limits
from karush_kernels.qp.null_space.reduced_model import ReducedHessian
from karush_kernels.sparse.columns import SparseVector
from karush_kernels.sparse.lu_replacement import UpdatedLU

# What Python must do before the next iteration, as bits.
FACTOR_B, CHOOSE_B, FACTOR_R, GROW_R, FREE_HOLDS, FREE_MANY = 1, 2, 4, 8, 16, 32

DANTZIG, DEVEX, STEEPEST = range(3)
CHUNK_BITS = 6  # Pricing remembers the best node in each run of 2⁶.


class Pricer(Block):
    chunks = Size()
    most_candidates = Size()

    rule = Integer()
    sections = Integer()
    section = Integer()  # The one searched last.
    candidates = Integer()
    least_merit = Real()  # What a candidate must still have when its turn comes.
    bad_weights = Integer()
    candidate = IntArray(most_candidates)
    saved_weight = FloatArray(most_candidates)
    best = FloatArray(chunks)  # Each chunk's greatest merit, tagged with its node.
    stale = ByteArray(chunks)


class NullSpaceState(Block):
    n = Size()
    count = Size()
    slots = Size()

    state = Link(ActiveState)
    factors = Link(UpdatedLU)
    R = Link(Cholesky)
    pricer = Link(Pricer)
    packed = Link(Limits)  # Those of the nodes that move, in the order of `moving`.
    column = Link(SparseVector)  # By slots: B⁻¹ times the column of node `column_of`.
    combined = Link(SparseVector)  # By slots or by rows, and zero between uses, as are these:
    row = Link(SparseVector)  # By nodes: a row of B⁻¹[A, -I], outside the basis.
    force = Link(SparseVector)  # By nodes: a change in the gradient.
    product = Handle()  # Adds the Hessian times the direction to `force`.
    model = Link(ReducedHessian)  # For the `product` of an SQP method, which has no P.

    linear = Integer()  # Whether the Hessian is zero.
    stop_early = Integer()
    most_superbasics = Integer()  # A release beyond these asks for `GROW_R`, as a full R does.
    factor_work = Integer()  # What the last factorization cost, in entries read.

    due = Integer()
    deferred = Integer()  # Whether the first feasible point frees the curved temporary holds.
    stationary = Integer()  # Whether the last step reached the minimizer on the working set.
    refinements = Integer()  # Such steps since the working set last changed.
    streak = Integer()  # Rises with each release that nothing blocks, and falls with each block.
    built = Integer()  # Rows of R so far, while it is computed afresh.
    changes = Integer()  # Of R, since it was computed afresh.
    inaccuracies = Integer()  # How often fresh factors of B were inaccurate.
    stalls = Integer()  # How often this solve's feasibility phase has ended with no certificate.
    stopped_at = Integer()
    column_of = Integer()
    entered = Integer()  # The nodes that joined and left the basis in the last iteration.
    left = Integer()

    # The direction: `speed[k]` is the move of node `moving[k]`. The superbasics come first.
    moves = Integer()
    size = Real()
    moving = IntArray(count)
    speed = FloatArray(count)

    slot = IntArray(count)  # Each node's slot in the basis, or -1.
    basic = IntArray(slots)
    superbasic = IntArray(n + 1)  # In the order of R's columns.
    A_start = IntArray(n)  # Where P ends and A begins in each column of the state's matrix.
    reduced = FloatArray(count)  # Work space.
    scratch = FloatArray(count)
    listed = IntArray(count)
