"""An NLP whose objective is a sum of squared residuals, or of their robust losses."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from karush.model.nlp import NLP, Function, Structure
from karush_kernels.compiler import Floats

Rho = Callable[[Floats], Any]  # Of the squares z. It returns ρ(z), ρ'(z) and ρ''(z).


def _huber(z: Floats) -> tuple[Floats, Floats, Floats]:
    outer = np.maximum(z, 1.0)
    root = np.sqrt(outer)
    return np.where(z > 1, 2 * root - 1, z), 1 / root, np.where(z > 1, -0.5 / root / outer, 0.0)


def _soft_l1(z: Floats) -> tuple[Floats, Floats, Floats]:
    root = np.sqrt(1 + z)
    return 2 * z / (root + 1), 1 / root, -0.5 / root / (1 + z)


def _cauchy(z: Floats) -> tuple[Floats, Floats, Floats]:
    slope = 1 / (1 + z)
    return np.log1p(z), slope, -slope * slope


def _arctan(z: Floats) -> tuple[Floats, Floats, Floats]:
    slope = 1 / (1 + z * z)
    return np.arctan(z), slope, -2 * z * slope * slope


LOSSES = {"huber": _huber, "soft_l1": _soft_l1, "cauchy": _cauchy, "arctan": _arctan}


class Loss(NamedTuple):
    """The cost of a residual r is s² ρ(r² / s²) / 2, for the `scale` s."""

    rho: Rho
    scale: float

    def terms(self, residuals: Floats) -> tuple[float, Floats, Floats]:
        """The total cost; each cost's derivative over r; and its second derivative."""
        z = np.square(residuals / self.scale)
        value, slope, bend = self.rho(z)
        return 0.5 * self.scale**2 * float(value.sum()), slope, slope + 2 * z * bend


class ResidualNLP(NLP):
    """Minimise the cost of r(x). `objective` is r, and `gradient` gives its Jacobian.

    `first` is r(x0), for an x0 within the bounds. `sparsity` is the pattern for differences.
    `precision` is the residuals' machine epsilon, and `steps` has the least relative steps.
    """

    def __init__(
        self,
        residuals: Function,
        x0: Floats,
        first: Floats,
        *,
        loss: Loss | None,
        sparsity: Structure | None,
        precision: float,
        steps: Floats | None,
        **arguments: Any,
    ) -> None:
        super().__init__(residuals, x0, **arguments)
        self._first, self._loss, self._sparsity = first, loss, sparsity
        self._precision, self._steps = precision, steps
