"""One timed and checked run. The making of derivatives and their evaluation are left out."""

from typing import TYPE_CHECKING

from ..qps import Tolerance
from ..trials import Trial, nonlinear

if TYPE_CHECKING:
    from .problem import Statement

IPOPT = "ipopt:casadi"
_STATUSES = {
    "Solve_Succeeded": "optimal",
    "Solved_To_Acceptable_Level": "optimal",
    "Infeasible_Problem_Detected": "infeasible",
}


def differentiate(name: str, problem: "Statement") -> object:
    """Make the derivatives that a run will need, which the problem then keeps."""
    return problem.model, name == IPOPT and problem.ipopt


def run(name: str, problem: "Statement", asked: Tolerance) -> Trial:
    if name != IPOPT:
        return nonlinear(name, problem, asked)
    model, ipopt = problem.model, problem.ipopt
    found = ipopt(x0=model.x0, lbx=model.lb, ubx=model.ub, lbg=model.l, ubg=model.u)
    stats = ipopt.stats()
    inside = sum(seconds for key, seconds in stats.items() if key.startswith("t_wall_nlp_"))
    error = problem.error(*(found[key].full().ravel() for key in ("x", "lam_g", "lam_x")))
    status = _STATUSES.get(stats["return_status"], stats["return_status"])
    return Trial(status, error, stats["t_wall_total"] - inside, stats["iter_count"])
