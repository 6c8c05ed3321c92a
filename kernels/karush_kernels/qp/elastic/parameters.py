"""The elastic method's own parameters, tuned on Maros–Mészáros and on SQP subproblems."""

from typing import Final

# Penalties, after scaling.
FIRST_QUADRATIC: Final = 1e3  # The first penalty's pull, over the objective's,
FIRST_LINEAR: Final = 10.0  # and the same for ℓ1.
LEAST_QUADRATIC: Final = 1e-2
MOST_QUADRATIC: Final = 1e8
MOST_GROWTH: Final = 1e12

# Closing the slacks.
NEGLIGIBLE: Final = 1e-7  # A slack this small is closed by a jump.
NEARLY_DEPENDENT: Final = 0.1  # A slack's compliance times ρ.
MOST_LEVERAGE: Final = 1e3  # From a relaxed solution, x moves at most this many times the slacks.
JUMP: Final = 1e-6  # Of x's size. A recomputation that goes this far outside is undone.
MOST_RETREATS: Final = 8
MOST_REPAIRS: Final = 200  # In one solve, while slacks are open.

# Negative curvature.
FIRST_SHIFT: Final = 1e-3  # Of the largest curvature.
SHIFT_GROWTH: Final = 10.0
MOST_SHIFTS: Final = 24  # In one factorization.
MOST_EDGES: Final = 50  # Tried in bending a flat ray.
MOST_RAYS: Final = 30  # Met at infeasible points, each of which raises the shift.
