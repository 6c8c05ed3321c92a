"""A model's units and set points change no optimum, with no scales given."""

import numpy as np
import pytest

import karush
from karush.multistage import Collocation, Model, MultipleShooting

both = pytest.mark.parametrize("transcription", [MultipleShooting, Collocation])


def swing(start, unit=1.0, control_unit=1.0, origin=0.0, constant=0.0):
    def angle(s):
        return (s.x[0] - origin) / unit

    return Model(
        states=2,
        controls=1,
        stages=10,
        final_time=3.0,
        initial_state=[origin + start * unit, 0],
        control_bounds=(-2 * control_unit, 2 * control_unit),
        dynamics=lambda s: [unit * s.x[1], s.u[0] / control_unit - np.sin(angle(s))],
        running_cost=lambda s: constant + (angle(s) - 1.3) ** 2 + (s.u[0] / control_unit) ** 2 / 9,
    )


@both
@pytest.mark.parametrize("start", [0, 0.5])
@pytest.mark.parametrize(
    "units",
    [{"unit": 1e-7}, {"unit": 1e5}, {"control_unit": 1e-5}, {"origin": 1e4}, {"constant": 1e5}],
    ids=str,
)
def test_the_optimum(transcription, start, units):
    exact, other = (
        transcription(swing(start), differences="complex-step"),
        transcription(swing(start, **units)),
    )
    best, result = karush.solve_nlp(exact.nlp), karush.solve_nlp(other.nlp)
    controls = other.trajectory(result).controls / units.get("control_unit", 1)
    assert result.success and np.abs(controls - exact.trajectory(best).controls).max() < 1e-3


@both
def test_differences_stay_within_updated_bounds(transcription):
    least = -np.inf

    def cost(s):
        assert (s.u[0] >= least).all()
        return s.x[0] ** 2 + s.u[0] ** 2

    ends = {"initial_state": [1.0], "stages": 5, "final_time": 1.0}
    model = Model(states=1, controls=1, dynamics=lambda s: [s.u[0]], running_cost=cost, **ends)
    transcribed = transcription(model)
    solver, least = karush.NLPSolver(transcribed.nlp), -0.2
    solver.update(lb=np.resize([-np.inf, least], transcribed.nlp.n))
    result = solver.solve()
    assert result.success and transcribed.trajectory(result).controls.min() == pytest.approx(least)


@both
def test_slopes_lost_in_a_constant_do_not_pass_for_zero(transcription):
    with pytest.warns(RuntimeWarning, match="rounding hides its slopes"):
        transcribed = transcription(swing(0, constant=1e15))
    result = karush.solve_nlp(transcribed.nlp, max_iter=10)
    assert not result.success or np.abs(transcribed.trajectory(result).controls).max() > 1
