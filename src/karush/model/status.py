"""How a solve can end, and what to tell the user about it."""

from enum import StrEnum


class Status(StrEnum):
    """How a solve ended.

    Each member is also a string, its name in lower case. Later releases may add members. The
    manual's page "Statuses" says what to do about each, and defines a QP's termination tests.

    Attributes
    ----------
    OPTIMAL
        The point passes the termination test. If the result's `local` is true, it is a local
        solution.
    INFEASIBLE
        Two bounds cross, or a Farkas certificate proves that no point meets a QP's constraints, or
        an NLP's violation is at a local minimum.
    UNBOUNDED
        The point is feasible, and the objective falls without end along a feasible path.
    NONCONVEX
        A QP's P is not positive semidefinite.
    INACCURATE
        Progress stopped short of the tolerance, with no verdict.
    ITERATION_LIMIT
        `max_iter` was reached. The next `solve` goes on from there.
    TIME_LIMIT
        `time_limit` was reached. The next `solve` goes on from there.
    INTERRUPTED
        The callback, or the null-space method's `stop_at_stationary`, asked to stop. The next
        `solve` goes on from there.
    EVALUATION_ERROR
        An NLP's function is not finite at the start, nor just inside the bounds.
    ERROR
        Only in a batch: the solve raised an exception, which the result has as `error`.

    Examples
    --------
    >>> import karush
    >>> status = karush.solve_qp(None, [-1], lb=0).status
    >>> status is karush.Status.UNBOUNDED, status == "unbounded"
    (True, True)
    """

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
