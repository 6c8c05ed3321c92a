import pickle

import numpy as np
import pytest
import scipy.sparse as sp

import karush
from tests import problems
from tests.checks import assert_infeasible, assert_optimal, assert_unbounded


def solver_for(data, **options):
    return karush.QPSolver(karush.QP(**data), method="interior-point", **options)


def boxed(seed, curvature=1.0, n=80, m=30):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(m, n)) * (rng.random((m, n)) < 0.2)
    b, width = A @ rng.random(n), 0.3 * (np.arange(m) % 2)
    P, q = np.diag(curvature * rng.uniform(0.5, 2, n)), rng.normal(size=n)
    limits = {"l": b - width, "u": b + width, "lb": np.zeros(n), "ub": np.ones(n)}
    return {"P": P, "q": q, "A": A, **limits}


def assert_same_run(result, other):
    assert result.iterations == other.iterations
    np.testing.assert_array_equal(result.x, other.x)


@pytest.mark.parametrize("curvature", [0.0, 1.0])
@pytest.mark.parametrize("changing", ["q", "limits", "matrices"])
def test_small_changes_take_fewer_iterations_than_cold(changing, curvature):
    data, rng = boxed(0, curvature), np.random.default_rng(1)
    solver, warm, cold = solver_for(data), 0, 0
    solver.solve()
    for _ in range(10):
        noise = 1e-3 * rng.normal(size=80)
        change = {
            "q": {"q": data["q"] + noise},
            "limits": {"l": data["l"] + noise[:30], "u": data["u"] + noise[:30]},
            "matrices": {"P": data["P"] * (1 + noise), "A": data["A"] * (1 + noise)},
        }[changing]
        data |= change
        solver.update(**change)
        assert_optimal(data, result := solver.solve())
        warm, cold = warm + result.iterations, cold + solver_for(data).solve().iterations
    assert warm < 0.75 * cold


def test_a_point_that_is_still_optimal_ends_the_solve_at_once():
    data = boxed(2)
    solver = solver_for(data)
    first = solver.solve()
    solver.update(q=data["q"] + 1)
    solver.update(q=data["q"])
    other = solver_for(data)
    other.warm_start(first)
    for result in solver.solve(), other.solve():
        assert_optimal(data, result)
        assert result.iterations == 0
        np.testing.assert_array_equal(result.working_set[1], first.working_set[1])


@pytest.mark.parametrize("change", ["pattern", "freed", "sides"])
def test_the_solution_outlives_a_new_analysis(change):
    data = boxed(3)
    data["ub"][0], data["ub"][1] = 0.0, np.inf
    solver = solver_for(data)
    cold = solver.solve()
    if change == "pattern":
        new = {"P": data["P"] + 1e-4}
    else:
        new = {"ub": np.r_[(1e-3, np.inf) if change == "freed" else (0.0, 1.0), data["ub"][2:]]}
    solver.update(**new)
    assert all(iterate.details.warm for iterate in solver.iterate())
    assert_optimal(data | new, result := solver.solve())
    assert result.iterations < cold.iterations


def test_no_guess_and_an_unfinished_solve_start_cold():
    data = boxed(4)
    solver = solver_for(data)
    cold = solver.solve()
    for guess in {}, {"working_set": cold.working_set}, {"x": np.zeros(80)}:
        solver.warm_start(**guess)
        assert_same_run(solver.solve(), cold)
    solver.update(q=-data["q"])
    assert solver.solve(max_iter=1).status == "iteration_limit"
    solver.update(q=data["q"])
    assert_same_run(solver.solve(), cold)
    solver.update(lb=2)
    assert solver.solve().status == "infeasible"
    solver.update(lb=0)
    assert_same_run(solver.solve(), cold)


@pytest.mark.parametrize("parts", ["x", "y", "z", "xy", "yz", "xyz"])
@pytest.mark.parametrize("size", [1e-6, 1.0, 1e3, 1e12, 1e300])
def test_wild_guesses_cost_few_iterations(parts, size):
    rng = np.random.default_rng(5)
    for data in boxed(5), boxed(6, 0.0), *(problems.solvable(k)[0] for k in range(10)):
        solver = solver_for(data)
        cold = solver.solve()
        solver.warm_start(**{p: size * rng.normal(size=getattr(cold, p).size) for p in parts})
        assert_optimal(data, result := solver.solve())
        assert result.iterations <= cold.iterations + 15


@pytest.mark.parametrize("size", [0.1, 10.0, 1e9])
@pytest.mark.parametrize(
    ("make", "check"),
    [(problems.infeasible, assert_infeasible), (problems.unbounded, assert_unbounded)],
)
def test_a_guess_changes_no_verdict(make, check, size):
    rng = np.random.default_rng(7)
    for data in map(make, range(25)):
        solver, qp = solver_for(data), karush.QP(**data)
        solver.warm_start(x=size * rng.normal(size=qp.n), y=size * rng.normal(size=qp.m))
        check(data, solver.solve())


def test_a_huge_guess_does_not_hide_rows_that_conflict():
    qp = karush.QP(None, [0, 0], A=[[1, -1], [1, -1]], l=[1e-5, -1], u=[1, 0])
    solver = karush.QPSolver(qp, method="interior-point")
    solver.warm_start(x=[1e6, 1e6])
    assert solver.solve().status == "infeasible"


def test_an_infeasible_step_is_proved_by_a_cold_run_and_the_sequence_goes_on():
    data = boxed(8)
    solver = solver_for(data)
    solver.solve()
    change = {"l": data["l"] + 3, "u": data["u"] + 3}
    solver.update(**change)
    warm = [iterate.details.warm for iterate in solver.iterate()]
    assert_infeasible(data | change, solver.solve())
    assert warm[0] and not warm[-1] and sum(warm) <= 10
    assert len(warm) - sum(warm) == solver_for(data | change).solve().iterations
    solver.update(l=data["l"], u=data["u"])
    assert_optimal(data, solver.solve())


def test_stepping_and_pickling_follow_the_same_warm_run(capsys):
    data = boxed(9)
    solver = solver_for(data, verbose=True)
    solver.solve()
    solver.update(q=data["q"] + 0.3 * np.cos(np.arange(80)))
    twin = pickle.loads(pickle.dumps(solver))
    assert sum(iterate.details.leap for iterate in solver.iterate()) > 0
    assert_same_run(solver.solve(), twin.solve())
    assert "optimal" in capsys.readouterr().out


def test_sensitivities_never_use_an_earlier_solves_factors():
    solver = karush.QPSolver(karush.QP(sp.eye(2), [-1, 1], lb=0), method="interior-point")
    solver.solve()
    assert solver._method.factors().solve is not None
    solver.update(P=4 * sp.eye(2), q=[-4, 1])
    solver.warm_start(x=[1, 0], z=[0, -1])
    assert solver.solve().iterations == 0
    assert solver._method.factors().solve is None
    np.testing.assert_allclose(solver.sensitivity(dq=[1, 1]).dx, [-0.25, 0], atol=1e-9)


def test_a_degenerate_solutions_factors_serve_the_next_solve():
    """Gould's CVXQP1, whose polishing ends with some signs changed within their tolerances."""
    n, m = 1000, 500

    def sums(count, multiples, weights):
        i = np.arange(count)
        parts = (sp.eye(n, format="csr")[(k * (i + 1) - 1) % n] for k in multiples)
        return sum(weight * part for weight, part in zip(weights, parts, strict=True))

    R, A = sums(n, (1, 2, 3), (1, 1, 1)), sums(m, (1, 4, 5), (1, 2, 3))
    P = R.T @ sp.diags(np.arange(1.0, n + 1)) @ R
    data = {"P": P, "q": np.zeros(n), "A": A, "l": 6, "u": 6, "lb": 0.1, "ub": 10}
    solver = solver_for(data, eps_abs=1e-6, eps_rel=1e-6)
    solver.solve()
    solver.update(q=np.full(n, 1e-3))
    result = solver.solve()
    assert result.iterations == 0
    assert result.objective == pytest.approx(1.0875116e6 + 1e-3 * result.x.sum(), rel=1e-6)
