"""Soft path and boundary constraints."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import karush
from karush.multistage import Boundary, Collocation, Model, MultipleShooting, Path
from tests.package.multistage.problems import solved, swinging


def pulled(constraint, unit=1.0):
    """Each control is drawn to its own aim, so a stage's optimum has a closed form."""
    return Model(
        states=1,
        controls=1,
        stages=4,
        dynamics=lambda s: s.u,
        stage_cost=lambda s: (s.u[0] / unit - s.aim) ** 2 / 2,
        stage_data={"aim": [5.0, -5.0, 1.5, 5.0]},
        initial_state=[0],
        constraints=[constraint],
    )


@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e5])
@pytest.mark.parametrize("transcription", [MultipleShooting, Collocation])
def test_violations_are_those_of_the_closed_form(transcription, unit):
    soft = np.array([1, 2, 1, np.inf]) / unit
    path = Path(lambda s: s.u, lower=-unit, upper=unit, soft=soft, soft_quadratic=unit**-2)
    transcribed = transcription(pulled(path, unit))
    result = karush.solve_nlp(transcribed.nlp)
    assert result.success
    assert_allclose(transcribed.trajectory(result).controls.T / unit, [[2.5, -2, 1, 1]], atol=1e-5)
    assert_allclose(transcribed.violations(result)[0].T / unit, [[1.5, -1, 0, 0]], atol=1e-5)
    assert_allclose(result.objective, (6.25 + 9 + 0.25 + 16) / 2 + 3.5 + 3.25 / 2, rtol=1e-6)


def test_a_boundary_may_have_only_a_quadratic_weight():
    end = Boundary(lambda s: s.x, at=-1, lower=1.5, upper=1.5, soft_quadratic=1)
    shooting = MultipleShooting(pulled(end))
    assert_allclose(shooting.violations(karush.solve_nlp(shooting.nlp)), [[1.0]], atol=1e-5)


def test_the_penalty_is_exact_and_a_shift_moves_the_slacks():
    def model(**more):
        return swinging(stages=12, constraints=Path(lambda s: s.x[1] ** 2, upper=0.7, **more))

    assert_allclose(solved(model(soft=1e3))[0].states, solved(model())[0].states, atol=1e-5)
    shooting = MultipleShooting(model(soft=0.1))
    result = karush.solve_nlp(shooting.nlp)
    (before,), (after,) = map(shooting.violations, (result, shooting.shift(result)["x"]))
    assert before.max() > 0.01
    assert_allclose(after[:-1], before[1:])


@pytest.mark.parametrize("soft", [-1, 0, np.nan, [1, 2], "high"])
def test_a_bad_weight_is_named(soft):
    with pytest.raises(ValueError, match=r"constraints\[0\]: soft"):
        MultipleShooting(pulled(Path(lambda s: s.u, upper=1, soft=soft)))
