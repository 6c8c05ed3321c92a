"""Why a QP method's iteration returned. `Recovery` answers all but the first two."""

(
    RUNNING,  # The steps that were allowed have been taken.
    OPTIMAL,
    INFEASIBLE,  # The test's `certificate` is a Farkas certificate.
    CROSSED,  # A lower bound is above its upper bound.
    NONCONVEX,
    LARGE_X,  # Optimal, unless the mere size of x hides a conflict.
    MINIMIZER,  # Feasible with no multiplier of the wrong sign, but not found optimal.
    CONFLICT,  # The multipliers, or their changes, are near a Farkas certificate.
    RAY,  # The direction is near a ray of unbounded descent.
    DIVERGING,  # x or the multipliers grow as they would if there were no solution.
    STALLED,
    # The rest stay between a kernel and its own workspace.
    STARTING,
    STATIONARY,  # The user asked to stop at a minimizer on the working set.
    OUT_OF_STEPS,
    FACTORIZE,
    OUTGROWN,  # An update brought nodes or sides that the state has no room for.
    SINGULAR,  # P may be indefinite. Set `convex` to go on.
) = range(17)
