"""Simpler problems, whose answers decide whether a QP has a solution."""

import numpy as np
import scipy.sparse as sp

from karush.model.storage import problem_from, stored_matrix
from karush_kernels.compiler import Floats
from karush_kernels.model.point import Point
from karush_kernels.model.problem import Problem


def feasibility_problem(problem: Problem, scale: Floats) -> Problem:
    """Minimise the sum of the scaled rows' violations. Its y is a certificate if that is positive.

    The first variables are the problem's, and the rows are the problem's.
    """
    n, lower, upper = problem.n, problem.lower, problem.upper
    slack = sp.diags_array(1 / scale[n:], format="csc", shape=(problem.m, problem.m))
    up, down = np.flatnonzero(np.isfinite(lower[n:])), np.flatnonzero(np.isfinite(upper[n:]))
    A = sp.hstack([stored_matrix(problem, "A"), slack[:, up], -slack[:, down]], format="csc")
    zeros = np.zeros(len(up) + len(down))
    lower, upper = np.r_[lower[:n], zeros, lower[n:]], np.r_[upper[:n], zeros + np.inf, upper[n:]]
    return problem_from(None, np.r_[np.zeros(n), zeros + 1], A, lower, upper)


def projection_problem(problem: Problem, scale: Floats) -> Problem:
    """The feasible point of least scaled norm. It has a solution only if the QP has such points."""
    P, A = sp.diags_array(scale[: problem.n] ** -2.0), stored_matrix(problem, "A")
    return problem_from(P, np.zeros(problem.n), A, problem.lower, problem.upper)


def violation_problem(problem: Problem, quadratic: bool) -> Problem:
    """Minimise the ℓ2 or the ℓ1 norm of the rows' violations, in the user's units."""
    n, m = problem.n, problem.m
    if not quadratic:
        return feasibility_problem(problem, np.ones(n + m))
    A = sp.hstack([stored_matrix(problem, "A"), sp.eye_array(m)], format="csc")
    P = sp.diags_array(np.r_[np.zeros(n), np.ones(m)], format="csc")
    lower = np.r_[problem.lower[:n], np.full(m, -np.inf), problem.lower[n:]]
    upper = np.r_[problem.upper[:n], np.full(m, np.inf), problem.upper[n:]]
    return problem_from(P, np.zeros(n + m), A, lower, upper)


def recession_problem(problem: Problem, scale: Floats) -> Problem:
    """Minimise q'd over scaled directions in the unit box with P d = 0 that no bound stops."""
    n, P = problem.n, stored_matrix(problem, "P").tocsr()
    curved = P[np.flatnonzero(np.diff(P.indptr))]
    A = sp.vstack([stored_matrix(problem, "A"), curved], format="csc")
    reach, zeros = np.r_[scale[:n], np.full(problem.m, np.inf)], np.zeros(curved.shape[0])
    lower = np.r_[np.where(np.isfinite(problem.lower), 0.0, -reach), zeros]
    upper = np.r_[np.where(np.isfinite(problem.upper), 0.0, reach), zeros]
    size = np.abs(problem.q * scale[:n]).max()
    return problem_from(None, problem.q / (size if size > 0 else 1.0), A, lower, upper)


def multiplier_problem(problem: Problem, scale: Floats, point: Point) -> Problem:
    """The multipliers of least scaled norm that suit this x and its working set: z, and then y."""
    n, side, equal = problem.n, point.side, problem.lower == problem.upper
    force = -(stored_matrix(problem, "P") @ point.x + problem.q)
    A = sp.hstack([sp.eye_array(n), stored_matrix(problem, "A").T], format="csc")
    lower = np.r_[np.where((side < 0) | equal, -np.inf, 0.0), force]
    upper = np.r_[np.where((side > 0) | equal, np.inf, 0.0), force]
    P = sp.diags_array(np.r_[scale[:n], 1 / scale[n:]] ** 2)
    return problem_from(P, np.zeros(len(side)), A, lower, upper)
