"""The real-time iteration."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_are

import karush
from asv_benchmarks import real_time
from karush.multistage import (
    Collocation,
    Model,
    MultipleShooting,
    Path,
    RealTimeIteration,
    Residuals,
)
from tests.package.multistage.problems import pendulum, solved, swinging
from tests.package.multistage.test_residuals import tracking


@pytest.mark.parametrize("method", ["interior-point", "block-lu"])
def test_one_step_is_the_regulator_of_a_linear_plant(method):
    A, B = np.array([[1, 0.1], [0.2, 1]]), np.array([[0], [0.1]])
    S = solve_discrete_are(A, B, np.ones((2, 2)), np.eye(1))
    gain = np.linalg.solve(1 + B.T @ S @ B, B.T @ S @ A)
    model = Model(
        states=2,
        controls=1,
        stages=5,
        stage_cost=lambda s: (s.x[0] + s.x[1]) ** 2 + (s.u[0] - s.offset) ** 2,
        terminal_cost=lambda s: (s.x * (S @ s.x)).sum(axis=0),
        initial_state=[0, 0],
        data={"offset": 1.0},
    )
    shooting = MultipleShooting(model, integrator=lambda s: A @ s.x + B @ s.u)
    controller = RealTimeIteration(shooting, method=method)
    controller.prepare(offset=0.0)  # It stays for the later steps.
    for state in [1, 2], [-3, 0.5]:
        feedback = controller.feedback(state)
        assert feedback.success and feedback.applied
        assert_allclose(feedback.control, -gain @ state, rtol=1e-5)


def test_steps_without_a_shift_converge_to_the_nlps_solution():
    model = tracking(stages=12, final_time=3.0)
    controller = RealTimeIteration(MultipleShooting(model), damping=0.1)
    for _ in range(60):
        controller.step([1.5, 0.0])
        controller.restart(controller.x)
    assert_allclose(controller.x, solved(model)[1].x, atol=1e-4)


def test_the_swing_up_costs_what_whole_solves_do():
    assert_allclose(real_time.measure("real-time")[2], real_time.measure("converged")[2], 0.01)


def test_a_step_takes_one_pass_and_no_more_than_its_iterations():
    calls = []
    model = tracking(dynamics=lambda s: calls.append(0) or pendulum(s))
    controller = RealTimeIteration(MultipleShooting(model), max_iter=2)
    controller.restart(solved(model)[1])
    controller.step([1.5, 0.0])
    calls.clear()
    feedback = controller.step([1.4, -0.3])
    assert len(calls) == 4 and feedback.iterations <= 2 and abs(feedback.control) <= 0.5


def test_units_do_not_change_the_controls():
    def controls(a, c):
        model = tracking(
            stages=8,
            final_time=2.0,
            dynamics=lambda s: [a * s.x[1], s.u[0] / c - np.sin(s.x[0] / a)],
            stage_cost=Residuals(lambda s: [np.sin(s.x[0] / a), s.x[1], s.u[0] / c]),
            terminal_cost=None,
            initial_state=[a / 2, 0],
            control_bounds=None,
        )
        controller = RealTimeIteration(MultipleShooting(model))
        return [controller.step([a * angle, 0.1]).control / c for angle in (0.5, 0.4, 0.2)]

    assert_allclose(controls(1e-5, 1e4), controls(1, 1), atol=1e-4)


def test_a_concave_cost_still_gives_a_step():
    model = tracking(running_cost=lambda s: np.cos(s.x[0] + s.x[1]) + 0.1 * s.u[0] ** 2)
    assert RealTimeIteration(MultipleShooting(model)).step([0.1, 0.0]).success


def test_an_infeasible_qp_leaves_the_last_plan_and_a_soft_one_has_a_step():
    for soft, status in (None, "infeasible"), (100, "optimal"):
        shooting = MultipleShooting(
            tracking(constraints=Path(lambda s: s.x[0], upper=2, soft=soft))
        )
        controller = RealTimeIteration(shooting, karush.solve_nlp(shooting.nlp))
        controller.step([1.5, 0.0])
        planned = shooting.trajectory(controller.x).controls[1]
        feedback = controller.step([2.5, 0.0])
        assert (feedback.status, feedback.applied) == (status, bool(soft))
        assert soft or feedback.control == planned
        assert controller.step([1.3, -0.5]).success


def test_a_model_that_is_not_finite_leaves_the_last_plan():
    model = tracking(data={"root": 1.0}, terminal_cost=lambda s: np.sqrt(s.root) * s.x[0] ** 2)
    controller = RealTimeIteration(MultipleShooting(model))
    feedback = controller.step([1.5, 0.0], root=-1.0)
    assert (feedback.status, feedback.control) == ("evaluation_error", 0)
    assert controller.step([1.5, 0.0], root=1.0).success


def test_bad_input_changes_nothing_and_a_controller_pickles():
    model = tracking(terminal_cost=None)
    controller = RealTimeIteration(shooting := MultipleShooting(model))
    controller.step([1.5, 0.0])
    twin = pickle.loads(pickle.dumps(controller))
    for call, words in [
        (lambda: controller.step([1.0]), "state has the shape"),
        (lambda: controller.step([np.nan, 0]), "state"),
        (lambda: controller.feedback([None, 0]), "state must give"),
        (lambda: controller.step([1, 0], goal=1), "no data 'goal'"),
        (lambda: controller.prepare(initial_state=[1, 0]), "initial_state"),
        (lambda: controller.restart([1, 2]), "start has the shape"),
        (lambda: RealTimeIteration(shooting, damping=-1), "damping"),
        (lambda: RealTimeIteration(shooting, max_iter=-1), "max_iter"),
        (lambda: RealTimeIteration(Collocation(model)), "shooting must be"),
        (lambda: RealTimeIteration(MultipleShooting(swinging(initial_state=None))), "shooting"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()
    assert controller.step([1.4, -0.3]).control == twin.step([1.4, -0.3]).control


def test_a_result_brings_the_data_that_it_was_solved_for():
    model = Model(
        states=1,
        controls=1,
        stages=8,
        final_time=2.0,
        dynamics=lambda s: [s.u[0] - np.sin(s.x[0])],
        stage_cost=Residuals(lambda s: [s.x[0] - s.goal, s.u[0]], [1, 0.1]),
        data={"goal": 0.0},
        initial_state=[1.0],
    )
    shooting = MultipleShooting(model)
    solver = karush.NLPSolver(shooting.nlp)
    solver.update(parameters=model.pack(goal=2.0))
    result = solver.solve()
    control = RealTimeIteration(shooting, result).step([1.0]).control
    assert_allclose(control, shooting.trajectory(result).controls[0], rtol=1e-4)
