"""Phases against closed forms, by both transcriptions."""

import pickle
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose

import karush
from karush.multistage import Collocation, Free, Link, Model, MultipleShooting, Phases
from tests.package.multistage.problems import pendulum, solved_phases

both = pytest.mark.parametrize("transcription", [Collocation, MultipleShooting])


def phase(final_time, **changes):
    """Its state gains the integral of the time."""
    arguments = {"states": 1, "stages": 3, "dynamics": lambda s: s.t, "final_time": final_time}
    return Model(**arguments | changes)


@both
@pytest.mark.parametrize("hessian", [True, False])
def test_light_is_refracted_by_snells_law(transcription, hessian):
    def medium(speed, final_time, **changes):
        def move(s):
            return [speed * np.sin(s.u[0]), speed * np.cos(s.u[0])]

        return phase(final_time, states=2, controls=1, dynamics=move, **changes)

    # At the speeds 3 and 4, the sines 3/5 and 4/5 obey the law, and lead by (3, 4) to (7, 7).
    slow = medium(3, Free(1.0), initial_state=[0, 0])
    fast = medium(4, Free(2.0), final_state=[7, 7], terminal_cost=lambda s: s.T)
    surface = Link(lambda before, after: before.x[1], lower=4, upper=4)
    (first, second), _ = solved_phases(
        transcription, Phases([slow, surface, fast]), hessian=hessian
    )
    assert_allclose([first.states[-1], second.states[0]], [[3, 4]] * 2, atol=1e-6)
    assert_allclose(second.times[[0, -1]], [5 / 3, 5 / 3 + 5 / 4], atol=1e-6)


@both
def test_a_rocket_that_drops_a_stage_obeys_the_rocket_equation(transcription):
    def burn(flow, final_time, mass, **changes):
        def rates(s):
            return [2 * flow / s.x[1], -flow]

        ends = {"final_time": final_time, "final_state": [None, mass]}
        return Model(states=2, stages=40, dynamics=rates, **ends, **changes)

    drop = Link(lambda before, after: before.x[1] - after.x[1], lower=1, upper=1, continuous=[0])
    phases = Phases([burn(3, Free(1.0), 4, initial_state=[0, 10]), drop, burn(1, Free(3.0), 1)])
    (first, second), _ = solved_phases(transcription, phases)
    assert_allclose([first.final_time, second.final_time], [2, 4], atol=1e-7)
    assert second.states[-1, 0] == pytest.approx(2 * np.log(10 / 4 * 3 / 1), abs=1e-6)


@both
@pytest.mark.parametrize("free", list(product([False, True], repeat=3)), ids=str)
def test_time_runs_on_through_fixed_and_free_events(transcription, free):
    events = [1.0, 2.5, 3.0]
    models = [
        phase(
            Free(0.9 * event) if is_free else event,
            terminal_cost=lambda s, event=event: (s.T - event) ** 2 + (s.t - event) ** 2,
            initial_state=[0] if event == 1 else None,
        )
        for event, is_free in zip(events, free, strict=True)
    ]
    paths, _ = solved_phases(transcription, Phases(models))
    for path, start, end in zip(paths, [0, *events], events, strict=False):
        assert_allclose(path.times, np.linspace(start, end, 4), atol=1e-6)
        assert_allclose(path.states[:, 0], path.times**2 / 2, atol=1e-6)


@both
@pytest.mark.parametrize(
    ("first", "second", "wishes", "expected"),
    [
        (Free(1.0), Free(2.0), (3, 1), (2, 2)),
        (Free(1.0), 2.0, (3, 2), (2, 2)),
        (1.0, Free(2.0), (1, 0), (1, 1)),
        (Free(1.0), Free(2.0, upper=2.5), (1, 4), (1, 2.5)),
        (Free(1.0, upper=1.2), Free(2.0, lower=1.8), (1.5, 1), (1.2, 1.8)),
    ],
)
def test_events_keep_their_order_and_their_limits(transcription, first, second, wishes, expected):
    def forward(s):
        assert (s.dt >= 0).all()
        return s.t

    def wishing(final_time, wish, **changes):
        return phase(
            final_time, dynamics=forward, terminal_cost=lambda s: (s.T - wish) ** 2, **changes
        )

    phases = Phases([wishing(first, wishes[0], initial_state=[0]), wishing(second, wishes[1])])
    paths, _ = solved_phases(transcription, phases)
    assert_allclose([path.final_time for path in paths], expected, atol=1e-6)


@both
def test_sizes_parameters_and_data_belong_to_each_phase(transcription):
    def misfit(s):
        return (s.p[0] - s.wish) ** 2

    own = {"parameters": Free(0.0), "terminal_cost": misfit}
    first = phase(1.0, dynamics=lambda s: s.p, initial_state=[0], data={"wish": 1.0}, **own)
    second = phase(
        3.0,
        states=2,
        stages=5,
        dynamics=lambda s: [s.p[0], 1],
        initial_state=[None, 7],
        data={"wish": 3.0},
        **own,
    )
    same = Link(lambda before, after: after.p - before.p, lower=0, upper=0, continuous=[0])
    transcribed = transcription(phases := Phases([first, same, second]))
    solver = karush.NLPSolver(transcribed.nlp)
    assert_allclose(transcribed.trajectories(solver.solve())[1].states[-1], [6, 9], atol=1e-6)
    solver.update(parameters=phases.pack({"wish": 5.0}, {"initial_state": [None, 0]}))
    assert_allclose(transcribed.trajectories(solver.solve())[1].states[-1], [12, 2], atol=1e-6)


def test_a_guess_that_is_left_out_begins_where_the_last_one_ends():
    phases = [phase(1.0, state_guess=5), phase(2.0), phase(3.0, final_state=[8])]
    collocation = Collocation(Phases(phases))
    guesses = [path.states[:, 0] for path in collocation.trajectories(collocation.nlp.x0)]
    assert_allclose(guesses, [[5] * 4, [5] * 4, [5, 6, 7, 8]])


@both
def test_phases_pickle(transcription):
    models = [phase(end, states=2, controls=1, dynamics=pendulum) for end in (Free(1.0), 2.0)]
    nlp = transcription(Phases(models)).nlp
    x, copy = np.linspace(0, 1, nlp.n), pickle.loads(pickle.dumps(nlp))
    assert_allclose(copy._constraints(x, copy._parameters), nlp._constraints(x, nlp._parameters))


def gap(before, after):
    return after.x - before.x


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        (phase(1.0), "phases must be a list"),
        ([], "phases is empty"),
        ([phase(1.0), gap], r"phases\[1\] must be a Model or a Link"),
        ([Link(), phase(1.0)], r"phases\[0\] is a Link"),
        ([phase(1.0), Link()], r"phases\[1\] is a Link"),
        ([phase(1.0), Link(), Link(), phase(2.0)], r"phases\[2\] is a Link"),
        ([phase(1.0), phase(None)], r"phases\[1\] needs a final_time"),
        ([phase(2.0), phase(Free(1.0))], r"phases\[1\]: final_time is 1, but must be later"),
        ([phase(2.0), phase(Free(3.0)), phase(Free(4.0, upper=1))], "cannot begin before 2"),
        ([phase(1.0), phase(2.0, states=2)], "1 states are followed by 2"),
        ([phase(1.0), Link(continuous=[1]), phase(2.0)], "continuous must list states from 0 to 0"),
        ([phase(1.0), Link(continuous=False), phase(2.0)], "continuous must list"),
        ([phase(1.0), Link(gap), phase(2.0)], r"phases\[1\] needs lower, upper or both"),
        ([phase(1.0), Link(lower=0), phase(2.0)], "has bounds, but no function"),
        ([phase(1.0), Link(3, lower=0), phase(2.0)], "function must be callable"),
        ([phase(1.0), Link(gap, lower=[0, 0]), phase(2.0)], r"phases\[1\]: function: lower"),
        ([phase(1.0, final_state=[1]), phase(2.0, initial_state=[1])], r"initial_state\[0\]"),
        ([phase(1.0), phase(2.0, dynamics=lambda s: [1, 2])], r"transcribing phases\[1\]"),
    ],
)
def test_bad_phases_are_named(entries, message):
    with pytest.raises(ValueError, match=message):
        Collocation(Phases(entries))


def test_what_is_for_one_phase_refuses_several():
    collocation = Collocation(phases := Phases([phase(1.0, initial_state=[0]), phase(2.0)]))
    result = karush.solve_nlp(collocation.nlp)
    with pytest.raises(ValueError, match="call trajectories"):
        collocation.trajectory(result)
    with pytest.raises(ValueError, match="shift is for one phase"):
        collocation.shift(result)
    with pytest.raises(ValueError, match="a dict for each of the 2 models"):
        phases.pack({})
