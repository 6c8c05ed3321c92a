"""Solve CUTEst problems under several settings of one method, and count the work."""

import warnings
from typing import Any, NamedTuple

import karush

from .. import cutest
from ..tables import Table

Settings = dict[str, dict[str, Any]]


class NLPRun(NamedTuple):
    iterations: int
    qp_iterations: int
    evaluations: int
    gradients: int


def solve(problem: cutest.Problem, hessian: bool, **options: Any) -> NLPRun | None:
    """None unless karush reports success, and x passes the problem's own KKT test."""
    qp_iterations = [0]
    problem.take_counts()
    with warnings.catch_warnings(action="ignore"):  # Trial points may overflow or leave a domain.
        result = karush.solve_nlp(
            problem.nlp(hessian),
            callback=lambda iterate: qp_iterations.append(iterate.details["qp_iterations"]),
            **options,
        )
        counts = problem.take_counts()
        if not result.success or problem.error(result.x) > 1:
            return None
    return NLPRun(result.iterations, qp_iterations[-1], *counts)


def compare(
    names: list[str], settings: Settings, shown: str, hessian: bool, **options: Any
) -> dict[str, list[NLPRun | None]]:
    """Each setting's runs, in the order of the names. Prints the field `shown` as it goes."""
    runs: dict[str, list[NLPRun | None]] = {label: [] for label in settings}
    table = Table("problem", *settings)
    for name in names:
        problem = cutest.Problem(name)
        for label, own in settings.items():
            runs[label].append(solve(problem, hessian, **options, **own))
        table.add(name, *(own[-1] and getattr(own[-1], shown) for own in runs.values()))
    return runs
