"""A stationary point is `optimal` only if no way down shows."""

import numpy as np
import pytest
from scipy.special import expit

import karush
from karush.nlp.evaluation.evaluator import Evaluator
from karush.nlp.termination.violation import are_mendable
from tests.package.nlp.names import every_method
from tests.package.nlp.problems import EQUAL, HS, Problem, in_units

each_derivative = pytest.mark.parametrize("derivatives", ["hessian", "first", "forward"])

STATIONARY = {
    "maximum": Problem(lambda x: ((x * x - 1) ** 2).sum(), [0, 0, 0], optimum=0),
    "saddle": Problem(lambda x: x[0] * x[1] + (x**4).sum() / 4, [0, 0], optimum=-0.5),
    "inflection": Problem(
        lambda x: (x[0] - 1) ** 2 + x[1] ** 3 + x[1] ** 4, [3, 0], optimum=-27 / 256
    ),
    "a step onto a maximum": Problem(lambda x: ((x * x - 1) ** 2).sum(), [2, 0.8], optimum=0),
    "circle": Problem(np.sum, [0, 0], lambda x: [x @ x - 1], EQUAL, -(2**0.5)),
    "top of a circle": Problem(lambda x: x[1], [0, 1], lambda x: [x @ x - 1], EQUAL, -1),
    "corner": Problem(lambda x: -x.prod(), [0, 0], lambda x: [x.sum()], {"u": 20, "lb": 0}, -100),
    "flat corner": Problem(
        lambda x: -x.prod(), [0] * 4, lambda x: [x.sum()], {"u": 8, "lb": 0}, -16
    ),
    "symmetric path": Problem(
        lambda x: (x[0] + x[1] - 2) ** 2 + ((x[0] - x[1]) ** 2 - 1) ** 2 + np.cosh(x[2]),
        [3, 3, 1],
        optimum=1,
    ),
}


@each_derivative
@pytest.mark.parametrize("name", STATIONARY)
def test_the_way_down_is_taken(method, derivatives, name):
    problem = STATIONARY[name]
    problem.check(karush.solve_nlp(problem.nlp(derivatives), method=method))


@each_derivative
@pytest.mark.parametrize("unit", [1e-8, 1e6])
@pytest.mark.parametrize("name", ["maximum", "flat corner"])
def test_a_start_at_zero_hides_no_way_down_in_other_units(method, derivatives, name, unit):
    problem = STATIONARY[name]
    nlp, _ = in_units(problem.arguments(derivatives), unit=unit)
    result = karush.solve_nlp(nlp, method=method)
    assert result.success and result.objective == pytest.approx(problem.optimum, abs=1e-6)


@each_derivative
@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (1, 1), (1, 1e3), (1e-6, 1), (1e4, 1e7)])
@pytest.mark.parametrize("power", [3, 4, 5])
@pytest.mark.parametrize("target", [0.3, 2])
def test_a_flat_start_is_left_around_any_origin(method, derivatives, unit, origin, power, target):
    problem = Problem(lambda x: (x[0] ** power - target) ** 2, [0])
    nlp, x = in_units(problem.arguments(derivatives), unit=unit, origin=origin)
    result = karush.solve_nlp(nlp, method=method)
    assert result.success and x(result.x) ** power == pytest.approx(target, rel=1e-4)


@pytest.mark.parametrize("is_fit", [False, True])
@pytest.mark.parametrize("unit", [[1e-8, 1e6], [1e-8, 1], [1e2, 1e-7]])
@pytest.mark.parametrize("power", [3, 5])
def test_a_variable_that_an_escape_only_drags_along_is_searched_again(is_fit, unit, power):
    mixing, unit = np.array([[1, 0.4], [-0.3, 1]]), np.array(unit)

    def residuals(v):
        return mixing @ ((v / unit) ** power - [2, -1])

    def jacobian(v):
        return mixing * power * (v / unit) ** (power - 1) / unit

    if is_fit:
        result = karush.least_squares(residuals, [0, 0], jacobian)
    else:
        result = karush.minimize(
            lambda v: residuals(v) @ residuals(v),
            [0, 0],
            jac=lambda v: 2 * residuals(v) @ jacobian(v),
        )
    assert result.success and (result.x / unit) ** power == pytest.approx([2, -1], rel=1e-4)


@pytest.mark.parametrize("origin", [0, 1, 100])
def test_a_flat_start_is_left_along_an_equality(method, origin):
    problem = Problem(
        lambda x: (((x[0] - origin) / 100) ** 3 - 2) ** 2,
        [origin, origin],
        lambda x: [x[0] - x[1]],
        EQUAL,
        optimum=0,
    )
    problem.check(karush.solve_nlp(problem.nlp("first"), method=method))


@pytest.mark.parametrize("start", [0, 2])
@pytest.mark.parametrize("y", [[1, 3, 2, 5, 4], [0.3, 1.1, 2.4, 2.9, 4.2]])
def test_rounding_along_a_redundant_variable_is_no_descent(method, start, y):
    t = np.arange(5.0)
    nlp = karush.NLP(
        lambda x: np.var(x[0] * t + x[1] - y),
        [1, start],
        gradient=lambda x: np.array([2 * np.mean((t - 2) * (x[0] * t - y)), 0]),
    )
    result = karush.solve_nlp(nlp, method=method)
    assert result.success and result.x == pytest.approx([np.polyfit(t, y, 1)[0], start])


@pytest.mark.parametrize("width", [1e-2, 1e-5])
def test_a_sharp_edge_of_a_plateau_is_no_rounding(width):
    def objective(x):
        height, wall = expit((55 - x[0]) / width), max(x[0] - 200, 0)
        return height + wall**2, np.array([2 * wall - height * (1 - height) / width])

    result = karush.solve_nlp(karush.NLP(objective, [0], gradient=True))
    assert result.success and result.objective < 1e-6


@pytest.mark.parametrize("start", [0, 2])
def test_a_variable_that_only_a_constraint_has_is_not_sent_far(method, start):
    problem = Problem(lambda x: (x[0] - 1) ** 2, [3, start], lambda x: [load(x)], {"u": 50}, 0)

    def load(x):
        assert abs(x[1]) < 100
        return x[0] + x[1] ** 2

    problem.check(karush.solve_nlp(problem.nlp("first"), method=method))


@pytest.mark.parametrize("has_hessian", [False, True])
@every_method
def test_one_variable_among_many_at_its_maximum(method, has_hessian):
    start = np.linspace(0.6, 1.5, 150)
    start[17] = 0
    nlp = karush.NLP(
        lambda x: ((x * x - 1) ** 2).sum(),
        start,
        gradient=lambda x: 4 * x * (x * x - 1),
        hessian=(lambda x, y, factor: np.diag(factor * (12 * x * x - 4))) if has_hessian else None,
    )
    result = karush.solve_nlp(nlp, method=method)
    assert result.success and np.allclose(np.abs(result.x), 1)


@pytest.mark.parametrize("has_gradient", [False, True])
@every_method
def test_an_update_that_turns_a_minimum_into_a_maximum(method, has_gradient):
    gradient = (lambda x, p: p * x + x**3) if has_gradient else None
    nlp = karush.NLP(
        lambda x, p: (p * x**2 / 2 + x**4 / 4).sum(), [1], gradient=gradient, parameters=1
    )
    solver = karush.NLPSolver(nlp, method=method)
    assert np.allclose(solver.solve().x, 0, atol=1e-6)
    solver.update(parameters=-4)
    result = solver.solve()
    assert result.success and np.allclose(np.abs(result.x), 2)


@every_method
def test_a_start_on_a_bound_where_the_functions_have_no_value(method):
    nlp = karush.NLP(np.errstate(divide="ignore")(lambda x: (x - np.log(x)).sum()), [0, 0], lb=0)
    result = karush.solve_nlp(nlp, method=method)
    assert result.success and np.allclose(result.x, 1)


@pytest.mark.parametrize("derivatives", ["hessian", "first"])
@pytest.mark.parametrize("number", [65, 71])
def test_a_warm_start_at_a_minimum_costs_next_to_nothing(method, derivatives, number):
    nlp = HS[number].nlp(derivatives)
    cold, solver = karush.solve_nlp(nlp, method=method), karush.NLPSolver(nlp, method=method)
    solver.warm_start(cold)
    warm = solver.solve()
    HS[number].check(warm)
    assert warm.iterations <= (4 if method == "sqp-ipm" else 1)  # The barrier moves x inside.
    assert warm.evaluations.gradient <= warm.iterations + 5


@pytest.mark.parametrize(("n", "seed"), [(6, 0), (6, 4), (8, 5), (12, 6)])
def test_an_inflection_along_the_path_is_passed(n, seed):
    rng = np.random.default_rng(seed)
    turn, bends = np.linalg.qr(rng.normal(size=(n, n)))[0], rng.uniform(1, 3, n - 1)

    def objective(x):
        z = turn @ x
        slopes = np.r_[3 * z[0] ** 2 + 0.4 * z[0] ** 3, 2 * bends * z[1:]]
        return z[0] ** 3 + 0.1 * z[0] ** 4 + bends @ z[1:] ** 2, turn.T @ slopes

    nlp = karush.NLP(objective, turn.T @ np.r_[0.2, 0.2 * rng.normal(size=n - 1)], gradient=True)
    assert karush.solve_nlp(nlp).objective == pytest.approx(-(7.5**3) / 4)


@pytest.mark.parametrize("sign", [-1, 1])
def test_huge_terms_excuse_no_contradiction(sign):
    """Each violation is within x's rounding, but with opposite signs they add up to 2 = 0."""

    def constraints(x):
        return 1 + 1e18 * (x[0] - x[1]) * np.array([1, sign])

    nlp = karush.NLP(np.sum, [1, 1], constraints=constraints, jacobian="complex-step", l=0, u=0)
    evaluator = Evaluator(nlp)
    evaluator.differentiate(sample := evaluator.sample(nlp.x0))
    assert are_mendable(evaluator, sample, np.full(2, 1e-8)) == (sign > 0)
