"""The null-space method's own parameters, tuned on Maros–Mészáros and Netlib."""

from typing import Final

# Steps. Moves are shares of a direction's largest.
PIVOT_TOLERANCE: Final = 1e-12  # A smaller move cannot block. It is small, as pivots are checked.
RAY_TOLERANCE: Final = 1e-9  # If no larger move is blocked, the direction is tried as a ray.
FAINT: Final = 1e-9  # A smaller move gives no curvature.
TRACE: Final = 1e-14  # Curvature below this share of its terms is nothing but rounding.
REFINEMENTS: Final = 3  # Steps within one subspace, after its minimizer.
STREAK: Final = 24  # So many releases with hardly a block suggest that many more would follow.
CANCELLED: Final = 1e-4  # A gradient counts as at least this share of the terms that cancel in it.
LEAST_VALUE: Final = 1e-2  # Added to each size of x, so those terms do not vanish at the origin.

# The basis.
INACCURATE: Final = 1e-7  # A pivot with this error, or this small, needs fresh factors.
LARGE_Z: Final = 1e3  # A basic node that moves this much faster than any superbasic changes places.
CAREFUL_THRESHOLD: Final = 0.4  # For the LU's pivots, once a basis has proved ill-conditioned.
MOST_REPAIRS: Final = 10  # In one factorization. After that, B starts again from the slacks.
