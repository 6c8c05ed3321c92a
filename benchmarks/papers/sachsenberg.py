"""Sachsenberg and Schittkowski, Table 1: NLPIP on Maurer and Mittelmann's elliptic problems."""

from typing import Any, NamedTuple

import karush

from .. import nlps
from ..tables import Table, column, ratio, solved
from .experiment import TOLERANCE, Experiment, Inputs

MAX_ITER = 500
SETTINGS = {
    # §2 and §3.1: l_max = 1, p = 7, the flexible merit function, and a barrier that falls tenfold.
    "as NLPIP": {
        "inner_iterations": 1,
        "hessian_model": "limited-memory",
        "memory": 7,
        "merit": "flexible",
        "barrier": "monotone",
        "correctors": 0,
        "second_order_correction": False,
    },
    "default": {"hessian_model": "limited-memory"},
    "exact": {},
}


class Run(NamedTuple):
    evaluations: int
    gradients: int
    objective: float
    iterations: int | None = None  # The paper does not give them.

    def __str__(self) -> str:
        return f"{self.evaluations}, {self.gradients}"


PUBLISHED = {
    "EX1": Run(13, 13, 0.19652520),
    "EX2": Run(21, 20, 0.09669524),
    "EX3": Run(12, 12, 0.32100999),
    "EX4": Run(12, 12, 0.24917886),
    "EX5": Run(15, 15, 0.55224625),
    "EX6": Run(21, 21, 0.01507906),
    "EX7": Run(206, 80, 0.28462160),
    "EX8": Run(208, 84, 0.21964514),
    "EX9": Run(15, 15, 0.06216417),
    "EX10": Run(16, 16, 0.05645717),
    "EX11": Run(15, 15, 0.11026724),
    "EX12": Run(20, 20, 0.07806694),
    "EX13": Run(24, 24, 0.05267357),
}


def solve(problem: nlps.Problem, options: dict[str, Any]) -> Run | None:
    nlp = karush.NLP(**problem.model._asdict())
    result = karush.solve_nlp(nlp, method="sqp-ipm", max_iter=MAX_ITER, **options)
    if not result.success or problem.error(result.x) > TOLERANCE:
        return None
    calls = result.evaluations
    return Run(calls["objective"], calls["gradient"], result.objective, result.iterations)


def elliptic(names: list[str], inputs: Inputs) -> None:
    runs = {"NLPIP": [PUBLISHED[name] for name in names]} | {label: [] for label in SETTINGS}
    print("Evaluations of the functions and of the gradients, and then the objective")
    table = Table("problem", *runs, "f, NLPIP", "f, as NLPIP", least=10)
    for k, name in enumerate(names):
        problem = nlps.published(name)
        for label, options in SETTINGS.items():
            runs[label].append(solve(problem, options))
        ends = runs["NLPIP"][k], runs["as NLPIP"][k]
        objectives = (run and f"{run.objective:.8f}" for run in ends)
        table.add(name, *(own[k] for own in runs.values()), *objectives)

    print("\nOver NLPIP's counts. It takes one gradient for each iteration.")
    functions, gradients = (column(runs["NLPIP"], field) for field in ("evaluations", "gradients"))
    theirs = {"evaluations": functions, "gradients": gradients, "iterations": gradients}
    table = Table("setting", "solved", *theirs)
    for label in SETTINGS:
        ratios = (ratio(column(runs[label], field), counts) for field, counts in theirs.items())
        table.add(label, solved(runs[label]), *ratios)


EXPERIMENTS = (
    Experiment("SQP-IPM on elliptic control (Table 1)", lambda files: list(PUBLISHED), elliptic),
)
