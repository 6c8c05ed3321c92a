"""The test of convexity, for methods that hold no LDL' of their own."""

import numpy as np

from karush.linalg.kkt import KKT
from karush_kernels.compiler import Floats
from karush_kernels.model.problem import Problem
from karush_kernels.model.reduction import ABSENT, VARIABLE, Reduction
from karush_kernels.qp.termination.convexity import is_convex, is_plainly_convex

KERNELS = is_convex, is_plainly_convex


def find_allowance(problem: Problem, with_fixed: bool) -> Floats | None:
    """What P's diagonal needs to be semidefinite, which is mostly 0; or None if P is indefinite."""
    n = problem.n
    if is_plainly_convex(problem):
        return np.zeros(n)
    counted = (problem.lower != problem.upper)[:n] | with_fixed
    counted &= np.diff(problem.P_start) > 0
    reduction = Reduction(n + problem.m)
    reduction.role[:n], reduction.member[:n] = np.where(counted, VARIABLE, ABSENT), counted
    reduction.members = int(counted.sum())
    convex = is_convex(KKT(problem, reduction).system, problem, reduction)
    return reduction.allowance[:n] if convex else None
