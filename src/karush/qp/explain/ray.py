"""Reduce a ray of unboundedness to one that moves few variables."""

import numpy as np
import scipy.sparse as sp

from karush.qp.explain.simplex import lightest_edge, row_sizes
from karush.qp.termination.certificates import Certifier, without_noise
from karush_kernels.compiler import Floats
from karush_kernels.model.problem import Problem
from karush_kernels.qp.termination.certificate import CANCELLATION


def sparser_ray(problem: Problem, ray: Floats, deadline: float) -> Floats:
    """A certified ray on some of this one's variables, or else this one."""
    certifier, n = Certifier(problem), problem.n
    moving = np.flatnonzero(ray)
    signs = sp.diags_array(np.sign(ray[moving]))
    A, P = certifier.A[:, moving] @ signs, certifier.P[:, moving] @ signs
    lower = np.r_[np.where(certifier.has_lower[n:], 0.0, -np.inf), np.zeros(n)]
    upper = np.r_[np.where(certifier.has_upper[n:], 0.0, np.inf), np.zeros(n)]
    B = sp.vstack([A, P], format="csr")
    descent = -(signs @ certifier.q[moving])
    sparse = np.zeros(n)
    if (w := lightest_edge(B, lower, upper, descent, row_sizes(B.T), deadline)) is not None:
        sparse[moving] = signs @ without_noise(w)
        if (found := certifier.find_ray(sparse)) is not None:
            return found
    return _largest_concave_part(certifier, ray)


def _largest_concave_part(certifier: Certifier, ray: Floats) -> Floats:
    """The largest 1, 2, 4, ... of the ray's entries that still have negative curvature."""
    order = np.argsort(-np.abs(ray), kind="stable")
    part = np.zeros_like(ray)
    for power in range(int(np.count_nonzero(ray) - 1).bit_length()):
        part[order[: 1 << power]] = ray[order[: 1 << power]]
        if (found := certifier.check_concave_ray(part)) is not None:
            return found
    return ray


def missing_sides(problem: Problem, ray: Floats) -> Floats:
    """For each node, the sign of an absent bound that the ray heads for, or else 0."""
    certifier = Certifier(problem)
    rows = certifier.A @ ray
    moves = np.r_[ray, rows * (np.abs(rows) > CANCELLATION * (abs(certifier.A) @ np.abs(ray)))]
    return np.sign(moves) * ~np.where(moves > 0, certifier.has_upper, certifier.has_lower)
