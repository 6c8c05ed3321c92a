"""How the barrier parameter μ falls."""

import math

from karush.nlp.methods.sqp_ipm.options import PARAMETERS


class BarrierParameter:
    """μ falls once its problem is solved. While `free`, Mehrotra's probe may lower it sooner.

    It never outruns the residuals, or the iterates would jam against the bounds. If they jam all
    the same it rises again, each time less far. μ and the errors are in the objective's units.
    """

    def __init__(self, mu: float, may_be_free: bool) -> None:
        self.mu = self._ceiling = mu
        self.free, self._may_be_free = False, may_be_free
        self._short_steps, self._least_error = 0, math.inf

    def review(self, error: float, off_centre: float, unit: float, least: float) -> None:
        """`error` is that of the residuals, and `off_centre` that of the products from μ."""
        lead = PARAMETERS.mu_lead * error * math.sqrt(min(1.0, error / unit))
        self._floor = max(lead, least, PARAMETERS.fastest_fall * self.mu)
        if self._short_steps >= PARAMETERS.jammed_steps:
            self._short_steps = 0
            if self.mu < min(self._ceiling, 10 * PARAMETERS.mu_lead * error):
                self.mu = min(self.mu / PARAMETERS.mu_fall, self._ceiling)
                self._ceiling = max(0.5 * self._ceiling, self.mu)
        elif max(error, off_centre) <= PARAMETERS.solved * self.mu:
            self.mu = max(min(PARAMETERS.mu_fall, math.sqrt(self.mu / unit)) * self.mu, least)
        # Near the path, correctors at a fixed μ can cycle where Newton's steps converge.
        is_cycling = self._least_error < error < PARAMETERS.near_path * unit
        self.free = self._may_be_free and not is_cycling
        self._least_error = min(self._least_error, error)

    def follow_probe(self, share: float, product: float) -> None:
        """`share` is what the affine step would leave of the mean product."""
        wanted = max(min(share, 1.0) ** 3 * product, self._floor)
        if wanted < PARAMETERS.least_fall * self.mu:  # Each change costs the filter its memory.
            self.mu, self._least_error = wanted, math.inf

    def follow_step(self, length: float) -> None:
        self._short_steps = self._short_steps + 1 if length < PARAMETERS.short_step else 0

    def hold(self) -> None:
        self._may_be_free = self.free = False
