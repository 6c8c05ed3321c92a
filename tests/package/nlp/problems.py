"""Small problems with published optima, a spy on their functions, and the KKT test by numpy."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

import karush

inf = np.inf
FUNCTIONS = "objective", "gradient", "constraints", "jacobian", "hessian"


def complex_step(function, x):
    steps = x + 1e-40j * np.eye(len(x))
    return np.array([np.imag(function(point)) for point in steps]).T * 1e40


@dataclass
class Problem:
    """Its functions are analytic, so that complex steps give their derivatives."""

    f: object
    x0: list
    c: object = None
    limits: dict = field(default_factory=dict)
    optimum: float = np.nan

    def arguments(self, derivatives="hessian", factor=1.0, rows=1.0):
        """`derivatives` is "hessian", "first" or a scheme. `factor` and `rows` change the units."""

        def f(x):
            return factor * self.f(x)

        def c(x):
            return rows * np.array(self.c(x))

        def hessian(x, y, obj_factor):
            def lagrangian(x):
                return obj_factor * f(x) + (y @ c(x) if self.c else 0)

            h = 1e-5 * np.maximum(1, np.abs(x))
            ahead, behind = (
                np.array([complex_step(lagrangian, x + move) for move in sign * np.diag(h)])
                for sign in (1, -1)
            )
            matrix = (ahead - behind) / (2 * h[:, None])
            return (matrix + matrix.T) / 2

        given = derivatives in ("hessian", "first")
        arguments = {"objective": f, "x0": self.x0, **self.limits}
        arguments["gradient"] = (lambda x: complex_step(f, x)) if given else derivatives
        if self.c:
            arguments["constraints"] = c
            arguments["jacobian"] = (lambda x: complex_step(c, x)) if given else derivatives
            arguments |= {k: rows * np.array(v) for k, v in self.limits.items() if k in ("l", "u")}
        return arguments | ({"hessian": hessian} if derivatives == "hessian" else {})

    def nlp(self, derivatives="hessian", factor=1.0, rows=1.0, **changes):
        return karush.NLP(**self.arguments(derivatives, factor, rows) | changes)

    def check(self, result, tolerance=1e-6):
        assert result.status == "optimal"
        x, y, z, limits = result.x, result.y, result.z, self.limits
        gradient = complex_step(self.f, x)
        c = np.array(self.c(x) if self.c else [], float)
        pull = complex_step(self.c, x).T @ y if self.c else 0
        assert np.all(limits.get("lb", -inf) <= x) and np.all(x <= limits.get("ub", inf))
        allowed = tolerance * max(1, np.abs(gradient).max())
        assert np.abs(gradient + pull + z).max() <= allowed
        for value, multiplier, low, high in (x, z, "lb", "ub"), (c, y, "l", "u"):
            lower, upper = limits.get(low, -inf), limits.get(high, inf)
            assert np.allclose(value, np.clip(value, lower, upper), rtol=2e-8, atol=2e-8)
            limit = np.where(multiplier > 0, upper, np.where(multiplier < 0, lower, value))
            assert np.all(np.abs(multiplier * (value - limit)) <= allowed)
        assert result.objective == self.f(x) and np.array_equal(result.constraints, c)
        if not np.isnan(self.optimum):
            assert abs(result.objective - self.optimum) <= 1e-6 * max(1, abs(self.optimum))


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


EQUAL = {"l": 0, "u": 0}
# From Hock and Schittkowski, Test Examples for Nonlinear Programming Codes.
HS = {
    1: Problem(rosenbrock, [-2, 1], None, {"lb": [-inf, -1.5]}, 0),
    6: Problem(lambda x: (1 - x[0]) ** 2, [-1.2, 1], lambda x: [10 * (x[1] - x[0] ** 2)], EQUAL, 0),
    7: Problem(
        lambda x: np.log(1 + x[0] ** 2) - x[1],
        [2, 2],
        lambda x: [(1 + x[0] ** 2) ** 2 + x[1] ** 2 - 4],
        EQUAL,
        -(3**0.5),
    ),
    10: Problem(
        lambda x: x[0] - x[1],
        [-10, 10],
        lambda x: [-3 * x[0] ** 2 + 2 * x[0] * x[1] - x[1] ** 2 + 1],
        {"l": 0},
        -1,
    ),
    39: Problem(
        lambda x: -x[0],
        [2, 2, 2, 2],
        lambda x: [x[1] - x[0] ** 3 - x[2] ** 2, x[0] ** 2 - x[1] - x[3] ** 2],
        EQUAL,
        -1,
    ),
    65: Problem(
        lambda x: (x[0] - x[1]) ** 2 + (x[0] + x[1] - 10) ** 2 / 9 + (x[2] - 5) ** 2,
        [-5, 5, 0],
        lambda x: [x @ x],
        {"u": 48, "lb": [-4.5, -4.5, -5], "ub": [4.5, 4.5, 5]},
        0.9535288567,
    ),
    71: Problem(
        lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        [1, 5, 5, 1],
        lambda x: [x.prod(), x @ x],
        {"l": [25, 40], "u": [inf, 40], "lb": 1, "ub": 5},
        17.0140173,
    ),
}
# Wächter and Biegler's example, whose linearizations conflict on the way to x = (1, 0, 0.5).
CONFLICTING = Problem(
    lambda x: x[0],
    [-2, 1, 1],
    lambda x: [x[0] ** 2 - x[1] - 1, x[0] - x[2] - 0.5],
    EQUAL | {"lb": [-inf, 0, 0]},
    1,
)
# Powell's example of the Maratos effect, whose solution is (1, 0).
MARATOS = Problem(
    lambda x: 2 * (x @ x - 1) - x[0], [np.cos(0.3), np.sin(0.3)], lambda x: [x @ x - 1], EQUAL, -1
)


def chain(n):
    """The arguments for a banded problem with sparse derivatives. For even n, x is all √½."""

    def hessian(x, y, obj_factor):
        return sp.diags_array(2 * (obj_factor + np.r_[y, 0] + np.r_[0, y]))

    return {
        "objective": lambda x: ((x - 1) ** 2).sum(),
        "x0": np.linspace(0.2, 0.6, n),
        "gradient": lambda x: 2 * (x - 1),
        "constraints": lambda x: x[:-1] ** 2 + x[1:] ** 2,
        "jacobian": lambda x: sp.diags_array(
            [2 * x[:-1], 2 * x[1:]], offsets=[0, 1], shape=(n - 1, n)
        ),
        "hessian": hessian,
        "u": 1,
    }


class Spy:
    """Counts an NLP's calls, and fails at one that is outside the bounds or is a repeat."""

    def __init__(self, arguments):
        self.lb, self.ub = arguments.get("lb", -inf), arguments.get("ub", inf)
        self.counts, self.seen, self.before = Counter(), set(), lambda name: None
        names = [name for name in FUNCTIONS if callable(arguments.get(name))]
        self.nlp = karush.NLP(**arguments | {k: self._watched(k, arguments[k]) for k in names})

    def _watched(self, name, function):
        def watched(x, *rest):
            self.before(name)
            assert np.all(self.lb <= x.real) and np.all(x.real <= self.ub), f"{name} is outside"
            key = name, *((np.asarray(part) + 0.0).tobytes() for part in (x, *rest))
            assert key not in self.seen, f"{name} is called again at {x}"
            self.seen.add(key)
            self.counts[name] += 1
            return function(x, *rest)

        return watched


def in_units(arguments, unit=1.0, origin=0.0, factor=1.0, constant=0.0, row_unit=1.0):
    """The NLP in v = origin + unit x, with factor (f + constant) and row_unit c."""
    given, unit = arguments, unit * np.ones(len(arguments["x0"]))
    per_unit = sp.diags_array(1 / unit)

    def x(v):
        return (v - origin) / unit

    functions = {
        "objective": lambda v: factor * (given["objective"](x(v)) + constant),
        "gradient": lambda v: factor * given["gradient"](x(v)) / unit,
        "constraints": lambda v: row_unit * given["constraints"](x(v)),
        "jacobian": lambda v: row_unit * given["jacobian"](x(v)) @ per_unit,
        "hessian": lambda v, y, weight: (
            per_unit @ given["hessian"](x(v), row_unit * y, factor * weight) @ per_unit
        ),
    }
    new = {name: function for name, function in functions.items() if callable(given.get(name))}
    new |= {k: origin + unit * np.array(given[k]) for k in ("x0", "lb", "ub") if k in given}
    new |= {k: row_unit * np.array(given[k]) for k in ("l", "u") if k in given}
    return karush.NLP(**new), x
