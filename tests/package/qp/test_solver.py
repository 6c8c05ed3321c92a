import _thread
import copy
import pickle
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp

import karush
from karush.demo import heated_plate
from karush.linalg import kkt
from karush.qp.strategies.registry import METHODS
from tests import problems
from tests.checks import assert_optimal


@pytest.fixture(params=METHODS)
def make(request, data):
    def solver(qp=None, **options):
        return karush.QPSolver(qp or karush.QP(**data), method=request.param, **options)

    return solver


def assert_same(result, other):
    assert (result.status, result.iterations) == (other.status, other.iterations)
    np.testing.assert_array_equal(np.r_[result.x, result.y], np.r_[other.x, other.y])


def test_stepping_runs_the_same_code_as_solving(make):
    solver = make()
    iterates = [solver.step(), *solver.iterate()]
    assert solver.step() is None
    assert_same(solver.solve(), make().solve())
    assert [it.iteration for it in iterates] == list(range(1, solver.solve().iterations + 1))
    np.testing.assert_allclose(iterates[-1].x, solver.solve().x, atol=1e-9)


def test_limits_hold_for_one_call_and_the_next_goes_on(make):
    solver = make()
    for limits, status, iterations in [
        ({"time_limit": 0}, "time_limit", 0),
        ({"max_iter": 0}, "iteration_limit", 0),
        ({"max_iter": 2}, "iteration_limit", 2),
        ({"max_iter": 1}, "iteration_limit", 3),
    ]:
        result = solver.solve(**limits)
        assert (result.status, result.iterations, result.x[3]) == (status, iterations, 0.25)
    assert_same(solver.solve(), make().solve())


def test_the_solvers_own_limit_ends_a_run_of_steps(make):
    solver = make(max_iter=2)
    assert len(list(solver.iterate())) == 2 and solver.step() is None
    assert (solver.solve().status, solver.step().iteration) == ("iteration_limit", 3)


def test_a_callback_interrupts_and_the_solve_goes_on(make):
    seen = []
    solver = make(callback=lambda it: seen.append(it.iteration) or it.iteration == 2)
    assert (solver.solve().status, seen) == ("interrupted", [1, 2])
    assert_same(solver.solve(), make().solve())


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_an_exception_in_a_callback_leaves_a_solver_that_goes_on(make, error):
    def callback(iterate):
        if iterate.iteration == 2:
            raise error

    solver = make(callback=callback)
    with pytest.raises(error):
        solver.solve()
    assert_same(solver.solve(), make().solve())


@pytest.fixture
def ctrl_c():
    """A background job inherits a shell that ignores Ctrl-C."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


def test_ctrl_c_during_a_solve(ctrl_c):
    qp = heated_plate(120)
    expected, solver = karush.QPSolver(qp).solve(), karush.QPSolver(qp)
    timer = threading.Timer(0.03, _thread.interrupt_main)
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        solver.solve()
        timer.join()
    assert_same(solver.solve(), expected)


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda solver: pickle.loads(pickle.dumps(solver))]
)
def test_a_solver_can_be_copied_in_mid_solve(make, clone):
    solver = make()
    solver.step()
    twin = clone(solver)
    expected = solver.solve()
    solver.update(q=np.zeros(6))
    solver.solve()
    assert_same(twin.solve(), expected)


def test_solvers_run_side_by_side_in_threads(make):
    qps = [karush.QP(**problems.solvable(seed, 60)[0]) for seed in range(10)] * 2
    with ThreadPoolExecutor(4) as pool:
        for qp, result in zip(qps, pool.map(lambda qp: make(qp).solve(), qps), strict=True):
            assert_same(result, make(qp).solve())


def test_the_log_has_a_line_for_each_iteration(make, capsys):
    result = make(verbose=True).solve()
    lines = capsys.readouterr().out.splitlines()
    numbered = [line.split() for line in lines if line[:6].strip().isdigit() and "," not in line]
    assert [int(words[0]) for words in numbered] == list(range(1, result.iterations + 1))
    assert float(numbered[-1][1]) == pytest.approx(result.objective)
    make().solve()
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"eps_ab": 1}, "nearest known one is 'eps_abs'"),
        ({"maxiter": 1}, "nearest known one is 'max_iter'"),
        ({"max_iterations": 1}, "nearest known one is 'max_iter'"),
        ({"TimeLimit": 1}, "nearest known one is 'time_limit'"),
        ({"presolve": 1}, "unknown option 'presolve'$"),
        ({"x0": 1}, r"QPSolver and call its warm_start\(x="),
        ({"tol": 1}, "eps_abs and eps_rel"),
        ({"maximize": True}, "negate the objective"),
        ({"integrality": 1}, "mixed-integer solver"),
        ({"correctors": 1}, "needs method='interior-point'"),
        ({"method": "interior"}, "method must be one of"),
        ({"method": "interior-point", "correctors": 11}, "correctors must be"),
        ({"method": "interior-point", "weighted": "no"}, "weighted must be"),
        ({"method": "interior-point", "ordering": None}, "ordering must be"),
        ({"eps_abs": -1}, "eps_abs must be"),
        ({"eps_rel": np.nan}, "eps_rel must be"),
        ({"eps_rel": np.inf}, "eps_rel must be"),
        ({"max_iter": 1.5}, "max_iter must be"),
        ({"time_limit": "1"}, "time_limit must be"),
        ({"callback": 3}, "callback must be"),
    ],
)
def test_bad_options_are_named(data, options, message):
    with pytest.raises(ValueError, match=message):
        karush.solve_qp(**data, **options)


def test_updates_of_every_kind_agree_with_a_fresh_solve(make):
    """Limits turn equal, infinite or crossed, and patterns change, in seeded sequences."""
    rng, by_shape = np.random.default_rng(0), {}
    for seed in range(300):
        data = problems.solvable(seed, 5)[0]
        by_shape.setdefault(data["A"].shape, []).append(data)
    for current, *others in by_shape.values():
        solver = make(karush.QP(**current))
        for other in others:
            change = {name: value for name, value in other.items() if rng.random() < 0.7}
            current = current | change
            solver.solve(max_iter=int(rng.integers(30)))
            solver.update(**change)
            result, fresh = solver.solve(), karush.solve_qp(**current)
            assert result.status == fresh.status
            if fresh.success:
                assert_optimal(current, result)


def test_updates_keep_the_analysis_and_leave_the_qp_alone(data, monkeypatch):
    qp = karush.QP(**data)
    solver = karush.QPSolver(qp, method="interior-point")
    monkeypatch.setattr(kkt, "plan_if_dense", None)
    for change in (
        {"q": -data["q"]},
        {"P": np.diag(np.arange(6.0)), "A": 2 * data["A"]},
        {
            "lb": np.r_[data["ub"][0], data["lb"][1:]],
            "l": [-99] * 4 + [-np.inf],
            "u": [99] * 4 + [np.inf],
        },
        {"lb": data["lb"], "P": data["P"]},
    ):
        solver.update(**change)
        assert_optimal(data := data | change, solver.solve())
    np.testing.assert_array_equal(qp.q, -data["q"])


def test_convexity_follows_updates():
    solver = karush.QPSolver(karush.QP(np.diag([1, -1]), [1, 1], lb=0, ub=[1, 0]))
    statuses = [solver.solve().status]
    for change in ({"ub": 1}, {"q": [2, 2]}, {"P": np.eye(2)}, {"P": -np.eye(2)}):
        solver.update(**change)
        statuses.append(solver.solve().status)
    assert statuses == ["optimal", "nonconvex", "nonconvex", "optimal", "nonconvex"]


@pytest.mark.parametrize(
    "bad",
    [
        {"u": [np.nan] * 5},
        {"ub": [1]},
        {"P": np.triu(np.ones((6, 6)))},
        {"A": sp.eye(6)},
        {"h": 1},
        {"c": 1},
    ],
)
def test_a_failed_update_changes_nothing(make, data, bad):
    solver = make()
    solver.update(q=data["q"])
    solver.step()
    with pytest.raises(ValueError):
        solver.update(**{"q": np.zeros(6), "lb": -9, "A": 2 * data["A"]} | bad)
    assert_same(solver.solve(), make().solve())
    solver.update()
    assert_optimal(data, solver.solve())


def test_advice_fits_the_kind_of_problem():
    with pytest.raises(ValueError, match=r"NLP\(objective, x0\)"):
        karush.solve_nlp(karush.NLP(np.sum, [0.0]), x0=[1.0])
    with pytest.raises(ValueError, match="negate the objective"):
        karush.NLP(np.sum, [0.0], maximize=True)
    with pytest.raises(ValueError, match="mixed-integer solver"):
        karush.QP(None, [1.0], integrality=[1])
