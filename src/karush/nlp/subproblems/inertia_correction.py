"""The multiple of the identity, or *shift*, that gives a subproblem's Hessian the right inertia."""

from collections.abc import Iterator
from typing import NamedTuple

SHORT_STEP = 0.1  # After a step cut to below this length, the least shift rises.


class ShiftRule(NamedTuple):
    decay: float  # The first shift to try, as a share of the last that was needed.
    growth: tuple[float, ...]  # The factor before each try.
    later_growth: tuple[float, ...]  # In its place, once a shift has been needed.
    negligible: float  # Of the typical shift. A least shift below this becomes 0.


class InertiaCorrection:
    """`least` is a floor on the shift, which shortens steps as a trust region would.

    `typical` is a small share of the problem's curvature. `last` is the last shift that was needed.
    """

    def __init__(self, rule: ShiftRule) -> None:
        self._rule = rule
        self.least = self.last = 0.0

    def larger_shifts(self, typical: float) -> Iterator[float]:
        """Those to try in turn when the least has not sufficed."""
        shift, first = self.least, self._rule.decay * self.last or typical
        for growth in self._rule.later_growth if self.last else self._rule.growth:
            yield (shift := max(growth * shift, first, 1e-200))

    def follow_full_step(self, typical: float) -> None:
        self.least *= 0.1
        if self.least < self._rule.negligible * typical:
            self.least = 0.0

    def follow_stall(self, typical: float) -> None:
        """Turn the next steps toward steepest descent."""
        self.least = max(30 * self.least, typical)
