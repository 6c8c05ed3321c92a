"""Four problems from section 5 of L. Lukšan and J. Vlček's report 767, under CUTEst's names."""

from collections.abc import Callable
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from .problem import Statement


def _started(pattern: list[float], n: int) -> tuple[Statement, Any]:
    problem = Statement()
    return problem, problem.variables(np.resize(pattern, n))


def _trigonometric(a: Any, b: Any) -> Any:
    return 3 * a**3 + 2 * b - 5 + ca.sin(a - b) * ca.sin(a + b)


def _exponential(a: Any, b: Any) -> Any:
    return -a * ca.exp(a - b) - 3


def rosenbrock(n: int) -> Statement:
    """5.1: the chained Rosenbrock function, with trigonometric and exponential constraints."""
    problem, x = _started([-1.2, 1], n)
    problem.objective = 100 * ca.sumsqr(x[:-1] ** 2 - x[1:]) + ca.sumsqr(x[:-1] - 1)
    before, here, after = x[:-2], x[1:-1], x[2:]
    problem.require(_trigonometric(here, after) + 4 * here + _exponential(before, here))
    return problem


def powell(n: int) -> Statement:
    """5.3: the chained Powell singular function, with a constraint at each end."""
    problem, x = _started([3, -1, 0, 1], n)
    a, b, c, d = x[0 : n - 2 : 2], x[1 : n - 2 : 2], x[2::2], x[3::2]
    terms = (a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4
    problem.objective = ca.sum1(terms)
    problem.require(_trigonometric(x[0], x[1]))
    problem.require(4 * x[-2] + _exponential(x[-2], x[-1]))
    return problem


def augmented_lagrangian(n: int) -> Statement:
    """5.8: an augmented Lagrangian in blocks of five, subject to a boundary value problem."""
    problem, x = _started([-1, 2], n)
    a, b, c, d, e = (x[k::5] for k in range(5))
    penalties = (
        (a**2 + b**2 + c**2 + d**2 + e**2 - 10 + 0.002008) ** 2
        + (b * c - 5 * d * e + 0.0019) ** 2
        + (a**3 + b**3 + 1 + 0.000261) ** 2
    )
    problem.objective = ca.sum1(ca.exp(a * b * c * d * e) + 10 * penalties)
    h = 1 / (n + 1)
    source = (x[1:-1] + h * np.arange(2, n) + 1) ** 2
    problem.require(2 * x[1:-1] - x[:-2] - x[2:] + h**2 / 2 * source)
    return problem


def brown(n: int) -> Statement:
    """5.10: the generalized Brown function, with Broyden's tridiagonal constraints."""
    problem, x = _started([-1, 1], n)
    odd, even = x[0::2] ** 2, x[1::2] ** 2
    problem.objective = ca.sum1(odd ** (even + 1) + even ** (odd + 1))
    problem.require((3 - 2 * x[1:-1]) * x[1:-1] + 1 - x[:-2] - 2 * x[2:])
    return problem


PROBLEMS: dict[str, Callable[[], Statement]] = {
    "lukvle1": partial(rosenbrock, 10_000),
    "lukvle3": partial(powell, 10_000),
    "lukvle8": partial(augmented_lagrangian, 10_000),
    "lukvle10": partial(brown, 10_000),
}
