"""When the compiled adjoint leaves a QP to `karush.sensitivity`, which judges degeneracy.

Each margin is far on the safe side of that package's own threshold.
"""

from typing import Final

CLEAR: Final = 1e-8  # Of its kind's usual size, a multiplier or a distance that is plainly not 0.
MOST_GROWTH: Final = 1e8  # Of a scaled solution over its right side.
RESIDUAL: Final = 1e-14  # What a solve may leave, as a share of those two.
MOST_SOLVES: Final = 4
