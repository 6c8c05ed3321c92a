"""At the default tolerances, `optimal` is the answer in any units and around any set point."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp

import karush
import karush.jit
from karush.qp.strategies.registry import NAMES as METHODS
from tests.plants import HABITS, plant

INF = np.inf
every_method = pytest.mark.parametrize("method", METHODS)
every_habit = pytest.mark.parametrize("habit", HABITS)


@every_method
@every_habit
def test_x_is_accurate(habit, method):
    for seed in range(12):
        known = plant(seed, habit)
        result = karush.solve_qp(**known.data, method=method)
        assert result.success and known.error(result.x) < 1e-4


@every_method
@every_habit
def test_a_start_changes_no_answer(habit, method):
    for seed in range(4):
        known, rng = plant(seed, habit), np.random.default_rng(seed)
        solver = karush.QPSolver(karush.QP(**known.data), method=method)
        for distance in 1e-2, 1e3:
            solver.warm_start(x=known.x + distance * known.unit * rng.normal(size=len(known.x)))
            assert solver.solve().success and known.error(solver.solve().x) < 1e-4


@every_habit
def test_soft_rows_that_can_hold_change_no_answer(habit):
    for seed in range(6):
        known = plant(seed, habit)
        weights = 1e3 * np.abs(karush.solve_qp(**known.data).y).max()
        result = karush.solve_qp(**known.data, soft=weights)
        assert result.success and known.error(result.x) < 1e-4 and not result.violation.any()


@pytest.mark.parametrize("method", ["dual", "interior-point"])
@every_habit
def test_the_compiled_handle_is_as_accurate(habit, method):
    for seed in range(6):
        known = plant(seed, habit)
        handle = karush.jit.Solver(karush.QP(**known.data), method=method)
        assert handle.solve() == karush.jit.Code.OPTIMAL and known.error(handle.x) < 1e-4


@every_method
def test_each_update_around_a_set_point_is_followed(method):
    rng, centre = np.random.default_rng(0), 2e5
    target = centre + rng.normal(size=120)
    solver = karush.QPSolver(karush.QP(sp.eye(120), -target, lb=0), method=method)
    for width in 0.5, 0.501, 0.501, 1.2, 0.3:
        target += 1e-3 * rng.normal(size=120)
        solver.update(q=-target, lb=centre - width, ub=centre + width)
        result, exact = solver.solve(), np.clip(target, centre - width, centre + width)
        assert result.success and np.abs(result.x - exact).max() < 1e-5


@every_method
def test_a_task_held_at_the_last_answer_is_never_infeasible(method):
    for seed in range(15):
        rng, n = np.random.default_rng(seed), 16
        A, l, u = rng.normal(size=(9, n)), np.full(9, -0.7), np.full(9, 0.7)
        for count in 4, 6, 6, n:
            task, goal = rng.normal(size=(count, n)), 6 * rng.normal(size=count)
            P, q = task.T @ task + 1e-8 * np.eye(n), -task.T @ goal
            result = karush.solve_qp(P, q, A=A, l=l, u=u, lb=-1, ub=1, method=method)
            assert result.success
            A, l, u = np.r_[A, task], np.r_[l, task @ result.x], np.r_[u, task @ result.x]


@every_method
@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_rows_hold_and_conflict_in_any_units(unit, method):
    rows = {"A": unit * np.ones((2, 4)), "l": [2 * unit, -INF], "method": method}
    assert karush.solve_qp(np.eye(4), np.zeros(4), u=INF, **rows).x == pytest.approx([0.5] * 4)
    result = karush.solve_qp(np.eye(4), np.zeros(4), u=[INF, unit], **rows)
    assert result.status == "infeasible"


@every_method
def test_rows_that_conflict_at_a_huge_x_are_infeasible(method):
    rows = {"A": [[1, -1], [1, -1]], "l": [0.05, -INF], "u": [INF, 0]}
    assert karush.solve_qp(np.eye(2), [0, 0], **rows, lb=3e12, method=method).status == "infeasible"


@every_method
def test_a_constant_row_that_holds_to_rounding_is_harmless(method):
    fixed = {"lb": [0.1, 0.2, -INF], "ub": [0.1, 0.2, INF]}
    rows = {"A": [[1, 1, 0], [0, 0, 0]], "l": [0.3, 2e-16], "u": [0.3, 2e-16]}
    result = karush.solve_qp(np.eye(3), [0, 0, -1], **rows, **fixed, method=method)
    assert result.success and result.x[2] == pytest.approx(1)


@every_method
def test_an_unused_variable_rests_nearest_to_zero(method):
    bounds = {"lb": [-INF, 0, 2, -9, -3, -INF], "ub": [0.5, INF, 7, -4, 8, INF]}
    result = karush.solve_qp(np.diag([1.0, 0, 0, 0, 0, 0]), -np.eye(6)[0], **bounds, method=method)
    assert result.success and result.x[1:].tolist() == [0, 2, -4, 0, 0]


@every_method
@pytest.mark.parametrize("cost", [1e-12, 1.0, 1e12])
def test_solutions_with_no_size_of_their_own_are_found(cost, method):
    rng = np.random.default_rng(1)
    A, F = rng.normal(size=(9, 6)), rng.normal(size=(3, 12))
    apex = karush.solve_qp(cost * np.eye(6), cost * A.T @ rng.random(9), A=A, l=0, method=method)
    assert apex.success and np.abs(apex.x).max() < 1e-9
    valley = karush.solve_qp(cost * F.T @ F, np.zeros(12), A=np.ones(12), l=1, u=1, method=method)
    assert valley.success and np.abs(F @ valley.x).max() < 1e-9


def test_an_absolute_tolerance_holds_in_exact_arithmetic():
    optimal = 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        d, q, row = rng.uniform(1, 2, 25), 2e3 * rng.normal(size=25), rng.random(25)
        result = karush.solve_qp(np.diag(d), q, A=row, l=3e3, u=3e3, lb=0, eps_abs=1e-9, eps_rel=0)
        exact = (map(Fraction, vector) for vector in (d, q, result.x))
        gap = sum(x * (p * x + c) for p, c, x in zip(*exact, strict=True))
        assert not result.success or abs(gap + 3000 * Fraction(result.y[0])) <= 1e-9
        optimal += result.success
    assert optimal >= 10


@every_method
@pytest.mark.parametrize("price", [1e5, 1e9])
@pytest.mark.parametrize("least", [40, -INF])
def test_a_price_that_all_variables_share_hides_none(least, price, method):
    rng, budget = np.random.default_rng(2), {"A": np.ones(150), "u": 40, "lb": 0, "ub": 1}
    P, q = sp.diags(rng.uniform(1, 2, 150)), rng.integers(-99, 99, 150) / 64
    plain = karush.solve_qp(P, q, l=40, **budget, method="dual")
    result = karush.solve_qp(P, q - price, l=least, **budget, method=method)
    assert result.success and np.abs(result.x - plain.x).max() < 1e-3


def test_multipliers_that_cancel_each_other_excuse_nothing():
    for seed in range(40):
        known = plant(seed, "all", 12)
        A, l, u = (known.data[name] for name in "Alu")
        pinned = np.where(np.arange(len(l)) % 2, -INF, np.minimum(A @ known.x, u))
        twice = {"A": sp.vstack([A, A, -A]), "l": np.r_[l, pinned, -u], "u": np.r_[u, u, -l]}
        twice["u"][2 * len(l) :][::2] = INF
        twice["l"][2 * len(l) :][::2] = -pinned[::2]
        result = karush.solve_qp(**known.data | twice, method="interior-point")
        assert known.error(result.x) < 1e-3 if result.success else result.status == "inaccurate"


@every_method
def test_what_rounding_leaves_of_a_zero_is_no_conflict(method):
    limits = {"lb": 0, "ub": 10, "method": method}
    assert karush.solve_qp(np.eye(2), [-4, -1], A=[1, 1], u=0.3 - 0.1 - 0.2, **limits).success
    frozen = {"lb": [6e-15, 2, 0], "ub": [6e-15, 2, 9], "method": method}
    assert karush.solve_qp(np.eye(3), [0, 0, -1], A=[1, 0, 0], u=0, **frozen).success


@every_method
@pytest.mark.parametrize(("total", "shortfall"), [(1e8, 1), (1e-9, 1e-9)])
def test_a_shortfall_is_infeasible_with_no_objective(total, shortfall, method):
    rows = {"A": np.ones((2, 2)), "l": [total + shortfall, -INF], "u": [INF, total]}
    assert karush.solve_qp(None, [0, 0], **rows, lb=0, method=method).status == "infeasible"


def test_large_row_multipliers_and_mixed_units_hide_no_error():
    for seed in range(150):
        rng, n = np.random.default_rng(seed), 6
        root, A, x = rng.normal(size=(n + 2, n)), rng.normal(size=(4, n)), rng.normal(size=n)
        P, y, unit = root.T @ root, np.array([1e6, 2e6, 0, 0]), 10 ** rng.uniform(-5, 5, n)
        limits = {"A": A / unit, "u": A @ x + (y == 0), "lb": unit * (x - rng.uniform(0.1, 2, n))}
        cost = P / unit / unit[:, None], -(P @ x + A.T @ y) / unit
        result = karush.solve_qp(*cost, **limits, method="interior-point")
        assert result.success and np.abs(result.x / unit - x).max() < 1e-3
