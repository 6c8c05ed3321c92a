"""Which trial points a line search accepts: by a filter, or by a merit function.

θ is the norm of the weighted violations, and `unit` the objective's scale.
"""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

# Rose's Table 3.1, with Wächter and Biegler's Armijo constant.
_OBJECTIVE_MARGIN = _VIOLATION_MARGIN = 1e-5
_FLOOR = 1e-4
_SLOPE_POWER, _VIOLATION_POWER, _SWITCHING = 2.3, 1.1, 1.0
ARMIJO = 1e-4
SMALL_STEP = 1e-8  # Relative to x.
CANCELLATION = 1e-12  # The rounding in a function whose terms cancel, as a share of its scale.
_CEILING = 10.0  # The table's 1e5 lets the first steps wander off, as θ is a distance here.
_ROUNDING = 2e-15
_MOST_RISE = 100.0  # Of the objective, over what its model could explain.
_MOST_BLOCKS, _MOST_RESETS = 3, 10
_SHORTEST = 1e-14  # A move, relative to x.


class Ray(NamedTuple):
    """Where a line search starts, and what the model predicts for the whole step."""

    violation: float
    objective: float
    slope: float
    curvature: float
    violation_drop: float
    unit: float
    noise: float  # In the objective, as far as it has been measured.

    def rise(self, objective: float) -> float:
        """How much worse an objective surely is."""
        return objective - self.objective - max(_ROUNDING * abs(self.objective), self.noise)

    def explains(self, violation: float, objective: float) -> bool:
        """Whether the model and rounding account for the values after a short step.

        Its predicted gain is below the rounding in the functions' terms, so none is asked for.
        """
        allowed = 2 * max(self.slope, 0.0) + CANCELLATION * (self.unit + abs(self.objective))
        return self.rise(objective) <= allowed and violation <= self.violation + SMALL_STEP


def is_worth_trying(length: float, size: float, least: float) -> bool:
    return length == 1 or (length >= least and length * size > _SHORTEST)


def shortening(ray: Ray, length: float, objective: float) -> float:
    """A half, or less where the parabola through the objective's values says so."""
    bend = objective - ray.objective - length * ray.slope
    if not ray.slope < 0 < bend < math.inf:
        return 0.5
    return min(max(-0.5 * length * ray.slope / bend, 0.1), 0.5)


class Globalization(ABC):
    ray: Ray

    def __init__(self, rows: int) -> None:
        self._fair = max(1.0, 0.3 * math.sqrt(rows))  # A violation that is neither small nor large.

    @abstractmethod
    def restart(self, violation: float) -> None:
        """Forget the past."""

    def forget(self) -> None:
        """The objective has changed, so its old values say nothing."""
        return

    def aim(self, ray: Ray) -> None:
        self.ray = ray

    @abstractmethod
    def least_length(self) -> float:
        """Below this, the line search should give up."""

    @abstractmethod
    def accepts(self, length: float, violation: float, objective: float) -> bool: ...

    def commit(self, length: float, violation: float, objective: float) -> None:
        """Record that the search ended at a point that was accepted."""
        return

    def rule_out(self, violation: float, objective: float, unit: float) -> None:
        """Keep later iterates from coming back to a point where restoration began."""
        return

    def admits(self, violation: float, objective: float) -> bool:
        """Whether restoration may end here."""
        return True

    @abstractmethod
    def details(self) -> dict[str, Any]: ...


class Filter(Globalization):
    """Rose's Algorithm 2. Each entry is a corner (θ, f) of the forbidden region, less margins."""

    def restart(self, violation: float) -> None:
        self._blocked, self._blocks, self._resets = False, 0, 0
        self._floor = _FLOOR * max(self._fair, violation)
        self._ceiling = _CEILING * max(self._fair, violation)
        self.forget()

    def forget(self) -> None:
        self._entries = [(self._ceiling, -math.inf)]

    def _switches(self, length: float) -> bool:
        """(3.25): whether the step promises more for the objective than there is violation."""
        ray = self.ray
        if not (ray.slope < 0 and ray.violation <= self._floor):
            return False
        descent = min(-ray.slope / ray.unit, 1e100)
        return length * descent**_SLOPE_POWER > _SWITCHING * ray.violation**_VIOLATION_POWER

    def least_length(self) -> float:
        ray, least = self.ray, _VIOLATION_MARGIN
        if ray.slope < 0:
            descent = min(max(-ray.slope / ray.unit, 1e-100), 1e100)
            least = min(least, _OBJECTIVE_MARGIN * ray.violation / descent)
            if ray.violation <= self._floor:
                power = _SWITCHING * ray.violation**_VIOLATION_POWER / descent**_SLOPE_POWER
                least = min(least, power)
        return least

    def admits(self, violation: float, objective: float) -> bool:
        for theta, f in self._entries:  # noqa: SIM110  A generator costs a tiny problem 1%.
            if not (violation <= theta or objective <= f):
                return False
        return True

    def accepts(self, length: float, violation: float, objective: float) -> bool:
        if not self._improves(length, violation, objective):
            return False
        admitted = self.admits(violation, objective)
        self._blocked |= not admitted and violation <= self._ceiling
        return admitted

    def _improves(self, length: float, violation: float, objective: float) -> bool:
        ray = self.ray
        rise = ray.rise(objective)
        if rise > _MOST_RISE * (ray.unit + abs(ray.slope) + abs(ray.curvature)):
            return False
        if self._switches(length):
            return rise <= ARMIJO * length * ray.slope
        return (
            violation < (1 - _VIOLATION_MARGIN) * ray.violation
            or rise <= -_OBJECTIVE_MARGIN * ray.unit * ray.violation
        )

    def commit(self, length: float, violation: float, objective: float) -> None:
        """Augment the filter, or reset it if its entries alone have blocked several steps."""
        self._blocks = self._blocks + 1 if self._blocked else 0
        self._blocked = False
        if self._blocks >= _MOST_BLOCKS and self._resets < _MOST_RESETS:
            self._ceiling = max(0.1 * self._ceiling, 10 * violation)
            self._blocks, self._resets = 0, self._resets + 1
            self.forget()
        ray = self.ray
        # Below the floor only a climb that was to be a descent needs an entry, or it could cycle.
        climbs = ray.slope < 0 and ray.rise(objective) > max(-1e-2 * ray.slope, 1e-8 * ray.unit)
        if (climbs or max(violation, ray.violation) > self._floor) and not self._switches(length):
            self.rule_out(ray.violation, ray.objective, ray.unit)

    def rule_out(self, violation: float, objective: float, unit: float) -> None:
        theta = (1 - _VIOLATION_MARGIN) * violation
        f = objective - _OBJECTIVE_MARGIN * unit * violation
        kept = [entry for entry in self._entries if entry[0] < theta or entry[1] < f]
        self._entries = [*kept, (theta, f)]

    def details(self) -> dict[str, Any]:
        return {"filter": sorted(self._entries)}


class Merit(Globalization):
    """An Armijo test on f + ρθ. ρ rises as descent needs, and otherwise falls halfway to that."""

    def restart(self, violation: float) -> None:
        self._penalty, self._ceiling = 0.0, _CEILING * max(self._fair, violation)

    def aim(self, ray: Ray) -> None:
        self.ray, least = ray, 1e-3 * ray.unit
        if ray.violation_drop > 0:
            least = max(least, 2 * (ray.slope + 0.5 * max(ray.curvature, 0.0)) / ray.violation_drop)
        self._penalty = max(least, 0.5 * (self._penalty + least))

    def least_length(self) -> float:
        return _VIOLATION_MARGIN if self.ray.violation > _FLOOR else 0.0

    def _passes(self, length: float, violation: float, objective: float, penalty: float) -> bool:
        ray = self.ray
        allowed = ARMIJO * length * min(ray.slope - self._penalty * ray.violation_drop, 0.0)
        return ray.rise(objective) + penalty * (violation - ray.violation) <= allowed

    def accepts(self, length: float, violation: float, objective: float) -> bool:
        penalty = self._penalty
        return violation <= self._ceiling and self._passes(length, violation, objective, penalty)

    def details(self) -> dict[str, Any]:
        return {"penalty": self._penalty}


class Flexible(Merit):
    """NLPIP's (18), after Curtis and Nocedal: a step may pass with any penalty in a range."""

    def restart(self, violation: float) -> None:
        super().restart(violation)
        self._low = self._high = 0.0

    def aim(self, ray: Ray) -> None:
        super().aim(ray)
        self._high = max(self._high, self._penalty, ray.unit)
        self._low = min(max(self._low, 1e-8 * ray.unit), self._penalty)

    def accepts(self, length: float, violation: float, objective: float) -> bool:
        penalty = self._high if violation < self.ray.violation else self._low
        return violation <= self._ceiling and self._passes(length, violation, objective, penalty)

    def commit(self, length: float, violation: float, objective: float) -> None:
        """A step that needed more than the low penalty raises it, toward what it needed."""
        ray = self.ray
        if violation < ray.violation and not self._passes(length, violation, objective, self._low):
            needed = (objective - ray.objective) / (ray.violation - violation)
            self._low = min(self._high, self._low + 0.1 * max(needed - self._low, 0.0))

    def details(self) -> dict[str, object]:
        return {"penalty": (self._low, self._high)}


class AugmentedLagrangian(Merit):
    """An Armijo test on L + ρθ²/2. It is given L as the objective, and y moves along too."""

    def aim(self, ray: Ray) -> None:
        self.ray, least = ray, 1e-3 * ray.unit
        self._drop = ray.violation * ray.violation_drop
        if self._drop > 0:
            least = max(least, 2 * (ray.slope + 0.5 * max(ray.curvature, 0.0)) / self._drop)
        self._penalty = max(least, (self._penalty * least) ** 0.5)

    def accepts(self, length: float, violation: float, objective: float) -> bool:
        ray, penalty = self.ray, self._penalty
        growth = 0.5 * penalty * (violation - ray.violation) * (violation + ray.violation)
        rise = ray.rise(objective) + growth
        allowed = ARMIJO * length * min(ray.slope - penalty * self._drop, 0.0)
        return violation <= self._ceiling and rise <= allowed
