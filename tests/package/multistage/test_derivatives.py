"""The NLP's derivatives, its structure, and what they cost."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import coo_array

import karush
from karush.multistage import (
    Boundary,
    Collocation,
    Free,
    Link,
    Model,
    MultipleShooting,
    Path,
    Phases,
)
from tests.package.multistage.problems import pendulum, swinging


def everything(stages, dynamics=None, end=None, **changes):
    def rates(s):
        return [s.p[0] * s.x[1] * np.cos(s.t), np.exp(s.u[0]) - s.x[0] ** 2]

    return Model(
        states=2,
        controls=1,
        stages=stages,
        dynamics=dynamics or rates,
        final_time=end or Free(1.0),
        parameters=Free(0.7, lower=0, upper=1),
        running_cost=lambda s: s.x[0] * s.u[0] ** 2,
        stage_cost=lambda s: s.dt * s.x[1] ** 3,
        initial_cost=lambda s: s.p**2,
        terminal_cost=lambda s: s.T * s.x[0],
        constraints=[
            Path(lambda s: [s.x[0] * s.u[0], s.t**2], upper=3),
            Boundary(lambda a, b: a.x * b.x[::-1], at=(-1, 1), lower=0),
        ],
        initial_state=[None, 1],
        state_bounds=(0, 1),
        control_bounds=(0, 1),
        **changes,
    )


def slopes(nlp, x):
    shape, data = (len(nlp._l), nlp.n), nlp._parameters
    jacobian = coo_array((nlp._jacobian(x, data), nlp._jacobian_structure), shape)
    return np.vstack([jacobian.toarray(), nlp._gradient(x, data)])


def differenced(function, x):
    return np.transpose([function(x + h) - function(x - h) for h in 1e-5 * np.eye(len(x))]) / 2e-5


def assert_derivatives_match(nlp):
    rng, data = np.random.default_rng(0), nlp._parameters
    x, y = rng.uniform(0.2, 0.8, nlp.n), rng.normal(size=len(nlp._l))
    whole = differenced(lambda x: np.r_[nlp._constraints(x, data), nlp._objective(x, data)], x)
    assert_allclose(slopes(nlp, x), whole, atol=1e-8)
    hessian = coo_array((nlp._hessian(x, y, 0.5, data), nlp._hessian_structure), (nlp.n, nlp.n))
    expected = differenced(lambda x: np.r_[y, 0.5] @ slopes(nlp, x), x)
    assert_allclose(hessian.toarray(), np.tril(expected), atol=2e-5)
    if nlp._blocks is not None:
        assert_allclose(expected[nlp._blocks[:, None] != nlp._blocks], 0, atol=1e-6)


@pytest.mark.parametrize("vectorized", [True, False])
@pytest.mark.parametrize("differences", ["central", "complex-step"])
@pytest.mark.parametrize("transcription", [Collocation, MultipleShooting])
def test_derivatives_match_those_of_the_whole_functions(transcription, differences, vectorized):
    model = everything(3, vectorized=vectorized)
    assert_derivatives_match(transcription(model, differences=differences).nlp)


@pytest.mark.parametrize("differences", ["central", "complex-step"])
@pytest.mark.parametrize("transcription", [Collocation, MultipleShooting])
def test_derivatives_hold_across_scaled_phases(transcription, differences):
    link = Link(lambda a, b: [a.x[1] * b.u[0] * a.t, a.p[0] - b.p[0]], upper=1, continuous=[0])
    first = everything(2, state_scale=[0.5, 2])
    second = everything(3, end=Free(2.0, upper=3), vectorized=False)
    phases = Phases([first, link, second, everything(2, end=2.5, state_scale=3)])
    nlp = transcription(phases, differences=differences).nlp
    assert_derivatives_match(nlp)
    assert (nlp._blocks is None) == (transcription is Collocation)


def test_differences_stay_within_the_bounds_and_accurate_on_them():
    def guarded(s):
        assert all(((v.real >= 0) & (v.real <= 1)).all() for v in (s.u, s.p))
        return [np.exp(s.u[0] * s.p[0]), s.x[0]]

    central, exact = (
        MultipleShooting(everything(4, guarded), differences=scheme).nlp
        for scheme in ("central", "complex-step")
    )
    x = np.random.default_rng(1).choice([0, 1e-9, 2e-4, 1 - 1e-5, 1], central.n)
    assert_allclose(slopes(central, x), slopes(exact, x), atol=1e-10)
    assert np.isfinite(central._hessian(x, np.ones(len(central._l)), 1, central._parameters)).all()


@pytest.mark.parametrize(
    ("transcription", "most_calls"),
    [(MultipleShooting, 4 * (4 * 5 + 1)), (Collocation, 3 * (4 * 7 + 1))],
)
def test_calls_and_entries_a_row_do_not_grow_with_the_stages(transcription, most_calls):
    calls, fullest = [], []

    def counted(s):
        calls.append(s.x.shape)
        return [s.x[1], s.u[0]]

    for stages in 10, 5000:
        nlp = transcription(everything(stages, counted)).nlp
        calls.clear()
        nlp._jacobian(nlp.x0, nlp._parameters)
        assert len(calls) <= most_calls
        indices = *nlp._jacobian_structure, nlp._blocks
        fullest.append([np.bincount(part).max() for part in indices if part is not None])
    assert fullest[0] == fullest[1]


def test_an_iterate_takes_its_values_and_derivatives_from_one_integration():
    calls = []
    model = swinging(dynamics=lambda s: calls.append(0) or pendulum(s))
    shooting = MultipleShooting(model)
    solver = karush.NLPSolver(shooting.nlp)
    result = solver.solve()
    solver.update(parameters=model.pack(initial_state=shooting.trajectory(result).states[1]))
    solver.warm_start(**shooting.shift(result))
    calls.clear()
    result = solver.solve()
    assert result.success and len(calls) == 4 * result.evaluations["gradient"]
