import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

cp = pytest.importorskip("cvxpy")

from benchmarks import cvxpy_portfolio  # noqa: E402
from karush.interfaces.cvxpy import Karush  # noqa: E402
from karush.interfaces.cvxpy.functions import Oracles  # noqa: E402
from karush.interfaces.cvxpy.smooth import smooth_form  # noqa: E402

NLP = {"solver": "KARUSH", "nlp": True}


def assert_as_clarabel(make, **options):
    ours, theirs = make(), make()
    ours.solve(**NLP | options)
    theirs.solve(solver="CLARABEL")
    assert ours.status == "optimal" and ours.value == pytest.approx(theirs.value, rel=1e-6)
    for found, wanted in zip(ours.constraints, theirs.constraints, strict=True):
        assert_allclose(found.dual_value, wanted.dual_value, rtol=1e-3, atol=1e-4)
    return ours


def every_kind_of_row():
    X, y = cp.Variable((2, 3)), cp.Variable(2)
    target = np.arange(6.0).reshape(2, 3)
    objective = cp.sum_squares(X - target) + cp.sum(cp.exp(y) - 9 * y)
    rows = [2 * X <= 7, cp.sum(X[:, 0]) == 3, cp.NonNeg(1 - cp.sum_squares(y)), y[0] <= y[1] - 0.1]
    return cp.Problem(cp.Maximize(-objective), [*rows, cp.Zero(X[0, 1] - 2)])


@pytest.mark.parametrize("method", ["filter-sqp", "sqp-ipm", "reduced-sqp"])
def test_values_and_duals_match_clarabel(method):
    problem = assert_as_clarabel(every_kind_of_row, method=method)
    assert problem.solver_stats.extra_stats.method == method


@pytest.mark.parametrize("form", cvxpy_portfolio.FORMS)
def test_the_portfolio_matches_clarabel(form):
    assert_as_clarabel(lambda: cvxpy_portfolio.portfolio(150, form))


def test_the_benchmark_runs(capsys):
    cvxpy_portfolio.main(["--assets", "60", "--forms", "norm", "--repeats", "1"])
    assert capsys.readouterr().out.count("optimal") == 2


def test_a_factor_model_keeps_the_hessian_sparse_and_a_tall_fit_stays_small():
    rng, x = np.random.default_rng(0), cp.Variable(200, value=np.ones(200))
    wide, tall = (
        smooth_form(cp.Problem(cp.Minimize(cp.sum((rng.normal(size=(m, 200)) @ x) ** 2))))
        for m in (5, 300)
    )
    assert len(Oracles(wide, True).hessian_structure[0]) == 5 and not tall.constraints


def test_derivatives_are_at_the_point_asked_for():
    x, here = cp.Variable(2), np.array([1.0, 2.0])
    oracles = Oracles(cp.Problem(cp.Minimize(cp.sum(cp.exp(x))), [cp.exp(x**2) == 1]), True)
    oracles.derivatives(-here)
    curvature = np.exp(here) + (2 + 4 * here**2) * np.exp(here**2)
    assert_allclose(oracles.hessian(here, np.ones(2), 1.0), curvature)
    oracles.values(3 * here)
    assert_allclose(oracles.derivatives(here), [np.exp(here), 2 * here * np.exp(here**2)])


def test_bounds_stay_with_their_variables():
    x, low, high = cp.Variable(), cp.Variable(bounds=[1, 2]), cp.Variable(bounds=[-9, 5])
    problem = cp.Problem(cp.Maximize(x), [low + x <= high])
    assert problem.solve(**NLP) == pytest.approx(4)
    assert_allclose([low.value, high.value], [1, 5])


def test_a_re_solve_follows_parameters_and_new_starts():
    x, p = cp.Variable(value=2.0), cp.Parameter(pos=True)
    problem = cp.Problem(cp.Minimize(cp.power(x, 4) - cp.quad_over_lin(x, p)))
    for p.value in 0.5, 0.125:
        problem.solve(**NLP)
        assert x.value == pytest.approx((2 * p.value) ** -0.5)
    x.value = -1.0
    problem.solve(**NLP)
    assert x.value == pytest.approx(-2)


def test_a_re_solve_keeps_the_added_variables_and_the_multipliers():
    x, p = cp.Variable(3), cp.Parameter(3)
    problem = cp.Problem(cp.Minimize(p @ x + cp.sum(cp.abs(x) ** 1.5)), [cp.norm(x) <= 0.1])
    counts = []
    for warm in True, False:
        p.value = [1.0, 2.0, -3.0]
        problem.solve(**NLP)
        p.value = [1.001, 2.0, -3.0]
        problem.solve(**NLP, warm_start=warm)
        counts.append(problem.solver_stats.num_iters)
    assert counts[0] < counts[1]
    pickle.dumps(problem)


def test_an_objects_options_yield_to_those_of_solve():
    problem, solver = every_kind_of_row(), Karush(method="sqp-ipm", max_iter=1)
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=solver, nlp=True)
    assert problem.status == "user_limit"
    problem.solve(solver=solver, nlp=True, max_iter=200, hessian_model="bfgs")
    result = problem.solver_stats.extra_stats
    assert result.success and result.method == "sqp-ipm" and not result.evaluations["hessian"]


def test_best_of_keeps_the_lowest():
    np.random.seed(0)
    x = cp.Variable(bounds=[-3, 3])
    problem = cp.Problem(cp.Minimize(cp.nlp.cos(3 * x) + cp.abs(x - 1)))
    problem.solve(**NLP, best_of=6)
    values = problem.solver_stats.extra_stats["all_objs_from_best_of"]
    assert problem.value == values.min() < values.max()


def test_an_infeasible_problem_names_the_constraints():
    w = cp.Variable(3)
    rows = [(w >= 1).set_label("floor"), (cp.sum_squares(w) <= 2).set_label("risk")]
    problem = cp.Problem(cp.Minimize(w[0]), rows)
    assert problem.solve(**NLP) == np.inf
    explanation = problem.solver_stats.extra_stats.explain()
    assert str(explanation.violated[0]) == "row 'risk' <= 2 is violated by 1"
    assert str(explanation.active[0]) == "row 'floor[0]' >= 1"


def test_what_cvxpy_would_drop_is_refused():
    whole, X = cp.Variable(integer=True), cp.Variable((2, 2), PSD=True)
    for objective, words in ((whole - 0.5) ** 2, "integer"), (cp.trace(X), "conic solver"):
        with pytest.raises(cp.SolverError, match=words):
            cp.Problem(cp.Minimize(objective)).solve(**NLP)


def test_a_failure_keeps_its_message():
    x = cp.Variable(value=1e3)
    with pytest.raises(cp.SolverError, match="evaluation_error"):
        cp.Problem(cp.Minimize(cp.exp(x))).solve(**NLP)


@pytest.mark.parametrize("sign", [{}, {"nonneg": True}])
def test_bounds_that_hold_parameters_follow_their_values(sign):
    low, high = cp.Parameter((2, 2)), cp.Parameter()
    X, y = cp.Variable((2, 2), bounds=[low, None], **sign), cp.Variable(2, bounds=[-9, 2 * high])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X + 1) + cp.sum_squares(y - 1)))
    for low.value, high.value in (np.array([[1.0, 2], [3, 4]]), -1.5), (np.eye(2) - 0.5, 4.0):
        problem.solve(**NLP)
        assert_allclose(X.value, np.maximum(low.value, 0 if sign else -1), atol=1e-6)
        assert_allclose(y.value, min(1, 2 * high.value), atol=1e-6)
