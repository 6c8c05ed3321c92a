"""scipy's two forms of bounds, and the start within them."""

from typing import Any, NamedTuple

import numpy as np
import scipy

from karush.interfaces.scipy_minimize.functions import floats
from karush.model.arguments import as_vector, finite_array
from karush_kernels.compiler import Floats


class StartBox(NamedTuple):
    start: Floats
    lb: Floats
    ub: Floats


def read_box(x0: Any, bounds: Any) -> StartBox:
    x = floats(x0, "x0")
    if x.ndim > 1:
        raise ValueError(f"x0 must have only one dimension, but its shape is {x.shape}")
    if (n := x.size) == 0:
        raise ValueError("x0 is empty, but a problem needs a variable")
    x = as_vector(x, "x0") + 0.0  # The solver tells points apart by their bytes, and has no -0.
    if bounds is None:
        return StartBox(finite_array(x, "x0"), np.full(n, -np.inf), np.full(n, np.inf))
    lower, upper = _sides(bounds)
    lb, ub = spread(lower, "bounds' lb", n), spread(upper, "bounds' ub", n)
    start = np.minimum(np.maximum(x, lb), ub) + 0.0
    if not (sound := (lb <= ub) & (lb < np.inf) & (ub > -np.inf)).all():
        j = sound.argmin()
        raise ValueError(f"bounds[{j}] is ({lb[j]}, {ub[j]}), and no value lies between those")
    return StartBox(finite_array(start, "x0"), lb, ub)


def _sides(bounds: Any) -> tuple[Any, Any]:
    if isinstance(bounds, scipy.optimize.Bounds):
        return bounds.lb, bounds.ub
    try:
        pairs = [
            (-np.inf if low is None else low, np.inf if high is None else high)
            for low, high in bounds
        ]
        try:
            sides = np.array(pairs, float).reshape(len(pairs), 2)
        except ValueError:  # Some bounds are arrays of one entry, and some are numbers.
            sides = np.array([[np.asarray(v).item() for v in pair] for pair in pairs], float)
    except (TypeError, ValueError):
        raise ValueError(
            "bounds must be a Bounds, or a pair (min, max) of numbers or None for each variable"
        ) from None
    return (sides[:, 0], sides[:, 1]) if pairs else (-np.inf, np.inf)


def spread(limits: Any, name: str, length: int) -> Floats:
    """A vector of bounds, where a single one stands for all."""
    values = floats(limits, name).ravel()
    if len(values) == length:
        return values
    if len(values) == 1:
        return values.repeat(length)
    raise ValueError(f"{name} has length {len(values)}, but needs length {length}")
