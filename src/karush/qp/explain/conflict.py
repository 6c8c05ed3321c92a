"""Reduce a Farkas certificate to an irreducible infeasible set of bounds.

A certificate is held as one multiplier for each node, variables first, and its nonzero entries
are the members. Each replacement passes the same test as a verdict's certificate, so the members
conflict whenever the work stops.
"""

import copy
from typing import Any

import numpy as np
import scipy.sparse as sp

from karush.qp.explain.simplex import Simplex, lightest_edge, row_sizes
from karush.qp.termination.certificates import Certifier, without_noise
from karush_kernels.compiler import Floats
from karush_kernels.compiler.clock import perf_counter
from karush_kernels.model.problem import Problem
from karush_kernels.qp.termination.certificate import CANCELLATION

_FAINT = 1e-9  # A multiplier's share of the largest, once the rows are scaled alike.
_EPS = np.finfo(float).eps


class _Trials:
    """Asks for a direction that moves into the allowed side of every member but one.

    Far enough along it, those members hold whatever their bounds are, so the answer rests on no
    tolerance. By Gordan's theorem the alternative is a vanishing sum of their normals.
    """

    def __init__(self, normals: Any, multiplier: Floats, n: int) -> None:
        rows = n + np.flatnonzero(multiplier[n:])
        used = multiplier[:n] != 0
        used[normals[rows].indices] = True
        used[0] = used[0] or not used.any()  # An LP needs a variable.
        columns = np.flatnonzero(used)
        self.nodes = np.r_[columns, rows]
        self.members = np.count_nonzero(multiplier)
        self._normals = normals[self.nodes][:, columns]
        self._unit = row_sizes(self._normals)
        terms = np.diff(self._normals.indptr)
        self._rounding = sp.diags_array(_EPS * terms) @ abs(self._normals)
        free = np.full(len(self.nodes), np.inf)
        self._lp = Simplex(np.zeros(len(columns)), self._normals[len(columns) :], -free, free)

    def run(self, signs: Floats, deadline: float) -> tuple[bool, Floats | None]:
        """Whether the direction was found for these sides; or else the sum's multipliers."""
        own = signs[self.nodes]
        lower = np.where(own < 0, self._unit, -np.inf)
        self._lp.set_limits(lower, np.where(own > 0, -self._unit, np.inf))
        ending, x = self._lp.solve(deadline)
        if ending.certificate is not None:
            dependency = np.zeros(len(signs))
            dependency[self.nodes] = np.r_[ending.certificate[1], ending.certificate[0]]
            return False, dependency
        inward = -own * (self._normals @ x) > self._rounding @ np.abs(x)
        return bool(inward[own != 0].all()), None


class Conflict:
    """A certificate under reduction, held in `multiplier` as z and then y.

    `needed` marks the members without which the others were shown to be satisfiable.
    """

    def __init__(self, problem: Problem, certificate: tuple[Floats, Floats]) -> None:
        self._certifier, self._n = Certifier(problem), problem.n
        self._normals = sp.vstack([sp.eye_array(problem.n), self._certifier.A], format="csr")
        self._normals.eliminate_zeros()
        self.multiplier = np.r_[certificate[1], certificate[0]]
        self.needed = np.zeros(len(self.multiplier), bool)

    def has_faint_members(self) -> bool:
        """Whether some count for so little that the others all but conflict without them."""
        force = (np.abs(self.multiplier) * row_sizes(self._normals))[self.multiplier != 0]
        return bool(force.min() < _FAINT * force.max())

    def move_to_vertex(self, deadline: float) -> None:
        """Take the certificate of least ℓ1 norm on this one's constraints and their variables."""
        certifier, n = self._certifier, self._n
        near = self.multiplier != 0
        near[self._normals[n + np.flatnonzero(near[n:])].indices] = True
        lower = np.flatnonzero(near & certifier.has_lower)
        upper = np.flatnonzero(near & certifier.has_upper)
        nodes, signs = np.r_[lower, upper], np.r_[-np.ones(len(lower)), np.ones(len(upper))]
        normals = sp.diags_array(signs) @ self._normals[nodes]
        shortfall = np.r_[certifier.lower[lower], -certifier.upper[upper]]
        zero = np.zeros(n)
        w = lightest_edge(normals.T, zero, zero, shortfall, row_sizes(normals), deadline)
        if w is not None:
            self._adopt(np.bincount(nodes, signs * w, len(near)).astype(float))

    def filter(self, deadline: float) -> None:
        """Leave out each member in turn. It proves needed, or the set shrinks, or it is passed."""
        trials = None
        passed = np.zeros_like(self.needed)
        while perf_counter() < deadline:
            signs = np.sign(self.multiplier)
            waiting = np.flatnonzero((signs != 0) & ~self.needed & ~passed)
            if len(waiting) == 0:
                return
            if trials is None or 2 * np.count_nonzero(signs) < trials.members:
                trials = _Trials(self._normals, self.multiplier, self._n)
            node = waiting[0]
            signs[node] = 0.0
            self.needed[node], dependency = trials.run(signs, deadline)
            passed[node] = dependency is None or not self._shrink(dependency)

    def _shrink(self, dependency: Floats) -> bool:
        """Use a vanishing sum of some members: it is a certificate, or can be taken from ours."""
        if self._adopt(dependency):
            return True
        shared = np.flatnonzero(dependency * self.multiplier > 0)
        if len(shared) == 0:
            return False
        rest = self.multiplier - (self.multiplier[shared] / dependency[shared]).min() * dependency
        return self._adopt(np.where(rest / self.multiplier > CANCELLATION, rest, 0.0))

    def _adopt(self, multiplier: Floats) -> bool:
        """Take a certificate near this one with no other bounds, if there is one."""
        n, certifier = self._n, copy.copy(self._certifier)
        rounding = CANCELLATION * (abs(certifier.A).T @ np.abs(multiplier[n:]))
        plain = without_noise(multiplier)
        plain[:n] *= np.abs(plain[:n]) > rounding
        for candidate in (plain, multiplier):
            certifier.has_lower, certifier.has_upper = candidate < 0, candidate > 0
            # Cleaning may widen the sides again, so it must find the other bounds infinite.
            certifier.lower = np.where(certifier.has_lower, self._certifier.lower, -np.inf)
            certifier.upper = np.where(certifier.has_upper, self._certifier.upper, np.inf)
            if found := certifier.find_certificate(candidate[n:]):
                self.multiplier = np.r_[found[1], found[0]]
                return True
        return False
