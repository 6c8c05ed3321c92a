import re

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import karush
from karush.multistage import Boundary, Free, Model, MultipleShooting, Path
from tests.package.multistage.problems import pendulum, swinging


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"stages": 0}, "stages must be a whole number of at least 1"),
        ({"controls": 1.5}, "controls must be a whole number"),
        ({"dynamics": 3}, "dynamics must be callable"),
        ({"dynamics": None}, "needs an integrator"),
        ({"dynamics": lambda s: s.x[0]}, "dynamics gave 1 values a point, but needs 2"),
        ({"dynamics": lambda s: s.x.T}, "dynamics gave a value of the shape"),
        ({"stage_cost": lambda s: None}, "stage_cost must return real numbers"),
        ({"stage_cost": lambda s: np.sum(s.x**2)}, "stage_cost mixes the points"),
        ({"terminal_cost": lambda s: np.linalg.norm(s.x)}, "terminal_cost mixes the points"),
        ({"stage_cost": lambda s: s.x[0] + 1e3 + np.mean(s.u**2)}, "stage_cost mixes the points"),
        ({"stage_cost": lambda s: 1 + (s.u - np.roll(s.u, 1)) ** 2 / 100}, "stage_cost mixes"),
        ({"terminal_cost": lambda s: 100 + np.sum(s.x[1] ** 2)}, "terminal_cost mixes"),
        ({"dynamics": lambda s: [s.x[1], s.u[0] + s.t[0]]}, "mixes the points"),
        (
            {"stage_data": {"r": np.arange(30)}, "stage_cost": lambda s: s.x[0] * s.r[0]},
            "stage_cost mixes the points",
        ),
        ({"constraints": Path(lambda s: s.u <= 1, lower=0)}, "numbers, not a comparison"),
        ({"stage_cost": lambda s: s.u if s.x[0] > 0 else 0}, "stage_cost is called for many"),
        ({"final_time": 0}, "final_time must be positive"),
        ({"final_time": Free(1, lower=3, upper=2)}, "final_time[0] leaves no room"),
        ({"parameters": [1.0]}, "parameters must be Free"),
        ({"grid": np.linspace(1, 0, 31)}, "grid must rise"),
        ({"initial_state": [1, 2, 3]}, "initial_state has the shape (3,)"),
        ({"final_state": [1, np.nan]}, "final_state[1] is NaN"),
        ({"control_bounds": 1}, "control_bounds must be a pair"),
        ({"state_bounds": (np.zeros((30, 2)), None)}, "state_bounds: lower has the shape"),
        ({"state_scale": [1, 0]}, "state_scale must be positive"),
        ({"constraints": [pendulum]}, "constraints[0] must be a Path or a Boundary"),
        ({"constraints": Path(pendulum)}, "constraints[0] needs lower, upper or both"),
        ({"constraints": Path(pendulum, lower=[1, 2, 3])}, "constraints[0]: lower has the shape"),
        ({"constraints": Boundary(pendulum, at=31, lower=0)}, "at must name nodes"),
        ({"constraints": Boundary(pendulum, at=(30, -1), lower=0)}, "a node twice"),
        ({"data": {"x": 1}}, "data has the name 'x', which is taken"),
        ({"stage_data": {"seen": [1, 2]}}, "stage_data['seen'] has the shape (2,)"),
    ],
)
def test_a_bad_model_is_named(changes, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        MultipleShooting(swinging(**changes))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"substeps": 0}, "substeps must be a whole number of at least 1"),
        ({"differences": "forward"}, "differences must be one of"),
        ({"integrator": pendulum}, "cannot take running_cost"),
        ({"integrator": pendulum, "substeps": 2}, "substeps is for"),
        ({"differences": "complex-step"}, "stage_cost loses imaginary parts"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        MultipleShooting(swinging(stage_cost=lambda s: np.abs(s.u) ** 3), **options)


def test_a_small_part_that_is_not_analytic_is_found():
    model = swinging(stage_cost=lambda s: 1e3 * s.x[0] + np.abs(s.u[0]) ** 2)
    with pytest.raises(ValueError, match="stage_cost loses imaginary parts"):
        MultipleShooting(model, differences="complex-step")


@pytest.mark.parametrize("constant", [1e13, 1e17])
def test_a_cost_lost_in_its_constant_warns(constant):
    model = swinging(stage_cost=lambda s: constant + s.x[0])
    with pytest.warns(RuntimeWarning, match="stage_cost is so large") as caught:
        MultipleShooting(model)
    assert caught[0].filename == __file__


def test_an_adaptive_integrator_does_not_count_as_mixing():
    def integrator(s):
        found = solve_ivp(lambda t, x: s.u[0] - np.sin(x), (0, 1), s.x[0], rtol=1e-5)
        return found.y[:, -1]

    model = Model(states=1, controls=1, stages=9, initial_state=[1], final_state=[3])
    assert MultipleShooting(model, integrator=integrator).nlp.n == 10 + 9


def test_none_and_iterables_are_taken_in_every_form():
    def nlp(**changes):
        return MultipleShooting(swinging(**changes)).nlp

    plain = nlp(state_bounds=([None, -2], None))
    other = nlp(state_bounds=(np.array([None, -2]), None), constraints=None, control_guess=None)
    assert np.array_equal(plain.lb, other.lb) and np.array_equal(plain.x0, other.x0)
    with pytest.raises(ValueError, match=r"constraints\[1\] needs lower"):
        nlp(constraints=(Path(lambda s: s.u, upper=limit) for limit in (1, None)))


def test_the_last_node_has_no_control():
    with pytest.raises(AttributeError, match="the last node has no 'u'"):
        MultipleShooting(swinging(terminal_cost=lambda s: s.u))


def test_new_data_must_fit():
    model = swinging(data={"goal": [0, 0]})
    for changes, message in (
        ({"gaol": 1}, "no data 'gaol'"),
        ({"goal": [1, 2, 3]}, "goal has the shape"),
        ({"initial_state": [1, None]}, "just the entries"),
    ):
        with pytest.raises(ValueError, match=message):
            model.pack(**changes)


def test_another_models_solution_is_refused():
    shooting, other = MultipleShooting(swinging()), MultipleShooting(swinging(stages=3))
    for read in shooting.trajectory, shooting.shift:
        with pytest.raises(ValueError, match="but this NLP"):
            read(karush.solve_nlp(other.nlp))


def test_dynamics_that_are_not_finite_end_the_solve():
    nlp = MultipleShooting(swinging(dynamics=lambda s: np.log(s.x - 5))).nlp
    assert karush.solve_nlp(nlp).status == "evaluation_error"
