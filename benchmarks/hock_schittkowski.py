"""The Hock–Schittkowski problems, by karush, Ipopt and SLSQP, with and without Hessians."""

import argparse
import warnings
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

import karush

from . import cutest
from .tables import Table, ratio

MAX_ITER = 1000
FAR = 100  # A success is false if x misses the tolerances by this factor.
METHODS = "auto", "filter-sqp", "sqp-ipm", "reduced-sqp"
SOLVERS = *METHODS, "ipopt", "slsqp"
FIRST_ORDER = "reduced-sqp", "slsqp"  # These never use a Hessian.

Claim = tuple[bool, np.ndarray]


class Outcome(NamedTuple):
    success: bool
    error: float
    counts: cutest.Counts

    @property
    def solved(self) -> bool:
        return self.success and self.error <= 1

    @property
    def false(self) -> bool:
        return self.success and self.error > FAR


def with_ipopt(problem: cutest.Problem, hessian: bool) -> Claim:
    import ipyopt

    def filling(function: Callable[..., Any]) -> Callable[..., None]:
        return lambda *given: np.copyto(given[-1], function(*given[:-1]).ravel())

    n, m = len(problem.x0), len(problem.l)
    triangle = np.tril_indices(n)
    functions = [problem.gradient, problem.constraints, problem.jacobian]
    options = {"print_level": 0, "sb": "yes", "max_iter": MAX_ITER}
    # Some builds move the answer back inside its bounds, which can violate a constraint.
    options["honor_original_bounds"] = "no"
    if hessian:
        functions.append(lambda x, y, factor: problem.hessian(x, y, factor)[triangle])
    else:
        options["hessian_approximation"] = "limited-memory"
    solver = ipyopt.Problem(
        n,
        problem.lb,
        problem.ub,
        m,
        problem.l,
        problem.u,
        tuple(np.indices((m, n)).reshape(2, -1)),
        triangle,
        problem.objective,
        *map(filling, functions),
        ipopt_options=options,
    )
    x, _, code = solver.solve(problem.x0.copy())
    return code in (0, 1), x  # 1 is "solved to an acceptable level".


def with_slsqp(problem: cutest.Problem) -> Claim:
    constraint = scipy.optimize.NonlinearConstraint(
        problem.constraints, problem.l, problem.u, problem.jacobian
    )
    result = scipy.optimize.minimize(
        problem.objective,
        problem.x0,
        method="SLSQP",
        jac=problem.gradient,
        bounds=scipy.optimize.Bounds(problem.lb, problem.ub),
        constraints=[constraint] if len(problem.l) else [],
        # The other solvers' tolerance. It passes on fewer problems with 1e-6, and with 1e-10.
        options={"maxiter": MAX_ITER, "ftol": 1e-8},
    )
    return result.success, result.x


def attempt(problem: cutest.Problem, solver: str, hessian: bool) -> Outcome:
    problem.take_counts()
    with warnings.catch_warnings(action="ignore"):  # Trial points may overflow or leave a domain.
        if solver == "ipopt":
            success, x = with_ipopt(problem, hessian)
        elif solver == "slsqp":
            success, x = with_slsqp(problem)
        else:
            result = karush.solve_nlp(problem.nlp(hessian), method=solver, max_iter=MAX_ITER)
            success, x = result.success, result.x
        counts = problem.take_counts()
        return Outcome(bool(success), problem.error(x), counts)


def summarise(names: list[str], outcomes: dict[str, list[Outcome]]) -> None:
    def costs(solver: str, field: str) -> list[int | None]:
        own = outcomes.get(solver, [None] * len(names))
        return [getattr(one.counts, field) if one and one.solved else None for one in own]

    table = Table("solver", "solved", "false", "gradients", "evaluations")
    for solver, own in outcomes.items():
        table.add(
            solver,
            f"{sum(one.solved for one in own)}/{len(own)}",
            sum(one.false for one in own),
            *(ratio(costs(solver, f), costs("ipopt", f)) for f in ("gradients", "evaluations")),
        )
    for solver, own in outcomes.items():
        pairs = zip(names, own, strict=True)
        if missed := [name + " (false)" * one.false for name, one in pairs if not one.solved]:
            print(f"{solver} misses {', '.join(missed)}")


def compare(given: argparse.Namespace) -> None:
    solvers, known = given.solvers.split(","), cutest.hock_schittkowski()
    names = given.only.split(",") if given.only else known
    if unknown := [solver for solver in solvers if solver not in SOLVERS]:
        raise ValueError(f"there is no solver {unknown[0]!r}; there are {', '.join(SOLVERS)}")
    if missing := [name for name in names if name not in known]:
        raise ValueError(f"there is no problem {missing[0]!r}")
    if "ipopt" in solvers and find_spec("ipyopt") is None:
        raise ValueError('ipopt is not installed: pip install ".[peers]"')
    problems = [cutest.Problem(name) for name in names]
    for hessian in True, False:
        print(f"\n{'With' if hessian else 'Without'} Hessians\n", flush=True)
        able = [solver for solver in solvers if not (hessian and solver in FIRST_ORDER)]
        summarise(names, {s: [attempt(problem, s, hessian) for problem in problems] for s in able})
    print("\nRatios are geometric means of counts over Ipopt's, on the problems that both solve.")


def add_command(commands: Any) -> None:
    about = "the Hock–Schittkowski problems, beside Ipopt and SLSQP"
    command = commands.add_parser("hs", help=about, description=about)
    command.add_argument(
        "--solvers", default=",".join(SOLVERS), help="with commas between (default: %(default)s)"
    )
    command.add_argument("--only", help="problems' names, with commas between")
    command.set_defaults(run=compare)
