"""Large NLPs with equality constraints, from Tables 1 and 3 of Sachsenberg and Schittkowski.

EX1 to EX13 are Maurer and Mittelmann's elliptic control problems; the others are from CUTEst.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

Structure = tuple[np.ndarray, np.ndarray]
# A function of one variable, applied entry by entry: its values, slopes and curvatures.
Curve = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]


class Model(NamedTuple):
    """Minimise the objective subject to l <= constraints(x) <= u. The names are `karush.NLP`'s."""

    objective: Callable[..., Any]
    gradient: Callable[..., Any]
    constraints: Callable[..., Any]
    jacobian: Callable[..., Any]
    hessian: Callable[..., Any]
    jacobian_structure: Structure
    hessian_structure: Structure
    x0: np.ndarray
    lb: np.ndarray
    ub: np.ndarray
    l: Any = 0.0
    u: Any = 0.0


class Problem(NamedTuple):
    model: Model
    optimum: float

    @property
    def size(self) -> int:
        return len(self.model.x0) + len(self.model.constraints(self.model.x0))

    def error(self, x: np.ndarray, *multipliers: np.ndarray) -> float:
        """At most 1e-6 if x is feasible within 1e-6, and at most 0.1% above the optimum."""
        model = self.model
        excess = (model.objective(x) - self.optimum) / abs(self.optimum)
        misses = np.r_[abs(model.constraints(x)), model.lb - x, x - model.ub, 1e-3 * excess]
        return float(np.nan_to_num(misses.max(), nan=np.inf))


def separable(
    weight: np.ndarray,
    target: np.ndarray,
    linear: Any,
    terms: tuple[np.ndarray, np.ndarray, Curve],
    x0: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
) -> Model:
    """Minimise weight'(x - target)²/2, where `linear` x and the terms add up to zero.

    `terms` is (rows, columns, curve): curve(x[columns[k]]) is added to row rows[k].
    """
    (rows, columns, curve), matrix, every = terms, sp.coo_array(linear), np.arange(len(x0))

    def hessian(x: np.ndarray, y: np.ndarray, obj_factor: float) -> np.ndarray:
        bends = np.bincount(columns, y[rows] * curve(x[columns])[2], len(x))
        return obj_factor * weight + bends

    return Model(
        lambda x: weight @ (x - target) ** 2 / 2,
        lambda x: weight * (x - target),
        lambda x: matrix @ x + np.bincount(rows, curve(x[columns])[0], matrix.shape[0]),
        lambda x: np.r_[matrix.data, curve(x[columns])[1]],
        hessian,
        (np.r_[matrix.row, rows], np.r_[matrix.col, columns]),
        (every, every),
        x0,
        *bounds,
    )


def _polynomial(*coefficients: float) -> Curve:
    value = np.polynomial.Polynomial(coefficients)
    slope, bend = value.deriv(), value.deriv(2)
    return lambda v: (value(v), slope(v), bend(v))


def _exponential(factor: float) -> Curve:
    return lambda v: (factor * np.exp(v),) * 3


class Grid:
    """The unit square, with 99 inner points each way, and its edge points but for the corners."""

    SIDE = 99
    h, inner, edge = 1 / (SIDE + 1), SIDE**2, 4 * SIDE

    def __init__(self) -> None:
        side = self.SIDE
        line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
        self.laplacian = sp.kronsum(line, line, format="csr")  # -h²Δ, less the edge's part.
        number = np.arange(self.inner).reshape(side, side)
        beside_edge = np.r_[number[0], number[-1], number[:, 0], number[:, -1]]
        self.neighbour = sp.eye_array(self.inner, format="csr")[beside_edge]
        self.ticks = self.h * np.arange(1, side + 1)
        self.arch = self.ticks * (self.ticks - 1)

    def model(
        self,
        linear: Any,
        curve: tuple[np.ndarray, Curve],
        target: np.ndarray,
        controls: tuple[int, float],
        limits: tuple[float, float, float],
    ) -> Model:
        """The variables are the inner states, any edge states, and then the controls.

        `curve` adds a function of each of the given states to its own equation. `controls` is
        their number and weight, and `limits` the states' ceiling and the controls' bounds.
        """
        (number, cost), (ceiling, low, high), (where, function) = controls, limits, curve
        sizes = [self.inner, linear.shape[1] - self.inner - number, number]
        return separable(
            np.repeat([self.h**2, 0, cost], sizes),
            np.r_[target.ravel(), np.zeros(sum(sizes[1:]))],
            linear,
            (where, where, function),
            np.repeat([target.mean(), target.mean(), (low + high) / 2], sizes),
            (np.repeat([-np.inf, -np.inf, low], sizes), np.repeat([ceiling, ceiling, high], sizes)),
        )


def dirichlet(cost: float, limits: tuple[float, float, float]) -> Model:
    """-Δs = 20, and the control is s on the edge."""
    grid = Grid()
    linear = sp.hstack([grid.laplacian, -grid.neighbour.T])
    source = np.arange(grid.inner), _polynomial(-20 * grid.h**2)
    target = 3 + 5 * np.outer(grid.arch, grid.arch)
    return grid.model(linear, source, target, (grid.edge, cost * grid.h), limits)


def neumann(cubic: bool, cost: float, limits: tuple[float, float, float]) -> Model:
    """-Δs = 0 with ∂s/∂n = u - s² on the edge, or else -Δs = s - s³ with ∂s/∂n = u."""
    grid = Grid()
    h, edge = grid.h, sp.eye_array(grid.edge)
    linear = sp.block_array(
        [[grid.laplacian, -grid.neighbour.T, None], [-grid.neighbour, edge, -h * edge]]
    )
    if cubic:
        curve = np.arange(grid.inner), _polynomial(0, -(h**2), 0, h**2)
    else:
        curve = grid.inner + np.arange(grid.edge), _polynomial(0, 0, h)
    target = 2 - 2 * np.add.outer(grid.arch, grid.arch)
    return grid.model(linear, curve, target, (grid.edge, cost * h), limits)


def distributed(kind: str, cost: float, limits: tuple[float, float, float]) -> Model:
    """-Δs = u + s - s³ if "cubic", and else u + exp(s). On the edge s = 0, or ∂s/∂n = -s."""
    grid = Grid()
    h = grid.h
    forcing = -(h**2) * sp.eye_array(grid.inner)
    linear = sp.hstack([grid.laplacian, forcing])
    if kind == "robin":
        edge = [-grid.neighbour, (1 + h) * sp.eye_array(grid.edge), None]
        linear = sp.block_array([[grid.laplacian, -grid.neighbour.T, forcing], edge])
    if kind == "cubic":
        function = _polynomial(0, -(h**2), 0, h**2)
        target = 1 + 2 * np.add.outer(grid.arch, grid.arch)
    else:
        wave = np.sin(2 * np.pi * grid.ticks)
        function, target = _exponential(-(h**2)), np.outer(wave, wave)
    curve = np.arange(grid.inner), function
    return grid.model(linear, curve, target, (grid.inner, cost * h**2), limits)


def gilbert(n: int = 5000) -> Model:
    """A diagonal least-squares problem on the unit sphere."""
    slope, every = np.arange(n, 0, -1) / n, np.arange(n)
    sphere = np.zeros(n, int), every, _polynomial(-0.5 / n, 0, 0.5)
    bounds = np.r_[0, np.full(n - 1, -np.inf)], np.full(n, np.inf)
    return separable(slope**2, 1 / slope, (1, n), sphere, 10.0 * (-1) ** every, bounds)


def _chain(steps: int, start: float) -> tuple[Any, np.ndarray, tuple[np.ndarray, np.ndarray]]:
    """For states s[0..steps] and then controls: the rows s[t] - s[t+1], x0 and the bounds."""
    n = 2 * steps + 1
    x0, free = np.r_[start, np.zeros(n - 1)], np.r_[0, np.full(n - 1, np.inf)]
    return sp.eye_array(steps, n) - sp.eye_array(steps, n, k=1), x0, (x0 - free, x0 + free)


def dtoc5(steps: int = 4999) -> Model:
    """s[t+1] = s[t] + h (s[t]² - u[t]), at a cost of h (s[t]² + u[t]²)."""
    (rows, x0, bounds), h, t = _chain(steps, 1.0), 1 / (steps + 1), np.arange(steps)
    linear = rows - h * sp.eye_array(steps, len(x0), k=steps + 1)
    weight = np.repeat([2 * h, 0, 2 * h], [steps, 1, steps])
    return separable(weight, 0 * x0, linear, (t, t, _polynomial(0, 0, h)), x0, bounds)


def dtoc6(steps: int = 5000) -> Model:
    """s[t+1] = s[t] + exp(u[t]), at a cost of ((s[t] + exp(u[t]))² + u[t]²) / 2."""
    (rows, x0, bounds), t = _chain(steps, 0.0), np.arange(steps)
    u = steps + 1 + t
    weight = np.repeat([0.0, 1.0], [steps + 1, steps])
    rest = separable(weight, 0 * x0, rows, (t, u, _exponential(1)), x0, bounds)

    def gradient(x: np.ndarray) -> np.ndarray:
        push = np.exp(x[u])
        return rest.gradient(x) + np.r_[x[t] + push, 0, (x[t] + push) * push]

    def hessian(x: np.ndarray, y: np.ndarray, obj_factor: float) -> np.ndarray:
        push = np.exp(x[u])
        own = obj_factor * np.r_[np.ones(steps), 0, (x[t] + 2 * push) * push]
        return np.r_[rest.hessian(x, y, obj_factor) + own, obj_factor * push]

    diagonal = rest.hessian_structure[0]
    return rest._replace(
        objective=lambda x: rest.objective(x) + ((x[t] + np.exp(x[u])) ** 2).sum() / 2,
        gradient=gradient,
        hessian=hessian,
        hessian_structure=(np.r_[diagonal, u], np.r_[diagonal, t]),
    )


# Each model, with the paper's objective. For EX7 and EX8 it is the lower one that Ipopt finds.
PUBLISHED: dict[str, tuple[Callable[[], Model], float]] = {
    "EX1": (partial(dirichlet, 0.01, (3.5, 0, 10)), 0.19652520),
    "EX2": (partial(dirichlet, 0, (3.5, 0, 10)), 0.09669524),
    "EX3": (partial(dirichlet, 0.01, (3.2, 1.6, 2.3)), 0.32100999),
    "EX4": (partial(dirichlet, 0, (3.2, 1.6, 2.3)), 0.24917886),
    "EX5": (partial(neumann, False, 0.01, (2.071, 3.7, 4.5)), 0.55224625),
    "EX6": (partial(neumann, False, 0, (2.835, 6, 9)), 0.01507906),
    "EX7": (partial(neumann, True, 0.01, (2.7, 1.8, 2.5)), 0.26416254),
    "EX8": (partial(neumann, True, 0, (2.7, 1.8, 2.5)), 0.16553109),
    "EX9": (partial(distributed, "cubic", 0.001, (0.185, 1.5, 4.5)), 0.06216417),
    "EX10": (partial(distributed, "cubic", 0, (0.185, 1.5, 4.5)), 0.05645717),
    "EX11": (partial(distributed, "exponential", 0.001, (0.11, -5, 5)), 0.11026724),
    "EX12": (partial(distributed, "robin", 0.001, (0.371, -8, 9)), 0.07806694),
    "EX13": (partial(distributed, "robin", 0, (0.371, -8, 9)), 0.05267357),
    "GILBERT": (gilbert, 2459.468),
    "DTOC5": (dtoc5, 1.535111),
    "DTOC6": (dtoc6, 134848.0),
}


def published(name: str) -> Problem:
    build, optimum = PUBLISHED[name]
    return Problem(build(), optimum)
