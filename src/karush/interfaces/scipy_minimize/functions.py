"""A user's functions with their extra arguments, and the derivatives and matrices they give."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from karush.model.arguments import checked_sparse, real_array
from karush_kernels.compiler import Floats

SCHEMES = {"2-point": "forward", "3-point": "central", "cs": "complex-step"}

_FLOAT = np.dtype(float)
_REMEMBERED_BYTES = 1 << 25
_ENTRY_BYTES = 300


class Counted:
    """A function of x alone, which counts its calls."""

    __slots__ = "_args", "_function", "calls", "name"

    def __init__(self, function: Any, args: tuple[Any, ...], name: str) -> None:
        if not callable(function):
            raise ValueError(f"{name} must be callable, not a {type(function).__name__}")
        self._function, self._args, self.name, self.calls = function, args, name, 0

    def __call__(self, x: Any) -> Any:
        self.calls += 1
        return self._function(x, *self._args)


class Remembered(Counted):
    """For a function that both the solver and some differences need at the same points."""

    __slots__ = "_bytes", "_values"

    def __init__(self, original: Counted) -> None:
        super().__init__(original._function, original._args, original.name)
        self.calls, self._bytes = original.calls, 0
        self._values: dict[bytes, tuple[Any, int]] = {}

    def __call__(self, x: Any) -> Any:
        if (known := self._values.get(key := x.tobytes())) is not None:
            return known[0]
        return self.keep(key, super().__call__(x))

    def keep(self, key: bytes, value: Any) -> Any:
        value, size = _own_copy(value)
        while self._bytes > _REMEMBERED_BYTES and len(self._values) > 2:
            self._bytes -= self._values.pop(next(iter(self._values)))[1]
        self._values[key] = value, size + len(key)
        self._bytes += size + len(key)
        return value


def _own_copy(value: Any) -> tuple[Any, int]:
    """A copy that the user's next call cannot overwrite, and about its size in bytes."""
    if isinstance(value, tuple | list):
        parts = [_own_copy(part) for part in value]
        return [part for part, _ in parts], sum(size for _, size in parts)
    if isinstance(value, np.ndarray) or sp.issparse(value):
        return value.copy(), _ENTRY_BYTES + 16 * value.size
    return value, _ENTRY_BYTES


def derivative(value: Any, args: tuple[Any, ...], name: str, usual: str) -> Counted | str:
    """The function that gives a derivative, or karush's name for the differences to take."""
    if value is None or value is False:
        return usual
    if isinstance(value, str) and value in SCHEMES:
        return SCHEMES[value]
    if callable(value):
        return Counted(value, args, name)
    raise ValueError(f"{name} must be callable, None, '2-point', '3-point' or 'cs', not {value!r}")


def floats(value: Any, name: str) -> Floats:
    """`real_array`, but quick for the usual case, as small problems are solved by the thousand."""
    return value if type(value) is np.ndarray and value.dtype is _FLOAT else real_array(value, name)


def matrix(value: Any, name: str, m: int, n: int) -> Any:
    """A dense or sparse m by n matrix, which may be the user's own. One line may come flat."""
    if type(value) is not np.ndarray or value.dtype is not _FLOAT:
        name_of_value = f"{name}'s value"
        if sp.issparse(value):
            value = value if value.ndim == 2 else checked_sparse(value, name_of_value)
        else:
            value = real_array(value, name_of_value)
    if value.shape == (m, n):
        return value
    if value.ndim < 2 and min(m, n) <= 1 and value.size == m * n:
        return value.reshape(m, n)
    raise ValueError(f"{name} must return the shape {(m, n)}, but returned {value.shape}")
