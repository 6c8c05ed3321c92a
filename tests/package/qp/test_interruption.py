"""Ctrl-C can land on any line of Python, and a time limit between any two slices of work."""

import itertools
import pickle
import sys
from contextlib import suppress
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp

import karush
from karush.linalg import pause
from karush.linalg.kkt import KKT
from karush.qp.strategies.registry import NAMES
from karush.solving import driver
from tests import problems
from tests.checks import assert_infeasible, assert_optimal, assert_unbounded

SETTINGS = {
    **{name: {"method": name} for name in NAMES},
    "crossover": {"method": "interior-point", "crossover": True},
    "least violation": {"method": "elastic", "least_violation": True},
}
CASES = {
    "optimal": (lambda seed: problems.solvable(seed)[0], assert_optimal),
    "infeasible": (problems.infeasible, assert_infeasible),
    "unbounded": (problems.unbounded, assert_unbounded),
}


def run_until_line(call, last):
    """Raise KeyboardInterrupt before the package's line of this number. Returns the lines run."""
    lines, package = 0, karush.__path__[0]

    def on_line(frame, event, argument):
        nonlocal lines
        lines += event == "line"
        if event == "line" and lines == last:
            raise KeyboardInterrupt
        return on_line

    earlier = sys.gettrace()
    sys.settrace(lambda frame, *_: on_line if package in frame.f_code.co_filename else None)
    try:
        with suppress(KeyboardInterrupt):
            call()
    finally:
        sys.settrace(earlier)
    return lines


def solve_until_line(solver, last, **change):
    """With a change, it is the update that runs."""
    return run_until_line(partial(solver.update, **change) if change else solver.solve, last)


def interrupted_on_each_line(make, change):
    """Yields a solved solver for each line of the change, on which Ctrl-C has stopped it."""
    for last in itertools.count(1):
        (solver := make()).solve()
        if run_until_line(partial(change, solver), last) < last:
            return
        yield solver


@pytest.mark.parametrize("verdict", CASES)
@pytest.mark.parametrize("name", SETTINGS)
def test_a_solve_goes_on_after_ctrl_c_on_any_line(name, verdict):
    make, check = CASES[verdict]
    qp = karush.QP(**(data := make(4)))
    karush.QPSolver(qp, **SETTINGS[name]).solve()  # So that no kernel is loaded under the trace.
    lines = solve_until_line(karush.QPSolver(qp, **SETTINGS[name]), -1)
    for last in range(1, lines, 1 + lines // 40):
        solver = karush.QPSolver(qp, **SETTINGS[name])
        assert solve_until_line(solver, last) >= last
        check(data, solver.solve())


@pytest.mark.parametrize("name", NAMES)
def test_an_interrupted_solve_leaves_no_verdict_for_the_next_problem(name):
    qp = karush.QP(np.eye(2), [1, 1], A=[1, 1], l=1, ub=2)
    solver = karush.QPSolver(qp, method=name)
    for last in range(1, 60):
        assert solver.solve().x == pytest.approx([0.5, 0.5], abs=1e-6)
        solver.update(l=np.array([5.0]))
        solve_until_line(solver, last)
        solver.update(l=np.array([1.0]))


@pytest.mark.parametrize("name", ["dual", "block-lu"])
def test_ctrl_c_at_the_end_of_a_solve_lets_no_update_reach_the_users_qp(name):
    qp = karush.QP(np.eye(2), [1, 1], A=[1, 1], l=1)
    karush.QPSolver(qp, method=name).solve()
    lines = solve_until_line(karush.QPSolver(qp, method=name), -1)
    for last in range(lines - 40, lines):
        solve_until_line(solver := karush.QPSolver(qp, method=name), last)
        solver.solve()
        solver.update(l=np.array([3.0]))
        assert solver.solve().x == pytest.approx([1.5, 1.5]) and qp.l[0] == 1


@pytest.mark.parametrize("changed", ["q", "P", "pattern"])
@pytest.mark.parametrize("options", [*SETTINGS.values(), {"soft": 1e3}], ids=[*SETTINGS, "soft"])
def test_after_ctrl_c_in_an_update_the_answer_is_that_of_the_data_held(options, changed):
    data = {"P": np.eye(2), "q": np.ones(2), "A": np.ones((1, 2)), "l": [1], "u": [2]}
    change = {
        "q": {"q": np.array([1.0, -1.0])},
        "P": {"P": np.diag([1.0, 3.0])},
        "pattern": {"P": np.array([[1.0, 0.5], [0.5, 3.0]])},
    }[changed]
    expected = karush.solve_qp(**data | change).x

    def warmed():
        solver = karush.QPSolver(karush.QP(**data), **options)
        solver.solve()
        solver.update(q=data["q"])
        solver.solve()
        return solver

    warmed().update(**change)
    lines = solve_until_line(warmed(), -1, **change)
    for last in {*range(1, lines, 1 + lines // 20), *range(max(lines - 25, 1), lines)}:
        solve_until_line(solver := warmed(), last, **change)
        is_new = solver._problem.q[1] < 0 or solver._problem.P_diagonal[1] > 1
        assert solver.solve().x == pytest.approx(expected if is_new else [0.5, 0.5], abs=1e-5)
        solver.update(**change)
        assert solver.solve().x == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("guess", [{"x": [5, 5]}, {}], ids=["warm", "cold"])
@pytest.mark.parametrize("options", [*SETTINGS.values(), {"soft": 1e3}], ids=[*SETTINGS, "soft"])
def test_ctrl_c_in_a_warm_start_leaves_the_answer_as_it_is(options, guess):
    make = partial(karush.QPSolver, karush.QP(np.eye(2), [-1, -1], A=[1, 1], u=1), **options)
    for solver in interrupted_on_each_line(make, lambda solver: solver.warm_start(**guess)):
        result = solver.solve()
        assert result.success and result.x == pytest.approx([0.5, 0.5], abs=1e-6)


@pytest.mark.parametrize("options", [{}, {"crossover": True}, {"soft": 1e3}], ids=str)
@pytest.mark.parametrize(
    ("change", "new"),
    [
        (lambda solver: solver.update_hessian([1, 0], [1, 0]), 1 / 16),
        (lambda solver: solver.update(P=2 * np.eye(2) - np.diag([0, 1])), 1 / 2),
    ],
    ids=["update_hessian", "P"],
)
def test_a_change_of_an_updated_hessian_is_all_or_nothing(options, change, new):
    qp = karush.QP(np.eye(2), [-1, -1], A=[0, 1], u=0.5)

    def make():
        solver = karush.QPSolver(qp, method="block-lu", **options)
        solver.update(q=qp.q)
        solver.update_hessian([1, 0], [1, 0])
        return solver

    found = []
    for solver in interrupted_on_each_line(make, change):
        result = solver.solve()
        assert result.success and result.x[1] == pytest.approx(0.5)
        found.append(round(result.x[0], 6))
    assert [x for x, _ in itertools.groupby(found)] == [1 / 4, new]


def test_a_second_ctrl_c_and_a_pickle_lose_no_data():
    def make():
        qp = karush.QP(np.eye(1), [-4], A=[1], u=0)
        solver = karush.QPSolver(qp, method="block-lu", soft=1.0)
        solver.update(soft=2.0)
        solver.update_hessian([1], [1])
        solver.solve()
        run_until_line(solver.warm_start, 8)
        return solver

    lines = solve_until_line(make(), -1)
    for last in range(1, lines, 1 + lines // 40):
        solve_until_line(solver := make(), last)
        assert pickle.loads(pickle.dumps(solver)).solve().x == pytest.approx([0.5])


@pytest.fixture
def short_slices(monkeypatch):
    """All work counts as long, and the clock gains a second at each look."""
    monkeypatch.setattr(pause, "SLICE_CYCLES", 0)
    monkeypatch.setattr(driver, "perf_counter", itertools.count().__next__)


def solve_in_slices(solver):
    """Yields the result of each call."""
    while (result := solver.solve(time_limit=0.5)).status == "time_limit":
        yield result
    yield result


@pytest.mark.parametrize("verdict", CASES)
@pytest.mark.parametrize("name", SETTINGS)
def test_a_solve_in_slices_ends_as_a_whole_one_does(name, verdict, short_slices):
    make, check = CASES[verdict]
    for seed in range(8):
        qp = karush.QP(**(data := make(seed)))
        *_, result = solve_in_slices(karush.QPSolver(qp, **SETTINGS[name]))
        check(data, result)


@pytest.mark.parametrize("verdict", CASES)
@pytest.mark.parametrize(
    "options",
    [*SETTINGS.values(), {"soft": 30.0}, {"method": "null-space", "multiple_pricing": 3}],
    ids=[*SETTINGS, "soft", "multiple pricing"],
)
def test_slices_and_steps_take_the_path_of_one_long_solve(options, verdict, request):
    def path(result):
        return result.status, result.iterations, result.x.tolist(), result.y.tolist()

    cases = [CASES[verdict][0](seed) for seed in range(12)]
    cases += [problems.rescaled(data, seed)[0] for seed, data in enumerate(cases)]
    wholes = [karush.solve_qp(**data, **options) for data in cases]
    request.getfixturevalue("short_slices")
    for data, whole in zip(cases, wholes, strict=True):
        sliced, stepped = (karush.QPSolver(karush.QP(**data), **options) for _ in range(2))
        while (result := sliced.solve(time_limit=0.5)).status == "time_limit":
            sliced = pickle.loads(pickle.dumps(sliced))
        assert len(list(stepped.iterate())) == whole.iterations
        assert path(result) == path(whole) == path(stepped.solve())


@pytest.mark.parametrize("verdict", CASES)
def test_polish_and_proofs_pause_after_each_factorization(verdict, short_slices, monkeypatch):
    calls, factorize = [0], KKT.factorize

    def counted(*arguments):
        calls[-1] += 1
        return factorize(*arguments)

    monkeypatch.setattr(KKT, "factorize", counted)
    out_of_reach = {"eps_abs": 1e-30, "eps_rel": 0} if verdict == "optimal" else {}
    for seed in range(6):
        qp = karush.QP(**CASES[verdict][0](seed))
        for _ in solve_in_slices(karush.QPSolver(qp, method="interior-point", **out_of_reach)):
            calls.append(0)
    assert max(calls) == 1 and sum(calls) > 1


@pytest.mark.parametrize("method", ["block-lu", "elastic", "null-space"])
def test_a_long_lu_pauses_and_goes_on_to_the_same_answer(method, request, monkeypatch):
    rng = np.random.default_rng(0)
    A = sp.random_array((500, 520), density=0.012, random_state=rng) + sp.eye_array(500, 520)
    b = A @ rng.random(520)
    qp = karush.QP(sp.eye_array(520), rng.normal(size=520), A=A, l=b, u=b)
    whole = karush.QPSolver(qp, method=method).solve()
    request.getfixturevalue("short_slices")
    solver, pauses = karush.QPSolver(qp, method=method), []
    monkeypatch.setattr(pause.Paused, "__init__", lambda _: pauses.append(1))
    *slices, result = solve_in_slices(solver)
    assert result.success and len(slices) >= len(pauses) > 3
    np.testing.assert_allclose(result.x, whole.x, atol=1e-9)
    solver = karush.QPSolver(qp, method=method)
    for _ in range(3):
        solver.solve(time_limit=0.5)
        solver = pickle.loads(pickle.dumps(solver))
    solver.update(A=2 * A, l=2 * b, u=2 * b)  # What was left unfinished is of no use now.
    np.testing.assert_allclose(solver.solve().x, whole.x, atol=1e-9)
