import pickle

import numpy as np
import pytest
import scipy.sparse as sp

import karush
from karush.linalg import memory
from karush_kernels.compiler import kernel
from karush_kernels.qp.null_space.state import NullSpaceState
from karush_kernels.qp.outcome import FACTORIZE, RUNNING
from karush_kernels.sparse.columns import add_entry
from tests import problems
from tests.checks import assert_infeasible, assert_optimal, assert_unbounded, data_of

INF = np.inf
SETTINGS = [
    {},
    {"pricing": "steepest"},
    {"pricing": "dantzig"},
    {"partial_pricing": 3},
    {"multiple_pricing": 5},
    {"partial_pricing": 10**9, "multiple_pricing": 10**9},
    {"max_updates": 0},
    {"max_updates": 2, "pivot_tolerance": 1},
]


def solver_for(data, **options):
    return karush.QPSolver(karush.QP(**data), method="null-space", **options)


def run_of(solver):
    return solver._method.workspace


def projection(n, seed=0):
    """The nearest point in a large simplex, where about half of the variables are free."""
    q = np.random.default_rng(seed).normal(size=n)
    return data_of(karush.QP(sp.eye_array(n), q, A=np.ones(n), l=n / 2, u=n / 2, lb=0))


@pytest.mark.parametrize("options", SETTINGS, ids=str)
def test_every_setting_gives_every_verdict(options):
    for seed in range(60):
        size = 100 if seed % 6 == 0 else 15
        data, optimum = problems.solvable(seed, size)
        assert_optimal(data, result := solver_for(data, **options).solve())
        assert result.objective == pytest.approx(optimum, rel=1e-7, abs=1e-7)
        data = problems.infeasible(seed, size)
        assert_infeasible(data, solver_for(data, **options).solve())
        data = problems.unbounded(seed, size)
        assert_unbounded(data, solver_for(data, **options).solve())


def test_other_units_change_no_answer():
    for seed in range(150):
        data, optimum = problems.solvable(seed, 20)
        data, factor = problems.rescaled(data, seed)
        assert_optimal(data, result := solver_for(data).solve())
        assert result.objective / factor == pytest.approx(optimum, rel=1e-5, abs=1e-5)


def test_each_iterate_has_a_basis_and_the_factor_of_its_reduced_hessian():
    cases = set()
    for seed in range(120):
        data, _ = problems.solvable(seed, 20)
        m, n = data["A"].shape
        W, order = np.c_[data["A"], -np.eye(m)], 0
        for iterate in solver_for(data).iterate():
            d = iterate.details
            assert sorted(np.r_[d.basic, d.superbasic, d.nonbasic]) == list(range(n + m))
            Z = np.eye(n + m)[:, d.superbasic]
            Z[d.basic] = -np.linalg.solve(W[:, d.basic], W[:, d.superbasic])
            reduced = Z[:n].T @ data["P"] @ Z[:n]
            size = 1 + abs(reduced).max(initial=0)
            np.testing.assert_allclose(d.R.T @ d.R, reduced, atol=1e-8 * size)
            assert (d.R.diagonal() > 0).all()
            cases.add((len(d.R) - order, d.entered is not None))
            order = len(d.R)
    assert cases >= {(1, False), (-1, False), (-1, True), (0, True), (0, False)}


def test_the_objective_falls_once_the_point_is_feasible():
    for seed in range(60):
        iterates = solver_for(problems.solvable(seed, 25)[0]).iterate()
        values = [it.objective for it in iterates if it.details.infeasibilities == 0]
        assert (np.diff(values) <= 1e-6).all()


def test_a_degenerate_lp_does_not_cycle():
    A = [[0.25, -8, -1, 9], [0.5, -12, -0.5, 3], [0, 0, 1, 0]]  # Beale's example.
    data = {"P": None, "q": [-0.75, 20, -0.5, 6], "A": A, "u": [0, 0, 1], "lb": 0}
    assert solver_for(data, pricing="dantzig").solve().objective == pytest.approx(-1.25)


@pytest.mark.parametrize("shape", [(3, 12), (10, 50), (40, 200)], ids=str)
def test_a_gradient_that_cancels_to_rounding_ends_the_solve(shape):
    """An exact fit, a portfolio with no risk, and a flat valley all have an objective of 0."""
    rank, n = shape
    for seed in range(5):
        rng = np.random.default_rng(seed)
        F = rng.normal(size=shape)
        F -= F.mean(axis=1, keepdims=True)
        flat = {"P": F.T @ F, "q": np.zeros(n)}
        for result in (
            karush.solve_ls(F, rng.normal(size=rank), lb=0, method="null-space"),
            solver_for(flat | {"A": np.ones(n), "l": 1, "u": 1, "lb": 0}).solve(),
            solver_for(flat | {"lb": np.where(np.arange(n) < 2, 1, -9)}).solve(),
        ):
            assert result.success and result.iterations <= 2 * n
            assert result.objective == pytest.approx(0, abs=1e-9)


def test_rounding_is_not_chased_at_the_origin():
    for seed in range(40):
        rng, n = np.random.default_rng(seed), 40
        F, A = rng.normal(size=(1 + seed, n)), rng.normal(size=(n + seed - 20, n))
        solver = solver_for({"P": F.T @ F, "q": np.zeros(n), "A": A, "l": 0, "lb": 0})
        solver.warm_start(x=abs(rng.normal(size=n)))
        assert solver.solve(max_iter=10 * n).success


@pytest.mark.parametrize("terms", [8, 10, 12])
def test_an_ill_conditioned_fit_is_refined_to_the_tolerance(terms):
    t = np.linspace(0, 1, 60)
    R, s = np.vander(t, terms), np.sin(np.linspace(0, 9, 60))
    result = karush.solve_ls(R, s, method="null-space")
    assert result.success
    assert np.sum((R @ result.x - s) ** 2) == pytest.approx(np.linalg.lstsq(R, s)[1][0], abs=1e-9)


def test_any_guess_costs_only_time():
    rng = np.random.default_rng(0)
    for seed in range(200):
        data, _ = problems.solvable(seed, 15)
        m, n = data["A"].shape
        parts = {
            "x": 10.0 ** rng.integers(8) * rng.normal(size=n),
            "y": 10.0 ** rng.integers(8) * rng.normal(size=m),
            "working_set": (rng.integers(-1, 2, m), rng.integers(-1, 2, n)),
        }
        solver = solver_for(data)
        solver.warm_start(**{name: part for name, part in parts.items() if rng.random() < 0.6})
        assert_optimal(data, solver.solve())


def test_a_warm_start_from_the_solution_takes_next_to_no_steps():
    cold = warm = 0
    for seed in range(100):
        data, _ = problems.solvable(seed, 20)
        result, again = solver_for(data).solve(), solver_for(data)
        again.warm_start(result)
        assert_optimal(data, again.solve())
        cold, warm = cold + result.iterations, warm + again.solve().iterations
    assert warm < 0.02 * cold


def test_the_right_working_set_alone_takes_one_step():
    data = projection(60)
    solver = solver_for(data)
    solver.warm_start(working_set=solver_for(data).solve().working_set)
    assert_optimal(data, result := solver.solve())
    assert result.iterations <= 1


def test_an_ill_conditioned_guess_is_repaired():
    """Huynh's bidiagonal basis has fair pivots, and an inverse with entries of 1e24."""
    A = 1e-3 * np.eye(8, 9) + np.eye(8, 9, 1)
    data = data_of(karush.QP(np.eye(9), np.ones(9), A=A, l=1, u=1, lb=-5, ub=5))
    solver = solver_for(data)
    solver.warm_start(working_set=(-np.ones(8), np.r_[np.zeros(8), -1]))
    assert_optimal(data, solver.solve())


def test_new_vectors_keep_both_factors():
    data, rng = projection(80), np.random.default_rng(1)
    solver = solver_for(data)
    solver.solve()
    run = run_of(solver)
    factorizations, changes = run.factorizations, run.space.changes
    for _ in range(5):
        data = data | {"q": data["q"] + 0.05 * rng.normal(size=80), "u": data["u"] + 1}
        solver.update(q=data["q"], u=data["u"])
        assert_optimal(data, result := solver.solve())
        assert result.iterations < 15
    assert run_of(solver) is run and run.factorizations == factorizations
    assert run.space.changes > changes


def test_any_sequence_of_updates_agrees_with_a_fresh_solver():
    rng, makers = np.random.default_rng(0), (problems.infeasible, problems.unbounded)
    for seed in range(60):
        data = makers[seed % 2](seed, 15) if seed % 3 == 0 else problems.solvable(seed, 15)[0]
        solver, (m, n) = solver_for(data), data["A"].shape
        for _ in range(8):
            solver.solve(max_iter=int(rng.choice([1, 3, 1000])))
            x, root = rng.normal(size=n), rng.integers(-1, 2, (rng.integers(n + 1), n))
            width = rng.choice([0, 1, INF], (2, m + n))
            new = [
                {"q": rng.normal(size=n)},
                {"l": data["A"] @ x - width[0, :m], "u": data["A"] @ x + width[1, :m]},
                {"lb": x - width[0, m:], "ub": x + width[1, m:]},
                {"P": 1.0 * root.T @ root},
                {"A": 1.0 * rng.integers(-2, 3, (m, n))},
            ][rng.integers(5)]
            solver.update(**new)
            data = data | new
            if rng.random() < 0.7:
                fresh = karush.solve_qp(**data, method="block-lu")
                result = solver.solve()
                assert result.status == fresh.status
                if fresh.success:
                    assert_optimal(data, result)


def test_stopping_at_stationary_points_is_no_verdict():
    data = projection(12)
    solver, values = solver_for(data, stop_at_stationary=True), []
    while (result := solver.solve()).status == "interrupted":
        assert result.feasible and "stop_at_stationary" in result.message
        free = result.working_set[1] == 0
        assert np.ptp((result.x + data["q"])[free]) < 1e-9
        values.append(result.objective)
    assert_optimal(data, result)
    assert len(values) > 2 and (np.diff(values) < 0).all()


def test_each_stop_minimizes_on_the_working_set_that_it_reports():
    stops = 0
    for seed in range(100):
        data, _ = problems.solvable(seed, 20)
        solver = solver_for(data, stop_at_stationary=True)
        while (result := solver.solve()).status == "interrupted":
            rows, bounds = result.working_set
            gradient = (data["P"] @ result.x + data["q"])[bounds == 0]
            held = data["A"][rows != 0][:, bounds == 0].T
            np.testing.assert_allclose(
                held @ np.linalg.lstsq(held, gradient)[0], gradient, atol=1e-6
            )
            stops += 1
        assert_optimal(data, result)
    assert stops > 100


def test_stopping_does_not_hide_a_faint_ray():
    data = {"P": None, "q": [1e4, -1e-5], "lb": 0, "A": [1e4, 1e-5], "l": -1}
    solver = solver_for(data, stop_at_stationary=True)
    solver.warm_start(working_set=([0], [-1, -1]))
    assert solver.solve().status == "interrupted"
    assert solver.solve().status == "unbounded"


def test_many_superbasics_are_freed_together():
    data = projection(1500)
    assert_optimal(data, result := solver_for(data).solve())
    assert result.iterations < 0.5 * np.count_nonzero(result.x)


def test_a_factor_that_cannot_fit_raises(monkeypatch):
    solver = solver_for({"P": sp.eye_array(5000), "q": np.ones(5000)})
    monkeypatch.setattr(memory, "memory_limit", lambda: 1e8)
    with pytest.raises(MemoryError, match="5,000 degrees of freedom"):
        solver.solve()
    solver.update(lb=0)
    assert solver.solve().success


def test_a_pickled_solver_goes_on_the_same_way():
    solver = solver_for(projection(40))
    solver.solve(max_iter=10)
    twin = pickle.loads(pickle.dumps(solver))
    ours, theirs = solver.solve(), twin.solve()
    assert ours.success and ours.iterations == theirs.iterations and (ours.x == theirs.x).all()


def test_the_log_counts_the_superbasics(capsys):
    solver_for(projection(6), verbose=True).solve()
    assert "super  change" in capsys.readouterr().out


@kernel(addressable=True)
def multiply_by_two(s: NullSpaceState) -> int:
    for k in range(s.moves):
        if s.moving[k] < s.n:
            add_entry(s.force, s.moving[k], 2 * s.state.curvature[s.moving[k]] * s.speed[k])
    return 0


@pytest.mark.parametrize("optimality", [np.nan, INF, -1.0])
@pytest.mark.parametrize("curvature", [0, 1])
def test_no_tolerance_takes_a_superbasic_from_an_empty_R(optimality, curvature):
    solver = solver_for(data_of(karush.QP(curvature * np.eye(3), [1, -1, 1], lb=0, ub=1)))
    solver.solve(max_iter=0)
    run = run_of(solver)
    run.adopt_working_set()
    run.state.optimality = optimality
    for _ in range(5):
        run.advance(10)
        assert run.space.R.order >= 0


def test_the_hessian_is_reached_only_through_its_product():
    data = projection(30)
    solver = solver_for(data)
    solver.solve(max_iter=0)
    run = run_of(solver)
    run.space.product = multiply_by_two
    run.adopt_working_set()
    while run.advance(100) in (RUNNING, FACTORIZE):
        pass
    x = (run.state.scale * run.state.limits.value)[:30]
    np.testing.assert_allclose(x, solver_for(data | {"P": 2 * data["P"]}).solve().x, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("pricing", "best"),
        ("partial_pricing", 0),
        ("multiple_pricing", 1.5),
        ("stop_at_stationary", "yes"),
        ("max_updates", -1),
        ("pivot_tolerance", 2),
    ],
)
def test_a_bad_option_is_named(name, value):
    with pytest.raises(ValueError, match=name):
        solver_for(projection(3), **{name: value})
