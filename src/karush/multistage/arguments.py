"""Checks of a model's arguments."""

from typing import Any

import numpy as np

from karush.model.arguments import entry_name, finite_array, real_array
from karush_kernels.compiler import Floats

Shape = tuple[int, ...]


def check_limited(lower: Any, upper: Any, name: str) -> None:
    if lower is None and upper is None:
        raise ValueError(f"{name} needs lower, upper or both: c = 0 is lower=0, upper=0")


def spread(value: Any, name: str, shape: Shape) -> Floats:
    """A new array of this shape, from a number, one row, or all the rows."""
    array = real_array(value, name)
    if len(shape) == 2 and shape[1] == 1 and array.shape == shape[:1]:
        array = array[:, None]
    if array.shape not in (allowed := dict.fromkeys([shape[-1:], shape])) and array.ndim > 0:
        shapes = " or ".join(map(str, allowed))
        raise ValueError(f"{name} has the shape {array.shape}, but must be a number or {shapes}")
    return np.broadcast_to(array, shape).copy()


def positive(value: Any, name: str, shape: Shape) -> Floats:
    array = spread(finite_array(value, name), name, shape)
    if (array <= 0).any():
        raise ValueError(f"{name} must be positive, but has {array.min():g}")
    return array


def with_gaps(value: Any, filler: float) -> Any:
    """Nested lists, with `filler` in place of each None."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [with_gaps(entry, filler) for entry in value]
    return filler if value is None else value


def limits(lower: Any, upper: Any, name: str, shape: Shape) -> tuple[Floats, Floats]:
    pair = []
    for value, side, missing in (lower, "lower", -np.inf), (upper, "upper", np.inf):
        label = f"{name}: {side}"
        array = spread(with_gaps(value, missing), label, shape)
        for index in np.argwhere(np.isnan(array))[:1]:
            raise ValueError(f"{entry_name(label, index)} is NaN")
        pair.append(array)
    low, high = pair
    for index in np.argwhere((low > high) | (low == np.inf) | (high == -np.inf))[:1]:
        span = f"{low[tuple(index)]:g} to {high[tuple(index)]:g}"
        raise ValueError(f"{entry_name(name, index)} leaves no room: it runs from {span}")
    return low, high


def bounds(value: Any, name: str, shape: Shape) -> tuple[Floats, Floats]:
    if value is None:
        value = None, None
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise ValueError(f"{name} must be a pair, (lower, upper)")
    return limits(value[0], value[1], name, shape)


def end_state(value: Any, name: str, length: int) -> tuple[Floats, Any]:
    """The state, with 0 for each None, and which of its entries are given."""
    if type(value) is np.ndarray and value.shape == (length,) and value.dtype == float:
        return finite_array(value, name), np.ones(length, bool)  # As in each step of a controller.
    state = spread(finite_array(with_gaps(value, 0.0), name), name, (length,))
    return state, ~np.isnan(spread(with_gaps(value, np.nan), name, (length,)))
