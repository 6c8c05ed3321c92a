"""A method that only iterates gets all the rest from `BaseMethod`."""

from dataclasses import make_dataclass

import numpy as np
import pytest

import karush
from karush.linalg.kkt import reduce
from karush.model.result import Details
from karush.model.storage import stored_matrix
from karush.qp.methods.base import BaseMethod
from karush.qp.strategies import registry
from karush.qp.termination import optimality
from karush.qp.termination.recovery import RecoveryStage
from karush.qp.termination.stages import cold_start
from karush_kernels.qp.outcome import OPTIMAL, RUNNING, STALLED


class Toy(BaseMethod):
    """Projected gradient, for bounds alone."""

    name = "toy"
    Options = make_dataclass("Options", [], frozen=True)
    default_options = Options()

    def __init__(self, problem, tolerances, options):
        super().__init__(optimality.new_test(problem, reduce(problem), tolerances))

    def _set_up(self):
        self.P = stored_matrix(self.test.problem, "P")

    def _iterate(self, most_steps, tracing):
        qp, point = self.test.problem, self.test.point
        for _ in range(most_steps):
            x = point.x[:] = np.clip(point.x - 0.2 * (self.P @ point.x + qp.q), qp.lower, qp.upper)
            point.side[:] = 1 * (x == qp.upper) - (x == qp.lower)
            point.multiplier[:] = np.where(point.side, -(self.P @ x + qp.q), 0)
            self.steps += 1
            if self.test_candidate():
                return OPTIMAL
        return RUNNING


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(registry.METHODS, "toy", Toy)
    monkeypatch.setattr(registry, "NAMES", (*registry.NAMES, "toy"))


DATA = {"P": np.eye(2), "q": [-1, 3], "lb": -2, "ub": 2}


def toy(change=None, **options):
    return karush.QPSolver(karush.QP(**DATA | (change or {})), method="toy", **options)


@pytest.mark.parametrize(
    ("change", "status", "x"),
    [
        ({"q": np.array([1.5, -1.0])}, "optimal", [-1.5, 1]),
        ({"P": 2 * np.eye(2)}, "optimal", [0.5, -1.5]),
        ({"P": np.array([[2.0, 1.0], [1.0, 3.0]])}, "optimal", [1.2, -1.4]),
        ({"lb": np.array([1.0, 0.0]), "ub": np.array([0.0, 1.0])}, "infeasible", None),
        ({"P": np.diag([1.0, -1.0]), "q": [-1, 0]}, "nonconvex", None),
    ],
)
def test_verdicts_of_a_first_solve_and_after_updates(change, status, x):
    solver = toy()
    for _ in range(2):
        assert solver.solve().x == pytest.approx([1, -2], abs=1e-6)
        solver.update(**change)
        for result in solver.solve(), toy(change).solve():
            assert result.status == status
            assert x is None or result.x == pytest.approx(x, abs=1e-6)
        solver.update(**DATA)


def test_freeing_a_variable_of_negative_curvature_is_nonconvex():
    solver = toy({"P": np.diag([1, -1]), "q": [-1, 0], "lb": [-2, 0], "ub": [2, 0]})
    assert solver.solve().success
    solver.update(lb=np.full(2, -2.0), ub=np.full(2, 2.0))
    assert solver.solve().status == "nonconvex"


@pytest.mark.parametrize("steps", [0, 2])
def test_a_pause_after_an_update_measures_the_new_problem(steps):
    (solver := toy()).solve()
    solver.update(q=(q := np.array([1.5, -1.0])))
    result, x = solver.solve(max_iter=steps), -q + 0.8**steps * np.add([1, -2], q)
    assert (result.status, result.iterations) == ("iteration_limit", steps)
    assert result.x == pytest.approx(x, abs=1e-6)
    assert result.objective == pytest.approx(x @ x / 2 + q @ x, abs=1e-6)


def test_slices_warm_starts_and_derivatives():
    whole, solver = toy().solve(), toy()
    while (result := solver.solve(max_iter=7)).status == "iteration_limit":
        pass
    assert (result.iterations, result.x.tolist()) == (whole.iterations, whole.x.tolist())
    assert solver.sensitivity(dq=[1, 1]).dx == pytest.approx([-1, 0])
    for guess, iterations in ({"x": [1, -2]}, 1), ({}, whole.iterations):
        solver.warm_start(**guess)
        assert solver.solve().iterations == iterations


def test_recovery_can_start_it_cold(monkeypatch):
    iterate = Toy._iterate
    monkeypatch.setattr(Toy, "stages", (RecoveryStage(cold_start, (STALLED,)),))
    monkeypatch.setattr(Toy, "_iterate", lambda s, *rest: STALLED if s.warm else iterate(s, *rest))
    (solver := toy()).warm_start(x=[-2, 2])
    assert solver.solve().x.tolist() == toy().solve().x.tolist()


@pytest.mark.parametrize("details", [Details(), Details(mu=1.0)])
def test_the_log_has_the_shared_columns(details, capsys, monkeypatch):
    monkeypatch.setattr(Toy, "_describe_iterate", lambda s, _: (s.test.point.copy(), details))
    toy(verbose=True, max_iter=1).solve()
    heading, row = (line.split() for line in capsys.readouterr().out.splitlines()[3:5])
    assert heading == ["iter", "objective", "primal", "dual", "gap"]
    assert row[0] == "1" and float(row[1]) == pytest.approx(-1.8)


def test_each_step_gives_its_iterate():
    assert toy().step().x == pytest.approx([0.2, -0.6])
