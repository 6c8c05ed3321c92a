"""Sizes for differences where no solver finds them, as in the real-time iteration."""

from itertools import pairwise

import numpy as np

from karush.multistage.layout import Layout
from karush.multistage.sums import TermSum
from karush_kernels.compiler import Floats

_FACTORS = 10.0 ** -np.arange(0, 12, 2)  # On a variable's size, from which the largest serves.
_AGREEMENT = 1e-5  # Between its slopes at that size and the next, as a share of them.


@np.errstate(all="ignore")
def fitted_scale(functions: TermSum, layout: Layout, x: Floats, data: Floats) -> Floats:
    """The model's scale, but smaller for a state or a control whose steps at x would be too long.

    A scale that the user gave stays, and so does one for which no size gives agreement.
    """
    variables, columns = layout.assembly.variables, functions.slope_columns
    slopes = [functions.slopes(x, factor * variables.scale, data) for factor in _FACTORS]
    agrees = [
        np.bincount(columns, abs(long - short), len(x))
        <= _AGREEMENT * np.bincount(columns, abs(short), len(x))
        for long, short in pairwise(slopes)
    ]
    factors = np.where(variables.scale_is_given > 0, 1.0, _FACTORS[np.argmax(agrees, axis=0)])
    for table in layout.states, layout.controls:  # The plan moves on, so all stages share a size.
        factors[table] = np.quantile(factors[table], 0.5, axis=0, method="lower")
    return factors * variables.scale
