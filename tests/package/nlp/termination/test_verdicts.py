import numpy as np
import pytest
import scipy.optimize

import karush
from karush.model.pattern import Matrix, diagonal_pattern
from tests.package.nlp.names import every_method
from tests.package.nlp.problems import CONFLICTING, EQUAL, HS, Problem, inf, rosenbrock


@pytest.fixture(params=["hessian", "first", "forward"])
def solve(request, method):
    def solve(problem, factor=1.0, rows=1.0, **changes):
        return karush.solve_nlp(problem.nlp(request.param, factor, rows, **changes), method=method)

    return solve


@pytest.mark.parametrize("factor", [1e-12, 1e-6, 1e9])
@pytest.mark.parametrize("number", [1, 7, 65, 71])
def test_the_objective_may_be_in_any_units(solve, number, factor):
    plain, scaled = solve(HS[number]), solve(HS[number], factor)
    assert scaled.success and np.allclose(scaled.x, plain.x, atol=1e-6)
    assert np.allclose(scaled.y / factor, plain.y, atol=1e-5)


@pytest.mark.parametrize("derivatives", ["hessian", "first", "central", "complex-step"])
@every_method
def test_a_huge_gradient_that_rounding_keeps_from_zero(method, derivatives):
    problem = Problem(lambda x: (x**4 / 4 - 0.7 * x**2 + 0.3 * x).sum(), np.linspace(-3, -1, 8))
    result = karush.solve_nlp(problem.nlp(derivatives, 1e12), method=method)
    assert result.success and np.abs(result.x**3 - 1.4 * result.x + 0.3).max() < 1e-6


@pytest.mark.parametrize("rows", [(1e6, 1e-3), (1e-4, 1e8)])
@pytest.mark.parametrize("number", [39, 71])
def test_the_rows_may_be_in_any_units(solve, number, rows):
    plain, scaled = solve(HS[number]), solve(HS[number], rows=np.array(rows))
    assert scaled.success and np.allclose(scaled.x, plain.x, atol=1e-4)
    assert np.allclose(scaled.y * rows, plain.y, atol=1e-3)


@pytest.mark.parametrize("size", [1e-7, 1e7])
@every_method
def test_variables_in_other_units(method, size):
    scale = np.array([size, 1 / size])
    for first in np.linspace(-1.2, -1, 20):  # Where a solve ends depends on x's last digits.
        nlp = karush.NLP(lambda x: rosenbrock(x / scale), [first, 1] * scale, x_scale=scale)
        result = karush.solve_nlp(nlp, method=method)
        assert result.success and np.allclose(result.x / scale, 1, atol=1e-5)


@pytest.mark.parametrize(
    "problem",
    [
        Problem(lambda x: np.cosh(x - 1).sum(), [40, -3], optimum=2),
        Problem(lambda x: (x**8 + (x - 1) ** 2).sum(), [300, -20]),
        Problem(rosenbrock, [-100, 100], optimum=0),
        Problem(lambda x: (x + 1 / x).sum(), [1e-7, 5], None, {"lb": 1e-9}, 4),
    ],
)
@every_method
def test_a_steep_start_loosens_nothing(solve, problem):
    problem.check(solve(problem))


@every_method
def test_a_steep_slope_into_a_bound_loosens_nothing(method):
    problem = Problem(
        lambda x: 1e9 * x[0] + (x[1] - 1) ** 2 + (x[1] - 1) ** 4, [0, 3], None, {"lb": [0, -9]}
    )
    for derivatives in "hessian", "first":
        result = karush.solve_nlp(problem.nlp(derivatives), method=method)
        assert result.success and np.allclose(result.x, [0, 1], atol=1e-6)


@pytest.mark.parametrize("factor", [1, 1e-9])
@every_method
def test_a_noisy_objective_is_judged_in_its_own_units(method, factor):
    def objective(x):
        return factor * (rosenbrock(x) + 1e-4 * np.sin(1e9 * x[0] + 2e9 * x[1]))

    result = karush.solve_nlp(karush.NLP(objective, [-1.2, 1]), method=method, max_iter=100)
    assert not result.success or np.allclose(result.x, 1, atol=0.05)


@pytest.mark.parametrize("noise", [1e-12, 1e-6, 1e-4, 1e-2])
@pytest.mark.parametrize("number", [7, 65])
def test_noise_does_not_pass_for_curvature(method, number, noise):
    def objective(x):
        return HS[number].f(x) + noise * np.random.default_rng(x.view(np.uint64)).normal()

    nlp = HS[number].nlp("forward", objective=objective)
    result = karush.solve_nlp(nlp, method=method, max_iter=60)
    assert result.success or noise > 1e-12
    assert not result.success or HS[number].f(result.x) - HS[number].optimum < 1e-5


def test_a_constraint_that_goes_flat_makes_no_cycle(solve):
    problem = Problem(lambda x: (x - 6) @ (x - 6), [6, 2], lambda x: [np.tanh(x[0])], {"u": 0}, 36)
    problem.check(solve(problem))


@every_method
def test_huge_numbers_raise_no_warning(solve):
    result = solve(Problem(lambda x: np.sin(x).sum(), [1e300, 0]))
    assert np.isfinite(result.x).all()


def circle(x):
    return x @ x - 2


DEGENERATE = {
    "conflicting": CONFLICTING,
    "duplicated": Problem(np.sum, [2, 0.5], lambda x: [circle(x)] * 3, EQUAL, -2),
    "dependent": Problem(
        np.sum,
        [2, 0.5, 1],
        lambda x: [circle(x), x[2], 3 * circle(x) - 0.7 * x[2]],
        EQUAL,
        -2,
    ),
    "too many": Problem(
        np.sum,
        [2, 0.5],
        lambda x: [circle(x), x[0] - x[1], x[0] * x[1] - 1, x[0] ** 3 - 1],
        EQUAL,
        2,
    ),
    "zero Jacobian": Problem(
        lambda x: x[0] - x[1] / 7, [0, 0], lambda x: [circle(x)], EQUAL, -10 / 7
    ),
    "all flat": Problem(lambda x: x @ x, [0, 0], lambda x: [x[0] * x[1]], {"l": 1}, 2),
    "no objective": Problem(lambda x: 0 * x[0], [3, 1], lambda x: [circle(x)], EQUAL, 0),
    "free rows": Problem(rosenbrock, [0, 0], lambda x: [circle(x), 0 * x[0]], {"u": inf}, 0),
    "solved": Problem(rosenbrock, [1, 1], optimum=0),
}


@pytest.mark.parametrize("name", DEGENERATE)
def test_degenerate_problems_are_ordinary(solve, name):
    DEGENERATE[name].check(solve(DEGENERATE[name]))


@pytest.mark.parametrize("seed", range(8))
def test_random_nonconvex_problems(solve, seed):
    rng = np.random.default_rng(seed)
    Q, A, (q, inside, x0) = rng.normal(size=(5, 5)), rng.normal(size=(3, 5)), rng.random((3, 5))

    def c(x):
        return A @ x + 0.2 * np.sin(A[::-1] @ x)

    limits = {"l": c(inside) - [0, 0.1, inf], "u": c(inside) + np.r_[0, 0.1, 0], "lb": -2, "ub": 2}
    problem = Problem(lambda x: x @ Q @ x + q @ x + (x**4).sum() / 8, 3 * x0, c, limits)
    problem.check(solve(problem))


@pytest.mark.parametrize(
    ("problem", "least"),
    [
        (Problem(np.sum, [2, 1], lambda x: [x @ x], {"u": -1}), [0, 0]),
        (Problem(np.sum, [2, 1], lambda x: [x @ x], {"u": 1, "lb": 1}), [1, 1]),
        (Problem(np.sum, [2], lambda x: [x[0], x[0]], {"l": [0, 1], "u": [0, 1]}), [0.5]),
    ],
)
def test_infeasible_is_the_least_violation(solve, problem, least):
    result = solve(problem)
    assert result.status == "infeasible" and result.local and result.certificate is None
    assert not result.feasible and np.allclose(result.x, least, atol=1e-3)


@pytest.mark.parametrize("limits", [{"lb": 6}, {"l": [25, 41]}, {"l": [inf, 40]}])
def test_limits_that_cross(solve, limits):
    result = solve(HS[71], **limits)
    assert result.status == "infeasible" and "cross" in result.message
    assert not any(result.evaluations.values())


@pytest.mark.parametrize(
    "problem",
    [
        Problem(np.sum, [0, 0]),
        Problem(lambda x: -x @ x, [1, 0.5]),
        Problem(lambda x: x[0] ** 3 + x[1] ** 2, [-1, 1]),
        Problem(np.sum, [1, 0], lambda x: [x[0] - 2 * x[1]], EQUAL),
        Problem(lambda x: -x[1], [1, 0], lambda x: [x[1] - x[0] ** 2], {"l": 0}),
    ],
)
def test_unbounded(solve, problem):
    result = solve(problem)
    assert result.status == "unbounded" and result.feasible and result.ray is None
    assert problem.f(result.x) < -1e20


@every_method
def test_a_far_minimum_is_not_unbounded(solve):
    result = solve(Problem(np.sum, [0, 0], None, {"lb": -1e15}))
    assert result.success and np.allclose(result.x, -1e15)


@pytest.mark.parametrize("start", [0.0, 0.5])
@pytest.mark.parametrize("units", [1e21, 1e30, 1e60])
@every_method
def test_an_objective_in_huge_units_is_not_unbounded(solve, units, start):
    result = solve(Problem(lambda x: units * (x[0] ** 2 - 2 * x[0]), [start], None, {}))
    assert result.success and np.allclose(result.x, 1, atol=1e-5)


def test_a_solution_without_multipliers_is_not_missed_by_far(solve):
    result = solve(Problem(lambda x: x[0], [1], lambda x: [x[0] ** 2], EQUAL))
    assert result.status in ("optimal", "inaccurate") and abs(result.x[0]) < 2e-4


@every_method
def test_a_wrong_gradient_is_not_optimal(method):
    nlp = karush.NLP(lambda x: x @ x, [1, 2], gradient=lambda x: -2 * x - 1)
    result = karush.solve_nlp(nlp, method=method)
    assert result.status == "inaccurate" and "check_derivatives" in result.message


@pytest.mark.parametrize("offset", [1e6, 1e10, 1e14, 1e18])
@every_method
def test_differences_lost_in_rounding_are_not_optimal(method, offset):
    nlp = karush.NLP(lambda x: offset + ((x - 1) ** 2).sum(), [3, -2])
    result = karush.solve_nlp(nlp, method=method)
    assert result.status == "inaccurate" or np.allclose(result.x, 1, atol=1e-2)


@pytest.mark.parametrize("factor", [1e-12, 1])
@every_method
def test_a_loose_tolerance_saves_steps_but_excuses_no_units(method, factor):
    nlp = Problem(lambda x: ((x - 1) ** 4).sum(), [3, -2]).nlp(factor=factor)
    loose, default = (karush.solve_nlp(nlp, method=method, eps_abs=eps) for eps in (1e-4, None))
    assert loose.success and loose.dual_residual <= 1.1e-4 and np.allclose(loose.x, 1, atol=0.2)
    assert loose.iterations < default.iterations


@pytest.mark.parametrize(
    ("objective", "x0", "gradient"),
    [
        (lambda x: round(((x - [1, 2]) ** 2).sum(), 4), [5, 5], None),
        (lambda x: scipy.optimize.rosen(1e5 * x), [0, 0], None),
        (lambda x: scipy.optimize.rosen(1e7 * x), [0, 0], None),
        (lambda x: np.linalg.norm(x - [1, 2]) ** 2 + 0 * x[0], [0, 0], "complex-step"),
    ],
    ids=["rounded", "fine", "finer", "not analytic"],
)
@every_method
def test_differences_that_vanish_falsely_give_no_optimum(objective, x0, gradient, method):
    result = karush.solve_nlp(karush.NLP(objective, x0, gradient=gradient), method=method)
    assert not result.success or result.objective < 1e-3  # Each minimum is 0.


@pytest.mark.parametrize("constraints", [lambda x: x[0] < 1, lambda x: [x[1], x[0] < 1]])
def test_a_comparison_is_no_constraint(constraints):
    with pytest.raises(ValueError, match="comparison"):
        karush.solve_nlp(karush.NLP(np.sum, [0, 0], constraints=constraints, l=0))


@pytest.mark.parametrize("derivatives", ["hessian", "first", "forward"])
@pytest.mark.parametrize("factor", [1, 1e-9, 1e-30])
@every_method
def test_a_freed_variable_is_judged_in_its_own_units(method, derivatives, factor):
    problem = Problem(lambda x: ((x - 1) ** 2).sum(), [0], None, {"lb": 0, "ub": 0})
    solver = karush.NLPSolver(problem.nlp(derivatives, factor), method=method)
    assert solver.solve().success
    solver.update(ub=5)
    result = solver.solve()
    assert result.success and np.allclose(result.x, 1, atol=1e-6)


@every_method
def test_a_variable_that_is_now_fixed_loosens_nothing(method):
    problem = Problem(
        lambda x: x[0] + 1e-10 * (x[1] - 1) ** 2, [0, 0], None, {"lb": 0, "ub": [1, 0]}
    )
    solver = karush.NLPSolver(problem.nlp("first"), method=method)
    assert solver.solve().success
    solver.update(ub=[0, 5])
    assert np.allclose(solver.solve().x, [0, 1], atol=1e-6)


@pytest.mark.parametrize("factor", [1, 1e-8])
@pytest.mark.parametrize("seed", range(6))
@every_method
def test_a_valley_that_falls_without_end_is_not_optimal(method, seed, factor):
    rng = np.random.default_rng(seed)
    B, (q, x0) = rng.normal(size=(3, 5)), rng.normal(size=(2, 5))
    H, lb = B.T @ B, np.r_[-1, np.full(4, -inf)]
    for gradient in None, lambda x: factor * (H @ x + q):
        nlp = karush.NLP(
            lambda x: factor * (x @ H @ x / 2 + q @ x), x0, gradient=gradient, lb=lb, ub=-lb
        )
        result = karush.solve_nlp(nlp, method=method, max_iter=150)
        assert result.status in ("unbounded", "inaccurate", "iteration_limit")


@every_method
def test_the_far_end_of_a_valley_is_optimal(solve):
    result = solve(Problem(lambda x: (x[0] - x[1]) ** 2 + (1e-3 * x[0] - 1e3) ** 2, [0, 0]))
    assert result.success and np.allclose(result.x, 1e6)


@pytest.mark.parametrize("limit", [1e12, 1e15, 1e18])
@pytest.mark.parametrize("shifted", [False, True])
def test_a_far_limit_is_not_infeasible(solve, limit, shifted):
    shift = shifted * limit
    result = solve(
        Problem(lambda x: x @ x, [1, 0], lambda x: [x.sum() - shift], {"l": limit - shift})
    )
    assert result.success and np.allclose(result.x, limit / 2)


def test_a_far_limit_along_another_row_is_not_infeasible(solve):
    limits = {"l": [1e15, 0], "u": [inf, 0]}
    result = solve(Problem(lambda x: x @ x, [1, 0], lambda x: [x.sum(), x[0] - 3 * x[1]], limits))
    assert result.success and np.allclose(result.x, [7.5e14, 2.5e14])


def test_a_far_limit_beyond_the_bounds_is_infeasible(solve):
    result = solve(Problem(lambda x: x @ x, [1, 0], lambda x: [x.sum()], {"l": 1e15, "ub": 1e14}))
    assert result.status == "infeasible" and np.allclose(result.x, 1e14)


@every_method
def test_a_tiny_objective_of_variables_in_stated_units(method):
    scale = np.array([1e-4, 1e4, 1])
    problem = Problem(lambda x: ((x / scale - 1) ** 2 + (x / scale - 1) ** 4).sum(), 3 * scale)
    result = karush.solve_nlp(problem.nlp("first", 1e-8, x_scale=scale), method=method)
    assert result.success and np.allclose(result.x / scale, 1, atol=1e-5)


@pytest.mark.parametrize("derivatives", ["first", "forward"])
@pytest.mark.parametrize(
    ("factor", "rows"), [(1e300, 1), (1e300, 1e-300), (1, 1e300), (1e200, 1e200)]
)
def test_extreme_units_raise_no_warning(method, derivatives, factor, rows):
    def quiet(function):
        return np.errstate(all="ignore")(function)

    given = {
        "gradient": quiet(lambda x: factor * 2 * x),
        "jacobian": lambda x: np.full((1, 2), rows),
    }
    nlp = karush.NLP(
        quiet(lambda x: factor * (x @ x)),
        [3, 1],
        constraints=quiet(lambda x: rows * (x.sum() - 1e3)),
        l=0,
        **(given if derivatives == "first" else {}),
    )
    result = karush.solve_nlp(nlp, method=method, max_iter=40)
    assert result.status != "infeasible"
    assert rows < 1 or not result.success or np.allclose(result.x, 500)


def test_noise_that_overflows_raises_no_warning(method):
    nlp = karush.NLP(
        lambda x: 1e150 * np.sin(x).sum(),
        [1e300, 0.5],
        constraints=lambda x: 1e307 * (np.cos(x).sum() - 1),
        l=0,
        u=0,
    )
    assert np.isfinite(karush.solve_nlp(nlp, method=method, max_iter=15).x).all()


def test_products_that_overflow_raise_no_warning():
    huge = np.array([1e300])
    matrix = Matrix(diagonal_pattern(1), huge)
    assert matrix.times(huge)[0] == inf
