"""Each NLP solver as a function of a model, which returns its status, x, y, z and iterations."""

from collections.abc import Callable
from typing import Any

import numpy as np

import karush

from .nlps import Model

Answer = tuple[str, np.ndarray, np.ndarray, np.ndarray, int]
ROWS = "constraints", "jacobian", "jacobian_structure", "l", "u"


def with_karush(model: Model, variant: str) -> Answer:
    unused = () if np.size(model.l) else ROWS
    nlp = karush.NLP(**{name: part for name, part in model._asdict().items() if name not in unused})
    result = karush.solve_nlp(nlp, method=variant or "auto")
    return str(result.status), result.x, result.y, result.z, result.iterations


def with_ipopt(model: Model, variant: str) -> Answer:
    import ipyopt

    def filling(function: Callable[..., Any]) -> Callable[..., None]:
        return lambda *given: np.copyto(given[-1], function(*given[:-1]))

    y, (below, above) = np.zeros(len(model.constraints(model.x0))), np.zeros((2, len(model.x0)))
    problem = ipyopt.Problem(
        len(model.x0),
        model.lb,
        model.ub,
        len(y),
        np.full(len(y), model.l),
        np.full(len(y), model.u),
        model.jacobian_structure,
        model.hessian_structure,
        model.objective,
        *map(filling, (model.gradient, model.constraints, model.jacobian, model.hessian)),
        ipopt_options={"print_level": 0, "sb": "yes"},
    )
    x, _, code = problem.solve(model.x0.copy(), mult_g=y, mult_x_L=below, mult_x_U=above)
    status = {0: "optimal", 1: "optimal", 2: "infeasible"}.get(code, f"code {code}")
    return status, x, y, above - below, problem.stats["n_iter"]


KINDS = {"karush": with_karush, "ipopt": with_ipopt}
