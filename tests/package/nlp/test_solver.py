import copy
import gc
import pickle
import weakref

import numpy as np
import pytest

import karush
from tests.package.nlp.names import every_method

from .problems import CONFLICTING, HS, Problem, inf, rosenbrock


def tracking(**changes):
    """The point of the unit disc that is nearest to p."""
    arguments = {"constraints": lambda x, p: x @ x, "u": 1, "parameters": [2, 0]}
    return karush.NLP(lambda x, p: ((x - p) ** 2).sum(), [0.5, 0.1], **arguments | changes)


def test_parameters_reach_every_function(method):
    nlp = tracking(
        gradient=lambda x, p: 2 * (x - p),
        jacobian=lambda x, p: 2 * x,
        hessian=lambda x, y, obj_factor, p: 2 * (obj_factor + y[0]) * np.eye(2),
    )
    solver = karush.NLPSolver(nlp, method=method)
    for target in np.random.default_rng(0).normal(size=(20, 2)):
        solver.update(parameters=target)
        result = solver.solve()
        assert result.success
        assert np.allclose(result.x, target / max(1, np.linalg.norm(target)), atol=1e-6)
    assert np.allclose(karush.solve_nlp(nlp, method=method).x, [1, 0], atol=1e-6)


@pytest.mark.parametrize("given", [True, False])
@every_method
def test_parameters_that_change_the_objectives_units(method, given):
    nlp = karush.NLP(
        lambda x, p: p[0] * ((x - p[1]) ** 2 + (x - p[1]) ** 4).sum(),
        [0, 0.5],
        gradient=(lambda x, p: p[0] * (2 * (x - p[1]) + 4 * (x - p[1]) ** 3)) if given else None,
        parameters=[1, 1],
    )
    solver = karush.NLPSolver(nlp, method=method)
    for factor, centre in (1, 1), (1e-10, 1.5), (1e9, 1.2), (1e-6, 1.201), (1e-6, 1.201):
        solver.update(parameters=[factor, centre])
        result = solver.solve()
        assert result.success and np.allclose(result.x, centre, rtol=0, atol=1e-6)


def test_linear_rows_follow_the_constraints(method):
    solver = karush.NLPSolver(tracking(linear=([0, 1], 0.6, None)), method=method)
    result = solver.solve()
    assert np.allclose(result.x, [0.8, 0.6]) and np.allclose(result.constraints, [1, 0.6])
    assert np.allclose(result.y, [1.5, -3]) and list(result.working_set[0]) == [1, -1]
    solver.update(l=[-inf, 0.8])
    assert np.allclose(solver.solve().x, [0.6, 0.8])
    solver.update(u=9)
    assert np.allclose(solver.solve().x, [2, 0.8])


def test_a_scalar_updates_linear_rows_where_there_are_no_others(method):
    nlp = karush.NLP(lambda x: x @ x, [0, 0], linear=(np.eye(2), 1, None))
    solver = karush.NLPSolver(nlp, method=method)
    solver.update(l=2)
    assert np.allclose(solver.solve().x, 2)


def test_a_variable_is_fixed_and_freed(method):
    solver = karush.NLPSolver(tracking(lb=[0.25, -1], ub=[0.25, 1]), method=method)
    assert np.allclose(solver.solve().x, [0.25, 0], atol=1e-6)
    solver.update(ub=[0.5, 1])
    result = solver.solve()
    assert np.allclose(result.x, [0.5, 0], atol=1e-6) and result.z[0] == pytest.approx(3)


def test_rows_that_were_never_counted_are_not_dropped(method):
    solver = karush.NLPSolver(tracking(lb=3, ub=2), method=method)
    assert solver.solve().status == "infeasible"
    with pytest.raises(ValueError, match="l or u as a vector"):
        solver.update(lb=-2)


def test_crossed_bounds_are_mended_by_an_update(method):
    solver = karush.NLPSolver(tracking(u=[1], lb=3, ub=2), method=method)
    assert solver.solve().status == "infeasible"
    solver.update(parameters=[0, 2])
    assert solver.solve().status == "infeasible"
    solver.update(lb=-2, u=0.25)
    result = solver.solve()
    assert result.success and np.allclose(result.x, [0, 0.5], atol=1e-6) and len(result.y) == 1


def test_updates_after_infeasible_and_unbounded(method):
    nlp = karush.NLP(np.sum, [1, 0], constraints=lambda x: x @ x, u=-1)
    solver = karush.NLPSolver(nlp, method=method)
    for limit, status in (-1, "infeasible"), (2, "optimal"), (inf, "unbounded"), (2, "optimal"):
        solver.update(u=limit)
        result = solver.solve()
        assert result.status == status
    assert np.allclose(result.x, -1)


def test_one_iteration_an_update_gets_through_restoration(method):
    nlp = karush.NLP(np.sum, [0, 0], constraints=lambda x: x @ x, l=2, u=2, lb=-1.2, ub=1.2)
    solver = karush.NLPSolver(nlp, method=method, max_iter=1)
    for _ in range(100):
        solver.update(l=2)
        result = solver.solve()
    assert result.feasible


@pytest.mark.parametrize(
    "bad", [{"ub": [1, 2, 3]}, {"u": np.nan}, {"parameters": [1]}, {"parameters": [1, inf]}]
)
def test_an_update_that_raises_changes_nothing(method, bad):
    solver = karush.NLPSolver(tracking(), method=method)
    with pytest.raises(ValueError, match=next(iter(bad))):
        solver.update(lb=0.5, **bad)
    assert np.allclose(solver.solve().x, [1, 0], atol=1e-6)


def test_updates_of_what_is_not_there():
    solver = karush.NLPSolver(HS[1].nlp())
    with pytest.raises(ValueError, match="has none"):
        solver.update(parameters=1)
    with pytest.raises(ValueError, match="no rows"):
        solver.update(u=1)
    with pytest.raises(TypeError, match="x0"):
        solver.update(x0=[0, 0])


@pytest.mark.parametrize("derivatives", ["hessian", "first", "forward"])
@pytest.mark.parametrize("number", [1, 71])
def test_warm_starts(method, number, derivatives):
    problem = HS[number]
    cold = karush.solve_nlp(problem.nlp(derivatives), method=method)
    solver = karush.NLPSolver(problem.nlp(derivatives), method=method)
    for guess in {}, {"y": -1e6 * cold.y}, {"working_set": [-side for side in cold.working_set]}:
        solver.warm_start(cold, **guess)
        problem.check(warm := solver.solve())
        assert guess or warm.iterations < cold.iterations
    solver.warm_start(x=np.full(len(cold.x), 7.0))
    assert solver.solve().success


@pytest.mark.parametrize("derivatives", ["hessian", "first"])
def test_an_empty_warm_start_repeats_the_first_solve(method, derivatives):
    solver = karush.NLPSolver(HS[7].nlp(derivatives), method=method)
    first = [iterate.x for iterate in solver.iterate()]
    solver.warm_start()
    assert np.allclose(first, [iterate.x for iterate in solver.iterate()], rtol=0, atol=1e-9)


@pytest.mark.parametrize("problem", [HS[71], CONFLICTING])
def test_steps_pauses_and_callbacks_follow_one_path(method, problem):
    nlp, seen = problem.nlp("first"), []
    whole = karush.solve_nlp(nlp, method=method, callback=seen.append)
    assert [iterate.iteration for iterate in seen] == list(range(1, whole.iterations + 1))
    stepper, pauser = (karush.NLPSolver(nlp, method=method) for _ in range(2))
    for iterate, same in zip(stepper.iterate(), seen, strict=True):
        assert np.array_equal(iterate.x, same.x)
        assert np.array_equal(iterate.constraints, problem.c(iterate.x))
        trials = [trial[0] for trial in iterate.details.get("trials", ()) if np.ndim(trial[0])]
        for array in iterate.x, iterate.y, iterate.constraints, *trials:
            array[:] = np.nan
    while (paused := pauser.solve(max_iter=1)).status == "iteration_limit":
        paused.x[:] = np.nan
    assert stepper.step() is None
    assert np.array_equal(stepper.solve().x, whole.x) and np.array_equal(paused.x, whole.x)


@every_method
def test_limits_and_a_callbacks_stop(method):
    solver = karush.NLPSolver(HS[1].nlp(), method=method, callback=lambda it: it.iteration == 2)
    assert solver.solve(time_limit=0).status == "time_limit"
    assert solver.solve(max_iter=0).status == "iteration_limit"
    stopped = solver.solve()
    assert stopped.status == "interrupted" and stopped.iterations == 2
    HS[1].check(solver.solve())


def test_the_log(method, capsys):
    result = karush.solve_nlp(CONFLICTING.nlp(), method=method, verbose=True)
    text = capsys.readouterr().out
    assert result.method in text and "optimal" in text and text.count("\n") > result.iterations
    assert "evaluations" in repr(result) and method in (result.method, "auto")


@pytest.mark.parametrize("clone", [copy.copy, lambda solver: pickle.loads(pickle.dumps(solver))])
@pytest.mark.parametrize("problem", [Problem(rosenbrock, [-1.2, 1]), Problem(np.sum, [0, 0])])
def test_a_copy_in_mid_solve_goes_the_same_way(method, clone, problem):
    nlp = karush.NLP(problem.f, problem.x0, constraints=np.square, l=[0.25, 1], u=[4, 1])
    solver = karush.NLPSolver(nlp, method=method)
    copies = [clone(solver), *(clone(solver) for _ in solver.iterate())]
    result = pickle.loads(pickle.dumps(solver.solve()))
    assert result.success
    for other in copies:
        again = other.solve()
        assert np.array_equal(again.x, result.x) and again.evaluations == result.evaluations
        other.update(ub=[0.75, 2])
        assert other.solve().x[0] <= 0.75


@every_method
def test_bad_options(method):
    nlp = HS[1].nlp()
    with pytest.raises(TypeError, match="max_iter"):
        karush.solve_nlp(nlp, method=method, maxiter=3)
    with pytest.raises(ValueError, match="method"):
        karush.solve_nlp(nlp, method="newton")
    with pytest.raises(TypeError, match=r"karush\.NLP"):
        karush.solve_nlp(rosenbrock)


def test_a_dropped_solver_frees_its_functions_without_the_collector(method):
    def objective(x):
        return (x - 1) @ (x - 1)

    alive = weakref.ref(objective)
    gc.disable()
    try:
        karush.solve_nlp(karush.NLP(objective, [3.0, 2.0], lb=0), method=method)
        del objective
        assert alive() is None
    finally:
        gc.enable()
