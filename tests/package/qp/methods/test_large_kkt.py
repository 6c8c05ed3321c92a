"""The primal methods where K₀ fills in, and where a cold start has many sides to change."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg

import karush
from karush.linalg.lu import SparseLU
from karush.linalg.symmetric import SymmetricFactorization
from tests import problems
from tests.checks import assert_infeasible, assert_optimal, assert_unbounded
from tests.package.qp.methods.test_block_lu import DenseFactors, solver_for, updated

METHODS = [{"method": "block-lu"}, {"method": "elastic"}, {"method": "block-lu", "crossover": True}]


@pytest.mark.parametrize("options", METHODS, ids=str)
@pytest.mark.parametrize("grounded", [True, False])
def test_a_grid_gets_each_verdict(options, grounded):
    def solve(data):
        return karush.QPSolver(karush.QP(**data), **options).solve()

    data = problems.grid_flow(24, grounded, capacity=1.0)
    assert_optimal(data, solve(data))
    flooded = data | {"l": data["l"] + 1, "u": data["u"] + 1}
    assert_infeasible(flooded, solve(flooded))
    data = problems.grid_flow(24, grounded)
    curvature = data["P"].diagonal() * (np.random.default_rng(0).random(len(data["q"])) < 0.6)
    leaky = data | {"P": sp.diags_array(curvature).tocsc()}
    assert_unbounded(leaky, solve(leaky))


def test_block_pivoting_leaves_few_iterations():
    data = problems.grid_flow(40, capacity=1.0)
    assert_optimal(data, result := solver_for(karush.QP(**data)).solve())
    assert result.iterations < np.count_nonzero(result.working_set[1]) / 3


def test_a_crash_that_is_paused_and_pickled_ends_at_the_same_point():
    qp = karush.QP(**problems.grid_flow(30, capacity=1.0))
    solver, pauses = solver_for(qp), 0
    while (result := solver.solve(time_limit=0)).status == "time_limit" and pauses < 12:
        solver, pauses = pickle.loads(pickle.dumps(solver)), pauses + 1
    result, whole = solver.solve(), solver_for(qp).solve()
    assert result.iterations == whole.iterations and np.array_equal(result.x, whole.x)


@pytest.mark.parametrize("pauses", range(1, 9))
def test_new_data_or_a_guess_may_come_during_the_crash(pauses):
    data = problems.grid_flow(30, capacity=1.0)
    solver = solver_for(karush.QP(**data))
    for _ in range(pauses):
        solver.solve(time_limit=0)
    solver.update(q=-data["q"], ub=2 * data["ub"])
    if pauses % 2:
        solver.warm_start(x=np.zeros(len(data["q"])))
    assert_optimal(data | {"q": -data["q"], "ub": 2 * data["ub"]}, solver.solve())


def test_a_hessian_update_on_a_grid():
    data = problems.grid_flow(20, capacity=1.0)
    u, v = 0.03 * np.random.default_rng(0).normal(size=(2, len(data["q"])))
    solver = solver_for(karush.QP(**data), max_updates=5)
    solver.solve()
    solver.update_hessian(u, v)
    assert_optimal(data | {"P": updated(data["P"].toarray(), u, v)}, solver.solve())


@pytest.mark.parametrize("solver", ["ldl", "superlu", "umfpack", DenseFactors])
def test_another_solver_starts_cold_without_our_factorizations(monkeypatch, solver):
    for kind in SparseLU, SymmetricFactorization:
        monkeypatch.delattr(kind, "factorize")
    data = problems.grid_flow(6, capacity=1.0)
    assert_optimal(data, solver_for(karush.QP(**data), linear_solver=solver).solve())


@pytest.mark.parametrize("solver", ["ldl", "superlu", "umfpack", scipy.sparse.linalg.splu])
def test_a_guess_that_another_solver_finds_singular_is_repaired(solver):
    data = problems.grid_flow(6, grounded=False)
    assert_optimal(data, result := solver_for(karush.QP(**data), linear_solver=solver).solve())
    assert np.count_nonzero(result.working_set[0] == 0) == 1


def test_superlu_gets_the_pivot_tolerance(monkeypatch):
    seen, splu = set(), scipy.sparse.linalg.splu

    def spy(K, diag_pivot_thresh):
        seen.add(diag_pivot_thresh)
        return splu(K)

    monkeypatch.setattr(scipy.sparse.linalg, "splu", spy)
    qp = karush.QP(**problems.grid_flow(3))
    solver_for(qp, linear_solver="superlu", pivot_tolerance=0.7).solve()
    assert seen == {0.7}


@pytest.mark.parametrize(
    ("solver", "option"),
    [
        *((solver, {"pivot_tolerance": 0.5}) for solver in ("ldl", "umfpack", DenseFactors)),
        *((solver, {"separate_solves": True}) for solver in ("ldl", "superlu", "umfpack")),
        (scipy.sparse.linalg.splu, {"separate_solves": True}),
    ],
)
def test_an_option_that_a_solver_cannot_honour_is_refused(solver, option):
    with pytest.raises(ValueError, match=next(iter(option))):
        solver_for(karush.QP(**problems.grid_flow(3)), linear_solver=solver, **option).solve()
