"""Rounding in P is passed, and curvature that changes the optimum is not."""

import re

import numpy as np
import pytest

import karush
import karush.jit
from karush.qp.strategies.registry import NAMES
from tests.checks import assert_optimal, data_of, is_global_minimum

convex_methods = pytest.mark.parametrize("method", [name for name in NAMES if name != "elastic"])


def covariance(seed):
    """Of more assets than days, some of them as quiet as bonds."""
    rng = np.random.default_rng(seed)
    returns = rng.normal(size=(40, 70)) + 0.4 * rng.normal(size=(40, 1))
    return np.cov(0.02 * 10 ** rng.uniform(-1, 0, (70, 1)) * returns.T)


ROUNDINGS = {
    "8 decimals": lambda C: C.round(8),
    "8 decimals, by the year": lambda C: 252 * C.round(8),
    "8 decimals, times any aversion": lambda C: np.e * C.round(8),
    "6 digits": lambda C: np.char.mod("%.6g", C).astype(float),
    "float32, times any aversion": lambda C: np.e * C.astype(np.float32).astype(float),
}


@convex_methods
@pytest.mark.parametrize("rounding", ROUNDINGS)
def test_a_rounded_covariance_is_solved(rounding, method):
    for seed, cap in enumerate([0.1, np.inf]):
        P = ROUNDINGS[rounding](covariance(seed))
        values, vectors = np.linalg.eigh(P)
        limits = {"A": np.ones(70), "l": 1, "u": 1, "lb": 0, "ub": cap}
        clipped = karush.solve_qp(vectors * values.clip(0) @ vectors.T, np.zeros(70), **limits)
        result = karush.QPSolver(qp := karush.QP(P, np.zeros(70), **limits), method=method).solve()
        assert_optimal(data_of(qp), result)
        assert values[0] < 0 and not result.local
        assert result.objective == pytest.approx(clipped.objective, rel=1e-2)


@pytest.mark.parametrize("factor", [1, 252, 1 / 12, np.pi])
@pytest.mark.parametrize("n", [6, 40])
def test_a_factor_on_the_objective_hides_no_rounding(n, factor):
    for seed in range(10):
        C = np.cov(0.1 * np.random.default_rng(seed).normal(size=(n, n // 2)))
        for P in C.round(6), C.round(8), C.astype(np.float32).astype(float):
            result = karush.solve_qp(factor * P, np.zeros(n), A=np.ones(n), l=1, u=1, lb=-2, ub=2)
            assert result.success and abs(result.objective) < 1e-3 * factor


def test_exact_whole_numbers_are_not_taken_for_rounded_ones():
    result = karush.solve_qp([[3e6, 3000002], [3000002, 3e6]], [0, 0], lb=-10, ub=10)
    assert result.status == "nonconvex"


@convex_methods
@pytest.mark.parametrize("curvature", [1e-8, 1e-6, 1e-3])
def test_curvature_that_changes_the_optimum_is_nonconvex(curvature, method):
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(8, 8)))[0]
    P = turn * np.r_[-curvature, np.ones(7)] @ turn.T
    result = karush.solve_qp(P, np.zeros(8), lb=-100, ub=100, method=method)
    assert result.status == "nonconvex"
    found, shift = map(float, re.findall(r"(?:about|Adding) (\S+?)\.? ", result.message))
    assert found == pytest.approx(-curvature, rel=0.02) and curvature < shift < 1.2 * curvature
    assert karush.solve_qp(P + shift * np.eye(8), np.zeros(8), lb=-100, ub=100).success


@convex_methods
def test_a_huge_curvature_hides_no_negative_one(method):
    result = karush.solve_qp(np.diag([3e13, -2e-3]), [0, 0], lb=-50, ub=50, method=method)
    assert result.status == "nonconvex"


@convex_methods
def test_each_solve_of_a_slightly_indefinite_P_is_checked(method):
    qp = karush.QP(np.diag([1.0, -1e-15]), [0, 1], lb=[-1, 0], ub=[1, 1e6])
    solver = karush.QPSolver(qp, method=method)
    for slope, status in (1, "optimal"), (2, "optimal"), (1e-10, "nonconvex"), (1, "optimal"):
        solver.update(q=np.array([0.0, slope]))
        assert solver.solve().status == status
    assert karush.jit.Solver(qp).solve() == karush.jit.Code.NONCONVEX


def test_a_slightly_indefinite_problem_that_passes_is_at_its_global_minimum():
    statuses = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        F, reach = rng.normal(size=(3, 6)), 10 ** rng.uniform(0, 5)
        P = F.T @ F - 10 ** rng.uniform(-7, -3) * np.eye(6)
        rows = {"A": rng.normal(size=(2, 6)), "l": -1, "u": reach, "lb": 0, "ub": reach}
        qp = karush.QP(P, 10 ** rng.uniform(-4, 0) * rng.random(6), **rows)
        statuses.append((result := karush.QPSolver(qp).solve()).status)
        assert result.status == "nonconvex" or is_global_minimum(data_of(qp), result)
    assert min(statuses.count("optimal"), statuses.count("nonconvex")) >= 8
