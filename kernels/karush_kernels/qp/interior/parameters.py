"""The interior-point method's parameters.

Those with no source were tuned on Maros–Mészáros and Netlib, the regularization's on DC power flow
too, and the warm start's on sequences of control and portfolio problems.
"""

from typing import Final

# The start. Margins are in typical levels.
SLACK_MARGIN: Final = 0.03
RESTART_MARGIN: Final = 0.003
DUAL_MARGIN: Final = 0.1
FAR_BOUND: Final = 1e5  # A bound this many times further off than any level probably means none.

# Correctors and steps.
GAMMA: Final = 0.1  # Products within this factor of the target need no correction (Gondzio).
LEAST_MEHROTRA_WEIGHT: Final = 0.75  # That corrector carries the centring too.
LONG_ENOUGH: Final = 0.9  # Steps of this length get no centrality corrector.
LEAST_GAIN: Final = 1.01  # In the product of the steps, for a corrector to be kept,
GOOD_GAIN: Final = 1.1  # and for another to be tried.
LEAST_SHARE: Final = 0.9  # A step goes at least this share of the way to the boundary (Mehrotra),
MOST_SHARE: Final = 0.999999  # and at most this one.
BLOCKING_PRODUCT: Final = 0.01  # What the pair that blocks a step keeps, over the mean product.
CAUTIOUS_STEP: Final = 0.99  # The share of the shorter step that a restarted run takes.

# Regularization, after scaling and for a balance of 1, and the accuracy of solves.
FIRST_REGULARIZATION: Final = 1e-9
LEAST_REGULARIZATION: Final = 1e-16
MOST_REGULARIZATION: Final = 1e-7
LEAST_BALANCE: Final = 1e-6  # The iterate's over the start's, since y may tend to 0.
RAISE: Final = 10.0  # Of ρ, of δ and of their least product, when rounding is the larger error.
DEEPEST_CUT: Final = 0.01  # Of either, in an iteration.
FORGETTING: Final = 0.3  # Of the least product, in an iteration that needs no refinement.
AFFORDABLE: Final = 0.1  # The share of a residual that a direction may leave.
WANTED_BIAS: Final = 0.01  # As a share of that.
TRUSTED_ERROR: Final = 1e-4  # Errors seldom grow by four digits, so the next solve goes unchecked.

# Progress.
PATIENCE: Final = 20  # Iterations without progress that make a stall.
PATIENCE_AT_THE_END: Final = 4  # The same, once the products are far below the tolerance.
PROGRESS: Final = 0.9  # Of the least error so far.
LOST: Final = 1e20  # Times the least dual error. Beyond it, only smaller errors are progress.
DIVERGENCE: Final = 100.0  # The growth of x or of the multipliers that suggests no solution.
JAMMED_STRAIN: Final = 0.2
JAMMED_STEP: Final = 0.4
INFLATION: Final = 30.0  # Of the multipliers, at a jam.
MOST_INFLATIONS: Final = 6

# Polishing.
GUESSES: Final = 3  # Of the active set.
EARLY_GUESSES: Final = 2  # While the iteration is still gaining.
GUESSES_AT_A_STALL: Final = 8
SETTLED_GROWTH: Final = 0.3  # The active set is plain once no slack or multiplier grows by more,
SETTLED_GAP: Final = 1e-3  # and the products are within this share of the objective's terms.
POLISH_AGAIN: Final = 0.03  # After a failure, at this share of its μ.
POLISH_PROXIMAL: Final = 1e-4  # Of the barrier's weights.
POLISH_REGULARIZATION: Final = 1e-10  # After scaling, where there are no such weights.
POLISH_MARGIN: Final = 0.01  # The share of a tolerance that a solve may leave.

# The warm start.
FAR_OFF: Final = 10.0  # In typical levels, the residuals past which a guess is of no use,
HUGE: Final = 1e3  # and likewise the mean x.
RESIDUAL_SHARE: Final = 0.2  # With curvature, √μ over the residuals.
LINEAR_BALANCE: Final = 0.01  # An LP's slacks must be free to move far, so they take more of μ.
MOST_REBALANCING: Final = 1e3
MOST_EXTRAPOLATIONS: Final = 4
OVERSHOOT_SHARE: Final = 0.1, 0.5  # √μ after one, over its overshoot: with curvature, and without.
UNBLOCKED: Final = 0.9  # A predictor with such steps needs no extrapolation.
SHORT_STEP: Final = 0.15
UNBLOCKING: Final = 10.0  # After a short step, each product rises to this many times the mean.
MOST_SHORT_STEPS: Final = 4
MOST_IDLE: Final = 4
MOST_WARM_ITERATIONS: Final = 60
