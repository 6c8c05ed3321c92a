import pickle

import numpy as np
import pytest

import karush.interfaces
from asv_benchmarks import through_cvxpy

cp = pytest.importorskip("cvxpy")
helpers = pytest.importorskip("cvxpy.tests.solver_test_helpers")
Karush = karush.interfaces.cvxpy.Karush

METHODS = "auto", "interior-point", "block-lu"
LPS = [f"test_lp_{case}" for case in (*range(7), "bound_attr")]
QPS = "test_qp_0", "test_qp_bound_attr", "test_qp_parameter_update"


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("case", [*LPS, *QPS])
def test_cvxpys_own_cases(case, method):
    suite = helpers.StandardTestLPs if case in LPS else helpers.StandardTestQPs
    getattr(suite, case)(Karush(method=method))


@pytest.mark.parametrize("case", ["test_lp_ineq_constraints", "test_lp_eq_constraints"])
def test_cvxpys_own_certificates(case):
    suite = next(kind for kind in vars(helpers).values() if hasattr(kind, case))
    getattr(suite, case)(Karush())


def model():
    """Parameters in every part of the data, and bounds in each of their spellings."""
    rng, n = np.random.default_rng(0), 8
    x = cp.Variable(n, bounds=[-0.9, 5])
    parameters = {
        "q": cp.Parameter(n, value=3 * rng.normal(size=n)),
        "P": cp.Parameter(nonneg=True, value=1.0),
        "A": cp.Parameter((3, n), value=rng.normal(size=(3, n))),
        "ub": cp.Parameter(value=1.4),
    }
    q, weight, A, ub = parameters.values()
    rows = [A @ x <= 0.5, cp.sum(x) == 1, 2 * x <= ub, x <= 2, -3 * x[:4] <= 1, x[7] == 0.1]
    objective = weight * cp.sum_squares(x) + q @ x + 0.1 * cp.norm1(x) + 7
    return cp.Problem(cp.Minimize(objective), rows), parameters


def answer(problem, **how):
    value = problem.solve(**how)
    assert problem.status == "optimal"
    duals = [np.ravel(row.dual_value) for row in problem.constraints]
    return np.concatenate([[value], problem.variables()[0].value.ravel(), *duals])


def reference(problem):
    twin = cp.Problem(problem.objective, problem.constraints)
    return answer(twin, solver="CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12)


@pytest.mark.parametrize("method", METHODS)
def test_values_and_duals_follow_clarabel_as_parameters_change(method):
    (problem, parameters), rng = model(), np.random.default_rng(1)
    for parameter in [*parameters.values()] * 2:
        parameter.value = parameter.value * rng.uniform(0.7, 1.3, parameter.shape)
        found = answer(problem, solver=Karush(method=method))
        assert np.allclose(found, reference(problem), atol=1e-4)


def test_a_row_may_turn_into_a_bound_and_back():
    x, a = cp.Variable(2), cp.Parameter(2)
    problem = cp.Problem(cp.Maximize(-cp.sum_squares(x - 2)), [a @ x <= 1])
    for a.value in [1, 1], [2, 0], [0, 4], [0, 0], [1, 2]:
        assert np.allclose(answer(problem, solver=Karush()), reference(problem), atol=1e-5)


def test_duals_of_matrix_constraints_keep_their_places():
    X, target = cp.Variable((2, 3)), np.arange(6.0).reshape(2, 3) - 2.5
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - target)), [X >= 0, cp.sum(X, axis=0) == 2])
    assert np.allclose(answer(problem, solver=Karush()), reference(problem), atol=1e-5)
    assert X.value.min() >= 0


def test_a_repeated_bound_counts_once():
    x = cp.Variable()
    rows = [x >= 1, 2 * x >= 2, x >= 0, x <= 1]
    cp.Problem(cp.Minimize(3 * x), rows).solve(solver=Karush())
    assert np.allclose([row.dual_value for row in rows], [3, 0, 0, 0])


def test_no_constraints():
    x = cp.Variable(2)
    assert cp.Problem(cp.Minimize(cp.sum_squares(x) - x[0])).solve(solver=Karush()) == (
        pytest.approx(-0.25)
    )


def test_a_fresh_solver_object_starts_warm_and_problems_share_nothing():
    def iterations(problem, **how):
        problem.solve(solver=Karush(method="block-lu"), **how)
        return problem.solver_stats.num_iters

    (first, parameters), (second, _) = model(), model()
    cold = iterations(first)
    assert iterations(second) == cold > 3
    parameters["q"].value = 1.0001 * parameters["q"].value
    assert iterations(first) <= 1
    assert iterations(first, eps_rel=1e-7) <= 1
    assert iterations(first, warm_start=False) > 3


def test_options_come_from_the_latest_call(capsys):
    problem, _ = model()
    for method in "block-lu", "interior-point":
        problem.solve(solver=Karush(method=method), use_quad_obj=True)
        assert problem.solver_stats.extra_stats.method == method
    assert problem.solver_stats.solver_name == "KARUSH"
    assert not capsys.readouterr().out
    problem.solve(solver=Karush(), solver_verbose=True)
    assert "optimal" in capsys.readouterr().out
    with pytest.raises(ValueError, match="eps_abs"):
        problem.solve(solver=Karush(), eps_ab=1e-6)
    assert pickle.loads(pickle.dumps(Karush(eps_abs=1e-6))) == Karush(eps_abs=1e-6) != Karush()


@pytest.mark.parametrize("limit", [{"max_iter": 1}, {"callback": lambda iterate: True}])
def test_a_limit_is_a_user_limit_for_that_call(limit):
    problem, _ = model()
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=Karush(), **limit)
    assert problem.status == "user_limit"
    assert np.allclose(answer(problem, solver=Karush()), reference(problem), atol=1e-4)


def test_an_unreachable_tolerance_is_not_optimal():
    problem, _ = model()
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=Karush(method="interior-point"), eps_abs=1e-30, eps_rel=1e-30)
    assert problem.status == "optimal_inaccurate"


def test_bounds_that_cross_get_a_certificate_and_a_tolerance():
    x, top = cp.Variable(), cp.Parameter()
    problem = cp.Problem(cp.Minimize(x), [x >= 0.1 + 0.2, 2 * x <= top])
    for top.value, status in (1, "optimal"), (0.6, "optimal"), (0, "infeasible"):
        problem.solve(solver=Karush())
        assert problem.status == status
    below, above = (row.dual_value for row in problem.constraints)
    assert below > 0 and below == pytest.approx(2 * above)
    top.value = 1
    assert problem.solve(solver=Karush()) == pytest.approx(0.3)


def test_what_karush_cannot_solve_is_a_solver_error():
    x, whole = cp.Variable(2), cp.Variable(integer=True)
    saddle = cp.quad_form(x, cp.psd_wrap(np.diag([1.0, -1.0])))
    for problem, words in (
        (cp.Problem(cp.Minimize(cp.norm(x - 1))), "KARUSH"),
        (cp.Problem(cp.Minimize(whole), [whole >= 0.5]), "integer"),
        (cp.Problem(cp.Minimize(saddle), [cp.abs(x) <= 1]), "nonconvex"),
    ):
        with pytest.raises(cp.SolverError, match=words):
            problem.solve(solver=Karush())


@pytest.mark.parametrize("kind", through_cvxpy.MODELS)
def test_the_benchmark_agrees_with_the_default_solver(kind, monkeypatch):
    monkeypatch.setattr(through_cvxpy, "ASSETS", 40)
    ours, theirs = (through_cvxpy.sweep(kind, solver)[0] for solver in ("karush", "default"))
    assert np.allclose(ours, theirs, atol=1e-4)


def test_a_nan_in_a_bound_is_refused():
    x = cp.Variable()
    with pytest.raises(ValueError, match="in the constraints is NaN"):
        cp.Problem(cp.Minimize(x), [x >= np.nan]).solve(solver=Karush())


def test_soft_is_refused():
    x = cp.Variable()
    with pytest.raises(ValueError, match="soft is not for CVXPY"):
        cp.Problem(cp.Minimize(cp.abs(x - 1))).solve(solver=Karush(soft=0.1))


def test_the_name_works_and_changes_no_default():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 1)), [x <= 0])
    assert "KARUSH" in cp.installed_solvers()
    assert problem.solve(solver="KARUSH", method="block-lu") == pytest.approx(2)
    assert problem.solver_stats.extra_stats.method == "block-lu"
    problem.solve()
    assert problem.solver_stats.solver_name != "KARUSH"


@pytest.mark.parametrize("solver", ["KARUSH", Karush()])
def test_cones_get_advice_that_works(solver):
    x, X = cp.Variable(2), cp.Variable((2, 2), PSD=True)
    smooth = cp.Problem(cp.Minimize(cp.sum(x)), [cp.norm(x) <= 1])
    with pytest.raises(cp.SolverError, match=r"needs SOC\. Add nlp=True"):
        smooth.solve(solver=solver)
    assert smooth.solve(solver=solver, nlp=True) == pytest.approx(-(2**0.5))
    by_columns = cp.sum(cp.norm(cp.vstack([x, x + 1]), axis=0))
    for objective in cp.trace(X), cp.norm(x, 3), cp.lambda_max(cp.diag(x)), by_columns:
        with pytest.raises(cp.SolverError, match="use a conic solver"):
            cp.Problem(cp.Minimize(objective)).solve(solver=solver)


def test_a_conflict_has_the_users_names_and_sides():
    X, cap = cp.Variable((2, 2), name="X"), cp.Parameter(value=1.0)
    total = (X[0, 1] + X[1, 1] == 3).set_label("total")
    problem = cp.Problem(
        cp.Minimize(cp.norm1(X)), [X >= -5, total, (cap >= 2 * X).set_label("cap")]
    )
    problem.solve(solver="KARUSH")
    cap.value = 9.0
    result = pickle.loads(pickle.dumps(problem.solver_stats.extra_stats))
    wanted = ["row 'total' >= 3", "row 'cap[0, 1]' <= 1", "row 'cap[1, 1]' <= 1"]
    assert list(map(str, result.explain().conflict)) == wanted


def test_added_rows_are_named_for_their_constraint():
    w = cp.Variable(2, name="w")
    leverage = (cp.norm1(w) <= 1).set_label("leverage")
    problem = cp.Problem(cp.Minimize(cp.norm_inf(w)), [w[0] >= 3, leverage])
    problem.solve(solver="KARUSH")
    names = {limit.name for limit in problem.solver_stats.extra_stats.explain().conflict}
    parts = names - {"constraints[0] (3.0 <= w[0])", "leverage"}
    assert len(parts) == len(names) - 2 and all(name.endswith("of leverage") for name in parts)
    problem = cp.Problem(cp.Minimize(w[1]), [w <= 0])
    problem.solve(solver="KARUSH")
    assert [move.name for move in problem.solver_stats.extra_stats.explain().direction] == ["w[1]"]
