"""`infeasible`, `unbounded`, and limits so large that they count as infinite."""

import math

import numpy as np
import pytest

import karush
from tests.package.nlp.names import every_method
from tests.package.nlp.problems import EQUAL, Problem, inf

each_derivative = pytest.mark.parametrize("derivatives", ["hessian", "first", "forward"])


@each_derivative
@pytest.mark.parametrize(
    "problem",
    [
        Problem(np.sum, [1, -2], lambda x: [x @ x], {"u": -1e-6}),
        Problem(lambda x: x @ x, [3], lambda x: [1e-9 * (x @ x + 1)], {"u": 0}),
        Problem(np.sum, [1, 1], lambda x: [x @ x, (x[0] - 2.0001) ** 2 + x[1] ** 2], {"u": 1}),
    ],
    ids=["by little", "in tiny units", "discs that nearly touch"],
)
def test_barely_infeasible(derivatives, problem):
    assert karush.solve_nlp(problem.nlp(derivatives)).status == "infeasible"


@each_derivative
@pytest.mark.parametrize(("level", "status"), [(0.1 + 0.2, "optimal"), (0.3001, "infeasible")])
def test_a_constant_row(method, derivatives, level, status):
    limits = {"l": [-inf, 0.3], "u": [2, 0.3]}
    problem = Problem(np.sum, [1, 0], lambda x: [x @ x, level + 0 * x[0]], limits)
    result = karush.solve_nlp(problem.nlp(derivatives), method=method)
    assert result.status == status and (not result.success or np.allclose(result.x, -1))


@each_derivative
@pytest.mark.parametrize(
    "problem",
    [
        Problem(lambda x: -x[0], [1, 2], lambda x: [x[1] - x[0] ** 2], EQUAL),
        Problem(lambda x: -x[0], [1, 2], lambda x: [x[0] * x[1] - 1], EQUAL | {"lb": 0}),
        Problem(lambda x: x[1] ** 2 - np.log(x[0]), [1, 2], None, {"lb": [0.1, -inf]}),
    ],
    ids=["parabola", "hyperbola", "logarithm"],
)
def test_an_endless_fall_along_a_curve(method, derivatives, problem):
    result = karush.solve_nlp(problem.nlp(derivatives), method=method)
    assert result.status == "unbounded" and result.feasible


@pytest.mark.parametrize("start", [0.6, 1.0, 1.4])
@every_method
def test_a_fall_to_overflow_is_not_optimal(method, start):
    objective = np.errstate(over="ignore")(lambda x: x[1] ** 2 - np.exp(x[0]))
    result = karush.solve_nlp(karush.NLP(objective, [start, 1]), method=method, max_iter=60)
    assert not result.success


@each_derivative
@pytest.mark.parametrize(
    ("problem", "answer"),
    [
        (Problem(lambda x: -(x**8).prod(), [1] * 4, None, {"lb": 1, "ub": 10}), 10),
        (Problem(lambda x: x[0] ** 2 - 4e13 * x[0], [0]), 2e13),
        (
            Problem(lambda x: -(x[0] ** 3), [1], lambda x: [np.sqrt(x[0])], {"u": 1e6, "lb": 1}),
            1e12,
        ),
    ],
    ids=["box", "parabola", "far row"],
)
def test_a_very_low_minimum_is_not_unbounded(method, derivatives, problem, answer):
    result = karush.solve_nlp(problem.nlp(derivatives), method=method)
    assert result.success and np.allclose(result.x, answer, rtol=1e-5)


def with_a_huge_row(target, **limits):
    return karush.NLP(
        lambda x: (x[0] - target) ** 2, [0.5], constraints=lambda x: 6e23 * x, **limits
    )


def test_a_huge_equality_is_honoured(method):
    result = karush.solve_nlp(with_a_huge_row(5, l=6e23, u=6e23), method=method)
    assert result.success and np.allclose(result.x, 1)


def test_a_huge_limit_that_the_answer_violates_is_refused(method):
    with pytest.raises(ValueError, match=r"u\[0\] is 6e\+23"):
        karush.solve_nlp(with_a_huge_row(5, u=6e23), method=method)


def test_a_huge_limit_that_the_answer_meets_is_harmless(method):
    result = karush.solve_nlp(with_a_huge_row(0.7, u=6e23, lb=-1e20), method=method)
    assert result.success and np.allclose(result.x, 0.7)


@every_method
def test_a_huge_bound_that_the_answer_violates_is_refused(method):
    nlp = karush.NLP(lambda x: (x[0] / 1e20 - 5) ** 2, [1e20], ub=2e20)
    with pytest.raises(ValueError, match=r"ub\[0\] is 2e\+20"):
        karush.solve_nlp(nlp, method=method)


@pytest.mark.parametrize("start", [1, 1e99])
@pytest.mark.parametrize("objective", [lambda x: 1 / x[0], lambda x: 1 / np.log(1 + x[0])])
@every_method
def test_a_fall_toward_an_asymptote_is_not_unbounded(method, objective, start):
    nlp = karush.NLP(objective, [start], lb=0.1)
    assert karush.solve_nlp(nlp, method=method, max_iter=70).status != "unbounded"


@pytest.mark.parametrize("start", [[0, 0.01], [250, 0]])
def test_an_overflow_far_from_the_path_ends_no_solve(start):
    def misfit(x):
        return sum((x[0] * math.exp(-x[1] * t) - 300 * math.exp(-0.4 * t)) ** 2 for t in range(8))

    result = karush.minimize(misfit, start)
    assert result.success and result.x == pytest.approx([300, 0.4], rel=1e-5)


@pytest.mark.parametrize("start", [0.0, 4e6 + 2])
def test_steps_longer_than_the_features_are_no_noise(start):
    def cost(x):
        return np.sqrt(1 + (x[0] - 4e6) ** 2) + 0.6 * (x[0] - 4e6)

    result = karush.solve_nlp(karush.NLP(cost, [start]))
    assert result.success and result.x[0] - 4e6 == pytest.approx(-0.75, abs=1e-3)


def test_a_tiny_row_that_is_level_only_near_the_start_is_no_constant():
    row = {"constraints": lambda x: 1e-10 * max(x[0] - 1, 0) ** 3, "l": 1e-10}
    result = karush.solve_nlp(karush.NLP(lambda x: x[0], [0], **row, lb=0, ub=4))
    assert result.success and result.x == pytest.approx([2], rel=1e-5)


def test_a_re_solve_leaves_a_minimum_that_has_become_a_maximum():
    hyperbola = {"constraints": lambda x, p: x[0] * x[1] - p[1], "l": 0, "u": 0}
    nlp = karush.NLP(lambda x, p: ((x - p[0]) ** 2).sum(), [1, 1], **hyperbola, parameters=[1.5, 1])
    solver = karush.NLPSolver(nlp)
    assert solver.solve().success
    solver.update(parameters=[4, 1.44])
    assert solver.solve().objective == pytest.approx(4**2 - 2 * 1.44, rel=1e-6)


def test_a_saddle_in_mixed_tiny_units_is_left():
    nlp = karush.NLP(lambda x: ((x[0] / 1e-6) ** 2 - 1) ** 2 + (x[1] / 1e-9) ** 2, [0, 0])
    assert karush.solve_nlp(nlp).objective < 1e-8
