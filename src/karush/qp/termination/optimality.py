"""The termination test, as Python calls it."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from karush.solving.options import Tolerances
from karush_kernels.compiler import Floats
from karush_kernels.model.point import Point
from karush_kernels.model.problem import Problem
from karush_kernels.model.reduction import Reduction
from karush_kernels.qp.termination.optimality import is_optimal, take_origin
from karush_kernels.qp.termination.state import TerminationTest, set_tolerances


def new_test(problem: Problem, reduction: Reduction, tolerances: Tolerances) -> TerminationTest:
    n, m, _ = problem.sizes
    point, best = Point(n, m), Point(n, m)
    test = TerminationTest(n, m, problem=problem, reduction=reduction, point=point, best=best)
    set_tolerances(test, *tolerances[:3])
    reduction.admits_indefinite = tolerances.admits_indefinite
    return test


def follow(test: TerminationTest, problem: Problem, new_matrices: bool) -> None:
    """Test this problem's points from now on."""
    test.problem = problem
    if new_matrices:
        test.reduction.is_equilibrated = False


def is_optimal_at(test: TerminationTest, x: Floats | float, multiplier: Floats | float) -> bool:
    """Make this point the candidate, and test it. Its multipliers are z and then y."""
    test.point.x[:], test.point.multiplier[:] = x, multiplier
    return is_optimal(test)


def take_leading(test: TerminationTest, larger: Point) -> None:
    """Make the candidate the first variables and rows of a larger problem's point."""
    point, n = test.point, test.n
    point.x[:] = larger.x[:n]
    for own, given in (point.multiplier, larger.multiplier), (point.side, larger.side):
        own[:n], own[n:] = given[:n], given[larger.n : larger.n + test.m]


@contextmanager
def preserved(test: TerminationTest) -> Iterator[None]:
    """Undo what is tested meanwhile, so that a look at a solve does not change its path."""
    saved = [(block, bytes(block.memory)) for block in (test, test.point, test.best)]
    try:
        yield
    finally:
        for block, contents in saved:
            block.memory[:] = contents


def clipped_x(test: TerminationTest) -> Floats:
    """Put the candidate within its bounds now, for a product that the caller must give."""
    problem, x = test.problem, test.point.x
    x[:] = np.clip(x, problem.lower[: test.n], problem.upper[: test.n])
    return x


def tighten(test: TerminationTest, factor: float) -> None:
    test.best_excess = math.inf
    test.eps_abs *= factor
    test.eps_rel *= factor
    test.looseness *= factor


def point_for_crossed_limits(test: TerminationTest) -> Point:
    """The point nearest to 0 that the bounds allow, if any, marked as infeasible."""
    problem = test.problem
    take_origin(test)
    point = test.best.copy()
    with np.errstate(invalid="ignore"):
        crossing = np.nan_to_num(problem.lower - problem.upper, nan=np.inf, posinf=np.inf).max()
    point.feasible, point.primal_residual = 0, float(np.fmax(point.primal_residual, crossing / 2))
    return point
