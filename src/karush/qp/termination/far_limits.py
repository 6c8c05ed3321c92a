"""A bound of 1e19 or more stands for none, until an answer would violate it."""

import numpy as np

from karush.model.operators import row_values
from karush_kernels.compiler import Floats
from karush_kernels.model.problem import Problem

_ALONG_A_RAY = 1e10  # A bound that stops a ray before x has moved this far is meant.


@np.errstate(all="ignore")
def with_violated_limits(problem: Problem, x: Floats, ray: Floats | None) -> Problem | None:
    """A copy that honours the far bounds which this answer violates, or None if there are none."""
    if ray is not None:
        x = x + _ALONG_A_RAY * ray
    value = np.r_[x, row_values(problem, x)]
    below = (problem.far_lower != 0) & (value < problem.far_lower)
    above = (problem.far_upper != 0) & (value > problem.far_upper)
    if not (below.any() or above.any()):
        return None
    honoured = problem.copy()
    honoured.lower[below], honoured.far_lower[below] = problem.far_lower[below], 0.0
    honoured.upper[above], honoured.far_upper[above] = problem.far_upper[above], 0.0
    return honoured
