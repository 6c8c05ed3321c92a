"""Verdicts checked with numpy alone, and the public test sets where they are at hand."""

import re
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

import karush
from karush.linalg.cholesky import _square, new_factor

ROOT = Path(__file__).parent.parent
DATA = ROOT.parent / "shared" / "data"
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the public test sets are not at hand")


def files(folder):
    return sorted((DATA / folder).glob("*")) if DATA.is_dir() else []


def data_of(qp):
    return {name: getattr(qp, name) for name in ("P", "q", "A", "l", "u", "lb", "ub")}


def _support(data, y, z):
    both = np.r_[y, z]
    lower, upper = np.r_[data["l"], data["lb"]], np.r_[data["u"], data["ub"]]
    return both @ np.where(both > 0, upper, np.where(both < 0, lower, 0.0))


def assert_feasible(data, x, tol=1e-8):
    A = sp.csr_array(data["A"])
    assert (data["lb"] <= x).all() and (x <= data["ub"]).all()
    violation = np.maximum(data["l"] - A @ x, A @ x - data["u"])
    assert (violation <= 1.01 * tol * (1 + abs(A) @ abs(x))).all()


def assert_optimal(data, result, tol=1e-8):
    assert result.status == "optimal", result.message
    # Huge multipliers that are not unique cancel, so the sums need more than double precision.
    x, y, z = (vector.astype(np.longdouble) for vector in (result.x, result.y, result.z))
    q = data["q"]
    assert_feasible(data, x, tol)
    Px = sp.csr_array(data["P"]) @ x
    stationarity = Px + q + sp.csr_array(data["A"]).T @ y + z
    assert abs(stationarity).max() <= 1.01 * tol * (1 + max(abs(Px).max(), abs(q).max()))
    gap = x @ Px + q @ x + _support(data, y, z)
    assert abs(gap) <= 2 * tol * (1 + max(abs(x @ Px), abs(q @ x)))


def assert_infeasible(data, result):
    assert result.status == "infeasible", result.message
    y, z = result.certificate
    support = _support(data, y, z)
    assert support < 0
    assert abs(data["A"].T @ y + z).max() <= 1e-6 * -support
    assert result.ray is None and not result.feasible


def assert_unbounded(data, result):
    assert result.status == "unbounded", result.message
    assert_feasible(data, result.x)
    ray = result.ray
    descent, moves = -(data["q"] @ ray), np.r_[data["A"] @ ray, ray]
    assert descent > 0 and abs(data["P"] @ ray).max() <= 1e-6 * descent
    assert (moves[np.isfinite(np.r_[data["u"], data["ub"]])] <= 1e-6 * descent).all()
    assert (moves[np.isfinite(np.r_[data["l"], data["lb"]])] >= -1e-6 * descent).all()
    assert result.certificate is None and result.feasible


def is_global_minimum(data, result, starts=20):
    """Whether the result is optimal, and no local solution from a random start lies below it."""
    solver, rng = karush.QPSolver(karush.QP(**data), method="elastic"), np.random.default_rng(0)
    low, high = (np.clip(data[name], result.x - 1e6, result.x + 1e6) for name in ("lb", "ub"))
    for _ in range(starts):
        solver.warm_start(x=rng.uniform(low, high))
        if solver.solve().objective < result.objective - 1e-7 * (1 + abs(result.objective)):
            return False
    return result.success


def as_factor(triangle):
    R = new_factor(len(triangle))
    R.order = len(triangle)
    _square(R)[:] = triangle
    return R


OPTIONAL = "torch", "cvxpy", "qpsolvers", "casadi", "pyomo", "jax", "distributed", "osqp", "ipyopt"


def import_or_skip(code):
    """Skip the test if the code imports an optional package that is not installed."""
    for package in OPTIONAL:
        if re.search(rf"^(import|from) (karush.interfaces.)?{package}\b", code, re.M):
            pytest.importorskip(package)
