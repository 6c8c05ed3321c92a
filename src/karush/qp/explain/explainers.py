"""What a QP's result keeps of its problem, and the explanation for each status."""

from contextlib import suppress
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import scipy.sparse as sp

from karush.model import suspects
from karush.model.explanation import Explanation, Finding, label
from karush.model.limits import NamedLimits
from karush.model.operators import operators_of
from karush.model.result import Result
from karush.model.status import Status
from karush.model.storage import stored_matrix
from karush.qp.explain.conflict import Conflict
from karush.qp.explain.ray import missing_sides, sparser_ray
from karush_kernels.compiler import Floats
from karush_kernels.compiler.clock import perf_counter
from karush_kernels.model.problem import Problem

_UNBOUNDED = (
    "From the feasible point x, the objective improves without end in this direction. Any one of "
    "the missing bounds would close it, though there may be other directions."
)
_OPENINGS = {
    Status.OPTIMAL: "The solve succeeded.",
    Status.NONCONVEX: "P is not positive semidefinite.",
}


@dataclass(eq=False)
class StoredExplainer:
    """Explains the results of a stored problem, which nobody may change.

    `has_P` is False if the stored P is not the objective's. `fit` is a least-squares (R, s).
    """

    problem: Problem
    has_P: bool = True
    fit: tuple[Any, Floats] | None = None

    def __call__(self, result: Result, time_limit: float) -> Explanation:
        problem, ending = self.problem, result._ending
        limits = NamedLimits(problem.lower, problem.upper, problem.n, result._names)
        with np.errstate(all="ignore"):  # Data near the ends of the floats may overflow here.
            if ending.certificate is not None:
                return self._conflict(limits, ending.certificate, time_limit)
            if ending.ray is not None:
                return self._ray(limits, ending.ray, time_limit)
            return limits.crossing() or self._suspects(limits, result)

    def _conflict(
        self, limits: NamedLimits, certificate: tuple[Floats, Floats], seconds: float
    ) -> Explanation:
        begun = perf_counter()
        conflict = Conflict(self.problem, certificate)
        with suppress(MemoryError):  # What was shown so far still holds.
            conflict.move_to_vertex(begun + seconds / 2)
            conflict.filter(begun + seconds)
        timed_out = perf_counter() >= begun + seconds
        members = limits.marked(conflict.multiplier)
        shown = np.roll(conflict.needed, -limits.n)[np.roll(conflict.multiplier, -limits.n) != 0]
        undecided = tuple(compress(members, ~shown))  # Constraints lead in both.
        summary = f"No point meets these {len(members):,} bounds together."
        if len(members) == 1:
            summary, undecided = "No point meets this constraint, as its row is all zeros.", ()
        elif not undecided:
            summary += " Without any one of them, the others can be met."
            if conflict.has_faint_members():
                summary += " The conflict is ill-conditioned, so that may take a huge x."
        else:
            cause = "time_limit ran out" if timed_out else "the trials were inconclusive"
            summary += f" Fewer may suffice: {cause}, with {len(undecided):,} undecided."
        return Explanation(
            Status.INFEASIBLE,
            summary,
            conflict=members,
            irreducible=not undecided,
            undecided=undecided,
        )

    def _ray(self, limits: NamedLimits, ray: Floats, seconds: float) -> Explanation:
        if self.has_P:
            with suppress(MemoryError):
                ray = sparser_ray(self.problem, ray, perf_counter() + seconds)
        moves, missing = limits.moves(ray), limits.marked(missing_sides(self.problem, ray))
        return Explanation(Status.UNBOUNDED, _UNBOUNDED, direction=moves, missing=missing)

    def _suspects(self, limits: NamedLimits, result: Result) -> Explanation:
        A, status = stored_matrix(self.problem, "A"), result.status
        nonconvex = status is Status.NONCONVEX
        scaling = [
            *suspects.extreme_entries("A", A, lambda i: limits.label(limits.n + i), limits.label),
            *self._extreme_objective(limits),
            *suspects.extreme_limits(limits),
        ]
        curvature = []
        if nonconvex and self.has_P:
            curvature = suspects.negative_curvature(stored_matrix(self.problem, "P"), limits)
        opening = _OPENINGS.get(status, f"The solve ended as {status}, with nothing proved.")
        verdict = "Some data are far from 1 in size: other units may help."
        return Explanation(
            status,
            f"{opening} {verdict if scaling else 'Nothing stands out in the scaling of the data.'}",
            violated=() if result.feasible or nonconvex else limits.violations(A @ result.x),
            curvature=tuple(curvature),
            scaling=tuple(scaling),
        )

    def _extreme_objective(self, limits: NamedLimits) -> list[Finding]:
        if self.fit is not None:
            R = sp.csc_array(self.fit[0])
            findings = suspects.extreme_entries("R", R, _residual, limits.label)
            return findings + suspects.extreme_values("target", self.fit[1], _residual)
        findings = suspects.extreme_values("cost", self.problem.q, limits.label)
        if self.has_P:
            P = stored_matrix(self.problem, "P")
            findings += suspects.extreme_entries("P", P, limits.label, limits.label)
        return findings


def _residual(index: int) -> str:
    return label("residual", index, None)


@dataclass(eq=False)
class MatrixFreeExplainer:
    """Explains from the bounds alone, since an operator may change, and may not pickle."""

    lower: Floats
    upper: Floats

    def __call__(self, result: Result, time_limit: float) -> Explanation:
        limits = NamedLimits(self.lower, self.upper, len(result.x), result._names)
        ending = result._ending
        if ending.certificate is not None:
            members = limits.marked(np.r_[ending.certificate[1], ending.certificate[0]])
            summary = (
                "No point meets the bounds that the certificate marks. Fewer may suffice: the "
                "problem is matrix-free, so they were not reduced."
            )
            return Explanation(result.status, summary, conflict=members, undecided=members)
        if (ray := ending.ray) is not None:
            moves, missing = limits.moves(ray), limits.marked(ray)
            return Explanation(result.status, _UNBOUNDED, direction=moves, missing=missing)
        summary = f"{result.message} The problem is matrix-free, so its data were not examined."
        return limits.crossing() or Explanation(result.status, summary)


def explainer_for(problem: Problem, has_P: bool) -> StoredExplainer | MatrixFreeExplainer:
    """An explainer that shares the problem's arrays, which must not change from now on."""
    if operators_of(problem) is not None:
        return MatrixFreeExplainer(problem.lower, problem.upper)
    return StoredExplainer(problem, has_P)
