"""A daily rebalance under `auto`, whose risks, exposures and holdings all change at each step."""

from time import process_time

import numpy as np
import scipy.sparse as sp

import karush

DAYS, FACTORS = 8, 20


def rebalances(assets):
    """Each day's data. The variables are holdings, buys, sells and factor exposures."""
    rng, eye, ones = np.random.default_rng(0), sp.eye_array(assets), np.ones((1, assets))
    loadings, risk = 0.05 * rng.normal(size=(FACTORS, assets)), rng.uniform(0.02, 0.2, assets)
    forecast, held = 0.004 * rng.normal(size=assets), np.full(assets, 1 / assets)
    free = np.full(FACTORS, np.inf)
    for _ in range(DAYS):
        loadings = loadings + 1e-3 * rng.normal(size=loadings.shape)
        risk = risk * rng.lognormal(0, 0.02, assets)
        forecast = forecast + 5e-4 * rng.normal(size=assets)
        rows = [
            [eye, -eye, eye, None],
            [loadings, None, None, -sp.eye_array(FACTORS)],
            [ones, None, None, None],
            [None, ones, ones, None],
        ]
        sides = np.r_[held, np.zeros(FACTORS), 1.0]
        data = {
            "P": sp.diags_array(np.r_[risk, np.zeros(2 * assets), np.ones(FACTORS)]).tocsc(),
            "q": np.r_[-forecast, np.full(2 * assets, 3e-4), np.zeros(FACTORS)],
            "A": sp.block_array(rows, format="csc"),
            "l": np.r_[sides, -np.inf],
            "u": np.r_[sides, 0.3],
            "lb": np.r_[np.zeros(3 * assets), -free],
            "ub": np.r_[np.full(assets, 0.05), np.full(2 * assets, np.inf), free],
        }
        yield data
        held = karush.solve_qp(**data).x[:assets] * rng.lognormal(0, 0.02, assets)
        held /= held.sum()


def seconds(function, **arguments):
    begun = process_time()
    function(**arguments)
    return process_time() - begun


class Backtest:
    params = (200, 2000)
    param_names = ("assets",)
    timeout = 600

    def setup(self, assets):
        karush.precompile()
        self.days = list(rebalances(assets))

    def _steps(self):
        solver = karush.QPSolver(karush.QP(**self.days[0]))

        def step(**data):
            solver.update(**data)
            assert solver.solve().success

        return [seconds(step, **data) for data in self.days]

    def time_all_days(self, assets):
        self._steps()

    def track_slowest_step(self, assets):
        def cold():
            return [seconds(karush.solve_qp, **day, method="interior-point") for day in self.days]

        kept, afresh = (np.min([run() for _ in range(3)], axis=0) for run in (self._steps, cold))
        return float((kept / afresh).max())

    track_slowest_step.unit = "cold solves"
