"""Whole `minimize` calls with cheap functions, by karush and by scipy's SLSQP."""

import numpy as np
import scipy.optimize
import scipy.sparse as sp

import karush

SOLVERS = {"karush": karush.minimize, "slsqp": scipy.optimize.minimize}


def rosenbrock(n):
    def fun(x):
        bend, gap = x[1:] - x[:-1] ** 2, 1 - x[:-1]
        return 100 * (bend @ bend) + gap @ gap

    def jac(x):
        bend, gradient = x[1:] - x[:-1] ** 2, np.zeros(n)
        gradient[:-1] = -400 * x[:-1] * bend - 2 * (1 - x[:-1])
        gradient[1:] += 200 * bend
        return gradient

    return {"fun": fun, "x0": np.zeros(n), "jac": jac, "bounds": [(-2, 2)] * n, "constraints": []}


def portfolio(n):
    rng = np.random.default_rng(0)
    root, returns = rng.normal(size=(2 * n, n)), rng.uniform(size=n)
    covariance = root.T @ root / n
    return {
        "fun": lambda x: x @ covariance @ x,
        "x0": np.full(n, 1 / n),
        "jac": lambda x: 2 * covariance @ x,
        "bounds": [(0, 1)] * n,
        "constraints": [
            {"type": "eq", "fun": lambda x: x.sum() - 1, "jac": lambda x: np.ones(n)},
            {"type": "ineq", "fun": lambda x: returns @ x - 0.7, "jac": lambda x: returns},
        ],
    }


def sphere(n):
    target = np.linspace(-1, 2, n)
    return {
        "fun": lambda x: np.cosh(x - target).sum(),
        "x0": np.full(n, 0.5),
        "jac": lambda x: np.sinh(x - target),
        "constraints": [{"type": "eq", "fun": lambda x: x @ x - 1, "jac": lambda x: 2 * x}],
    }


def chain(n):
    """Each pair of neighbours lies in the unit disc, and about half of the discs bind."""
    target = 0.7 + 0.5 * np.sin(np.arange(n) / 5)
    indices = (np.arange(n - 1)[:, None] + [0, 1]).ravel()
    pointers = 2 * np.arange(n)
    discs = scipy.optimize.NonlinearConstraint(
        lambda x: x[:-1] ** 2 + x[1:] ** 2,
        -np.inf,
        1,
        jac=lambda x: sp.csr_array((2 * x[indices], indices, pointers), shape=(n - 1, n)),
    )
    return {
        "fun": lambda x: np.cosh(x - target).sum(),
        "x0": np.full(n, 0.5),
        "jac": lambda x: np.sinh(x - target),
        "constraints": [discs],
    }


def without_derivatives(problem):
    constraints = [row | {"jac": None} for row in problem["constraints"]]
    return problem | {"jac": None, "constraints": constraints}


PROBLEMS = {problem.__name__: problem for problem in (rosenbrock, portfolio, sphere)}


class TenVariables:
    params = (tuple(PROBLEMS), ("analytic", "differences"), tuple(SOLVERS))
    param_names = ("problem", "derivatives", "solver")

    def setup(self, name, derivatives, solver):
        problem = PROBLEMS[name](10)
        self.problem = problem if derivatives == "analytic" else without_derivatives(problem)
        self.result = SOLVERS[solver](method="SLSQP", **self.problem)
        assert self.result.success

    def time_call(self, name, derivatives, solver):
        SOLVERS[solver](method="SLSQP", **self.problem)

    def track_values(self, name, derivatives, solver):
        return self.result.nfev


class ThousandVariables:
    params = tuple(SOLVERS)
    param_names = ("solver",)
    number, repeat, rounds, warmup_time, timeout = 1, 1, 1, 0, 300

    def setup(self, solver):
        SOLVERS[solver](
            method="SLSQP", **chain(250 if solver == "karush" else 10)
        )  # Loads its code.
        self.problem = chain(1000)

    def time_call(self, solver):
        assert SOLVERS[solver](method="SLSQP", **self.problem).success
