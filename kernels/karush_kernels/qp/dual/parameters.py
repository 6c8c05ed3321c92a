"""The dual method's parameters, tuned on small Maros–Mészáros problems and random QPs."""

from typing import Final

# The factor of P.
PROXIMAL: Final = 1e-6  # The first weight of the proximal term, after scaling.
MOST_SHIFT: Final = 1e3  # As a share of P's diagonal.
LEAST_PIVOT: Final = 1e-11  # Over the square of its column's growth, which bounds J's condition.

# Dependence, as a share of a normal's squared length after J'.
NEARLY_DEPENDENT: Final = 1e-14
DEPENDENT_GUESS: Final = 1e-16
DEPENDENT: Final = 1e-22
SURELY_DEPENDENT: Final = 1e-28  # Once a solution is known to exist.

# Rounding.
ROUNDING: Final = 1e-14  # Of x's scaled size,
MOST_DRIFT: Final = 1e-6  # and of the same.
LAST_BITS: Final = 1e-15  # Of a row's terms.
NO_CHANGE: Final = 1e-13  # Of the largest change in a scaled multiplier.
LEVEL: Final = 1e-14  # Of a slope's terms.
FLAT: Final = 1e-13  # Of a curvature's diagonal terms.

# Rounds.
STALE: Final = 0.3  # The share of wrong signs at which the last working set is given up.
WORTH_REFINING: Final = 1e-4  # A violation, as a share of its tolerances.
PROGRESS: Final = 0.9  # Of the least error so far.
PATIENCE: Final = 6  # Rounds without progress that make a stall,
PROXIMAL_PATIENCE: Final = 100  # and the same with a proximal term.
ROUNDS_BEFORE_A_SEARCH: Final = 8  # Without progress, for a ray.
LONGEST_DESCENT: Final = 300
MOST_FALSE_ALARMS: Final = 25  # Rough certificates and rays that do not hold.
