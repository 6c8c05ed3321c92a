"""The test of convexity, for methods that hold no LDL' of their own, and its message."""

import math

import numpy as np

from karush.linalg.kkt import KKT
from karush.model.result import Ending
from karush.model.status import Status
from karush_kernels.compiler import Floats
from karush_kernels.model.problem import Problem
from karush_kernels.model.reduction import ABSENT, VARIABLE, Reduction
from karush_kernels.qp.termination.convexity import is_convex, is_plainly_convex, passes
from karush_kernels.qp.termination.state import TerminationTest

_PRECISION = 1.004  # Of the least eigenvalue, as a factor.


def reduction_to_P(problem: Problem, with_fixed: bool) -> Reduction:
    n = problem.n
    counted = (problem.lower != problem.upper)[:n] | with_fixed
    counted &= np.diff(problem.P_start) > 0
    reduction = Reduction(n + problem.m)
    reduction.role[:n], reduction.member[:n] = np.where(counted, VARIABLE, ABSENT), counted
    reduction.members = int(counted.sum())
    return reduction


def find_allowance(test: TerminationTest, with_fixed: bool) -> Floats | None:
    """What P's diagonal needs to be semidefinite, which is mostly 0; or None if P is indefinite."""
    problem = test.problem
    test.reduction.is_slightly_indefinite, test.reduction.allowance[:] = False, 0.0
    if is_plainly_convex(problem):
        return np.zeros(problem.n)
    reduction = reduction_to_P(problem, with_fixed)
    reduction.admits_indefinite = test.reduction.admits_indefinite
    convex = is_convex(KKT(problem, reduction).system, problem, reduction)
    test.reduction.is_slightly_indefinite = reduction.is_slightly_indefinite
    test.reduction.allowance[:] = reduction.allowance if convex else 0.0
    return reduction.allowance[: problem.n] if convex else None


def _least_shift(problem: Problem) -> float:
    """Bisect for the least multiple of I that makes P semidefinite, from above."""
    for with_fixed in False, True:  # Updates of the Hessian mix in the fixed variables.
        reduction = reduction_to_P(problem, with_fixed)
        system = KKT(problem, reduction).system
        if not passes(system, problem, reduction, 0.0):
            break
    reduction.allowance[: problem.n] = 1.0
    low, high = 1e-300, min(problem.n * problem.P_peak * _PRECISION, 1e308)
    while high > _PRECISION * low:
        middle = max(math.sqrt(low) * math.sqrt(high), 1e-6 * high)
        low, high = (low, middle) if passes(system, problem, reduction, middle) else (middle, high)
    return high


def nonconvex_ending(problem: Problem) -> Ending:
    shift = _least_shift(problem)
    message = (
        f"P is not positive semidefinite: its least eigenvalue is about {-shift:.2g}. "
        f"Adding {1.1 * shift:.2g} to its diagonal would make it convex. If P is an estimate, do "
        "that or clip its negative eigenvalues; otherwise check its signs. method='elastic' finds "
        "a local solution."
    )
    return Ending(Status.NONCONVEX, message=message)
