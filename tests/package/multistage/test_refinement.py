"""Error estimates and refined meshes, against optima that are known in closed form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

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
    Residuals,
    refine,
)
from tests.package.multistage.known import bang_bang, brachistochrone, bryson_denham
from tests.package.multistage.problems import solved_phases, swinging

TRANSCRIPTIONS = [(Collocation, {"controls": kind}) for kind in ("constant", "linear", "quadratic")]
TRANSCRIPTIONS.append((MultipleShooting, {"substeps": 2}))


@pytest.mark.parametrize(("kind", "options"), TRANSCRIPTIONS)
@pytest.mark.parametrize("problem", [bryson_denham, brachistochrone])
def test_the_estimate_is_near_the_true_error(problem, kind, options):
    for stages in 4, 7, 13, 26:
        known = problem(stages)
        (path,), result = solved_phases(kind, known.model, **options)
        estimate, (objective, states) = path.estimate_error(), known.errors(path, result)
        ratios = np.r_[estimate.objective / objective, estimate.states.max(axis=0) / states]
        assert (ratios > 0.5).all() and (ratios < 2).all(), stages


def test_the_controls_and_the_final_times_errors_are_estimated():
    known = brachistochrone(10)
    (path,), _ = solved_phases(Collocation, known.model)
    estimate = path.estimate_error()
    assert estimate.final_time == pytest.approx(path.final_time - known.objective, rel=0.1)
    # The best angle rises evenly, so a step misses it by a quarter of its rise, on average.
    assert_allclose(estimate.controls, np.diff(path.controls[:, 0]).mean() / 4, rtol=0.1)


@pytest.mark.parametrize("controls", ["linear", "quadratic"])
def test_a_mesh_that_holds_the_optimum_has_no_error(controls):
    collocation = Collocation(bryson_denham(21).model, controls=controls)
    path = collocation.trajectory(karush.solve_nlp(collocation.nlp, method="filter-sqp"))
    assert path.estimate_error().states.max() < 1e-9


@pytest.mark.parametrize(
    ("known", "controls", "tolerance", "most_stages"),
    [
        (bryson_denham(7, 0.11), "quadratic", 1e-5, 90),
        (bryson_denham(7, 0.12, as_path=True), "linear", 1e-4, 90),
        (brachistochrone(4), "linear", 1e-6, 40),
        (brachistochrone(4, unit=1e5), "constant", 1e-3, 60),
        (brachistochrone(4, unit=1e-4, as_vector=True), "quadratic", 1e-5, 40),
        (bang_bang(7), "constant", 1e-4, 40),  # An even mesh would need thousands.
    ],
)
def test_the_true_error_meets_the_tolerance(known, controls, tolerance, most_stages):
    refined = refine(Collocation(known.model, controls=controls), tolerance)
    path = refined.trajectory
    objective, states = known.errors(path, refined.result)
    assert refined.success and refined.error <= tolerance and len(path.controls) <= most_stages
    assert objective <= tolerance * known.objective
    assert (states <= tolerance * np.abs(path.states).max(axis=0)).all()
    assert refined.history[-1].stages == (len(refined.errors[0].states),)


def test_warm_starts_save_iterations():
    refined = refine(Collocation(swinging(stages=8)), 1e-2, method="filter-sqp")
    cold = karush.solve_nlp(refined.transcription.nlp, method="filter-sqp")
    assert cold.objective == pytest.approx(refined.result.objective)
    assert 2 * refined.result.iterations <= cold.iterations


@pytest.mark.parametrize("kind", [Collocation, MultipleShooting])
def test_phases_are_refined_together(kind):
    """Speed up to a gate at 1, lose half the speed there, and go on to stop at 3."""
    common = {"states": 2, "controls": 1, "stages": 3, "control_bounds": (-1, 1)}
    common["dynamics"] = lambda s: [s.x[1], s.u[0]]
    first = Model(final_time=Free(1.0), initial_state=[0, 0], final_state=[1, None], **common)
    gate = Link(lambda a, b: b.x[1] - a.x[1] / 2, lower=0, upper=0, continuous=[0])
    second = Model(final_time=Free(4.0), final_state=[3, 0], terminal_cost=lambda s: s.T, **common)
    refined = refine(kind(Phases([first, gate, second])), 1e-3)
    before, after = refined.trajectories
    assert refined.success and len(before.controls) == 3 < len(after.controls)
    assert after.final_time == pytest.approx(np.sqrt(0.5) + 3, rel=1e-5)
    assert after.state_at(np.sqrt(0.5) + 1.5)[1] == pytest.approx(1.5, rel=1e-3)
    with pytest.raises(ValueError, match="2 phases"):
        _ = refined.trajectory


@pytest.mark.parametrize("vectorized", [True, False])
def test_samples_and_stage_data_keep_their_times(vectorized):
    """Fit a decay rate to exact samples, under an input that steps."""
    feed, seen = np.array([1.0, 0.0, 2.0]), [1.0]
    for value in feed:
        seen.append(value / 2 + (seen[-1] - value / 2) * np.exp(-2))
    model = Model(
        states=1,
        stages=3,
        dynamics=lambda s: s.feed - s.p[0] * s.x[0],
        parameters=Free(1.0),
        stage_cost=lambda s: 1 + (s.x[0] - np.array(seen)[s.k]) ** 2,
        terminal_cost=lambda s: (s.x[0] - s.seen) ** 2,
        stage_data={"feed": feed, "seen": seen},
        initial_state=[1],
        vectorized=vectorized,
    )
    collocation = Collocation(model)
    coarse = collocation.trajectory(karush.solve_nlp(collocation.nlp))
    true = abs(coarse.parameters - 2)
    assert coarse.estimate_error().parameters == pytest.approx(true, rel=0.05)
    if vectorized:
        refined = refine(collocation, 1e-5)
        assert refined.trajectory.parameters == pytest.approx([2], rel=1e-5)
        assert refined.result.objective == pytest.approx(3)


def test_waypoints_and_boundaries_keep_their_times():
    """The least effort through given points follows straight lines."""
    model = Model(
        states=1,
        controls=1,
        stages=4,
        dynamics=lambda s: s.u * np.exp(s.t / 2),
        running_cost=lambda s: s.u**2 * np.exp(s.t),
        initial_state=[0],
        state_bounds=([-9, 2, -9, -9, -9], [9, 2, 9, 9, 9]),
        constraints=[
            Boundary(lambda a, b: b.x - a.x, at=(1, 3), lower=3, upper=3),
            Path(lambda s: s.x, upper=[9, 9, 9, 6]),
        ],
    )
    refined = refine(Collocation(model), 1e-3)
    t = np.linspace(0, 4, 41)
    expected = np.interp(t, [0, 1, 3], [0, 2, 5])
    assert refined.success
    assert_allclose(refined.trajectory.state_at(t)[:, 0], expected, atol=5e-3)


@pytest.mark.parametrize("unit", [1.0, 1e-7])
def test_an_objective_and_a_state_of_zero_and_tiny_units(unit):
    model = Model(
        states=2,
        stages=2,
        dynamics=lambda s: [unit * np.cos(3 * s.t), 0],
        initial_state=[0, 0],
    )
    refined, t = refine(Collocation(model)), np.linspace(0, 2, 99)
    assert refined.success
    assert_allclose(refined.trajectory.state_at(t)[:, 0] * 3 / unit, np.sin(3 * t), atol=1e-4)


def test_defects_that_the_solver_tolerates_count_as_error():
    model = Model(states=1, stages=4, dynamics=lambda s: 1e-10, initial_state=[0])
    refined = refine(Collocation(model), max_stages=8)
    assert refined.success == (refined.trajectory.states[-1, 0] == pytest.approx(4e-10, abs=1e-13))


def test_an_objective_that_falls_to_zero_needs_no_endless_refinement():
    model = Model(
        states=1,
        controls=1,
        stages=4,
        dynamics=lambda s: s.u,
        running_cost=lambda s: (s.x - np.sin(s.t)) ** 2,
        initial_state=[0],
    )
    assert refine(Collocation(model, controls="linear"), max_stages=50).success


def test_the_objective_alone_needs_fewer_stages():
    known = bang_bang(7)
    whole, alone = (refine(Collocation(known.model), 1e-3, objective_only=b) for b in (False, True))
    assert alone.result.objective == pytest.approx(known.objective, rel=1e-3)
    assert alone.history[-1].stages < whole.history[-1].stages


def test_a_mesh_too_coarse_to_be_feasible_is_divided():
    model = swinging(stages=1, final_time=3.0, final_state=[0, 0], control_bounds=(-2, 2))
    refined = refine(Collocation(model), 1e-2)
    assert refined.history[0].status == "infeasible" and refined.success


@pytest.mark.parametrize("limit", [{"max_stages": 12}, {"max_rounds": 2}])
def test_a_limit_gives_the_best_mesh_and_no_success(limit):
    refined = refine(Collocation(brachistochrone(5).model), 1e-8, **limit)
    assert not refined.success and refined.result.success and next(iter(limit)) in refined.message
    assert refined.error == refined.history[1].error < refined.history[0].error
    assert refined.history[1].stages[0] <= limit.get("max_stages", 20)


def test_a_problem_that_only_a_coarse_mesh_can_solve_is_no_success():
    wall = Path(lambda s: (s.x - 0.25) ** 2, lower=0.01)  # A stage of 0.5 steps over it.
    model = Model(
        states=1,
        stages=2,
        final_time=1.0,
        dynamics=lambda s: 1,
        initial_state=[0],
        constraints=wall,
    )
    (path,), _ = solved_phases(Collocation, model)
    with pytest.raises(RuntimeError, match="finer mesh"):
        path.estimate_error()
    refined = refine(Collocation(model), max_rounds=2)
    assert not refined.success and refined.error == np.inf and refined.errors == []


def test_a_callback_ends_the_refinement():
    refined = refine(Collocation(swinging(stages=4)), callback=lambda iterate: True)
    assert len(refined.history) == 1 and "interrupted" in refined.message


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"tolerance": 0}, "tolerance"),
        ({}, {"tolerance": np.nan}, "tolerance"),
        ({}, {"max_stages": 0}, "max_stages"),
        ({}, {"max_rounds": 1.5}, "max_rounds"),
        ({}, {"objective_only": "yes"}, "objective_only"),
        ({}, {"method": "newton"}, "method"),
        ({"stage_cost": lambda s: s.u**2}, {}, "stage_cost charges the control"),
        ({"stage_cost": lambda s: s.dt * s.x[0]}, {}, "stage_cost depends on dt"),
        ({"constraints": Path(lambda s: s.u * s.dt, upper=1)}, {}, r"constraints\[0\] depends"),
    ],
)
def test_bad_input_is_named(changes, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        refine(Collocation(swinging(stages=3, **changes)), **options)


def test_a_model_and_an_integrator_are_refused():
    with pytest.raises(ValueError, match="transcription must be"):
        refine(swinging())
    with pytest.raises(ValueError, match="integrator"):
        refine(MultipleShooting(swinging(running_cost=None), integrator=lambda s: s.x))


@pytest.mark.parametrize("controls", ["constant", "linear"])
def test_a_soft_path_becomes_an_integral(controls):
    """A violation of x costs x² / 2 in each unit of time, so this is a regulator."""
    model = Model(
        states=1,
        controls=1,
        stages=2,
        dynamics=lambda s: s.u,
        running_cost=Residuals(lambda s: s.u),
        constraints=Path(lambda s: s.x, upper=0, soft_quadratic=1.0),
        initial_state=[1],
    )
    refined = refine(Collocation(model, controls=controls, hessian="gauss-newton"), 3e-2)
    assert refined.success and refined.result.objective == pytest.approx(np.tanh(2) / 2, rel=3e-2)


@pytest.mark.parametrize("controls", ["linear", "quadratic"])
def test_exact_derivatives_serve_on_each_mesh(controls):
    pytest.importorskip("casadi")
    known = bryson_denham(5, 0.12, as_path=True)
    refined = refine(Collocation(known.model, controls=controls, differences="casadi"), 1e-3)
    assert refined.success and refined.result.objective == pytest.approx(known.objective, rel=1e-3)
