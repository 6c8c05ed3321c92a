"""Free potentials, stiff branches and a penalty that is never paid: the data hide the balance."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

import karush


def dispatches(side, seed, hours):
    """DC power flow on a square mesh. The variables are angles, outputs and unserved loads."""
    rng, buses = np.random.default_rng(seed), side * side
    path, one = sp.diags([1.0, -1.0], [0, 1], shape=(side - 1, side)), sp.eye(side)
    rungs = sp.kron(path, one, "csr")
    kept = (rng.random(rungs.shape[0]) < 0.5) | (np.arange(rungs.shape[0]) % side == 0)
    incidence = sp.vstack([sp.kron(one, path), rungs[kept]]).tocsr()
    flows = sp.diags(10 ** rng.uniform(2.5, 6, incidence.shape[0])) @ incidence
    plants = sp.eye(buses, format="csc")[:, rng.random(buses) < 0.2]
    count, usual = plants.shape[1], rng.exponential(30, buses) * (rng.random(buses) < 0.7)
    A = sp.bmat([[-incidence.T @ flows, plants, sp.eye(buses)], [flows, None, None]], "csc")
    q = np.r_[np.zeros(buses), rng.integers(15, 60, count), np.full(buses, 2e4)]
    capacity, rating = rng.uniform(100, 300, count), rng.uniform(400, 1500, flows.shape[0])
    angle = np.r_[0.0, np.full(buses - 1, np.inf)]
    lb = np.r_[-angle, np.zeros(count + buses)]
    for _ in range(hours):
        load = usual * rng.uniform(0.8, 1.1, buses)
        limits = {"l": np.r_[load, -rating], "u": np.r_[load, rating]}
        yield {"q": q, "A": A, "lb": lb}, limits | {"ub": np.r_[angle, capacity, load]}


def least_cost(q, A, lb, l, u, ub):
    rows, equal = A.tocsr(), l == u
    sides = sp.vstack([rows[~equal], -rows[~equal]]), np.r_[u[~equal], -l[~equal]]
    return linprog(q, *sides, rows[equal], l[equal], np.c_[lb, ub]).fun


@pytest.mark.parametrize(("side", "seed", "hours"), [(45, 0, 3), (45, 1, 3), (80, 10, 1)])
def test_each_hour_is_solved_in_few_iterations_cold_and_warm(side, seed, hours):
    """On the largest mesh, an early factorization breaks down."""
    kept = None
    for fixed, hourly in dispatches(side, seed, hours):
        qp = karush.QP(None, **fixed, **hourly)
        kept = kept or karush.QPSolver(qp, method="interior-point")
        kept.update(**hourly)
        cost = least_cost(**fixed, **hourly)
        for result in kept.solve(), karush.QPSolver(qp, method="interior-point").solve():
            assert result.success and result.iterations <= 30
            assert result.objective == pytest.approx(cost, rel=1e-7)
