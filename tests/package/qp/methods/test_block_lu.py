import pickle
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import karush
from karush.linalg.updated_kkt import BACKENDS
from tests import problems
from tests.checks import assert_infeasible, assert_optimal, assert_unbounded, data_of

INF = np.inf


def solver_for(qp, **options):
    return karush.QPSolver(qp, method="block-lu", **options)


def assert_exact_working_set(data, result, vertex=False):
    """Held limits are met and independent, and carry all the multipliers."""
    side, x = np.concatenate(result.working_set), result.x
    normals = np.r_[sp.csr_array(data["A"]).toarray(), np.eye(len(x))]
    limit = np.where(side > 0, np.r_[data["u"], data["ub"]], np.r_[data["l"], data["lb"]])
    held, multiplier = side != 0, np.r_[result.y, result.z]
    np.testing.assert_allclose((normals @ x)[held], limit[held], atol=1e-9)
    np.testing.assert_array_equal(x[held[-len(x) :]], limit[-len(x) :][held[-len(x) :]])
    assert not multiplier[~held].any() and (side * multiplier >= 0).all()
    assert not held.any() or np.linalg.matrix_rank(normals[held]) == held.sum()
    assert not vertex or held.sum() == len(x)


def test_working_sets_are_exact_and_a_warm_start_from_one_takes_next_to_no_steps():
    cold = warm = 0
    for seed in range(100):
        data, _ = problems.solvable(seed, 20)
        result, again = solver_for(karush.QP(**data)).solve(), solver_for(karush.QP(**data))
        assert_exact_working_set(data, result)
        again.warm_start(result)
        assert_optimal(data, again.solve())
        cold, warm = cold + result.iterations, warm + again.solve().iterations
    assert warm < 0.02 * cold


@pytest.mark.parametrize("method", ["interior-point", "block-lu"])
def test_crossover_ends_on_an_exact_working_set(method):
    for seed in range(100):
        data, _ = problems.solvable(seed, 20)
        result = karush.solve_qp(**data, method=method, crossover=True)
        assert_optimal(data, result)
        assert_exact_working_set(data, result)
        assert result.method == method


def test_crossover_takes_the_middle_of_a_face_to_a_vertex():
    qp = karush.QP(None, -np.ones(6), A=np.ones(6), u=2.5, lb=0, ub=1)
    solver = karush.QPSolver(qp, method="interior-point", crossover=True)
    iterates = list(solver.iterate())
    assert "mu" in iterates[0].details and "border" in iterates[-1].details
    assert [it.iteration for it in iterates] == list(range(1, solver.solve().iterations + 1))
    assert_exact_working_set(data_of(qp), solver.solve(), vertex=True)
    solver.update(u=-1)
    assert solver.solve().status == "infeasible"


def test_a_cold_run_is_all_active_set_steps(data):
    assert all("border" in it.details for it in solver_for(karush.QP(**data)).iterate())


def test_any_guess_costs_only_time():
    rng = np.random.default_rng(0)
    for seed in range(150):
        data, _ = problems.solvable(seed, 15)
        m, n = data["A"].shape
        parts = {
            "x": 10.0 ** rng.integers(8) * rng.normal(size=n),
            "y": 10.0 ** rng.integers(8) * rng.normal(size=m),
            "z": rng.normal(size=n),
            "working_set": (rng.integers(-1, 2, m), rng.integers(-1, 2, n)),
        }
        solver = solver_for(karush.QP(**data))
        solver.warm_start(**{name: part for name, part in parts.items() if rng.random() < 0.6})
        assert_optimal(data, solver.solve())


def test_an_interior_point_result_is_a_good_guess(data):
    solver = solver_for(karush.QP(**data))
    solver.warm_start(karush.solve_qp(**data, method="interior-point"))
    assert solver.solve().success and solver.solve().iterations == 0


@pytest.mark.parametrize(
    ("guess", "message"),
    [
        ({"x": [1.0]}, "x has length 1"),
        ({"y": [np.nan] * 5}, r"y\[0\] is NaN"),
        ({"working_set": np.zeros(11)}, "must be a pair"),
        ({"working_set": (np.zeros(6), np.zeros(5))}, r"working_set\[1\] has length 5"),
        ({"working_set": ([0, 2, 0, 0, 0], np.zeros(6))}, r"working_set\[0\]\[1\] is 2"),
    ],
)
def test_a_bad_guess_is_named(data, guess, message):
    with pytest.raises(ValueError, match=message):
        solver_for(karush.QP(**data)).warm_start(**guess)


def test_new_vectors_keep_the_factors(data):
    solver = solver_for(karush.QP(**data))
    before = list(solver.iterate())[-1].details.factorizations
    solver.update(q=-data["q"])
    assert list(solver.iterate())[-1].details.factorizations == before
    assert_optimal(data | {"q": -data["q"]}, solver.solve())


def test_an_iterate_names_the_constraints_that_came_and_went():
    qp = karush.QP(np.eye(2), [-2, -2], A=[1, 1], u=1, lb=0, ub=[INF, 0.25])
    solver = solver_for(qp)
    solver.warm_start(working_set=([0], [-1, -1]))
    held = {("bound", 0), ("bound", 1)}
    for iterate in solver.iterate():
        details = iterate.details
        held = (held - {details.dropped} | {details.added}) - {None}
        rows, bounds = details.working_set
        listed = {("row", i) for i in np.flatnonzero(rows)} | {
            ("bound", j) for j in np.flatnonzero(bounds)
        }
        assert held == listed and details.border <= 3
    assert held == {("row", 0), ("bound", 1)}


CYCLING = {
    "Beale": (
        [-0.75, 150, -0.02, 6],
        [[0.25, -60, -0.04, 9], [0.5, -90, -0.02, 3], [0, 0, 1, 0]],
        [0, 0, 1],
        -0.05,
    ),
    "Chvatal": (
        [-10, 57, 9, 24],
        [[0.5, -5.5, -2.5, 9], [0.5, -1.5, -0.5, 1], [1, 0, 0, 0]],
        [0, 0, 1],
        -1,
    ),
    "Kuhn": (
        [-2, -3, 1, 12],
        [[-2, -9, 1, 9], [1 / 3, 1, -1 / 3, -2], [2, 3, -1, -12]],
        [0, 0, 2],
        -2,
    ),
    "Hall and McKinnon": (
        [-2.3, -2.15, 13.55, 0.4],
        [[0.4, 0.2, -1.4, -0.2], [-7.8, -1.4, 7.8, 0.4]],
        [0, 0],
        None,
    ),
}


@pytest.mark.parametrize("name", CYCLING)
@pytest.mark.parametrize("pricing", ["dantzig", "devex"])
def test_lps_known_to_cycle_terminate(name, pricing):
    q, A, u, optimum = CYCLING[name]
    qp = karush.QP(None, q, A=A, u=u, lb=0)
    result = solver_for(qp, pricing=pricing, max_iter=50).solve()
    if optimum is None:
        assert_unbounded(data_of(qp), result)
    else:
        assert result.success and result.objective == pytest.approx(optimum)


def updated(P, u, v):
    factor = np.eye(len(u)) + np.outer(u, v)
    return factor.T @ P @ factor


@pytest.mark.parametrize("solver_name", BACKENDS)
def test_hessian_updates_match_the_dense_product(data, solver_name):
    rng, solver = np.random.default_rng(0), solver_for(karush.QP(**data), linear_solver=solver_name)
    for k in range(12):
        u, v = 0.4 * rng.normal(size=(2, 6))
        solver.update_hessian(u, v)
        data["P"] = updated(data["P"], u, v)
        change = [{}, {"q": 10 * rng.normal(size=6)}, {"A": 1.01 * data["A"]}][k % 3]
        solver.update(**change)
        assert_optimal(data := data | change, result := solver.solve())
        assert result.objective == pytest.approx(result.x @ (data["P"] @ result.x / 2 + data["q"]))
    solver.update(P=np.eye(6))
    assert_optimal(data | {"P": np.eye(6)}, solver.solve())


def test_a_hessian_update_needs_no_factorization_and_no_dense_matrix():
    rng, n = np.random.default_rng(0), 100_000
    q, (u, v) = rng.normal(size=n), rng.normal(size=(2, n)) / n**0.5
    solver = solver_for(karush.QP(sp.eye_array(n), q))
    solver.solve()
    solver.update_hessian(u, v)
    x = solver.solve().x
    image = x + u * (v @ x)
    np.testing.assert_allclose(image + v * (u @ image), -q, atol=1e-9)
    assert solver._method.workspace.kkt.factorizations == 1


def test_hessian_updates_on_singular_problems_get_true_verdicts():
    rng = np.random.default_rng(0)
    for seed in range(100):
        data, _ = problems.solvable(seed, 8)
        solver = solver_for(karush.QP(**data))
        solver.solve()
        u, v = rng.integers(-1, 2, (2, len(data["q"])))
        solver.update_hessian(u, v)
        data["P"] = updated(data["P"], u, v)
        check = assert_optimal if karush.solve_qp(**data).success else assert_unbounded
        check(data, solver.solve())


def test_a_bad_hessian_update_changes_nothing(data):
    solver = solver_for(karush.QP(**data))
    for u, message in (
        ([1], "u has length 1"),
        ([INF] * 6, r"u\[0\] is inf"),
        ([1e200] * 6, "overflows"),
    ):
        with pytest.raises(ValueError, match=message):
            solver.update_hessian(u, np.ones(6))
    assert_optimal(data, solver.solve())
    with pytest.raises(ValueError, match="needs method='block-lu'"):
        karush.QPSolver(karush.QP(**data), method="interior-point").update_hessian([0] * 6, [0] * 6)


class DenseFactors:
    """The protocol with separate solves."""

    def __init__(self, K):
        self.L, self.U = scipy.linalg.lu(K.toarray(), permute_l=True)

    def solve_lower(self, b):
        return np.linalg.solve(self.L, b)

    def solve_upper(self, b):
        return np.linalg.solve(self.U, b)

    def solve_upper_transposed(self, b):
        return np.linalg.solve(self.U.T, b)


@pytest.mark.parametrize(
    "options",
    [
        *({"linear_solver": solver} for solver in (*BACKENDS[1:], DenseFactors, sp.linalg.splu)),
        {"separate_solves": False},
        {"pricing": "dantzig"},
        {"pivot_tolerance": 1},
        {"max_border": 0},
        {"max_nonzeros": 0},
        {"max_updates": 1},
        {"max_columns": 3},
    ],
    ids=str,
)
def test_every_factorization_and_option_gives_the_same_verdicts(options):
    for seed in range(20):
        for data, check in (
            (problems.solvable(seed, 25)[0], assert_optimal),
            (problems.infeasible(seed), assert_infeasible),
            (problems.unbounded(seed), assert_unbounded),
        ):
            check(data, solver_for(karush.QP(**data), **options).solve())


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_an_exception_in_a_users_solve_comes_out_and_the_solver_goes_on(data, error):
    for fatal in range(1, 7):
        calls = []

        def factorize(K, calls=calls, fatal=fatal):
            def solve(b):
                calls.append(b)
                if len(calls) == fatal:
                    raise error
                return np.linalg.solve(K.toarray(), b)

            return SimpleNamespace(solve=solve)

        solver = solver_for(karush.QP(**data), linear_solver=factorize)
        solver.warm_start(working_set=(np.ones(5), np.zeros(6)))
        with pytest.raises(error):
            solver.solve()
        assert_optimal(data, solver.solve())


def test_a_users_solve_that_is_broken_gives_an_error_or_no_verdict(data):
    def solved_with(solve):
        return solver_for(karush.QP(**data), linear_solver=lambda K: solve).solve()

    with pytest.raises(ValueError, match="has no solve method"):
        solved_with(None)
    with pytest.raises(ValueError, match="real numbers"):
        solved_with(SimpleNamespace(solve=lambda b: np.r_[b, 1]))
    for solve in (lambda b: b * np.nan, lambda b: b, np.zeros_like):
        assert solved_with(SimpleNamespace(solve=solve)).status in ("inaccurate", "iteration_limit")


def test_a_solver_on_another_librarys_factors_pickles(data):
    solver = solver_for(karush.QP(**data), linear_solver="superlu")
    solver.step()
    assert_optimal(data, pickle.loads(pickle.dumps(solver)).solve())


@pytest.mark.parametrize(
    "option",
    [
        {"linear_solver": "ma57"},
        {"pivot_tolerance": 0},
        {"max_border": 10**6},
        {"pricing": 1},
        {"max_updates": -1},
    ],
)
def test_bad_options_are_named(data, option):
    with pytest.raises(ValueError, match=f"{next(iter(option))} must be"):
        solver_for(karush.QP(**data), **option)


def test_a_missing_library_is_explained(data, monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxopt", None)
    with pytest.raises(ImportError, match="pip install cvxopt"):
        solver_for(karush.QP(**data), linear_solver="umfpack")


def test_repair_keeps_hessian_updates_whole():
    rng = np.random.default_rng(0)
    for _ in range(150):
        n = rng.integers(2, 5)
        qp = karush.QP(np.diag(rng.integers(0, 2, n)), rng.integers(-2, 3, n), lb=0, ub=1)
        solver, (u, v) = solver_for(qp), rng.integers(-2, 3, (2, n))
        solver.update_hessian(u, v)
        solver.warm_start(x=np.full(n, 0.5))
        assert_optimal(data_of(qp) | {"P": updated(qp.P.toarray(), u, v)}, solver.solve())
