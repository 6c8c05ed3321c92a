"""The guess from which a solve starts."""

from typing import Any, NamedTuple

import numpy as np

from karush.model.arguments import as_finite_vector, as_vector
from karush.model.result import Iterate, Result
from karush_kernels.compiler import Bytes, Floats


class Start(NamedTuple):
    """A guess, any part of which may be missing. Vectors hold the variables and then the rows."""

    x: Floats | None
    multiplier: Floats | None
    side: Bytes | None

    @property
    def is_cold(self) -> bool:
        return self.x is None and self.multiplier is None and self.side is None


def _checked_sides(working_set: Any, m: int, n: int) -> Bytes:
    if not isinstance(working_set, tuple | list) or len(working_set) != 2:
        raise ValueError("working_set must be a pair, (rows, bounds)")
    parts = []
    for k, length in ((1, n), (0, m)):
        part = as_vector(working_set[k], f"working_set[{k}]", length)
        for i in np.flatnonzero(part != np.sign(part))[:1]:
            raise ValueError(f"working_set[{k}][{i}] is {part[i]}, but must be -1, 0 or 1")
        parts.append(part)
    return np.concatenate(parts).astype(np.int8)


def checked_start(result: Any, x: Any, y: Any, z: Any, working_set: Any, m: int, n: int) -> Start:
    """The guess that `warm_start` was given. A part that is named replaces the result's."""
    if result is not None:
        if not isinstance(result, Result | Iterate):
            raise TypeError("warm_start takes a result, or the keywords x, y, z and working_set")
        # A failed solve's point may have overflowed, and is still a fair guess elsewhere.
        own = (np.nan_to_num(part, posinf=0, neginf=0) for part in (result.x, result.y, result.z))
        x, y, z = (old if new is None else new for old, new in zip(own, (x, y, z), strict=True))
        if working_set is None and isinstance(result, Result):
            working_set = result.working_set
    multiplier = None
    if y is not None or z is not None:
        bounds = np.zeros(n) if z is None else as_finite_vector(z, "z", n)
        multiplier = np.append(bounds, np.zeros(m) if y is None else as_finite_vector(y, "y", m))
    point = None if x is None else as_finite_vector(x, "x", n)
    side = None if working_set is None else _checked_sides(working_set, m, n)
    return Start(point, multiplier, side)
