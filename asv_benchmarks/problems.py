"""Seeded problems, one for each shape of factor."""

import numpy as np
import scipy.sparse as sp

import karush
from karush.demo import heated_plate


def convex_fit(points):
    """The nearest increasing curve of limited bend to noisy data: a banded problem."""
    data = np.sqrt(np.arange(points)) + np.random.default_rng(0).normal(size=points)
    slope = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(points - 1, points))
    return karush.QP(sp.eye_array(points), -data, A=slope, l=0.0, u=1.0, lb=0.0)


def portfolio(assets):
    """A long-only portfolio with a dense covariance."""
    rng = np.random.default_rng(0)
    returns = rng.normal(size=(2 * assets, assets))
    P, q = returns.T @ returns / assets, -0.1 * rng.random(assets)
    return karush.QP(P, q, A=np.ones(assets), l=1.0, u=1.0, lb=0.0)


def random_lp(rows):
    """An LP whose factor ends in a large dense front."""
    rng, columns = np.random.default_rng(0), 3 * rows
    places = rng.integers(rows, size=4 * columns), np.repeat(np.arange(columns), 4)
    A = sp.csc_array((rng.normal(size=4 * columns), places), shape=(rows, columns))
    b = A @ rng.lognormal(size=columns)
    return karush.QP(None, rng.lognormal(size=columns), A=A, l=b, u=b, lb=0.0)


def grid_flow(side, capacity=np.inf):
    """Least-squares flows between a grid's cells: a KKT matrix with much fill."""
    rng, eye = np.random.default_rng(0), sp.eye_array(side)
    d = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side, side + 1))
    A = sp.hstack([sp.kron(eye, d), sp.kron(d, eye)], format="csc")
    n = A.shape[1]
    P, b = sp.diags_array(rng.uniform(0.5, 2, n)), A @ rng.uniform(-0.5, 0.5, n)
    return karush.QP(P, rng.normal(size=n), A=A, l=b, u=b, lb=-capacity, ub=capacity)


def tiny():
    return karush.QP([[4.0, 1.0], [1.0, 2.0]], [1.0, 1.0], A=[1.0, 1.0], l=1.0, u=1.0, lb=0, ub=0.7)


PROBLEMS = {
    "tiny": tiny,
    "dense": lambda: portfolio(100),
    "banded": lambda: convex_fit(20_000),
    "grid": lambda: heated_plate(60),
    "front": lambda: random_lp(1500),
}
