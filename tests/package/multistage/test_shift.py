"""Warm starts from the last horizon's solution."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import karush
from karush.multistage import Collocation, Free, Model, MultipleShooting, Path
from tests.package.multistage.problems import swinging


def finish(solver):
    """The result, and its SQP and QP iterations."""
    counts = [iterate.details.qp_iterations for iterate in solver.iterate()]
    result = solver.solve()
    assert result.success, result.message
    return result, counts


def follow(shooting, horizons):
    """Solve each horizon from the shifted solution and afresh. Returns both totals of work."""
    solver = karush.NLPSolver(shooting.nlp, method="filter-sqp")
    result, counts = finish(solver)
    warm, cold = np.zeros(2), np.zeros(2)
    for data in horizons:
        parameters, before = data(shooting.trajectory(result)), counts[-1]
        solver.update(parameters=parameters)
        solver.warm_start(**shooting.shift(result))
        result, counts = finish(solver)
        warm += len(counts), counts[-1] - before
        fresh = karush.NLPSolver(shooting.nlp, method="filter-sqp")
        fresh.update(parameters=parameters)
        other, its_counts = finish(fresh)
        cold += len(its_counts), its_counts[-1]
        assert_allclose(result.x, other.x, atol=1e-5)
    return shooting.trajectory(result), warm, cold


@pytest.mark.parametrize("hessian", [True, False])
def test_shifting_saves_iterations_in_predictive_control(hessian):
    model = swinging()
    horizons = [lambda path: model.pack(initial_state=path.states[1])] * 20
    path, warm, cold = follow(MultipleShooting(model, hessian=hessian), horizons)
    assert np.abs(path.states[0]).max() < 0.2
    assert (warm < 0.7 * cold).all(), (warm, cold)


def test_shifting_a_collocation_saves_iterations():
    model = swinging(state_scale=np.linspace([0.5, 4], [2, 1], 31))
    horizons = [lambda path: model.pack(initial_state=path.states[1])] * 20
    path, warm, cold = follow(Collocation(model), horizons)
    assert np.abs(path.states[0]).max() < 0.2
    assert (warm < 0.7 * cold).all(), (warm, cold)


def test_shifting_saves_iterations_in_moving_horizon_estimation():
    def step(x, rate):
        return x + 0.2 * np.array([x[1], -rate * np.sin(x[0])])

    truth = [np.array([1.0, 0.0])]
    for _ in range(25):
        truth.append(step(truth[-1], 1.3))
    seen = np.array(truth)[:, 0] + 0.002 * np.random.default_rng(0).normal(size=26)
    model = Model(
        states=2,
        stages=15,
        parameters=Free(1.0, lower=0.1),
        stage_cost=lambda s: (s.x[0] - s.seen) ** 2,
        terminal_cost=lambda s: (s.x[0] - s.seen) ** 2,
        stage_data={"seen": seen[:16]},
    )
    horizons = [lambda _, k=k: model.pack(seen=seen[k : k + 16]) for k in range(1, 11)]
    shooting = MultipleShooting(model, integrator=lambda s: step(s.x, s.p[0]))
    path, warm, cold = follow(shooting, horizons)
    assert_allclose(path.parameters, 1.3, atol=0.01)
    assert_allclose(path.states[-1], truth[-1], atol=0.01)
    assert (warm < 0.7 * cold).all(), (warm, cold)


def test_a_shifted_solution_is_stationary_up_to_its_last_stages():
    shooting = MultipleShooting(swinging(constraints=Path(lambda s: s.u + s.x[1], lower=-1.1)))
    nlp = shooting.nlp
    result = karush.solve_nlp(nlp)
    for _ in range(12):
        start, (rows, columns) = shooting.shift(result), nlp._jacobian_structure
        x, data = start["x"], nlp._parameters
        assert_allclose(shooting.trajectory(x).states[:-1], shooting.trajectory(result).states[1:])
        pull = np.bincount(columns, nlp._jacobian(x, data) * start["y"][rows])
        assert_allclose((nlp._gradient(x, data) + pull + start["z"])[:-5], 0, atol=1e-6)
        assert (start["working_set"][1][start["z"] != 0] != 0).all()
        solver = karush.NLPSolver(nlp)
        solver.update(parameters=shooting._layouts[0].model.pack(initial_state=x[:2]))
        solver.warm_start(**start)
        result = solver.solve()


def test_an_iterate_can_be_read_and_shifted():
    shooting = MultipleShooting(swinging())
    solver = karush.NLPSolver(shooting.nlp)
    iterate = solver.step()
    assert shooting.trajectory(iterate).controls.shape == (30, 1)
    solver.warm_start(**shooting.shift(iterate))
    assert solver.solve().success
