"""The vector work of generalized conjugate residuals, for products that Python calls."""

import math

from karush_kernels.compiler import Floats, kernel
from karush_kernels.dense.vectors import add_multiple, dot, scale_vector
from karush_kernels.sparse.system import System, solve


@kernel(entry=True)
def orthogonalize(move: Floats, image: Floats, old_move: Floats, old_image: Floats) -> None:
    """Make the image orthogonal to the old one, of length 1, and change the move alike."""
    overlap = dot(image, old_image)
    add_multiple(image, -overlap, old_image)
    add_multiple(move, -overlap, old_move)


@kernel(entry=True)
def take_move(
    move: Floats, image: Floats, solution: Floats, residual: Floats
) -> tuple[float, float]:
    """Step to the least residual along the move. Returns its norm and the solution's, or NaN."""
    length = math.sqrt(dot(image, image))
    if not 0 < length < math.inf:
        return math.nan, math.nan
    scale_vector(move, 1 / length)
    scale_vector(image, 1 / length)
    share = dot(image, residual)
    add_multiple(solution, share, move)
    add_multiple(residual, -share, image)
    return math.sqrt(dot(residual, residual)), math.sqrt(dot(solution, solution))


@kernel(entry=True)
def solve_labelled(system: System, right_side: Floats, work: Floats, solution: Floats) -> None:
    """Solve with the last factors, for vectors in the order of the system's labels."""
    for i in range(system.n):
        work[i] = right_side[system.label[i]]
    solve(system, work)
    for i in range(system.n):
        solution[system.label[i]] = work[i]
