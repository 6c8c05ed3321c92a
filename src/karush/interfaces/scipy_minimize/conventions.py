"""What each of scipy's method names means for the options and the result."""

from typing import NamedTuple

from karush.model.status import Status

# From 10 to 12, scipy has no status with the meaning.
_SLSQP = {
    Status.OPTIMAL: 0,
    Status.INFEASIBLE: 4,
    Status.INACCURATE: 8,
    Status.ITERATION_LIMIT: 9,
    Status.UNBOUNDED: 10,
    Status.EVALUATION_ERROR: 11,
    Status.TIME_LIMIT: 12,
    Status.INTERRUPTED: 99,
}
_TRUST_CONSTR = _SLSQP | {Status.OPTIMAL: 1, Status.ITERATION_LIMIT: 0, Status.INTERRUPTED: 3}


class Convention(NamedTuple):
    statuses: dict[Status, int] = _SLSQP
    ignored: str = ""  # The options that steer only scipy's algorithm.
    budget: str | None = None  # The option that limits the calls of the objective.
    spent: int = 0  # The status when that stops the solve.
    field: str | None = None  # One more in the result.


def _statuses(limit: int, stall: int, infeasible: int = 4) -> dict[Status, int]:
    own = {Status.ITERATION_LIMIT: limit, Status.INACCURATE: stall, Status.INFEASIBLE: infeasible}
    return _SLSQP | own


_USUAL = _statuses(1, 2)
_TRUST_REGION = Convention(
    _USUAL, "initial_trust_radius max_trust_radius eta inexact subproblem_maxiter", field="hess"
)
_OF_TNC = "scale offset mesg_num maxCGit eta stepmx accuracy minfev rescale"
_OF_COBYQA = "f_target feasibility_tol final_tr_radius scale"

# With no name, scipy picks among SLSQP, L-BFGS-B and BFGS.
UNNAMED = Convention(_SLSQP, "maxls norm xrtol c1 c2 hess_inv0", "maxfun", 9)
CONVENTIONS = {
    "SLSQP": Convention(),
    "trust-constr": Convention(_TRUST_CONSTR),
    "L-BFGS-B": Convention(_USUAL, "maxls", "maxfun", 1, "hess_inv"),
    "BFGS": Convention(_USUAL, "norm xrtol c1 c2 hess_inv0", field="hess_inv"),
    "CG": Convention(_USUAL, "norm c1 c2"),
    "Newton-CG": Convention(_USUAL, "c1 c2"),
    "TNC": Convention(_statuses(3, 6, -1), _OF_TNC, "maxfun", 3),
    "dogleg": _TRUST_REGION,
    "trust-ncg": _TRUST_REGION,
    "trust-exact": _TRUST_REGION,
    "trust-krylov": _TRUST_REGION,
    "Nelder-Mead": Convention(_statuses(2, 8), "xatol fatol initial_simplex adaptive", "maxfev", 1),
    "Powell": Convention(_statuses(2, 8), "direc", "maxfev", 1),
    "COBYLA": Convention(_statuses(20, 7), "rhobeg tol catol f_target", "maxiter", 3, "maxcv"),
    "COBYQA": Convention(_statuses(6, 8, -1), _OF_COBYQA, "maxfev", 5, "maxcv"),
}
