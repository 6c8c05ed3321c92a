"""A Hessian H that is known only on a subspace (Eldersveld, §3.5).

The *tracked* nodes are the superbasics, and some active ones that were free lately. Their moves Ep
are coordinates on the range of Z, and R'R is Z'HZ. Any p is Zu plus a part e in the range of Y, and
p'Hp = |Ru|² + σ|e|². The *live* nodes are the basic and the tracked ones. All is in scaled units.
"""

from karush_kernels.compiler import Block, FloatArray, IntArray, Integer, Link, Real, Size
from karush_kernels.dense.plane_rotations import Cholesky
from karush_kernels.sparse.columns import Columns, SparseVector
from karush_kernels.sparse.lu_replacement import UpdatedLU

# The choices of Y, §3.6.1 to §3.6.3. With the last, e is measured in the active constraints.
IDENTITY, ORTHOGONAL, INVERSE = range(3)


class ReducedHessian(Block):
    n = Size()
    count = Size()

    R = Link(Cholesky)
    rows = Link(Columns)  # As columns: the rows of E, and then the rows that are not live.
    system = Link(UpdatedLU)  # The factors that split a vector, for the first two choices.
    work = Link(SparseVector)

    choice = Integer()
    sigma = Real()
    live = Integer()  # How many variables are.
    place = IntArray(count)  # Each live variable's and each other row's row in the system, or -1.
    slot = IntArray(count)  # Where a solve leaves the entry for each of the system's columns.
    p = FloatArray(n)
    v = FloatArray(n)
    u = FloatArray(n + 1)
    image = FloatArray(n + 1)
