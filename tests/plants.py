"""QPs with a known x, as people pose them: in their units, around set points, with big prices."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

HABITS = "units", "origins", "prices", "all"


class Plant(NamedTuple):
    data: dict
    x: np.ndarray
    unit: np.ndarray

    def error(self, x):
        return np.abs((x - self.x) / self.unit).max()


def plant(seed, habit, n=30):
    """Tanks in a line, with limits on their levels and on the steps between them.

    One bound is active with a zero multiplier. The last variable lets the first row overflow.
    """
    rng, does = np.random.default_rng(seed), lambda name: habit in (name, "all")
    steps = sp.eye_array(n - 1, n, k=1) - sp.eye_array(n - 1, n)
    P = sp.block_diag([sp.diags_array(rng.uniform(1, 3, n)) + steps.T @ steps, [[0.0]]])
    A = sp.hstack([steps, -sp.eye_array(n - 1, 1)])
    x, price = np.r_[rng.normal(size=n), 0], 10 ** rng.uniform(6, 11) if does("prices") else 5.0
    y = rng.uniform(0.5, 2, n - 1) * rng.choice([-1, 0, 0, 0, 1], n - 1)
    z = np.r_[0, rng.uniform(0.5, 2, n - 1) * rng.choice([-1, 0, 0, 0, 1], n - 1), -price]
    if does("origins"):
        x[:n] += 10 ** rng.uniform(3, 6, n) * (rng.random(n) < rng.choice([0.1, 1]))
    lb, ub = x - (z >= 0), np.r_[(x + (z <= 0))[:n], np.inf]
    lb[0] = x[0]
    spread = 5 * does("units")
    unit, row_unit = (
        10 ** (spread * (rng.uniform(-1, 1) + rng.uniform(-0.3, 0.3, k))) for k in (n + 1, n - 1)
    )
    cost, per_unit = 10 ** rng.uniform(-2 * spread, 2 * spread), sp.diags_array(1 / unit)
    data = {
        "P": sp.csc_array(cost * per_unit @ P @ per_unit),
        "q": -cost * (P @ x + A.T @ y + z) / unit,
        "A": sp.csc_array(sp.diags_array(row_unit) @ A @ per_unit),
        "l": row_unit * (A @ x - (y >= 0)),
        "u": row_unit * (A @ x + (y <= 0)),
        "lb": unit * lb,
        "ub": unit * ub,
    }
    return Plant(data, unit * x, unit)
