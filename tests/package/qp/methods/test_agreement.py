"""Every method on the same random problems, and on the same random sequences of updates."""

import numpy as np
import pytest
import scipy.sparse as sp

import karush
from karush.qp.strategies.registry import NAMES as METHODS
from tests import problems
from tests.checks import assert_infeasible, assert_optimal, assert_unbounded

CHECKS = {"optimal": assert_optimal, "infeasible": assert_infeasible, "unbounded": assert_unbounded}
ACTIVE_SET = ["block-lu", "elastic", "null-space"]


def random_problem(seed, size):
    kind = (problems.solvable, problems.solvable, problems.infeasible, problems.unbounded)[seed % 4]
    data = kind(seed, size)
    return data[0] if kind is problems.solvable else data


def assert_agree(data, results):
    for result in results:
        assert result.status == results[0].status, (result.method, result.message)
        CHECKS[result.status](data, result)
        if result.success:
            assert result.objective == pytest.approx(results[0].objective, rel=1e-6, abs=1e-6)


def random_change(rng, data):
    (m, n), kind = data["A"].shape, rng.integers(7)
    if kind == 0:
        return {"q": data["q"] + rng.normal(size=n)}
    if kind == 1:  # Another rank, and another pattern.
        root = rng.integers(-2, 3, (rng.integers(n + 1), n)) * (rng.random(n) < 0.7) * 1.0
        return {"P": root.T @ root}
    if kind == 2:
        return {"A": data["A"] + rng.integers(-1, 2, (m, n)) * (rng.random((m, n)) < 0.15)}
    low, high = ("l", "u") if kind < 5 else ("lb", "ub")
    count = len(data[low])
    centre = rng.integers(-2, 3, count) * 1.0
    below, above = rng.choice([0, 0, 2, np.inf, np.inf], (2, count))  # Equal, apart or gone.
    chosen = rng.random(count) < rng.choice([0.2, 1.0])
    return {
        low: np.where(chosen, centre - below, data[low]),
        high: np.where(chosen, centre + above, data[high]),
    }


@pytest.mark.parametrize(("size", "spread", "count"), [(8, 0, 120), (30, 0, 40), (12, 5, 80)])
def test_the_methods_agree(size, spread, count):
    for seed in range(count):
        data = problems.rescaled(random_problem(seed, size), seed, spread)[0]
        assert_agree(data, [karush.solve_qp(**data, method=method) for method in METHODS])


@pytest.mark.parametrize("seed", range(40))
def test_updated_solvers_agree_with_each_other_and_with_a_fresh_one(seed):
    rng, data = np.random.default_rng(seed), random_problem(seed, 8 if seed % 2 else 20)
    solvers = [karush.QPSolver(karush.QP(**data), method=method) for method in METHODS]
    for _ in range(12):
        change = random_change(rng, data)
        data |= change
        interruption = rng.integers(4) if rng.random() < 0.3 else None
        for solver in solvers:
            solver.update(**{k: sp.csc_array(v) if k in "PA" else v for k, v in change.items()})
        results = [solver.solve(max_iter=interruption) for solver in solvers]
        if interruption is None:
            assert_agree(data, [karush.solve_qp(**data, method="block-lu"), *results])


@pytest.mark.parametrize("method", ACTIVE_SET)
def test_new_vectors_keep_the_factors_and_new_matrices_the_working_set(data, method):
    solver = karush.QPSolver(karush.QP(**data), method=method)
    factorizations = [iterate.details.factorizations for iterate in solver.iterate()][-1]
    solver.update(q=1.01 * data["q"], l=data["l"] - 1e-3, u=data["u"] - 1e-3)
    assert all(iterate.details.factorizations == factorizations for iterate in solver.iterate())
    before = solver.solve()
    solver.update(P=1.001 * data["P"], A=1.001 * data["A"])
    result = solver.solve()
    assert result.success and result.iterations <= 2
    np.testing.assert_array_equal(np.r_[result.working_set], np.r_[before.working_set])
