"""Further merit functions, for the SQP-IPM method."""

from karush.nlp.globalization.acceptance import ARMIJO, Merit, Ray


class Flexible(Merit):
    """(18), after Curtis and Nocedal: a step may pass with any penalty between two values."""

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
