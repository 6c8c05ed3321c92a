"""How the barrier parameter μ falls."""

import math

_FALL, _SOLVED = 0.1, 5.0  # The paper's: μ falls tenfold once the error is below 5μ.
_MEMORY = 4
_LEAD = 1e-2  # μ may be this share of the residuals.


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
            self.mu, self.free = min(max(mu, self.mu), self._ceiling), False
            self._ceiling = 0.2 * self.mu

    def review(
        self, error: float, off_centre: float, product: float, unit: float, least: float
    ) -> None:
        """`error` is the residuals', `off_centre` the products' from μ, `product` their mean."""
        total, errors = error + product, self._errors
        if self.free and len(errors) == _MEMORY and total > 0.999 * max(errors):
            self.hold(max(0.8 * product, _LEAD * error))
        elif not self.free and max(error, off_centre) <= _SOLVED * self.mu:
            self.free = self._may_be_free and total < 0.999 * min(errors, default=math.inf)
            self.mu = max(min(_FALL, math.sqrt(self.mu / unit)) * self.mu, least)
        if self.free:
            self._errors = [*errors, total][-_MEMORY:]

    def follow_probe(
        self, share: float, product: float, error: float, unit: float, least: float
    ) -> None:
        """`share` is what the affine step would leave of the mean product.

        μ must not outrun the residuals, or the iterates would jam against the limits.
        """
        floor = min(_LEAD * error * math.sqrt(min(1.0, error / unit)), product)
        self.mu = max(min(max(min(share, 1.0) ** 3 * product, floor), self._ceiling), least)
