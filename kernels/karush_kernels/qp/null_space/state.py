"""What the null-space method keeps beside an `ActiveState`.

Each row has a slack, so that [A, -I] times the nodes' values is 0. The active nodes are *nonbasic*.
Of the free ones, m are *basic*, with a nonsingular matrix B, and the rest *superbasic*, with
columns S. The columns of Z = [-B⁻¹S; I; 0] span the moves that the working set allows, and R'R is
Z'PZ. A node's multiplier is minus its reduced cost, which is 0 for a basic one.
"""

from karush_kernels.compiler import Block, block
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
    chunks = block.Size()
    most_candidates = block.Size()

    rule = block.Integer()
    sections = block.Integer()
    section = block.Integer()  # The one searched last.
    candidates = block.Integer()
    least_merit = block.Real()  # What a candidate must still have when its turn comes.
    bad_weights = block.Integer()
    candidate = block.IntArray(most_candidates)
    saved_weight = block.FloatArray(most_candidates)
    best = block.FloatArray(chunks)  # Each chunk's greatest merit, tagged with its node.
    stale = block.ByteArray(chunks)


class NullSpaceState(Block):
    n = block.Size()
    count = block.Size()
    slots = block.Size()

    state = block.Link(ActiveState)
    factors = block.Link(UpdatedLU)
    R = block.Link(Cholesky)
    pricer = block.Link(Pricer)
    packed = block.Link(Limits)  # Those of the nodes that move, in the order of `moving`.
    column = block.Link(SparseVector)  # By slots: B⁻¹ times the column of node `column_of`.
    combined = block.Link(SparseVector)  # By slots or by rows, and zero between uses, as are these:
    row = block.Link(SparseVector)  # By nodes: a row of B⁻¹[A, -I], outside the basis.
    force = block.Link(SparseVector)  # By nodes: a change in the gradient.
    product = block.Handle()  # Adds the Hessian times the direction to `force`.
    model = block.Link(ReducedHessian)  # For the `product` of an SQP method, which has no P.

    linear = block.Integer()  # Whether the Hessian is zero.
    stop_early = block.Integer()
    most_superbasics = block.Integer()  # A release past these asks for `GROW_R`, like a full R.
    factor_work = block.Integer()  # What the last factorization cost, in entries read.

    due = block.Integer()
    deferred = block.Integer()  # Whether the first feasible point frees the curved temporary holds.
    stationary = block.Integer()  # Whether the last step reached the minimizer on the working set.
    refinements = block.Integer()  # Such steps since the working set last changed.
    streak = block.Integer()  # Rises with each unblocked release, and falls with each block.
    built = block.Integer()  # Rows of R so far, while it is computed afresh.
    changes = block.Integer()  # Of R, since it was computed afresh.
    inaccuracies = block.Integer()  # How often fresh factors of B were inaccurate.
    stalls = block.Integer()  # This solve's feasibility phases that ended with no certificate.
    stopped_at = block.Integer()
    column_of = block.Integer()
    entered = block.Integer()  # The nodes that joined and left the basis in the last iteration.
    left = block.Integer()

    # The direction: `speed[k]` is the move of node `moving[k]`. The superbasics come first.
    moves = block.Integer()
    size = block.Real()
    moving = block.IntArray(count)
    speed = block.FloatArray(count)

    slot = block.IntArray(count)  # Each node's slot in the basis, or -1.
    basic = block.IntArray(slots)
    superbasic = block.IntArray(n + 1)  # In the order of R's columns.
    A_start = block.IntArray(n)  # Where P ends and A begins in each column of the state's matrix.
    reduced = block.FloatArray(count)  # Work space.
    scratch = block.FloatArray(count)
    listed = block.IntArray(count)
