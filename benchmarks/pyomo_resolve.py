"""A Pyomo model, solved again after a small change, beside Ipopt's executable.

Each solver has its own copy of the model, and starts from its last solution. Ipopt runs with its
defaults, and again with its warm-start options and suffixes. A time covers all of `solve`, and is
the processor's, in this process and its children.
"""

import argparse
import math
import os
import shutil
import sys
from collections.abc import Callable, Sequence
from statistics import median
from time import process_time
from typing import Any, NamedTuple

WARM_START = {"warm_start_init_point": "yes", "mu_init": 1e-6}
WARM_START |= {"warm_start_bound_push": 1e-9, "warm_start_mult_bound_push": 1e-9}


def reactor(n: int) -> Any:
    """Steer a stirred tank's concentration and temperature to a set point. The feed changes."""
    import pyomo.environ as pyo

    steps, m = n // 3, pyo.ConcreteModel()
    h = 10 / steps
    m.change = pyo.Param(initialize=1.0, mutable=True)
    m.c = pyo.Var(range(steps + 1), bounds=(0, 1.5), initialize=0.5)
    m.heat = pyo.Var(range(steps + 1), bounds=(0.2, 1.1), initialize=0.7)
    m.cooling = pyo.Var(range(1, steps + 1), bounds=(0, 2), initialize=0.5)
    m.c[0].fix(0.9)
    m.heat[0].fix(0.6)
    m.rate = pyo.Expression(m.cooling.index_set())
    m.balances = pyo.ConstraintList()
    for k in m.cooling:
        m.rate[k] = 8 * m.c[k] * pyo.exp(-2 / m.heat[k])
        m.balances.add(m.c[k] - m.c[k - 1] == h * (m.change - m.c[k] - m.rate[k]))
        loss = m.cooling[k] * (m.heat[k] - 0.3)
        m.balances.add(m.heat[k] - m.heat[k - 1] == h * (0.7 - m.heat[k] + m.rate[k] - loss))
    errors = ((m.c[k] - 0.5) ** 2 + 0.01 * m.cooling[k] ** 2 for k in m.cooling)
    m.cost = pyo.Objective(expr=100 * h * sum(errors))
    return m


def chain(n: int) -> Any:
    """Rosenbrock's chain, with a ring of norm constraints whose radius changes."""
    import pyomo.environ as pyo

    m = pyo.ConcreteModel()
    m.change = pyo.Param(initialize=1.0, mutable=True)
    m.x = x = pyo.Var(range(n), bounds=(-2, 2), initialize=0.5)
    m.discs = pyo.Constraint(
        range(0, n - 1, 2),
        rule=lambda m, i: x[i] ** 2 + x[i + 1] ** 2 <= m.change * (1.5 + 0.4 * math.sin(i)),
    )
    terms = (10 * (x[i + 1] - x[i] ** 2) ** 2 + (1 - x[i]) ** 2 for i in range(n - 1))
    m.cost = pyo.Objective(expr=sum(terms))
    return m


def storage(n: int) -> Any:
    """A QP: meet a daily demand, which changes, from a generator and a store."""
    import pyomo.environ as pyo

    hours, m = range(n // 2), pyo.ConcreteModel()
    m.change = pyo.Param(initialize=1.0, mutable=True)
    m.made, m.kept = pyo.Var(hours, bounds=(0, 9)), pyo.Var(hours, bounds=(0, 6))
    m.balances = pyo.ConstraintList()
    for t in hours:
        demand = m.change * (5 + 3 * math.sin(t / 4))
        m.balances.add(m.kept[t] + demand == m.made[t] + (0.99 * m.kept[t - 1] if t else 0))
    m.cost = pyo.Objective(expr=sum(m.made[t] + 0.1 * m.made[t] ** 2 for t in hours))
    return m


MODELS: dict[str, Callable[[int], Any]] = {"reactor": reactor, "chain": chain, "storage": storage}


class Run(NamedTuple):
    first: float  # Seconds.
    again: float  # The median of the later solves.
    objectives: list[float]


def _clock() -> float:
    times = os.times()
    return process_time() + times.children_user + times.children_system


def run(model: Any, solver: Any, resolves: int, warm: bool = False) -> Run:
    """Solve, and then solve again after each change of 1%."""
    import pyomo.environ as pyo

    if warm:
        model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT)
        for side in "LU":
            model.add_component(f"ipopt_z{side}_out", pyo.Suffix(direction=pyo.Suffix.IMPORT))
            model.add_component(f"ipopt_z{side}_in", pyo.Suffix(direction=pyo.Suffix.EXPORT))
    seconds, objectives = [], []
    for step in range(resolves + 1):
        model.change = 1 + 0.01 * step
        if warm and step:
            model.ipopt_zL_in.update(model.ipopt_zL_out)
            model.ipopt_zU_in.update(model.ipopt_zU_out)
            solver.options.update(WARM_START)
        begun = _clock()
        results = solver.solve(model)
        seconds.append(_clock() - begun)
        pyo.assert_optimal_termination(results)
        objectives.append(model.cost())
    return Run(seconds[0], median(seconds[1:]), objectives)


def main(arguments: Sequence[str] | None = None) -> None:
    import pyomo.environ as pyo

    from karush.interfaces.pyomo import Karush

    parser = argparse.ArgumentParser("python -m benchmarks.pyomo_resolve", description=__doc__)
    parser.add_argument("--ipopt", default="ipopt", help="the executable")
    parser.add_argument("--size", type=int, default=5000, help="how many variables")
    parser.add_argument("--resolves", type=int, default=5)
    parser.add_argument("--only", nargs="+", choices=MODELS, default=list(MODELS))
    given = parser.parse_args(arguments)
    if (executable := shutil.which(given.ipopt)) is None:
        sys.exit(f"error: there is no program {given.ipopt}; conda-forge's ipopt has it")
    print(f"{'ms':20}{'first':>8}{'again':>8}{'ratio':>8}  objectives within")
    for name in given.only:
        build = MODELS[name]
        Karush().solve(build(given.size))  # This loads the kernels.
        ours = run(build(given.size), Karush(), given.resolves)
        print(f"{name:8}{'karush':12}{1e3 * ours.first:8.0f}{1e3 * ours.again:8.0f}")
        for label, warm in ("Ipopt", False), ("Ipopt, warm", True):
            ipopt = pyo.SolverFactory("ipopt", executable=executable)
            theirs = run(build(given.size), ipopt, given.resolves, warm)
            pairs = zip(ours.objectives, theirs.objectives, strict=True)
            apart = max(abs(a - b) / abs(b) for a, b in pairs)
            times = f"{1e3 * theirs.first:8.0f}{1e3 * theirs.again:8.0f}"
            print(
                f"{name:8}{label:12}{times}{ours.again / theirs.again:8.2f}  {apart:.0e}",
                flush=True,
            )


if __name__ == "__main__":
    main()
