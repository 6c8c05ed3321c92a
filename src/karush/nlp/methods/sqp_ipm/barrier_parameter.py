"""How the barrier parameter μ falls."""

import math

from karush.nlp.methods.sqp_ipm.options import PARAMETERS


class BarrierParameter:
    """While `free`, Mehrotra's probe chooses each μ. Otherwise it falls monotonically.

    Freedom ends when an error beats none of the last few, and returns once that μ's problem is
    solved. Each such turn lowers the ceiling on μ, so they cannot cycle. μ and the errors are in
    the objective's units.
    """

    def __init__(self, mu: float, may_be_free: bool) -> None:
        self.mu, self.free, self._may_be_free = mu, may_be_free, may_be_free
        self._errors: list[float] = []
        self._ceiling = 10 * mu

    def hold(self, mu: float) -> None:
        if self.free:
            self.free = False
            self.mu = min(max(mu, self.mu), self._ceiling)
            self._ceiling = 0.2 * self.mu

    def review(
        self, error: float, off_centre: float, product: float, unit: float, least: float
    ) -> None:
        """`error` is the residuals', `off_centre` the products' from μ, `product` their mean."""
        total, errors = error + product, self._errors
        if self.free and len(errors) == PARAMETERS.error_memory and total > 0.999 * max(errors):
            self.hold(max(0.8 * product, PARAMETERS.mu_lead * error))
        elif not self.free and max(error, off_centre) <= PARAMETERS.solved * self.mu:
            self.free = self._may_be_free and total < 0.999 * min(errors, default=math.inf)
            self.mu = max(min(PARAMETERS.mu_fall, math.sqrt(self.mu / unit)) * self.mu, least)
        if self.free:
            self._errors = [*errors, total][-PARAMETERS.error_memory :]

    def follow_probe(
        self, share: float, product: float, error: float, unit: float, least: float
    ) -> None:
        """`share` is what the affine step would leave of the mean product.

        μ must not outrun the residuals, or the iterates would jam against the bounds.
        """
        floor = min(PARAMETERS.mu_lead * error * math.sqrt(min(1.0, error / unit)), product)
        self.mu = max(min(max(min(share, 1.0) ** 3 * product, floor), self._ceiling), least)
