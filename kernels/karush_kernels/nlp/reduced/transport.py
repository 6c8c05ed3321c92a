"""Bring a carried R back to Z'HZ, after a new Jacobian has turned Z.

The error R⁻ᵀZ'HZR⁻¹ - I is large in only a few directions, such as those of the rows that end a
trajectory. Power iteration finds them, and a BFGS update with the exact product removes each.
"""

import math

from karush_kernels.compiler import Floats, kernel
from karush_kernels.dense.plane_rotations import solve_lower, solve_upper
from karush_kernels.dense.vectors import add_multiple, copy, dot, fill_irregularly, scale_vector
from karush_kernels.nlp.reduced.quasi_newton import update_factor
from karush_kernels.qp.null_space.hessian import multiply_by_hessian
from karush_kernels.qp.null_space.products import aim_in_subspace, reduce_force
from karush_kernels.qp.null_space.state import NullSpaceState


@kernel
def _multiply_by_error(s: NullSpaceState, v: Floats, product: Floats) -> float:
    """Make v the error times its own direction, and return its length.

    The move's coordinates are left in `reduced`, and Z'HZ times them in `product`.
    """
    order = s.R.order
    scale_vector(v, 1 / math.sqrt(dot(v, v)))
    copy(s.reduced[:order], v)
    solve_upper(s.R, s.reduced)
    aim_in_subspace(s)
    multiply_by_hessian(s)
    reduce_force(s, product, 0)
    image = s.scratch[:order]
    copy(image, product)
    solve_lower(s.R, image)
    scale_vector(v, -1.0)
    add_multiple(v, 1.0, image)
    return math.sqrt(dot(v, v))


@kernel(entry=True)
def follow_Z(s: NullSpaceState, tolerance: float, most: int, v: Floats, product: Floats) -> int:
    """Returns how many updates it took. The two vectors are work space of R's order."""
    for done in range(most):
        fill_irregularly(v, done + 1)
        if not _multiply_by_error(s, v, product) * math.sqrt(len(v)) > 0.1 * tolerance:
            return done
        if not (_multiply_by_error(s, v, product) > tolerance and dot(product, s.reduced) > 0):
            return done
        update_factor(s.R, s.reduced, product, 1.0, s.scratch)
    return most
