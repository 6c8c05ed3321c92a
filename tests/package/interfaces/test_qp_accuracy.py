"""Units, origins and big prices change no answer that comes through an interface."""

import numpy as np
import pytest
import scipy.sparse as sp

import karush.interfaces
from karush.interfaces.qpsolvers import solve_qp
from tests.plants import HABITS, plant


def through_qpsolvers(P, q, A, l, u, lb, ub):
    return solve_qp(P, q, sp.vstack([A, -A]), np.r_[u, -l], lb=lb, ub=ub)


def through_cvxpy(P, q, A, l, u, lb, ub):
    cp = pytest.importorskip("cvxpy")
    x = cp.Variable(len(q))
    limits = [A @ x >= l, A @ x <= u, x >= lb, x[:-1] <= ub[:-1]]
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, cp.psd_wrap(P)) / 2 + q @ x), limits)
    problem.solve(solver=karush.interfaces.cvxpy.Karush())
    assert problem.status == "optimal"
    return x.value


def through_pyomo(P, q, A, l, u, lb, ub):
    pyo = pytest.importorskip("pyomo.environ")
    pytest.importorskip("casadi")
    from karush.interfaces.pyomo import Karush

    m, A = pyo.ConcreteModel(), A.toarray()
    m.x = pyo.Var(range(len(q)), bounds=lambda _, j: (lb[j], ub[j]))
    x = np.array(list(m.x.values()), object)
    m.rows = pyo.Constraint(range(len(l)), rule=lambda _, i: (l[i], A[i] @ x, u[i]))
    m.cost = pyo.Objective(expr=x @ (P.toarray() @ x) / 2 + q @ x)
    assert Karush().solve(m).solver.termination_condition == "optimal"
    return np.array([variable.value for variable in x])


@pytest.mark.parametrize("habit", HABITS)
@pytest.mark.parametrize("solve", [through_qpsolvers, through_cvxpy, through_pyomo])
def test_x_is_accurate(solve, habit):
    for seed in range(4):
        known = plant(seed, habit, 12)
        assert known.error(solve(**known.data)) < 1e-4
