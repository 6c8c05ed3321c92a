"""Costs given as residuals, and the Gauss–Newton Hessian."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import coo_array

import karush
from karush.multistage import Model, MultipleShooting, Residuals
from tests.package.multistage.problems import solved, swinging
from tests.package.multistage.test_derivatives import assert_derivatives_match


def misfit(s):
    return [np.sin(s.x[0]), s.x[1] * (1 + s.x[0]), s.u[0]]


def tracking(**changes):
    costs = {
        "state_bounds": None,
        "running_cost": None,
        "stage_cost": Residuals(misfit, [2, 1, 0.2]),
    }
    return swinging(**costs | changes)


@pytest.mark.parametrize("differences", ["central", "complex-step"])
def test_the_true_derivatives_are_those_of_the_squares(differences):
    model = tracking(stages=3, final_time=0.6, running_cost=Residuals(misfit))
    assert_derivatives_match(MultipleShooting(model, differences=differences).nlp)


def test_the_gauss_newton_hessian_is_that_of_the_linearized_residuals():
    nlp = MultipleShooting(tracking(stages=1), hessian="gauss-newton").nlp
    x = np.array([0.3, -0.4, 0.2, 0.1, 0.5])
    entries = nlp._hessian(x, np.ones(len(nlp._l)), 0.5, nlp._parameters)
    J = np.array([[np.cos(0.3), 0, 0], [-0.4, 1.3, 0], [0, 0, 1]])
    expected = np.diag([0, 0, 0, 10.0, 10.0])  # A plain cost keeps its own curvature.
    expected[:3, :3] = J.T @ np.diag([2, 1, 0.2]) @ J
    found = coo_array((entries, nlp._hessian_structure)).toarray()
    assert_allclose(found, np.tril(expected) / 2, atol=1e-6)


def test_gauss_newton_has_the_plain_costs_solution_and_sensitivity():
    plain = tracking(stages=12, stage_cost=lambda s: [2, 1, 0.2] @ np.square(misfit(s)) / 2)
    found = []
    for model, hessian in (plain, True), (tracking(stages=12), "gauss-newton"):
        solver = karush.NLPSolver(MultipleShooting(model, hessian=hessian).nlp)
        result = solver.solve()
        assert result.success
        found.append([result.x, solver.sensitivity(dp=[1.0, 0, 0, 0]).dx])
    assert_allclose(*found, atol=1e-4)


def test_gauss_newton_does_not_hide_a_maximum():
    model = Model(  # Hanging still is stationary, and the Gauss–Newton Hessian is definite there.
        states=2,
        controls=1,
        stages=10,
        final_time=4.0,
        dynamics=lambda s: [s.x[1], s.u[0] - np.sin(s.x[0])],
        stage_cost=Residuals(lambda s: [1 + np.cos(s.x[0]), s.u[0]], [1, 0.01]),
        initial_state=[0, 0],
    )
    assert solved(model, hessian="gauss-newton")[1].objective < 0.5 * (10 * 2)


@pytest.mark.parametrize(
    ("cost", "hessian", "words"),
    [
        (Residuals(misfit, [1, 2]), True, "stage_cost gave 3 residuals, but has 2 weights"),
        (Residuals(misfit, -1), True, "stage_cost: weights"),
        (Residuals(misfit, np.eye(3)), True, "stage_cost: weights"),
        (Residuals(3), True, "stage_cost must be callable"),
        (Residuals(misfit), "newton", "hessian"),
    ],
)
def test_bad_input_is_named(cost, hessian, words):
    with pytest.raises(ValueError, match=words):
        MultipleShooting(tracking(stage_cost=cost), hessian=hessian)
