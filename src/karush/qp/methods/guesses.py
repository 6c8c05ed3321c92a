"""The working set that a guess gives or suggests."""

import numpy as np

from karush.model.operators import row_values
from karush.solving.start import Start
from karush_kernels.compiler import Bytes
from karush_kernels.model.problem import Problem


def sides_from(start: Start, problem: Problem) -> Bytes:
    lower, upper = problem.lower, problem.upper
    if start.side is not None:
        side = start.side.copy()
    elif start.x is None:
        side = np.sign(start.multiplier).astype(np.int8)  # type: ignore[arg-type]
    else:
        with np.errstate(all="ignore"):
            value = np.r_[start.x, row_values(problem, start.x)]
            near = 1e-8 * (1 + np.abs(value))
            if start.multiplier is not None:
                value, near = value + start.multiplier, 0.0
            side = (value + near > upper).astype(np.int8) - (value - near < lower)
    equalities = (lower == upper) & (np.arange(len(side)) >= problem.n)
    if start.side is None or not side[equalities].any():  # A solve's own may omit dependent ones.
        side[equalities] = -1
    return side
