import pickle
import runpy

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import karush
from tests import problems
from tests.checks import ROOT, assert_feasible, assert_infeasible, assert_optimal, assert_unbounded

INF = np.inf
EXAMPLE = karush.QP(np.eye(2), [0, 0], A=[[1, 0], [1, 1]], l=[1, 1.5], u=[3, INF], lb=[-INF, 0])
# Rose's Table 4.5, without the steps of length zero.
PATHS = {
    (1.5, 1.5): [(1, 1), (1, 0.5)],
    (4, 2): [(1, 0.5)],
    (0.5, 1.5): [(0.75, 0.75), (1, 0.5)],
    (-1, 0.5): [(0, 0), (0.75, 0.75), (1, 0.5)],
}


def solve(data, **options):
    return karush.solve_qp(**data, method="elastic", **options)


def started(qp, x, rows, **options):
    solver = karush.QPSolver(qp, method="elastic", **options)
    solver.warm_start(x=x, working_set=(rows, np.zeros(qp.n)))
    return solver


def by_numpy(system):
    size = len(system.variables) + len(system.rows)
    K = np.array([system @ unit for unit in np.eye(size)])
    if not np.linalg.cond(K) < 1e14:
        raise np.linalg.LinAlgError
    return lambda right_side: np.linalg.solve(K, right_side)


def as_operators(data):
    return data | {name: aslinearoperator(data[name]) for name in "PA"}


def check_all_verdicts(seeds, run):
    for seed in seeds:
        data, optimum = problems.solvable(seed, 8)
        assert_optimal(data, result := run(data))
        assert result.objective == pytest.approx(optimum, abs=1e-6)
        assert_infeasible(data := problems.infeasible(seed, 8), run(data))
        assert_unbounded(data := problems.unbounded(seed, 8), run(data))


@pytest.mark.parametrize("start", PATHS)
def test_the_four_starts_take_the_paths_of_the_thesis(start):
    solver, path = started(EXAMPLE, start, [0, 0], penalty=1e8), [start]
    for iterate in solver.iterate():
        assert (iterate.details.slacks + EXAMPLE.A @ iterate.x >= EXAMPLE.l - 1e-7).all()
        if not np.allclose(iterate.x, path[-1], atol=1e-6):
            path.append(iterate.x)
    np.testing.assert_allclose(path[1:], PATHS[start], atol=1e-6)
    np.testing.assert_allclose(solver.solve().y, [-0.5, -0.5], atol=1e-14)


@pytest.mark.parametrize("start", PATHS)
@pytest.mark.parametrize("relaxation", ["l2", "l1"])
def test_the_right_working_set_takes_one_iteration(start, relaxation):
    result = started(EXAMPLE, start, [-1, -1], relaxation=relaxation).solve()
    assert result.iterations == 1
    np.testing.assert_allclose(result.x, [1, 0.5], atol=1e-14)


def test_a_relaxed_step_goes_to_the_penalized_minimizer_with_each_rows_own_penalty():
    rho, A, b = np.array([2.0, 5.0]), np.array([[1.0, 1.0], [1.0, -2.0]]), np.array([4.0, -1.0])
    qp = karush.QP(np.eye(2), [0, 0], A=A, l=b, ub=[2.2, INF])
    step = started(qp, [-1, 0.5], [-1, -1], penalty=rho).step()  # The bound blocks closing.
    x = np.linalg.solve(np.eye(2) + A.T @ (rho[:, None] * A), A.T @ (rho * b))
    np.testing.assert_allclose(step.x, x)
    np.testing.assert_allclose(step.details.slacks, b - A @ x)
    np.testing.assert_allclose(step.details.penalties, rho)


def test_the_feasible_mode_holds_violated_rows_from_the_start():
    assert started(EXAMPLE, [-1, 0.5], [0, 0], mode="feasible").solve().iterations == 1


@pytest.mark.parametrize(
    "options",
    [
        {"mode": "feasible"},
        {"mode": "aggressive"},
        {"relaxation": "l1"},
        {"penalty": 1e-3, "penalty_growth": 10, "penalty_by_row": False},
        {"kkt_solver": "dense"},
        {"kkt_solver": "dense", "relaxation": "l1"},
        {"kkt_solver": by_numpy},
    ],
    ids=str,
)
def test_every_option_gives_the_same_verdicts_from_any_start(options):
    rng = np.random.default_rng(0)

    def run(data):
        (m, n), qp = data["A"].shape, karush.QP(**data)
        return started(qp, 3 * rng.normal(size=n), rng.integers(-1, 2, m), **options).solve()

    check_all_verdicts(range(25), run)


def indefinite(seed):
    data, _ = problems.solvable(seed, 10)
    rng, n = np.random.default_rng(seed), len(data["q"])
    B = rng.integers(-3, 4, (n, n)) * (rng.random((n, n)) < 0.5) * 1.0
    return data | {"P": B + B.T - np.eye(n) * (seed % 2), "q": data["q"] * (seed % 3 > 0)}


def least_curvature(data, result):
    rows, bounds = result.working_set
    held = np.r_[data["A"][rows != 0], np.eye(len(bounds))[bounds != 0], [0.0 * bounds]]
    Z = scipy.linalg.null_space(held)
    return np.linalg.eigvalsh(Z.T @ data["P"] @ Z).min(initial=0.0)


@pytest.mark.parametrize("options", [{}, {"relaxation": "l1"}, {"kkt_solver": "dense"}], ids=str)
def test_an_indefinite_problem_ends_with_no_negative_curvature(options):
    for seed in range(120):
        data = indefinite(seed)
        data |= {"lb": np.maximum(data["lb"], -9), "ub": np.minimum(data["ub"], 9)}
        assert_optimal(data, result := solve(data, **options))
        assert least_curvature(data, result) > -1e-8


def test_local_is_set_only_for_an_indefinite_P_and_follows_updates():
    solver = karush.QPSolver(karush.QP(np.eye(2), [1, 0], lb=-2, ub=2), method="elastic")
    assert not solver.solve().local
    solver.update(P=np.diag([1.0, -1.0]))
    assert solver.solve(max_iter=0).local
    assert (result := solver.solve()).local and abs(result.x).tolist() == [1, 2]
    solver.update(P=np.eye(2))
    assert not (result := solver.solve()).local and result.x.tolist() == [-1, 0]


def test_a_maximum_at_a_bound_with_no_multiplier_is_left():
    assert solve({"P": [[-1]], "q": [0], "lb": 0, "ub": 1}).x == 1


@pytest.mark.parametrize("P", [[[-1, 0], [0, 1]], [[0, 1], [1, 0]], [[1, 2], [2, 1]]])
@pytest.mark.parametrize("x", [[0, 0], [1, 1]])
def test_a_ray_of_negative_curvature(P, x):
    result = started(karush.QP(P, [0, 0]), x, []).solve()
    assert result.status == "unbounded" and result.local and result.ray @ P @ result.ray < 0


def test_rays_of_random_indefinite_problems_hold():
    results = [(data, solve(data)) for data in map(indefinite, range(150))]
    unbounded = [pair for pair in results if pair[1].status == "unbounded"]
    assert len(unbounded) > 20
    for data, result in unbounded:
        assert_feasible(data, result.x)
        ray = result.ray
        assert ray @ data["P"] @ ray < 0 or (data["q"] @ ray < 0 and not (data["P"] @ ray).any())
        moves = np.r_[data["A"] @ ray, ray]
        assert (moves[np.isfinite(np.r_[data["u"], data["ub"]])] <= 1e-12).all()
        assert (moves[np.isfinite(np.r_[data["l"], data["lb"]])] >= -1e-12).all()


@pytest.mark.parametrize(
    ("P", "lb", "ub"),
    [
        ([[0, 1], [1, 0]], [-2, 0], [-1, INF]),
        ([[0, 1], [1, 0]], [-1, 0], [-1, INF]),
        ([[-1, -1], [-1, 0]], [0, -INF], [1, INF]),
    ],
)
def test_a_descent_that_no_ray_can_prove_is_explained(P, lb, ub):
    result = solve({"P": P, "q": [0, 0], "lb": lb, "ub": ub})
    assert result.status == "inaccurate" and "no curvature" in result.message


@pytest.mark.parametrize("relaxation", ["l2", "l1"])
def test_the_point_of_least_violation(relaxation):
    for seed in range(25):
        data = problems.infeasible(seed, 8)
        assert_infeasible(data, result := solve(data, least_violation=True, relaxation=relaxation))
        A, (m, n) = data["A"], data["A"].shape
        violation = A @ result.x - np.clip(A @ result.x, data["l"], data["u"])
        if relaxation == "l2":  # The gradient of a convex function points into the bounds.
            moved = np.clip(result.x - A.T @ violation, data["lb"], data["ub"])
            np.testing.assert_allclose(moved, result.x, atol=1e-6)
            continue
        least = scipy.optimize.milp(
            np.r_[np.zeros(n), np.ones(2 * m)],
            constraints=(np.c_[A, np.eye(m), -np.eye(m)], data["l"], data["u"]),
            bounds=(np.r_[data["lb"], np.zeros(2 * m)], np.r_[data["ub"], np.full(2 * m, INF)]),
        )
        assert abs(violation).sum() == pytest.approx(least.fun, abs=1e-6)


def test_the_objective_chooses_among_the_points_of_least_violation():
    data = {"P": np.eye(2), "q": [0, -7], "A": [[1, 0], [1, 0]], "l": [3, -INF], "u": [INF, 1]}
    np.testing.assert_allclose(solve(data, least_violation=True).x, [2, 7])


def test_operators_get_every_verdict():
    check_all_verdicts(range(25), lambda data: solve(as_operators(data), kkt_solver=by_numpy))


def test_operators_can_be_updated_and_pickled(data):
    solver = karush.QPSolver(karush.QP(**as_operators(data)), method="elastic", kkt_solver=by_numpy)
    solver.step()
    solver = pickle.loads(pickle.dumps(solver))
    assert_optimal(data, solver.solve())
    solver.update(P=aslinearoperator(2 * data["P"]), q=-data["q"])
    assert_optimal(data | {"P": 2 * data["P"], "q": -data["q"]}, solver.solve())


def test_the_matrix_free_example_agrees_with_its_dense_problem():
    example = runpy.run_path(str(ROOT / "examples" / "matrix_free.py"))
    qp, result = example["blurred_signal"](80), example["main"](80)
    data = {name: getattr(qp, name) for name in ("q", "l", "u", "lb", "ub")}
    assert_optimal(data | {"P": qp.P @ np.eye(80), "A": qp.A @ np.eye(80)}, result)


@pytest.mark.parametrize("convert", [dict, as_operators])
def test_an_exception_in_a_kkt_solver_comes_out_and_the_solver_goes_on(data, convert):
    calls = iter(range(10**6))

    def failing_once(system):
        solve = by_numpy(system)
        return lambda right_side: 1 / (next(calls) != 9) * solve(right_side)

    solver = karush.QPSolver(karush.QP(**convert(data)), method="elastic", kkt_solver=failing_once)
    with pytest.raises(ZeroDivisionError):
        solver.solve()
    assert_optimal(data, solver.solve())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"method": "auto"}, "needs method='elastic'"),
        ({"kkt_solver": "sparse"}, "kkt_solver of your own"),
        ({"kkt_solver": lambda system: 3}, "kkt_solver returned a int"),
        ({"kkt_solver": lambda system: lambda b: b[1:]}, "a solve by kkt_solver must give"),
        ({"kkt_solver": lambda system: lambda b: (b, 0)}, "not a tuple"),
        ({"kkt_solver": lambda system: lambda b: b * np.nan}, "does not solve the system"),
        ({"relaxation": "l1"}, "relaxation='l2'"),
        ({"P": aslinearoperator(np.triu(np.ones((6, 6))))}, "P is not symmetric"),
        ({"P": aslinearoperator(np.eye(5))}, "P has the shape"),
        ({"P": aslinearoperator(np.full((6, 6), np.nan))}, "P's product"),
        ({"A": LinearOperator((5, 6), lambda x: x[:5], dtype=float)}, "A needs an rmatvec"),
    ],
)
def test_bad_operators_are_named(data, change, message):
    options = {"method": "elastic", "kkt_solver": by_numpy} if "method" not in change else {}
    with pytest.raises(ValueError, match=message):
        karush.solve_qp(**as_operators(data) | options | change)


@pytest.mark.parametrize(
    "option",
    [
        {"relaxation": "l3"},
        {"mode": None},
        {"penalty": 0},
        {"penalty": [1, 2]},
        {"penalty_growth": 1},
        {"kkt_solver": 1},
        {"least_violation": "yes"},
    ],
)
def test_bad_options_are_named(data, option):
    with pytest.raises(ValueError, match=next(iter(option))):
        solve(data, **option)


@pytest.mark.parametrize("relaxation", ["l2", "l1"])
def test_a_dependent_row_keeps_its_true_slack(relaxation):
    A, bounds = (
        [[0, -1, 1, 0, 0], [-1, 1, 1, -1, 0]],
        ([-2, -INF, -1, -INF, -1], [1, INF, 2, -1, INF]),
    )
    qp = karush.QP(
        None, [2, -2, 0, 0, -2], A=A, l=[-INF, -3], u=[2, -2], lb=bounds[0], ub=bounds[1]
    )
    solver = karush.QPSolver(qp, method="elastic", relaxation=relaxation)
    solver.warm_start(x=[-2, -1, -1, -1, 7], working_set=([1, 1], [-1, 0, -1, 1, 0]))
    for iterate in solver.iterate():
        values = qp.A @ iterate.x + iterate.details.slacks
        assert (qp.l - 1e-8 <= values).all() and (values <= qp.u + 1e-8).all()
    assert solver.solve().status == "unbounded"


def test_operators_leave_a_maximum_if_the_solver_reports_it():
    def by_cholesky(system):
        np.linalg.cholesky(system.H @ np.eye(len(system.variables)))
        return by_numpy(system)

    data = {"P": aslinearoperator(-np.eye(2)), "q": [0, 0]}
    assert solve(data, lb=-1, ub=1, kkt_solver=by_cholesky).objective == -1
    assert solve(data, kkt_solver=by_cholesky).status == "unbounded"


def test_least_squares_takes_a_penalty_for_each_row_and_no_operator():
    data = {"A": np.ones((3, 2)), "u": [1, 2, 3], "method": "elastic"}
    np.testing.assert_allclose(karush.solve_ls(np.eye(2), [2, 2], **data, penalty=[1, 2, 3]).x, 0.5)
    with pytest.raises(ValueError, match="takes no LinearOperator"):
        karush.solve_ls(aslinearoperator(np.eye(2)), [2, 2], **data)
