"""Units, origins, starts and big prices change no answer, with no option set."""

import numpy as np
import pytest

import karush
from tests.package.nlp.names import every_method
from tests.package.nlp.planted import planted
from tests.package.nlp.problems import HS, Problem, chain, in_units, inf

DERIVATIVES = "hessian", "first", "none"


def arguments_of(problem, derivatives):
    return problem.arguments("forward" if derivatives == "none" else derivatives)


def assert_finds(answer, method, arguments, **units):
    nlp, x = in_units(arguments, **units)
    result = karush.solve_nlp(nlp, method=method)
    assert result.success and np.abs(x(result.x) - answer).max() < 1e-4


@pytest.mark.parametrize("seed", range(9))
@pytest.mark.parametrize("how", ["units", "set points", "both", "constant", "zero start"])
def test_a_planted_optimum(method, how, seed):
    problem, rng = planted(seed), np.random.default_rng(seed)
    arguments, n = problem.arguments(DERIVATIVES[seed % 3]), len(problem.x0)
    unit, origin = 10 ** rng.uniform(-9, 7, n), 10 ** rng.uniform(1, 5, n)
    functions = {"factor": 10 ** rng.uniform(-8, 8), "row_unit": 10 ** rng.uniform(-9, 6)}
    units = {
        "units": functions | {"unit": unit},
        "set points": {"origin": origin},
        "both": functions | {"unit": unit, "origin": unit * origin},
        "constant": {"constant": 1e5},
        "zero start": functions | {"unit": unit},
    }[how]
    if how == "zero start":
        arguments["x0"] = np.zeros(n)
    assert_finds(problem.centre, method, arguments, **units)


@pytest.mark.parametrize("units", [{"unit": 1e-8}, {"unit": 1e6}, {"origin": 1e4}], ids=str)
def test_a_large_problem(units):
    assert_finds(0.5**0.5, "auto", chain(600), **units)


def test_starts_that_stand_for_zero_in_a_large_problem():
    start = np.exp(-(np.linspace(-9, 9, 600) ** 2))
    assert_finds(0.5**0.5, "auto", chain(600) | {"x0": start})


@pytest.mark.parametrize("start", [1e-12, 1e-30])
@pytest.mark.parametrize("derivatives", DERIVATIVES)
@every_method
def test_a_start_that_stands_for_zero(method, derivatives, start):
    problem = Problem(lambda x: np.cosh(x - [1, -2]).sum(), [start, 1])
    assert_finds([1, -2], method, arguments_of(problem, derivatives))


def test_set_points_that_only_the_constraints_show():
    origin = np.array([70, 20, 4e4, 200])
    assert_finds([1, 1, 0, 0], "auto", HS[39].arguments("first"), origin=origin)


@pytest.mark.parametrize(("amplitude", "time"), [(2e-6, 0.8), (5, 5e-9), (3e5, 2e-7)])
@pytest.mark.parametrize("derivatives", ["first", "none"])
@every_method
def test_a_decay_is_fitted_in_any_units(method, derivatives, amplitude, time):
    t = np.linspace(0, 4, 30)

    @np.errstate(all="ignore")  # Nothing keeps a trial point from a time of 0.
    def misfit(p):
        return ((p[0] * np.exp(-t / p[1]) - np.exp(-t)) ** 2).sum()

    problem = Problem(misfit, [0.7, 1.6])
    units = {"unit": np.array([amplitude, time]), "factor": amplitude**2}
    assert_finds(1, method, arguments_of(problem, derivatives), **units)


@pytest.mark.parametrize("price", [1e6, 1e9, 1e12])
@pytest.mark.parametrize("as_row", [False, True])
@pytest.mark.parametrize("derivatives", DERIVATIVES)
def test_a_big_price_excuses_no_other_variable(method, derivatives, as_row, price):
    limit = (lambda x: [x[0]], {"l": 0}) if as_row else (None, {"lb": [0, -inf]})
    problem = Problem(lambda x: price * x[0] + np.cosh(x[1] - 2), [1, -1], *limit)
    assert_finds([0, 2], method, arguments_of(problem, derivatives))


def test_a_root_at_its_bound_excuses_no_other_variable():
    nlp = karush.NLP(
        lambda x: x[0] ** 0.4 + np.cosh(x[1] - 1),
        [0.7, -2],
        gradient=lambda x: [0.4 * x[0] ** -0.6 if x[0] else inf, np.sinh(x[1] - 1)],
        lb=[0, -inf],
    )
    result = karush.solve_nlp(nlp)
    assert result.success and np.allclose(result.x, [0, 1], atol=1e-5)


@pytest.mark.parametrize("derivatives", DERIVATIVES)
def test_a_slope_that_flattens_is_followed_to_its_end(method, derivatives):
    problem = Problem(lambda x: (x**-5).sum(), [1, 3], lambda x: [x.sum()], {"u": 4e3, "lb": 0.1})
    result = karush.solve_nlp(karush.NLP(**arguments_of(problem, derivatives)), method=method)
    assert result.success and np.allclose(result.x, 2e3, rtol=1e-4)


@pytest.mark.parametrize("derivatives", DERIVATIVES)
@every_method
def test_a_minimum_flatter_than_a_parabola(method, derivatives):
    problem = Problem(lambda x: (x[0] - x[1]) ** 2 + (x[1] - 1) ** 6, [3, -1])
    result = karush.solve_nlp(karush.NLP(**arguments_of(problem, derivatives)), method=method)
    assert result.success and np.allclose(result.x, 1, atol=1e-2) and result.iterations < 150


@every_method
def test_a_set_point_follows_wider_bounds(method):
    target = 1e4 + np.array([0.9, -0.7, 0.1])
    nlp = karush.NLP(lambda x: np.cosh(x - target).sum(), [1e4] * 3, lb=1e4 - 0.3, ub=1e4 + 0.3)
    solver = karush.NLPSolver(nlp, method=method)
    for width in 0.3, 0.8, 2:
        solver.update(lb=1e4 - width, ub=1e4 + width)
        result, best = solver.solve(), np.clip(target, 1e4 - width, 1e4 + width)
        assert result.success and np.abs(result.x - best).max() < 1e-4


@pytest.mark.parametrize("tolerance", [1e-6, 1e-4, 1e-2])
def test_a_loose_tolerance_is_reached_without_a_hessian(method, tolerance):
    nlp = HS[71].nlp("first")
    loose = karush.solve_nlp(nlp, method=method, eps_abs=tolerance, eps_rel=tolerance)
    assert loose.success and loose.iterations <= karush.solve_nlp(nlp, method=method).iterations
    assert abs(loose.objective - HS[71].optimum) < 100 * tolerance
