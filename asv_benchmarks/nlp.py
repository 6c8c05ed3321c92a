"""Small problems of Hock and Schittkowski by filter SQP: whole solves, and their evaluations."""

import numpy as np
from scipy.optimize import rosen, rosen_der, rosen_hess

import karush


def hs7():
    """A curved equality."""

    def hessian(x, y, obj_factor):
        bend = 2 * (1 - x[0] ** 2) / (1 + x[0] ** 2) ** 2
        return np.diag([obj_factor * bend + y[0] * (4 + 12 * x[0] ** 2), 2 * y[0]])

    return -np.sqrt(3), {
        "objective": lambda x: np.log(1 + x[0] ** 2) - x[1],
        "x0": [2, 2],
        "gradient": lambda x: [2 * x[0] / (1 + x[0] ** 2), -1],
        "constraints": lambda x: [(1 + x[0] ** 2) ** 2 + x[1] ** 2],
        "jacobian": lambda x: [[4 * x[0] * (1 + x[0] ** 2), 2 * x[1]]],
        "hessian": hessian,
        "l": 4,
        "u": 4,
    }


def hs1():
    """Rosenbrock's valley with one bound, which takes many iterations."""
    return 0.0, {
        "objective": rosen,
        "x0": [-2, 1],
        "gradient": rosen_der,
        "hessian": lambda x, y, obj_factor: obj_factor * rosen_hess(x),
        "lb": [-np.inf, -1.5],
    }


def hs43():
    """Rosen and Suzuki's three convex inequalities, of which two bind."""
    squares = np.array([[1, 1, 2, 1], [1, 1, 1, 1], [1, 2, 1, 2], [2, 1, 1, 0]], float)
    slopes = np.array([[-5, -5, -21, 7], [1, -1, 1, -1], [-1, 0, 0, -1], [2, -1, 0, -1]], float)
    return -44.0, {
        "objective": lambda x: squares[0] @ x**2 + slopes[0] @ x,
        "x0": np.zeros(4),
        "gradient": lambda x: 2 * squares[0] * x + slopes[0],
        "constraints": lambda x: squares[1:] @ x**2 + slopes[1:] @ x,
        "jacobian": lambda x: 2 * squares[1:] * x + slopes[1:],
        "hessian": lambda x, y, obj_factor: np.diag(2 * np.append(obj_factor, y) @ squares),
        "u": [8, 10, 5],
    }


def hs71():
    """Nonconvex, with an equality, an inequality and bounds."""

    def gradient(x):
        total = x[:3].sum()
        return [x[3] * (x[0] + total), x[0] * x[3], x[0] * x[3] + 1, x[0] * total]

    def hessian(x, y, obj_factor):
        half = np.zeros((4, 4))
        half[0], half[1:3, 3] = [x[3], x[3], x[3], x[0] + x[:3].sum()], x[0]
        product = x.prod() / np.outer(x, x) * (1 - np.eye(4))
        return obj_factor * (half + half.T) + y[0] * product + 2 * y[1] * np.eye(4)

    return 17.0140173, {
        "objective": lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        "x0": [1, 5, 5, 1],
        "gradient": gradient,
        "constraints": lambda x: [x.prod(), x @ x],
        "jacobian": lambda x: [x.prod() / x, 2 * x],
        "hessian": hessian,
        "l": [25, 40],
        "u": [np.inf, 40],
        "lb": 1,
        "ub": 5,
    }


# Each gives its least objective, and the arguments of its NLP.
PROBLEMS = {problem.__name__: problem for problem in (hs1, hs7, hs43, hs71)}
LEFT_OUT = {"exact": (), "bfgs": ("hessian",), "differences": ("hessian", "gradient", "jacobian")}


class FilterSQP:
    params = (tuple(PROBLEMS), tuple(LEFT_OUT))
    param_names = ("problem", "derivatives")

    def setup(self, name, derivatives):
        least, arguments = PROBLEMS[name]()
        kept = {key: value for key, value in arguments.items() if key not in LEFT_OUT[derivatives]}
        self.nlp = karush.NLP(**kept)
        self.result = karush.solve_nlp(self.nlp, method="filter-sqp")
        assert self.result.success and abs(self.result.objective - least) < 1e-6

    def time_solve(self, name, derivatives):
        karush.solve_nlp(self.nlp, method="filter-sqp")

    def track_values(self, name, derivatives):
        return self.result.evaluations["objective"]

    def track_gradients(self, name, derivatives):
        return self.result.evaluations["gradient"]

    def track_iterations(self, name, derivatives):
        return self.result.iterations
