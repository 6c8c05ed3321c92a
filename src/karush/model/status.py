"""How a solve can end, and what to tell the user about it."""

from enum import StrEnum


class Status(StrEnum):
    """How a solve ended. Later releases may add members."""

    OPTIMAL = "optimal"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    NONCONVEX = "nonconvex"
    INACCURATE = "inaccurate"
    ITERATION_LIMIT = "iteration_limit"
    TIME_LIMIT = "time_limit"
    INTERRUPTED = "interrupted"
    EVALUATION_ERROR = "evaluation_error"
    ERROR = "error"  # Only in a batch, in the place of an exception.


MESSAGES = {
    Status.ERROR: "The solve raised an exception.",
    Status.OPTIMAL: "The residuals and the gap are within tolerance.",
    Status.INFEASIBLE: (
        "No point meets the constraints. The nonzero entries of the Farkas certificate mark bounds "
        "that conflict; relax one of them."
    ),
    Status.UNBOUNDED: (
        "The objective falls without end from x along the ray. Look for a missing bound on the "
        "variables that the ray moves."
    ),
    Status.NONCONVEX: "P is not positive semidefinite.",
    Status.INACCURATE: (
        "Progress stopped short of the tolerance, with no certificate of infeasibility. x is "
        "the best point seen. Try larger eps_abs and eps_rel, or units that bring the data near 1."
    ),
    Status.ITERATION_LIMIT: (
        "The iteration limit was reached. x is the best point seen. Raise max_iter, or call "
        "solve() again to go on."
    ),
    Status.TIME_LIMIT: (
        "The time limit was reached. x is the best point seen. Raise time_limit, or call solve() "
        "again to go on."
    ),
    Status.INTERRUPTED: (
        "The callback asked to stop. x is the best point seen. Call solve() again to go on."
    ),
    Status.EVALUATION_ERROR: "A function gave a value that is not finite.",
}
