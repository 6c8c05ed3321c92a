"""Endings that every NLP method words the same."""

from karush.model.result import Ending
from karush.model.status import Status

OPTIMAL = Ending(
    Status.OPTIMAL, message="The conditions for a local solution hold within tolerance."
)
LOCALLY_INFEASIBLE = Ending(
    Status.INFEASIBLE,
    message="x is a local minimum of the violation, which is not zero there. If the constraints "
    "are not convex, another start may still meet them.",
)
UNBOUNDED = Ending(
    Status.UNBOUNDED,
    message="The objective falls without slowing along a feasible path, as far as floating point "
    "can follow it. Look for a missing bound.",
)
STALLED = Ending(
    Status.INACCURATE,
    message="Progress stopped short of the tolerance. x is the best point seen. Test the "
    "derivatives with check_derivatives, look for kinks or noise in the functions, "
    "or loosen eps_abs and eps_rel.",
)


def at_fault(fault: str) -> Ending:
    message = f"At the start, {fault}. Choose an x0 and bounds within the functions' domain."
    return Ending(Status.EVALUATION_ERROR, message=message)
