"""karush's entries in CVXPY's tables. They come last, so no default solver changes."""

from functools import partial
from typing import Any

from karush.interfaces.cvxpy.host import NAME, cvxpy, defines
from karush.interfaces.cvxpy.nlp_solver import KarushNLP
from karush.interfaces.cvxpy.solver import Karush
from karush.nlp import registry as nlp_methods
from karush.qp.strategies import registry as qp_methods


def _solve_by(method: str, problem: Any, solver: Any = None, *rest: Any, **options: Any) -> Any:
    """CVXPY takes `method=` for the name of a solve function. This one hands it on."""
    return problem._solve(NAME if solver is None else solver, *rest, method=method, **options)


def register() -> None:
    defines.SOLVER_MAP_QP[NAME], defines.SOLVER_MAP_NLP[NAME] = Karush(), KarushNLP()
    defines.NLP_SOLVER_VARIANTS[NAME.lower()] = NAME, {}
    for names in defines.INSTALLED_SOLVERS, defines.QP_SOLVERS, defines.NLP_SOLVERS:
        if NAME not in names:
            names.append(NAME)
    for method in *qp_methods.NAMES, *nlp_methods.NAMES:
        if method not in cvxpy.Problem.REGISTERED_SOLVE_METHODS:
            cvxpy.Problem.register_solve(method, partial(_solve_by, method))
