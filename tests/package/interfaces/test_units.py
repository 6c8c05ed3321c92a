"""Every NLP interface finds the variables' sizes, and leaves a saddle at a start on the bounds."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

import karush
from karush.interfaces.cyipopt import Problem


def by_minimize(f, c, x0, lb):
    """Only the second constraint has a Jacobian, so `minimize` takes the differences itself."""
    idle = NonlinearConstraint(np.sum, -np.inf, np.inf, np.ones_like)
    rows = [NonlinearConstraint(c, -np.inf, 0), idle]
    result = karush.minimize(f, x0, bounds=[(low, None) for low in lb], constraints=rows)
    return result.success, result.x


def by_cyipopt(f, c, x0, lb):
    def slopes(function):
        return lambda x: np.array([function(x + 1e-40j * e).imag * 1e40 for e in np.eye(len(x))])

    calls = SimpleNamespace(
        objective=f, gradient=slopes(f), constraints=lambda x: [c(x)], jacobian=slopes(c)
    )
    x, info = Problem(len(x0), 1, calls, lb=lb, cu=[0]).solve(x0)
    return info["status"] == 0, x


def by_casadi(f, c, x0, lb):
    ca = pytest.importorskip("casadi")
    from karush.interfaces.casadi import Solver

    x = ca.SX.sym("x", len(x0))
    solver = Solver({"x": x, "f": f(x), "g": c(x)})
    found = solver(x0=x0, lbx=lb, ubg=0)
    return solver.stats()["success"], found["x"].full().ravel()


def by_opti(f, c, x0, lb):
    ca = pytest.importorskip("casadi")
    from karush.interfaces.casadi import OptiSolver

    opti = ca.Opti()
    x = opti.variable(len(x0))
    opti.minimize(f(x))
    opti.subject_to([c(x) <= 0, x >= lb])
    opti.set_initial(x, x0)
    solution = OptiSolver(opti).solve()
    return solution.stats()["success"], solution.value(x)


def by_pyomo(f, c, x0, lb):
    pytest.importorskip("casadi")
    pyo = pytest.importorskip("pyomo.environ")
    import karush.interfaces.pyomo  # noqa: F401

    model = pyo.ConcreteModel()
    model.x = pyo.Var(
        range(len(x0)), initialize=lambda _, j: x0[j], bounds=lambda _, j: (lb[j], None)
    )
    model.row, model.cost = pyo.Constraint(expr=c(model.x) <= 0), pyo.Objective(expr=f(model.x))
    ending = pyo.SolverFactory("karush").solve(model).solver.termination_condition
    return str(ending) == "optimal", np.array([model.x[j].value for j in model.x])


def by_jax(f, c, x0, lb):
    pytest.importorskip("jax")
    from karush.interfaces.jax import nlp

    result = karush.solve_nlp(nlp(f, x0, constraints=lambda x: c(x)[None], u=0, lb=lb))
    return result.success, result.x


@pytest.mark.parametrize("solve", [by_minimize, by_cyipopt, by_casadi, by_opti, by_pyomo, by_jax])
@pytest.mark.parametrize(
    ("unit", "origin", "start"),
    [([1, 1], [0, 0], 0), ([1e-8, 1e5], [0, 0], 0.3), ([1, 1], [1e4, 300], 0.3)],
    ids=["from zero", "units", "set points"],
)
def test_the_largest_rectangle_within_a_curve(solve, unit, origin, start):
    """The greatest a b with a⁴ + 16 b⁴ <= 32 is at (2, 1)."""

    def sides(x):
        return [(x[j] - origin[j]) / unit[j] for j in range(2)]

    success, x = solve(
        lambda x: -sides(x)[0] * sides(x)[1],
        lambda x: sides(x)[0] ** 4 + 16 * sides(x)[1] ** 4 - 32,
        origin + start * np.array(unit, float),
        np.array(origin, float),
    )
    assert success and np.allclose(sides(x), [2, 1], atol=1e-4)
