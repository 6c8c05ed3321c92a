"""Solutions against answers that are known by other means."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import karush
from karush.multistage import Boundary, Free, Model, MultipleShooting, Path
from tests.package.multistage.problems import example, pendulum, solved, swinging

OPTIONS = [{}, {"hessian": False}, {"differences": "complex-step"}]


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize(
    ("stages", "time"), [(2, 12.47112), (6, 12.15491), (10, 12.09269), (30, 12.04298)]
)
def test_the_rocket_car_takes_the_published_times(stages, time, options):
    path, _ = solved(example("rocket_car")["rocket_car"](stages), **options)
    assert path.final_time == pytest.approx(time, abs=5e-6)
    assert_allclose(path.states[[0, -1]], [[0, 0], [42, 1]], atol=1e-7)
    assert_allclose(path.controls[0], 1)


def test_the_rocket_car_example_runs():
    assert example("rocket_car")["least_time"](2) == pytest.approx(12.47112, abs=5e-6)


@pytest.mark.parametrize(
    ("truth", "noise", "error"),
    [
        ([0.9975, 0.0015, 0.001], 0.0, 1e-8),
        ([0.9975, 0.0015, 0.001], 0.005, 3e-5),
        ([0.998, 0.002, 0.0], 0.001, 1e-5),
    ],
)
def test_recombination_probabilities_are_recovered(truth, noise, error):
    module = example("recombination")
    assert_allclose(module["estimate"](module["simulate"](truth, noise)), truth, 0, error)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_a_linear_quadratic_regulator_follows_riccati(options):
    rng = np.random.default_rng(0)
    A, B, x = 0.6 * rng.normal(size=(3, 3)), rng.normal(size=(3, 2)), rng.normal(size=3)
    model = Model(
        states=3,
        controls=2,
        stages=15,
        stage_cost=lambda s: (s.x**2).sum(axis=0) + 2 * (s.u**2).sum(axis=0),
        terminal_cost=lambda s: 4 * (s.x**2).sum(axis=0),
        initial_state=x,
    )
    path, result = solved(model, integrator=lambda s: A @ s.x + B @ s.u, **options)
    P, gains = 4 * np.eye(3), []
    for _ in range(15):
        gains.insert(0, np.linalg.solve(2 * np.eye(2) + B.T @ P @ B, B.T @ P @ A))
        P = np.eye(3) + A.T @ P @ (A - B @ gains[0])
    assert result.objective == pytest.approx(x @ P @ x)
    for gain, state, control in zip(gains, path.states, path.controls, strict=False):
        assert_allclose(control, -gain @ state, atol=1e-7)
    assert "hessian" in options or result.iterations <= 3


@pytest.mark.parametrize("hessian", [True, False])
def test_periodic_tracking_has_its_frequency_response(hessian):
    """For x' = u, the cost (x - sin t)² + u² is least at x = sin(t) / 2."""
    model = Model(
        states=1,
        controls=1,
        stages=100,
        final_time=2 * np.pi,
        dynamics=lambda s: s.u,
        running_cost=lambda s: (s.x - np.sin(s.t)) ** 2 + s.u**2,
        constraints=Boundary(lambda first, last: last.x - first.x, at=(0, -1), lower=0, upper=0),
    )
    path, result = solved(model, hessian=hessian)
    assert_allclose(path.states[:, 0], np.sin(path.times) / 2, atol=5e-4)
    assert result.objective == pytest.approx(np.pi / 2, rel=1e-3)


@pytest.mark.parametrize(
    "limit",
    [{"constraints": [Path(lambda s: s.x[0], upper=1 / 9)]}, {"state_bounds": (None, [1 / 9, 9])}],
)
def test_the_bryson_denham_problem_costs_four_ninths_over_its_limit(limit):
    model = Model(
        states=2,
        controls=1,
        stages=60,
        final_time=1,
        dynamics=lambda s: [s.x[1], s.u[0]],
        running_cost=lambda s: s.u**2 / 2,
        initial_state=[0, 1],
        final_state=[0, -1],
        **limit,
    )
    assert solved(model)[1].objective == pytest.approx(4, rel=1e-3)


def test_the_brachistochrone_takes_the_time_of_a_cycloid():
    model = Model(
        states=3,
        controls=1,
        stages=40,
        dynamics=lambda s: [s.x[2] * np.sin(s.u[0]), s.x[2] * np.cos(s.u[0]), np.cos(s.u[0])],
        final_time=Free(2.0, lower=0.1),
        terminal_cost=lambda s: s.T,
        initial_state=[0, 0, 0],
        final_state=[np.pi, 2, None],
        control_guess=0.8,
        control_bounds=(0, np.pi),
    )
    assert solved(model)[0].final_time == pytest.approx(np.pi, rel=2e-4)


def test_limits_and_data_may_differ_by_stage_on_an_uneven_grid():
    model = Model(
        states=1,
        controls=1,
        stages=3,
        final_time=10,
        grid=[0, 0.1, 0.4, 1],
        dynamics=lambda s: s.u,
        stage_cost=lambda s: (s.u - s.wish - s.k) ** 2,
        stage_data={"wish": [5, 5, -5]},
        control_bounds=(None, [1, 9, 9]),
        constraints=Path(lambda s: s.u, lower=[0, 0, -2]),
        initial_state=0,
    )
    path, _ = solved(model)
    assert_allclose(path.times, [0, 1, 4, 10])
    assert_allclose(path.states[:, 0], [0, 1, 19, 7], atol=1e-8)


def test_an_adaptive_integrator_agrees_with_many_substeps():
    def integrator(s):
        def rate(t, x):
            return pendulum(s.replace(x=x, t=t))

        return solve_ivp(rate, (s.t, s.t + s.dt), s.x, "DOP853", first_step=s.dt).y[:, -1]

    changes = {"stages": 4, "final_time": 1, "running_cost": None, "stage_cost": lambda s: s.u**2}
    own, _ = solved(swinging(vectorized=False, **changes), integrator=integrator)
    assert_allclose(own.states, solved(swinging(**changes), substeps=10)[0].states, atol=1e-6)


def test_runge_kutta_is_of_fourth_order():
    model = Model(states=1, stages=2, dynamics=lambda s: -s.t * s.x, initial_state=1)
    errors = [solved(model, substeps=k)[0].states[-1, 0] - np.exp(-2) for k in (8, 16)]
    assert errors[0] / errors[1] == pytest.approx(16, rel=0.15)


def test_new_data_give_the_answer_of_a_new_model():
    def model(start, goal):
        return swinging(
            initial_state=start,
            data={"goal": goal},
            running_cost=lambda s: ((s.x - s.goal) ** 2).sum(axis=0) + s.u[0] ** 2,
        )

    first = model([1, 0], [0, 0])
    solver = karush.NLPSolver(MultipleShooting(first).nlp)
    solver.solve()
    solver.update(parameters=first.pack(initial_state=[0.5, 0.1], goal=[0.2, 0]))
    assert_allclose(solver.solve().x, solved(model([0.5, 0.1], [0.2, 0]))[1].x, atol=1e-6)


def test_an_unreachable_state_is_infeasible():
    model = swinging(stages=5, final_time=0.5, final_state=[0, 0])
    assert karush.solve_nlp(MultipleShooting(model).nlp).status == "infeasible"


def test_a_transcription_pickles_if_its_functions_do():
    model = swinging(running_cost=None, terminal_cost=None, stages=3, state_bounds=None)
    assert karush.solve_nlp(pickle.loads(pickle.dumps(MultipleShooting(model))).nlp).success
