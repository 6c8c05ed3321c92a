"""The explanation of an NLP's result, from its point and bounds. No function is called."""

from dataclasses import dataclass

import numpy as np

from karush.model import suspects
from karush.model.explanation import Explanation
from karush.model.limits import NamedLimits
from karush.model.result import Result
from karush.model.status import Status
from karush_kernels.compiler import Floats

_AT_LIMIT = 1e-6  # Of 1 + |bound|, as a barrier method stops just inside.
_RUNAWAY = 1e-3  # Of the largest variable.

_INFEASIBLE = (
    "x is a local minimum of the violation. This is no proof that the constraints conflict: "
    "if they are not convex, another start may meet them."
)
_UNBOUNDED = (
    "The objective fell very far at a feasible x, which is no proof that it falls without end. "
    "The direction shows x's largest variables, as shares of the largest, {peak:.3g} in size."
)


@dataclass(eq=False)
class NLPExplainer:
    """It owns the bounds, and the constraints' values at x."""

    lower: Floats
    upper: Floats
    rows: Floats

    def __call__(self, result: Result, time_limit: float) -> Explanation:
        x, status = result.x, result.status
        limits = NamedLimits(self.lower, self.upper, len(x), result._names)
        if crossing := limits.crossing():
            return crossing
        if status is Status.UNBOUNDED:
            return _runaway(limits, x)
        evaluated = len(x) + len(self.rows) == len(self.lower)
        violated = limits.violations(self.rows) if evaluated and not result.feasible else ()
        if status is Status.INFEASIBLE:
            sides = self._active_sides(x)
            sides[[len(x) + miss.limit.index for miss in violated]] = 0.0
            active = limits.marked(sides)
            return Explanation(status, _INFEASIBLE, violated=violated, active=active, local=True)
        scaling = suspects.extreme_values("value", x, limits.label)
        scaling = [finding for finding in scaling if abs(finding.value) > 1]  # Zeros are inexact.
        scaling += suspects.extreme_limits(limits)
        summary = result.message + ("" if scaling else " Nothing stands out in x or the bounds.")
        return Explanation(status, summary, violated=violated, scaling=tuple(scaling), local=True)

    def _active_sides(self, x: Floats) -> Floats:
        values = np.r_[x, self.rows]
        above, below = np.abs(self.upper - values), np.abs(values - self.lower)
        touching = np.minimum(above, below) <= _AT_LIMIT * (1 + np.abs(values))
        return np.where(touching, np.where(above < below, 1.0, -1.0), 0.0)


def _runaway(limits: NamedLimits, x: Floats) -> Explanation:
    peak = np.abs(x).max()
    large = np.where(np.abs(x) >= _RUNAWAY * peak, x, 0.0)
    return Explanation(
        Status.UNBOUNDED,
        _UNBOUNDED.format(peak=peak),
        direction=limits.moves(large),
        missing=tuple(limit for limit in limits.marked(large) if np.isinf(limit.value)),
        local=True,
    )
