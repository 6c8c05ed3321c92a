"""Eight problems of COPS 3.0, by E. Dolan, J. Moré and T. Munson. A maximum is negated."""

from collections.abc import Callable
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from .problem import Statement


def _state(
    problem: Statement,
    start: np.ndarray,
    first: float,
    last: float | None = None,
    limits: tuple[float, float] = (-np.inf, np.inf),
) -> Any:
    """A function of time at equal steps, with its first value fixed, and perhaps its last."""
    lower, upper = (np.full(len(start), float(limit)) for limit in limits)
    lower[0] = upper[0] = first
    if last is not None:
        lower[-1] = upper[-1] = last
    return problem.variables(start, lower, upper)


def _trapezoid(problem: Statement, step: Any, *pairs: tuple[Any, Any]) -> None:
    """Each pair is a state and its rate of change."""
    for state, rate in pairs:
        problem.require(state[1:] - state[:-1] - step / 2 * (rate[1:] + rate[:-1]))


def chain(steps: int) -> Statement:
    """The chain of length 4 that hangs between heights of 1 and 3, with the least energy."""
    problem, t = Statement(optimum=5.06891), np.linspace(0, 1, steps + 1)
    slopes, heights = 8 * (t - 0.25), 8 * t * (t / 2 - 0.25) + 1
    slope = problem.variables(slopes)
    height = _state(problem, heights, 1, 3)
    energy, length = _state(problem, heights * slopes, 0), _state(problem, slopes, 0, 4)
    arc = ca.sqrt(1 + slope**2)
    _trapezoid(problem, 1 / steps, (height, slope), (energy, height * arc), (length, arc))
    problem.objective = energy[-1]
    return problem


def camshape(n: int) -> Statement:
    """The convex cam, with radii from 1 to 2 and a limited curvature, that opens a valve most."""
    problem, turn = Statement(), 2 * np.pi / (5 * (n + 1))
    radius = problem.variables(np.full(n, 1.5), 1, 2)
    r = ca.vertcat(1, 1, radius, 2, radius[-1])
    before, here, after = r[:-2], r[1:-1], r[2:]
    problem.require(2 * np.cos(turn) * before * after - here * (before + after), -np.inf, 0)
    problem.require(here[1:] - here[:-1], -1.5 * turn, 1.5 * turn)
    problem.objective = -np.pi / n * ca.sum1(radius)
    return problem


def rocket(steps: int) -> Statement:
    """Goddard's rocket, which is to climb highest on its fuel, against drag and gravity."""
    problem, t = Statement(optimum=-1.01283), np.linspace(0, 1, steps + 1)
    height = _state(problem, np.ones(steps + 1), 1, limits=(1, np.inf))
    speed = _state(problem, t * (1 - t), 0, limits=(0, np.inf))
    mass = _state(problem, 1 - 0.4 * t, 1, 0.6, limits=(0.6, 1))
    thrust = problem.variables(np.full(steps + 1, 1.75), 0, 3.5)
    step = problem.variables(np.array([1 / steps]), 0)
    drag = 310 * speed**2 * ca.exp(-500 * (height - 1))
    acceleration = (thrust - drag) / mass - 1 / height**2
    _trapezoid(problem, step, (height, speed), (speed, acceleration), (mass, -2 * thrust))
    problem.objective = -height[-1]
    return problem


def steering(steps: int) -> Statement:
    """Steer a particle of constant thrust to a height of 5 and a level speed of 45, soonest."""
    problem, t = Statement(optimum=0.554577), np.linspace(0, 1, steps + 1)
    angle = problem.variables(0 * t, -np.pi / 2, np.pi / 2)
    distance, height = _state(problem, 0 * t, 0), _state(problem, 5 * t, 0, 5)
    forward, upward = _state(problem, 45 * t, 0, 45), _state(problem, 0 * t, 0, 0)
    problem.objective = time = problem.variables(np.ones(1), 0)
    pushes = (forward, 100 * ca.cos(angle)), (upward, 100 * ca.sin(angle))
    _trapezoid(problem, time / steps, (distance, forward), (height, upward), *pushes)
    return problem


def _pairs(n: int) -> tuple[list[int], list[int]]:
    first, second = np.triu_indices(n, 1)
    return first.tolist(), second.tolist()


def elec(n: int) -> Statement:
    """Electrons on a sphere, with the least Coulomb potential. The Hessian is dense."""
    problem, (i, j) = Statement(), _pairs(n)
    around, down = np.random.default_rng(0).random((2, n)) * [[2 * np.pi], [np.pi]]
    starts = np.cos(around) * np.sin(down), np.sin(around) * np.sin(down), np.cos(down)
    axes = [problem.variables(start) for start in starts]
    problem.require(sum(axis**2 for axis in axes), 1, 1)
    problem.objective = ca.sum1(1 / ca.sqrt(sum((axis[i] - axis[j]) ** 2 for axis in axes)))
    return problem


def polygon(n: int) -> Statement:
    """The largest polygon of n vertices and diameter 1, in polar coordinates about its last."""
    problem, k, (i, j) = Statement(), np.arange(1, n + 1), _pairs(n)
    r = problem.variables(4 * k * (n + 1 - k) / (n + 1) ** 2, 0, np.where(k < n, 1, 0))
    angle = problem.variables(np.pi * k / n, np.where(k < n, 0, np.pi), np.pi)
    between = angle[1:] - angle[:-1]
    problem.require(between, 0, np.inf)
    squares = r[i] ** 2 + r[j] ** 2 - 2 * r[i] * r[j] * ca.cos(angle[i] - angle[j])
    problem.require(squares, -np.inf, 1)
    problem.objective = -ca.sum1(r[1:] * r[:-1] * ca.sin(between)) / 2
    return problem


def _surface(problem: Statement, start: np.ndarray, lower: Any, upper: Any) -> Any:
    """A variable at each inner point of a square grid, in a frame of zeros."""
    k = len(start)
    columns = (np.broadcast_to(part, (k, k)).ravel("F") for part in (start, lower, upper))
    v = ca.SX.zeros(k + 2, k + 2)
    v[1:-1, 1:-1] = ca.reshape(problem.variables(*columns), k, k)
    return v


def _squared_slopes(v: Any, hx: float, hy: float) -> tuple[Any, Any]:
    """|∇v|² on the lower and on the upper triangle of each cell, summed along y."""
    dx, dy = ((v[1:, :] - v[:-1, :]) / hx) ** 2, ((v[:, 1:] - v[:, :-1]) / hy) ** 2
    return ca.sum2(dx[:, :-1] + dy[:-1, :]), ca.sum2(dx[:, 1:] + dy[1:, :])


def torsion(k: int) -> Statement:
    """The stress potential in a twisted square bar, which the distance from its edge bounds."""
    problem, h = Statement(optimum=-0.418087), 1 / (k + 1)
    inward = h * np.minimum(np.arange(1, k + 1), np.arange(k, 0, -1))
    distance = np.minimum.outer(inward, inward)
    v = _surface(problem, distance, -distance, distance)
    lower, upper = _squared_slopes(v, h, h)
    problem.objective = h**2 * (ca.sum1(lower + upper) / 4 - 5 * ca.sum1(ca.sum2(v)))
    return problem


def bearing(k: int) -> Statement:
    """The pressure in the oil of a journal bearing, whose eccentricity is 0.1."""
    problem, hx, hy = Statement(optimum=-0.15482), 2 * np.pi / (k + 1), 20 / (k + 1)
    around = hx * np.arange(k + 2)
    v = _surface(problem, np.tile(np.maximum(np.sin(around[1:-1, None]), 0), k), 0, np.inf)
    lower, upper = _squared_slopes(v, hx, hy)
    # These weights are no means over a triangle's corners, but they give COPS's optimum.
    w = (1 + 0.1 * np.cos(around)) ** 3
    energy = ca.dot(w[:-1] + 2 * w[1:], lower) + ca.dot(2 * w[:-1] + 2 * w[1:], upper)
    problem.objective = hx * hy * (energy / 12 - ca.dot(0.1 * np.sin(around), ca.sum2(v)))
    return problem


PROBLEMS: dict[str, Callable[[], Statement]] = {
    "chain": partial(chain, 1600),
    "camshape": partial(camshape, 1000),
    "rocket": partial(rocket, 1600),
    "steering": partial(steering, 1600),
    "elec": partial(elec, 100),
    "polygon": partial(polygon, 50),
    "torsion": partial(torsion, 100),
    "bearing": partial(bearing, 100),
}
