"""Whole `least_squares` calls with cheap residuals, by karush and by scipy's trf."""

import numpy as np
import scipy.optimize
import scipy.sparse as sp

import karush

SOLVERS = {"karush": karush.least_squares, "trf": scipy.optimize.least_squares}


def decays():
    """Three rates that the data hardly tell apart, so the cost has a curved valley."""
    t = np.linspace(0, 2, 40)
    y = np.exp(-np.outer(t, [1, 3, 6])) @ [0.2, 0.9, 1.5]
    y += 1e-5 * np.random.default_rng(0).normal(size=40)
    return {"fun": lambda x: np.exp(-np.outer(t, x[3:])) @ x[:3] - y, "x0": [1, 4, 5, 0.4, 5, 8]}


def peak():
    t = np.linspace(-5, 5, 200)
    y = 2 / (1 + (t - 0.4) ** 2) + 0.05 * np.random.default_rng(0).normal(size=200)
    return {
        "fun": lambda x: x[0] / (1 + ((t - x[1]) / x[2]) ** 2) - y,
        "x0": [1, 1, 2],
        "bounds": ([0, -5, 0.1], 5),
        "loss": "soft_l1",
    }


def smoothing(n=2000):
    y = np.exp(np.sin(9 * np.arange(n) / n)) + 0.1 * np.random.default_rng(0).normal(size=n)
    slopes = sp.diags_array([30.0, -30.0], offsets=[0, 1], shape=(n - 1, n), format="csr")
    return {
        "fun": lambda x: np.r_[np.exp(x) - y, slopes @ x],
        "x0": np.zeros(n),
        "jac_sparsity": sp.vstack([sp.eye_array(n), slopes]),
    }


PROBLEMS = {problem.__name__: problem for problem in (decays, peak, smoothing)}


class Fits:
    params = (tuple(PROBLEMS), tuple(SOLVERS))
    param_names = ("problem", "solver")

    def setup(self, name, solver):
        self.problem, self.calls = PROBLEMS[name](), []
        fun = self.problem["fun"]
        counted = self.problem | {"fun": lambda x: self.calls.append(0) or fun(x)}
        assert SOLVERS[solver](**counted).success

    def time_fit(self, name, solver):
        SOLVERS[solver](**self.problem)

    def track_calls(self, name, solver):
        return len(self.calls)
