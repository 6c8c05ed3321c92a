"""The handle's answers, from a compiled function."""

import pickle
from types import SimpleNamespace

import numba
import numpy as np
import pytest

import karush
from karush.jit import Code, Solver
from tests import problems
from tests.checks import assert_feasible, assert_optimal

pytestmark = pytest.mark.parametrize("method", ["dual", "interior-point"])
VECTORS = "q", "l", "u", "lb", "ub"


@numba.njit
def _step(s, q, l, u, lb, ub, max_iter):
    updated = s.update(q=q, l=l, u=u, lb=lb, ub=ub)
    return updated, s.solve(max_iter), s.x, s.y, s.z, s.objective, s.iterations, s.feasible


def step(solver, data, max_iter=2000):
    vectors = (np.array(data[name], dtype=float) for name in VECTORS)
    updated, code, *answer = _step(solver, *vectors, max_iter)
    assert updated is Code.UPDATED
    names = "x", "y", "z", "objective", "iterations", "feasible"
    for name, value in zip(names, answer, strict=True):
        np.testing.assert_array_equal(getattr(solver, name), value)
    fields = dict(zip(names, answer, strict=True))
    return SimpleNamespace(status=code.status, message=str(code), **fields)


def solved(data, method, **tolerances):
    return step(Solver(karush.QP(**data), method=method, **tolerances), data)


def test_degenerate_and_singular_problems_meet_the_kkt_conditions(method):
    for seed in range(100):
        data = problems.solvable(seed)[0]
        assert_optimal(data, solved(data, method))


def test_a_sequence_agrees_with_the_python_solver(method, data):
    qp, rng = karush.QP(**data), np.random.default_rng(0)
    handle, solver = Solver(qp, method=method), karush.QPSolver(qp, method=method)
    for _ in range(30):
        data["q"] = data["q"] + rng.normal(size=6)
        solver.update(q=data["q"])
        ours, theirs = step(handle, data), solver.solve()
        assert_optimal(data, ours)
        assert ours.feasible and ours.objective == pytest.approx(theirs.objective, abs=1e-6)
        np.testing.assert_allclose(ours.x, theirs.x, atol=1e-4)
    assert not np.array_equal(qp.q, data["q"])
    assert step(handle, data).iterations <= 1


def test_limits_may_appear_vanish_fix_and_free(method, data):
    free = {name: np.full_like(data[name], np.inf) for name in ("u", "ub")}
    free |= {"l": -free["u"], "lb": -free["ub"]}
    fixed = free | {"lb": np.zeros(6), "ub": np.zeros(6)}
    boxed = {name: np.sign(limit) for name, limit in free.items()}
    for first in (free, fixed):
        solver = Solver(karush.QP(**data | first), method=method)
        for limits in (first, {}, boxed, fixed, free, {}):
            assert_optimal(data | limits, step(solver, data | limits))


def test_single_iterations_add_up_to_the_same_solve(method, data):
    whole, solver = solved(data, method), Solver(karush.QP(**data), method=method)
    assert step(solver, data, 0).status == "iteration_limit"
    for count in range(1, whole.iterations):
        assert solver.solve(max_iter=1) is Code.ITERATION_LIMIT and solver.iterations == count
        assert (data["lb"] <= solver.x).all() and (solver.x <= data["ub"]).all()
        if solver.feasible:
            assert_feasible(data, solver.x)
        solver = pickle.loads(pickle.dumps(solver))
    for _ in range(2):
        assert solver.solve(max_iter=1) is Code.OPTIMAL and solver.iterations == whole.iterations
        np.testing.assert_array_equal(solver.x, whole.x)


def test_most_conflicts_are_proved_and_none_is_called_optimal(method):
    results = [solved(problems.infeasible(seed), method) for seed in range(100)]
    proved = [result for result in results if result.status == "infeasible"]
    assert len(proved) >= 90 and not any(result.feasible for result in proved)
    assert {result.status for result in results} <= {"infeasible", "inaccurate"}


def test_an_unbounded_problem_gets_no_false_verdict(method):
    statuses = {solved(problems.unbounded(seed), method).status for seed in range(50)}
    assert statuses <= {"inaccurate", "iteration_limit"}


def test_the_solver_recovers_from_infeasible_steps(method, data):
    solver = Solver(karush.QP(**data), method=method)
    crossed, nowhere = {"lb": data["lb"] + 5}, {"lb": np.full(6, np.inf)}
    conflict = {"lb": np.full(6, -1e-3), "ub": np.full(6, 1e-3)}
    for change in (crossed, nowhere, conflict):
        result = step(solver, data | change)
        assert result.status == "infeasible" and not result.feasible
        assert np.isfinite(result.x).all()
        assert_optimal(data, step(solver, data))


def test_freeing_a_concave_variable_is_nonconvex(method):
    data = {"P": np.diag([1.0, 0.0, -1.0]), "q": np.ones(3), "A": np.zeros((0, 3)), "l": []}
    data |= {"u": [], "lb": np.array([-2.0, -2.0, 1.0]), "ub": np.ones(3)}
    solver, freed = Solver(karush.QP(**data), method=method), data | {"lb": -np.ones(3)}
    for _ in range(2):
        assert_optimal(data, step(solver, data))
        assert step(solver, freed).status is karush.Status.NONCONVEX
    assert solved(freed, method).status is karush.Status.NONCONVEX


def test_a_gap_that_is_small_only_by_rounding_is_not_optimal(method):
    data = {"P": 3 * np.eye(1), "q": [-1e6], "A": np.zeros((0, 1)), "l": [], "u": []}
    data |= {"lb": [-np.inf], "ub": [np.inf]}
    # The gap's terms are 3e11, and no float x brings its true value below 1e-5.
    assert solved(data, method, eps_abs=1e-3, eps_rel=0).status == "optimal"
    assert solved(data, method, eps_abs=1e-9, eps_rel=0).status == "inaccurate"


def test_bad_data_changes_nothing(method, data):
    solver = Solver(karush.QP(**data), method=method)
    x = step(solver, data).x.copy()
    good = {name: data[name] + 0.1 for name in VECTORS}
    bad = [{"q": np.full(6, np.inf)}]
    for name, vector in good.items():
        spoilt = np.r_[vector[:-1], np.nan], vector[:-1], vector[:0], np.r_[vector, 0.0]
        bad += [{name: values} for values in spoilt]
    for change in bad:
        assert solver.update(**good | change) is Code.BAD_DATA
        assert _step(solver, *(good | change).values(), -1)[:2] == (Code.BAD_DATA, Code.BAD_DATA)
    assert solver.update() is Code.UPDATED and solver.solve(2**70) is Code.OPTIMAL
    np.testing.assert_allclose(solver.x, x, atol=1e-7)


def test_extreme_updates_end_and_leave_the_solver_usable(method):
    extremes = [0.0, 1e-300, 1e18, -1e18, 1e308, -1e308, 1e150]
    for seed in range(60):
        data, rng = problems.solvable(seed)[0], np.random.default_rng(seed)
        solver = Solver(karush.QP(**data), method=method)
        for name in VECTORS:
            chosen = rng.random(len(data[name])) < 0.5
            wild = np.where(chosen, rng.choice(extremes, len(chosen)), data[name])
            assert step(solver, data | {name: wild}, 200).iterations <= 200
            assert_optimal(data, step(solver, data))


def test_a_large_cost_hides_no_descent_along_a_small_one(method):
    handle = Solver(karush.QP(None, [1e4, -1e-6], lb=0, ub=[1, 1e6]), method=method)
    assert handle.solve() is Code.OPTIMAL and handle.objective == pytest.approx(-1, abs=1e-5)
