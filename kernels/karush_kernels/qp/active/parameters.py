"""The parameters of block-LU, and those that all primal active-set methods share.

Those with no source were tuned on Maros–Mészáros and Netlib. All apply after scaling.
"""

from typing import Final

# Scaling.
SCALING_PASSES: Final = 4
CURVATURE: Final = 1e-3  # Small, as an LU's pivots on P would square the rows' condition number.
LOPSIDED: Final = 1e3  # A diagonal entry of P over another entry in its column.
RANGE: Final = 1e-7  # Entries below this share of their row's or column's largest count as that.

# Tolerances. Recovery lowers the first two if the termination test asks for more.
FEASIBILITY: Final = 1e-9
OPTIMALITY: Final = 1e-10
EXPAND_STEPS: Final = 10_000  # The tolerance doubles in this many steps (Gill et al., 1989).
PIVOT_TOLERANCE: Final = 1e-9  # Of a direction's largest move.
FAINT_PIVOT: Final = 1e-15  # The same, on a second look at a ray.
CURVED: Final = 1e-10  # Curvature stands out from rounding at this share of its terms.
DEPENDENT: Final = 1e-14  # A node's response to a force on it, over the largest.
INACCURATE: Final = 1e-8  # A direction with this error, from updated factors, is found again.
FAR: Final = 1e6  # Times x. No such move is made for the cost's sake while x is infeasible.
DEVEX_DRIFT: Final = 1e3  # An estimate over the true weight, at which all are reset.

# K₀'s factorization. Costs are in cycles, and were measured on grids and factor models too.
LU_HEAD_START: Final = 1e6  # With the next, what a simplex basis needs.
LU_HEAD_START_PER_ENTRY: Final = 150.0
ANALYSIS_PER_ENTRY: Final = 150.0
PIVOTING_COST: Final = 4.0  # The pivoted LDL' over the static one.
SPARSE_SOLVES_WORTH: Final = 2000.0  # For each row, over the life of an LU's factors.
LDL_LEAD: Final = 3.0  # Times its last cost, if it was done first.
REMATCH_INTERVAL: Final = 8
# The LDL' tries these shares of the LU's pivot threshold and rank tolerance in turn. The first lets
# pivots of size `CURVATURE` pass. That keeps the predicted fill, but squares the condition number.
LDL_SHARES: Final = 1e-3, 0.1
LDL_ZERO: Final = 1e-15
LDL_FORWARD_ERROR: Final = 1e-3  # Factors with larger errors in a trial solve are refused.
LDL_BACKWARD_ERROR: Final = 1e-8
REFINED_ERROR: Final = 1e-11  # Above this backward error, each solve is refined.

# Block pivoting in the crash.
ITERATIONS_PER_VIOLATION: Final = 2.0
ITERATIONS_PER_WRONG_MULTIPLIER: Final = 0.5  # One release mends several.
ROUND_GAIN: Final = 4.0  # Those iterations must cost this many factorizations.
MOST_MISSES: Final = 3  # Rounds in a row that do not repay their cost.
ROUND_STAKE: Final = 0.1  # The most that they may cost, as a share of those iterations.
CROWDED: Final = 0.25  # Violated bounds over degrees of freedom.

# The penalty on infeasibility, over the gradient's size.
FIRST_PENALTY: Final = 1.0
MOST_FIRST_PENALTY: Final = 1e6
PENALTY_GROWTH: Final = 10.0
MOST_PENALTY: Final = 1e13  # The gradient is then lost in its rounding.

# Recovery: the most uses of its stages in one solve.
PROXIMAL_STEPS: Final = 100
TIGHTENINGS: Final = 3
REPAIRS: Final = 3
MOST_FALSE_ALARMS: Final = 25  # Rough certificates, or rays, that do not hold.
ROUNDING_VIOLATION: Final = 1e-5  # One that no certificate confirms is tolerated up to this.
