"""Our pivoted LDL' behind the solve function that block-LU updates call. U is D L'."""

from karush_kernels.compiler import Block, Integer, Link, kernel
from karush_kernels.qp.active.block_lu import SOLVED
from karush_kernels.sparse.columns import SparseVector
from karush_kernels.sparse.lu import LOWER, UPPER
from karush_kernels.sparse.pivoted.factor import (
    PivotedFactor,
    solve_backward,
    solve_diagonal,
    solve_forward,
)


class SymmetricFactors(Block):
    factor = Link(PivotedFactor)
    separate = Integer()  # Without it, "L" is the identity and "U" the whole matrix.


@kernel(entry=True, addressable=True)
def solve_with_ldl(factors: SymmetricFactors, which: int, vector: SparseVector) -> int:
    factor, x, whole = factors.factor, vector.value, not factors.separate
    if whole and which == LOWER:
        return SOLVED
    if whole or which != UPPER:
        solve_forward(factor, x)
    if which != LOWER:
        solve_diagonal(factor, x)
    if whole or which == UPPER:
        solve_backward(factor, x)
    count = 0
    for i in range(factor.order):
        vector.index[count] = i
        count += int(x[i] != 0)  # Branch-free.
    vector.count = count
    return SOLVED
