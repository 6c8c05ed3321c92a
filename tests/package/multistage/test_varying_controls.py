"""Controls that vary within a stage, and trajectories between their nodes."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

import karush
from karush.multistage import Collocation, Model, MultipleShooting, Path, Trajectory
from tests.package.multistage.known import brachistochrone, bryson_denham
from tests.package.multistage.problems import solved, solved_phases, swinging


@pytest.mark.parametrize(
    ("controls", "as_vector", "order"),
    [
        ("constant", False, 2),
        ("linear", False, 4),
        ("quadratic", False, 4),
        ("linear", True, 2),  # A chord cuts inside the circle that bounds the control.
        ("quadratic", True, 4),
    ],
)
def test_the_objective_converges_to_the_cycloids(controls, as_vector, order):
    errors = []
    for stages in 6, 12:
        known = brachistochrone(stages, as_vector=as_vector)
        (path,), result = solved_phases(Collocation, known.model, controls=controls)
        assert path.controls.shape == (stages, 1 + as_vector)
        errors.append(abs(result.objective - known.objective))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.3)


@pytest.mark.parametrize("options", [{}, {"hessian": False}, {"differences": "complex-step"}])
@pytest.mark.parametrize("controls", ["linear", "quadratic"])
def test_a_regulator_follows_riccatis_solution(controls, options):
    model = Model(
        states=1,
        controls=1,
        stages=20,
        final_time=1.0,
        dynamics=lambda s: s.u,
        running_cost=lambda s: s.x**2 + s.u**2,
        initial_state=[1],
    )
    (path,), result = solved_phases(Collocation, model, controls=controls, **options)
    t = np.linspace(0, 1, 57)
    assert result.objective == pytest.approx(np.tanh(1), abs=1e-7)
    assert_allclose(path.state_at(t)[:, 0], np.cosh(1 - t) / np.cosh(1), atol=2e-6)
    assert_allclose(path.control_at(t)[:, 0], -np.sinh(1 - t) / np.cosh(1), atol=3e-4)


@pytest.mark.parametrize("as_path", [False, True])
@pytest.mark.parametrize("controls", ["linear", "quadratic"])
def test_limits_hold_in_the_middles(controls, as_path):
    (path,), _ = solved_phases(
        Collocation, bryson_denham(5, 0.11, as_path).model, controls=controls
    )
    assert path.state_at(np.linspace(0, 1, 11))[:, 0].max() == pytest.approx(0.11, abs=1e-8)


@pytest.mark.parametrize("controls", ["linear", "quadratic"])
def test_each_stage_keeps_its_own_bounds_to_its_end(controls):
    model = Model(
        states=1,
        controls=2,
        stages=3,
        dynamics=lambda s: s.u[0] + s.u[1],
        terminal_cost=lambda s: -s.x[0],
        initial_state=[0],
        control_bounds=(0, [[1, 9], [3, 9], [2, 9]]),
        constraints=Path(lambda s: s.u[1], upper=[[5], [5], [4]]),
    )
    (path,), _ = solved_phases(Collocation, model, controls=controls)
    assert_allclose(path.control_at(path.times), [[1, 5], [1, 5], [2, 4], [2, 4]], atol=1e-6)
    assert path.control_at(np.linspace(1, 2, 50))[:, 0].max() <= 3


def test_a_shift_moves_the_controls_and_starts_the_next_solve():
    model = swinging(stages=12)
    collocation = Collocation(model, controls="quadratic")
    solver = karush.NLPSolver(collocation.nlp)
    result = solver.solve()
    path, guess = collocation.trajectory(result), collocation.shift(result)
    t = np.linspace(0, 8, 30)
    moved = collocation.trajectory(guess["x"]).control_at(t)
    assert_allclose(moved, path.control_at(t + 0.75), atol=1e-12)
    solver.update(parameters=model.pack(initial_state=path.states[1]))
    solver.warm_start(**guess)
    assert solver.solve().success


@pytest.mark.parametrize(
    ("kind", "options", "error"),
    [
        (Collocation, {}, 1e-3),
        (Collocation, {"controls": "linear"}, 1e-3),
        (MultipleShooting, {"substeps": 6}, 2e-6),
    ],
)
def test_states_between_nodes_are_those_of_a_simulation(kind, options, error):
    (path,), _ = solved_phases(kind, swinging(stages=12, final_time=3.0), **options)
    state = path.states[0]
    for start, end in zip(path.times[:-1], path.times[1:], strict=True):
        t = np.linspace(start, end, 8)

        def rate(t, x, end=end):
            return [x[1], path.control_at(min(t, end - 1e-12))[0] - np.sin(x[0])]

        flown = solve_ivp(rate, (start, end), state, t_eval=t, rtol=1e-9, atol=1e-9).y.T
        assert_allclose(path.state_at(t), flown, atol=error)
        state = flown[-1]
    assert_array_equal(path.control_at(path.times[:-1]), path.controls)


def test_a_trajectory_uses_the_data_that_it_was_solved_for():
    model = Model(
        states=1, stages=2, dynamics=lambda s: s.a * s.t**2, data={"a": 1.0}, initial_state=[0]
    )
    collocation = Collocation(model)
    solver = karush.NLPSolver(collocation.nlp)
    solver.update(parameters=model.pack(a=3.0))
    path = collocation.trajectory(solver.solve())
    solver.update(parameters=model.pack(a=7.0))
    assert path.state_at(1.3) == pytest.approx([1.3**3])
    assert path.estimate_error().states.max() < 1e-8


def test_a_trajectory_pickles_without_its_model():
    path, _ = solved(swinging(stages=5))
    copied, t = pickle.loads(pickle.dumps(path)), np.linspace(0, 9, 12).reshape(3, 4)
    assert copied.state_at(t).shape == (3, 4, 2) and copied.control_at(2.0).shape == (1,)
    assert_array_equal(copied.state_at(t), path.state_at(t))
    with pytest.raises(ValueError, match="has no model"):
        copied.estimate_error()


def test_with_no_dynamics_the_nodes_are_joined_by_lines():
    model = Model(states=1, stages=2, initial_state=[1])
    stepped, _ = solved(model, integrator=lambda s: 2 * s.x)
    for path in stepped, Trajectory(stepped.times, stepped.states, np.zeros((2, 0)), np.zeros(0)):
        assert path.state_at(1.5) == pytest.approx([3])


@pytest.mark.parametrize("time", [-0.1, [1, 9.001], np.nan, "noon"])
def test_a_bad_time_is_named(time):
    collocation = Collocation(swinging(stages=3))
    with pytest.raises((ValueError, TypeError), match="time"):
        collocation.trajectory(collocation.nlp.x0).state_at(time)


@pytest.mark.parametrize(
    ("changes", "controls", "message"),
    [
        ({}, "cubic", "controls"),
        ({"stage_cost": lambda s: s.u**2}, "linear", "stage_cost charges the control"),
        ({"stages": 2, "control_bounds": ([[0], [2]], [[1], [3]])}, "linear", "control 0 jump"),
    ],
)
def test_bad_input_is_named(changes, controls, message):
    with pytest.raises(ValueError, match=message):
        Collocation(swinging(**changes), controls=controls)
