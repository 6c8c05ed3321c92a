"""Costs that are given by their residuals."""

from typing import Any

import numpy as np

from karush.model.arguments import finite_array
from karush.multistage.parts import Residuals
from karush.multistage.stage import Stage, StageFunction


class SquaresFunction(StageFunction):
    """A cost of half the weighted squares of a user's residuals."""

    def __init__(self, given: Residuals, name: str, vectorized: bool) -> None:
        super().__init__(given.function, name, vectorized, None)
        weights = finite_array(given.weights, f"{name}: weights")
        if weights.ndim > 1 or (weights < 0).any():
            raise ValueError(f"{name}: weights must be a number or a vector, and not negative")
        self._roots = np.sqrt(weights)[..., None]

    def residuals(self, stage: Stage) -> Any:
        """The residuals, each times the root of its weight."""
        values = super().__call__(stage)
        if self._roots.ndim == 2 and len(self._roots) != len(values):
            raise ValueError(
                f"{self.name} gave {len(values)} residuals, but has {len(self._roots)} weights"
            )
        return values * self._roots

    def __call__(self, *stages: Stage) -> Any:
        values = self.residuals(*stages)
        return (values * values).sum(axis=0, keepdims=True) / 2
