"""A portfolio with a tracking-error limit and a 3/2-power cost, through CVXPY, beside Clarabel.

Each solve is of a new CVXPY problem with no start, at the solver's defaults. Times are the
processor's, and include CVXPY's own work.
"""

import argparse
from collections.abc import Sequence
from time import process_time
from typing import Any, NamedTuple

import numpy as np

FORMS = "norm", "squares", "exposures"  # Ways to write the same limit.
SOLVERS = {"karush": {"solver": "KARUSH", "nlp": True}, "clarabel": {"solver": "CLARABEL"}}
FACTORS, TRACKING_ERROR, IMPACT = 50, 0.02, 0.1


def portfolio(assets: int, form: str, seed: int = 0) -> Any:
    """Long only, with a factor model of risk, from holdings near the index."""
    import cvxpy as cp

    rng = np.random.default_rng(seed)
    loadings = rng.normal(size=(assets, FACTORS)) * 0.15 / FACTORS**0.5
    specific, returns = rng.uniform(0.1, 0.4, assets), rng.normal(0.05, 0.03, assets)
    index = rng.lognormal(size=assets)
    held = index * rng.lognormal(0, 0.3, assets)
    index, held = index / index.sum(), held / held.sum()
    w = cp.Variable(assets, name="w")
    common, own = loadings.T @ (w - index), cp.multiply(specific, w - index)
    constraints = [cp.sum(w) == 1, w >= 0, w <= max(0.05, 2 * index.max())]
    if form == "exposures":
        exposures = cp.Variable(FACTORS)
        constraints.append(exposures == common)
        common = exposures
    if form == "norm":
        constraints.append(cp.norm(cp.hstack([common, own])) <= TRACKING_ERROR)
    else:
        constraints.append(cp.sum_squares(common) + cp.sum_squares(own) <= TRACKING_ERROR**2)
    cost = IMPACT * cp.sum(cp.power(cp.abs(w - held), 1.5))
    return cp.Problem(cp.Maximize(returns @ w - cost), constraints)


class Run(NamedTuple):
    seconds: float
    status: str
    objective: float
    violation: float
    iterations: int


def run(solver: str, problem: Any) -> Run:
    import karush.interfaces.cvxpy  # noqa: F401

    begun = process_time()
    problem.solve(**SOLVERS[solver])
    seconds = process_time() - begun
    violation = max(np.max(constraint.violation()) for constraint in problem.constraints)
    return Run(seconds, problem.status, problem.value, violation, problem.solver_stats.num_iters)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.cvxpy_portfolio", description=__doc__)
    parser.add_argument("--assets", type=int, default=2500)
    parser.add_argument("--forms", nargs="+", choices=FORMS, default=FORMS, help="of the limit")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--repeats", type=int, default=3, help="the least time counts")
    given = parser.parse_args(arguments)
    print(f"{'':20}{'seconds':>8}{'status':>20}{'objective':>16}{'violation':>11}{'steps':>7}")
    for form in given.forms:
        rounds = [
            [run(solver, portfolio(given.assets, form, given.seed)) for solver in SOLVERS]
            for _ in range(given.repeats)
        ]
        ours, theirs = best = [min(runs) for runs in zip(*rounds, strict=True)]
        for solver, found in zip(SOLVERS, best, strict=True):
            print("{:10}{:10}{:8.3f}{:>20}{:16.10f}{:11.0e}{:7}".format(form, solver, *found))
        print(f"{form:10}{'ratio':10}{ours.seconds / theirs.seconds:8.2f}", flush=True)


if __name__ == "__main__":
    main()
