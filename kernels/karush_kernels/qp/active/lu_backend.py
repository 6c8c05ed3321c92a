"""Our sparse LU behind the solve function that block-LU updates call."""

from karush_kernels.compiler import Block, Integer, Link, kernel
from karush_kernels.qp.active.block_lu import SOLVED
from karush_kernels.sparse.columns import SparseVector
from karush_kernels.sparse.lu import LOWER, UPPER
from karush_kernels.sparse.lu_solves import Triangle, solve_triangle


class Triangles(Block):
    lower = Link(Triangle)
    upper = Link(Triangle)
    upper_transposed = Link(Triangle)
    separate = Integer()  # Without it, "L" is the identity and "U" the whole symmetric matrix.


@kernel(entry=True, addressable=True)
def solve_with_triangles(factors: Triangles, which: int, vector: SparseVector) -> int:
    if not factors.separate:
        if which != LOWER:
            solve_triangle(factors.lower, vector)
            solve_triangle(factors.upper, vector)
    elif which == LOWER:
        solve_triangle(factors.lower, vector)
    else:
        solve_triangle(factors.upper if which == UPPER else factors.upper_transposed, vector)
    return SOLVED
