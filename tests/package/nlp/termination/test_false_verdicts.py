"""Problems on which small residuals, or a stalled restoration, point to the wrong verdict."""

import numpy as np
import pytest

import karush
from tests.package.nlp.names import every_method
from tests.package.nlp.problems import Problem, inf

each_derivative = pytest.mark.parametrize("derivatives", ["hessian", "first", "forward"])


@pytest.mark.parametrize("origin", [0, 1e6, 1e8])
def test_a_far_origin_hides_no_conflict(method, origin):
    linear = [[1, 1], [1, 1]], [2 * origin + 0.01, -inf], [inf, 2 * origin]
    nlp = karush.NLP(
        lambda x: ((x - origin) ** 2).sum(),
        [origin, origin],
        gradient=lambda x: 2 * (x - origin),
        linear=linear,
    )
    result = karush.solve_nlp(nlp, method=method)
    assert not result.feasible and not result.success


def can(volume, **more):
    return karush.NLP(
        lambda x: 2 * np.pi * x[0] * (x[0] + x[1]),
        [0, 0],
        constraints=lambda x: [np.pi * x[0] ** 2 * x[1]],
        l=volume,
        u=volume,
        lb=0,
        **more,
    )


@pytest.mark.parametrize("volume", [1e-9, 1e-15])
def test_a_tiny_can_from_zero(method, volume):
    result, radius = karush.solve_nlp(can(volume), method=method), (volume / 2 / np.pi) ** (1 / 3)
    assert result.success and result.x / radius == pytest.approx([1, 2], rel=1e-4)


def test_a_maximum_of_the_violation_is_not_infeasible_in_wrong_sizes():
    result = karush.solve_nlp(can(1e-9, x_scale=[1, 1]), method="reduced-sqp")
    assert result.status != "infeasible"


@every_method
def test_a_logistic_fit_in_unix_time(method):
    times, answer = 1.7e9 + np.linspace(0, 100, 40), np.array([3, 1.7e9 + 40, 8])

    def curve(x):
        return x[0] * (1 + np.tanh((times - x[1]) / x[2] / 2)) / 2

    nlp = karush.NLP(lambda x: ((curve(x) - curve(answer)) ** 2).sum(), [1, 1.7e9 + 50, 5])
    result = karush.solve_nlp(nlp, method=method)
    assert result.success and result.x == pytest.approx(answer, abs=1e-3)


def test_a_plateau_in_a_corner_is_left_beside_a_stiff_variable_near_its_bound():
    def misfit(x):
        return (x[:8].prod() - 1) ** 2 + 1e6 * (x[8] - 1e-5) ** 2

    problem = Problem(misfit, [0.5] * 9, None, {"lb": 0})
    solver = karush.NLPSolver(problem.nlp("forward"))
    solver.solve(max_iter=0)  # The variables have then been off 0.
    solver.warm_start(x=[0] * 8 + [1e-5])
    assert solver.solve().objective < 1e-8


@each_derivative
@pytest.mark.parametrize("start", [0.7, 1.0, 3.0])
@every_method
def test_a_point_of_inflection_is_passed(method, derivatives, start):
    problem = Problem(lambda x: x[0] ** 3, [start], None, {"lb": -2}, -8)
    problem.check(karush.solve_nlp(problem.nlp(derivatives), method=method))


@each_derivative
def test_huge_multipliers_at_a_corner_prove_nothing(method, derivatives):
    problem = Problem(
        lambda x: ((x - [1, 2]) ** 2).sum(), [0, 0], lambda x: [x[0] * x[1]], {"u": 0, "lb": 0}
    )
    result = karush.solve_nlp(problem.nlp(derivatives), method=method)
    assert min(abs(result.objective - 1), abs(result.objective - 4)) < 1e-5


@pytest.mark.parametrize("method", ["auto", "filter-sqp", "reduced-sqp"])
def test_differences_hold_no_trace_species_at_its_bound(method):
    energies = np.array([0, 5, 12, 20.0])
    nlp = karush.NLP(
        lambda x: x @ (energies + np.log(x)), [0.25] * 4, lb=1e-20, linear=(np.ones((1, 4)), 1, 1)
    )
    result, weights = karush.solve_nlp(nlp, method=method), np.exp(-energies)
    assert result.success and result.x == pytest.approx(weights / weights.sum(), rel=1e-3)


@pytest.mark.parametrize("seed", [5, 29, 73, 137])
def test_a_far_set_point_from_a_start_at_zero(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(1, 5))
    unit = 10.0 ** rng.integers(-6, 6, n)
    origin = unit * 10.0 ** rng.integers(2, 7, n) * (rng.random(n) < 0.6)
    answer, Q = rng.normal(size=n), np.eye(n) + 0.4 * rng.normal(size=(n, n))

    def cost(x):
        z = Q @ ((x - origin) / unit - answer)
        root = np.sqrt(1 + (z + 1) ** 2)
        return (z * z + root - z / 2**0.5).sum(), Q.T @ (2 * z + (z + 1) / root - 0.5**0.5) / unit

    result = karush.solve_nlp(karush.NLP(cost, np.zeros(n), gradient=True))
    assert result.success and (result.x - origin) / unit == pytest.approx(answer, abs=3e-3)
