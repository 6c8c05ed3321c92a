"""The time limit within an iteration, on a clock that only counted work moves."""

import contextlib
import copy
import itertools
import pickle

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp

import karush
from karush.linalg import pause
from karush.multistage import Model, MultipleShooting
from karush.nlp import deadline
from karush.nlp.subproblems import elastic_steps
from karush.qp.methods.active_set.block_lu.method import BlockLU
from karush_kernels.sparse import lu
from tests.package.nlp.names import WITH_CONSTRAINTS

from .control import elliptic
from .problems import CONFLICTING, HS, MARATOS, Problem, Spy, chain, rosenbrock


class Clock:
    now = 0.0

    def ticking(self, function, seconds=1):
        def slow(*arguments):
            self.now += seconds
            return function(*arguments)

        return slow


@pytest.fixture
def clock(monkeypatch):
    clock = Clock()
    for module in "karush.solving.driver", "karush.nlp.deadline":
        monkeypatch.setattr(f"{module}.perf_counter", lambda: clock.now)
    return clock


def in_instalments(solver, clock, seconds, tick=1):
    """The last result, and how many calls it took. None may outlast its limit by over a tick."""
    for calls in range(1, 2000):
        begun, result = clock.now, solver.solve(time_limit=seconds)
        assert clock.now - begun <= seconds + tick
        if result.status != "time_limit":
            return result, calls
    raise AssertionError("the solve makes no headway")


def assert_same_path(result, whole):
    assert result.status == whole.status and result.iterations == whole.iterations
    assert np.array_equal(result.x, whole.x)


def rate(stage):
    return stage.u[0] - stage.x[0] ** 3


def cubic_decay(dynamics):
    model = Model(
        states=1,
        controls=1,
        stages=3,
        dynamics=dynamics,
        stage_cost=lambda s: s.x[0] ** 2 + s.u[0] ** 2,
        initial_state=[1],
        vectorized=False,
    )
    return MultipleShooting(model).nlp


@pytest.mark.parametrize("derivatives", ["hessian", "forward"])
@pytest.mark.parametrize("problem", [HS[71], CONFLICTING])
def test_searches_differences_and_restoration_stop_and_go_on(method, problem, derivatives, clock):
    spy = Spy(problem.arguments(derivatives))
    solver = karush.NLPSolver(spy.nlp, method=method)
    spy.before = clock.ticking(spy.before)
    result, calls = in_instalments(solver, clock, 2.5)
    problem.check(result)
    assert calls > result.iterations
    assert_same_path(result, karush.solve_nlp(problem.nlp(derivatives), method=method))


def decay_fit():
    """Its rate is tiny, so the sizes and the steps of differences change on the way."""
    t = np.linspace(0, 4e4, 9)
    return karush.NLP(lambda p: ((p[0] * np.exp(-p[1] * t) - np.exp(-t / 1e4)) ** 2).sum(), [2, 0])


PATHS = {
    "nonconvex": HS[7].nlp(),
    "corrections": MARATOS.nlp("first"),
    "saddle": Problem(lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [1, 0]).nlp(),
    "infeasible": Problem(np.sum, [1, 0], lambda x: [x @ x], {"u": -1}).nlp("forward"),
    "unbounded": Problem(lambda x: x[0] + x[1] ** 2, [1, 1]).nlp("first"),
    "linear": karush.NLP(rosenbrock, [3, 3], linear=([[1, 2]], None, 1)),
    "kink": karush.NLP(lambda x: abs(x[0] - 1) + x[1] ** 2, [3, 1]),
    "sizes": decay_fit(),
}


@pytest.mark.parametrize(
    ("method", "name"),
    [(method, name) for method in WITH_CONSTRAINTS for name in PATHS]
    + [("projected-lbfgs", name) for name in ("saddle", "unbounded", "kink", "sizes")],
)
def test_a_pause_at_every_look_at_the_clock_changes_nothing(method, name, clock, monkeypatch):
    whole, sliced = [], []
    expected = karush.solve_nlp(PATHS[name], method=method, callback=whole.append)
    monkeypatch.setattr(deadline, "perf_counter", clock.ticking(lambda: clock.now))
    solver = karush.NLPSolver(PATHS[name], method=method, callback=sliced.append)
    while (result := solver.solve(time_limit=1.5)).status == "time_limit":
        solver.solve(max_iter=0)
    assert_same_path(result, expected)
    assert np.array_equal([it.x for it in sliced], [it.x for it in whole])


@pytest.mark.parametrize("structure", [None, "probe"])
def test_differences_go_on_where_they_stopped_with_no_memory_of_values(
    structure, clock, monkeypatch
):
    monkeypatch.setattr("karush.nlp.evaluation.sampler._REMEMBERED_BYTES", 0)
    arguments = chain(40) | {"gradient": "central", "jacobian": None, "hessian": None}
    for name in "objective", "constraints":
        arguments[name] = clock.ticking(arguments[name])
    nlp = karush.NLP(**arguments, jacobian_structure=structure)
    whole = karush.solve_nlp(nlp)
    result, _ = in_instalments(karush.NLPSolver(nlp), clock, 15)
    assert np.allclose(result.x, 0.5**0.5) and result.success
    assert result.evaluations.objective <= 1.2 * whole.evaluations.objective


def test_the_start_is_reported_while_its_derivatives_are_unfinished(method, clock):
    problem = HS[71]
    nlp = problem.nlp("forward", objective=clock.ticking(problem.f))
    result = karush.solve_nlp(nlp, method=method, time_limit=2)
    assert result.status == "time_limit" and result.objective == problem.f(result.x)
    assert result.primal_residual == result.x @ result.x - 40 and not result.feasible
    assert np.isnan(result.dual_residual)


@pytest.mark.parametrize("subproblem", ["elastic", "block-lu"])
def test_a_long_subproblem_stops_and_goes_on(subproblem, clock, monkeypatch):
    nlp = karush.NLP(**elliptic(8))
    expected = karush.solve_nlp(nlp, method="sqp-ipm")
    advance, advance_block_lu = elastic_steps.advance_elastic, BlockLU.advance
    monkeypatch.setattr(elastic_steps, "advance_elastic", clock.ticking(lambda e, _: advance(e, 1)))
    one_step = clock.ticking(lambda self, _, tracing: advance_block_lu(self, 1, tracing))
    monkeypatch.setattr(BlockLU, "advance", one_step)
    solver = karush.NLPSolver(nlp, method="filter-sqp", subproblem=subproblem)
    result, calls = in_instalments(solver, clock, 10)
    assert result.success and np.isclose(result.objective, expected.objective, rtol=1e-5)
    assert calls > result.iterations + 2
    assert_same_path(result, karush.solve_nlp(nlp, method="filter-sqp", subproblem=subproblem))


SLICE = 1000  # Seconds, beside which the grace of further tries is nothing.


@pytest.fixture
def slow_lu(clock, monkeypatch):
    """An LU pauses as soon as it can, and each slice that ends in a pause takes `SLICE`."""
    factorize = lu.factorize_lu

    def ticking(*arguments):
        outcome = factorize(*arguments)
        clock.now += SLICE * (outcome == lu.PAUSED)
        return outcome

    monkeypatch.setattr(pause, "SLICE_CYCLES", 0)
    monkeypatch.setattr(lu, "factorize_lu", ticking)


REDUCED = [{"method": "reduced-sqp"}, {"method": "reduced-sqp", "max_superbasics": 20}]
FILTER = [{"method": "filter-sqp", "subproblem": name} for name in ("elastic", "block-lu")]


def grid_solver(options):
    return karush.NLPSolver(karush.NLP(**elliptic(16)), **options)


def assert_solves_the_grid(result, parameter=0.6):
    nlp = karush.NLP(**elliptic(16) | {"parameters": [parameter]})
    expected = karush.solve_nlp(nlp, method="sqp-ipm")
    assert result.success and np.isclose(result.objective, expected.objective, rtol=1e-4)


@pytest.mark.parametrize("options", FILTER + REDUCED)
def test_a_long_factorization_stops_and_goes_on_with_nothing_lost(options, clock, slow_lu):
    whole = grid_solver(options).solve()
    result, calls = in_instalments(grid_solver(options), clock, 1, SLICE)
    assert_solves_the_grid(result)
    assert calls > 2 * result.iterations
    assert_same_path(result, whole)


@pytest.mark.parametrize("options", FILTER + REDUCED)
def test_a_copy_or_an_update_may_come_within_a_factorization(options, clock, slow_lu):
    whole = grid_solver(options).solve()
    for calls in 1, 2, 3, 5, 8, 13:
        solver = grid_solver(options)
        for _ in range(calls):
            solver.solve(time_limit=1)
        assert_same_path(copy.deepcopy(solver).solve(), whole)
        solver.update(parameters=[0.5])
        assert_solves_the_grid(solver.solve(), 0.5)


def concave_grid():
    """The controls are rewarded, so the first QP is nonconvex and shifted ones follow it."""
    grid, reward = elliptic(16), np.repeat([0.0, 1e-4], 16 * 16)
    return karush.NLP(
        **grid
        | {
            "x0": np.repeat([0.0, 1.0], 16 * 16),
            "objective": lambda x, p: grid["objective"](x, p) - reward @ x**2 / 2,
            "gradient": lambda x, p: grid["gradient"](x, p) - reward * x,
            "hessian": lambda x, y, s, p: grid["hessian"](x, y, s, p) - sp.diags_array(s * reward),
        }
    )


def test_no_subproblem_of_an_iteration_is_solved_twice(clock, slow_lu):
    whole = karush.solve_nlp(concave_grid(), method="filter-sqp")
    work, solver = clock.now, karush.NLPSolver(concave_grid(), method="filter-sqp")
    result, _ = in_instalments(solver, clock, 1, SLICE)
    assert_same_path(result, whole)
    assert result.success and 0 < clock.now - work == work


def test_work_that_cannot_be_kept_gets_its_time_in_the_end(clock):
    """A derivative of a multistage model is begun anew at each try."""
    solver = karush.NLPSolver(cubic_decay(clock.ticking(rate, 0.001)))
    results = [solver.solve(time_limit=0.01) for _ in range(400)]
    assert results[1].iterations == 0 and results[-1].success


def test_minimize_stops_within_a_hessian_from_products(clock):
    product = clock.ticking(lambda x, p: 2 * p)
    result = karush.minimize(
        lambda x: x @ x, np.ones(30), jac=lambda x: 2 * x, hessp=product, time_limit=5
    )
    assert result.status == 12 and result.fun == 30 and clock.now <= 6


def test_minimize_stops_within_its_own_differences(clock):
    rows = [
        scipy.optimize.NonlinearConstraint(clock.ticking(lambda x: x @ x), 0, 1, jac="3-point"),
        {"type": "ineq", "fun": lambda x: x[0], "jac": lambda x: np.eye(50)[0]},
    ]
    result = karush.minimize(np.sum, np.ones(50), jac=np.ones_like, constraints=rows, time_limit=5)
    assert result.status == 12 and clock.now <= 7


def test_a_model_called_point_by_point_stops_within_a_derivative(method, clock):
    solver = karush.NLPSolver(cubic_decay(clock.ticking(rate)), method=method)
    begun = clock.now
    assert solver.solve(time_limit=30).status == "time_limit" and clock.now - begun <= 31
    assert solver.solve().success


def test_a_solve_within_a_function_has_its_own_limit(clock):
    inner = HS[1].nlp(objective=clock.ticking(HS[1].f))
    found = []

    def objective(x):
        found.append(karush.solve_nlp(inner))
        return x @ x

    assert karush.solve_nlp(karush.NLP(objective, [1.0]), time_limit=3).status == "time_limit"
    assert len(found) == 1 and found[0].success


def _slow_square(x):
    _slow_square.clock.now += 1
    return (x - 1) @ (x - 1)


def test_a_solver_pickles_in_the_midst_of_an_iteration(method, clock):
    _slow_square.clock = clock
    nlp = karush.NLP(_slow_square, np.zeros(4), constraints=np.square, u=[0.25, 2, 2, 2])
    solver = karush.NLPSolver(nlp, method=method)
    while (result := solver.solve(time_limit=2)).status == "time_limit":
        solver = pickle.loads(pickle.dumps(solver))
    assert result.success
    assert_same_path(result, karush.solve_nlp(nlp, method=method))


def test_ctrl_c_may_follow_a_pause(method, clock):
    spy, calls = Spy(CONFLICTING.arguments("forward")), itertools.count(1)
    solver = karush.NLPSolver(spy.nlp, method=method)

    def interrupt(name):
        if next(calls) % 11 == 0:
            raise KeyboardInterrupt

    spy.before, result = clock.ticking(interrupt), solver.solve(time_limit=0)
    while result.status == "time_limit":
        with contextlib.suppress(KeyboardInterrupt):
            result = solver.solve(time_limit=2.5)
    CONFLICTING.check(result)
