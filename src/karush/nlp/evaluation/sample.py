"""All that is known of an NLP at one point."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from karush.model.pattern import Keys, Matrix
from karush.nlp.evaluation.differences import Estimate, Sweeps
from karush.nlp.evaluation.linearization import Linearization
from karush_kernels.compiler import Floats
from karush_kernels.nlp.common.samples import lagrangian_terms, weighted_change
from karush_kernels.nlp.common.vectors import add_lagrangian_gradient

Mask = NDArray[np.bool_]
NOTHING = np.zeros(0)


class Sample:
    """What the functions gave at one x. `fault` names the first value that was not finite.

    The derivatives are there once `Evaluator.differentiate` has returned True.
    """

    gradient: Floats
    jacobian: Matrix
    derivatives: tuple[Floats, Any, Any, Floats]  # Both, as a kernel takes them.
    gradient_noise: Floats | None = None
    jacobian_noise: Floats | None = None  # For each of the Jacobian's stored entries.
    error = math.inf  # About the relative error of the derivatives.
    noise_measured = False
    noise_floor = 0.0  # The largest measured noise in the gradient, times its variable's scale.
    epoch = 0  # How often the bounds or the steps had changed when it was made.
    fault: str | None = None
    value_fault: str | None = None  # The fault, if it is in f or c.
    residuals = NOTHING  # Of a fit, whose `given_gradient` is their Jacobian.
    fit: Linearization | None = None
    given_gradient: Floats | None = None
    given_jacobian: tuple[Keys, Floats] | None = None

    def __init__(self, x: Floats) -> None:
        self.x, self.f, self.c = x, math.nan, NOTHING
        self.estimates: dict[tuple[str, str, float], Estimate] = {}
        self.sweeps: Sweeps = {}  # Of differences that an exception or the time limit cut short.

    def lagrangian_gradient(self, y: Floats) -> Floats:
        total = np.zeros(len(self.x))
        add_lagrangian_gradient(total, 1.0, self.gradient, y, *self.jacobian.arrays)
        return total

    @np.errstate(all="ignore")
    def jacobian_transposed(self, y: Floats, values: Floats | None = None) -> Floats:
        """J'y, where J may have other values on the Jacobian's pattern."""
        pattern, own = self.jacobian
        entries = (own if values is None else values) * y[pattern.indices]
        return np.bincount(pattern.columns, entries, len(self.x)).astype(float)

    def column_terms(self, weights: Floats) -> Floats:
        """|J|' weights: each variable's slopes in the constraints that have a weight."""
        return self.jacobian_transposed(weights, np.abs(self.jacobian.values))

    def constraint_terms(self, sizes: Floats) -> Floats:
        """|J| sizes: the most that moves of these sizes change each constraint, to first order."""
        return Matrix(self.jacobian.pattern, np.abs(self.jacobian.values)).times(sizes)

    @np.errstate(all="ignore")
    def terms(self, y: Floats) -> float:
        """The size of the Lagrangian's terms, of which its rounding is a share."""
        of_rows = lagrangian_terms(self.x, self.c, y, *self.jacobian.arrays)
        own = np.abs(self.gradient) @ np.abs(self.x) if self.fit is None else self.fit.cost_terms
        return float(abs(self.f) + own + of_rows)

    def rise_over(self, other: "Sample", y: Floats) -> float:
        """The change in the Lagrangian since another sample, or NaN at a fault in the values."""
        if self.value_fault:
            return math.nan
        return self.f - other.f + weighted_change(y, self.c, other.c)

    def renewed(self) -> "Sample":
        """A copy of what the functions returned, without any differences."""
        new = Sample(self.x)
        new.f, new.c, new.residuals = self.f, self.c, self.residuals
        new.fault = new.value_fault = self.value_fault
        new.given_gradient, new.given_jacobian = self.given_gradient, self.given_jacobian
        return new
