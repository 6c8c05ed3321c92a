"""The order, repetition and units of a problem's parts change no verdict and no optimum."""

from dataclasses import replace

import numpy as np
import pytest

import karush
from tests.package.nlp.planted import DISGUISES, planted

DERIVATIVES = "hessian", "first", "none"


def fault(method, derivatives, how, seed, feasible=True, most=8):
    problem = planted(seed, feasible, most).disguised(how, seed)
    return problem.fault_in(karush.solve_nlp(problem.nlp(derivatives), method=method))


@pytest.mark.parametrize("how", DISGUISES)
def test_the_optimum(method, how):
    for seed in range(6):
        assert fault(method, DERIVATIVES[seed % 3], how, seed) is None, seed


@pytest.mark.parametrize("how", DISGUISES)
def test_infeasibility(method, how):
    seed = DISGUISES.index(how)
    assert fault(method, DERIVATIVES[seed % 2], how, seed, feasible=False, most=5) is None


@pytest.mark.parametrize("seed", [27, 41, 53, 58])
def test_a_tiny_objective_of_tiny_and_huge_variables_is_never_falsely_optimal(method, seed):
    problem, rng = planted(seed), np.random.default_rng(seed)
    problem = replace(problem, factor=1e-4, units=10.0 ** rng.choice([-4, 0, 4], len(problem.x0)))
    result = karush.solve_nlp(problem.nlp("first"), method=method)
    stalls = method == "reduced-sqp" and result.status == "inaccurate"
    assert stalls or problem.fault_in(result) is None


def test_a_step_too_long_for_a_tiny_variable_excuses_no_slope_in_a_huge_one():
    assert fault("reduced-sqp", "none", "all", 8) in (None, "inaccurate", "iteration_limit")


@pytest.mark.parametrize("seed", [17, 19, 41])
def test_a_long_step_after_a_short_one_along_repeated_rows_from_differences(seed):
    assert fault("filter-sqp", "none", "all", seed) is None


def test_the_filter_allows_no_cycle_where_the_violation_is_small():
    assert fault("sqp-ipm", "hessian", "all", 103) is None


def test_a_shift_goes_with_the_model_that_huge_multipliers_blew_up():
    assert fault("filter-sqp", "none", "all", 93) is None


@pytest.mark.parametrize("nudge", range(8))
def test_penalties_go_with_the_huge_multipliers_that_raised_them(nudge):
    problem = planted(4).disguised("all", 4)
    problem = replace(problem, x0=problem.x0 * (1 + nudge * 1e-14))
    result = karush.solve_nlp(problem.nlp("first"), method="reduced-sqp", max_iter=400)
    assert problem.fault_in(result) is None
