"""A user's functions with their extra arguments, and the derivatives and matrices they give."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from karush.model.arguments import check_callable, checked_sparse, real_array
from karush_kernels.compiler import Floats

SCHEMES = {"2-point": "forward", "3-point": "central", "cs": "complex-step"}

_FLOAT = np.dtype(float)
_REMEMBERED_BYTES = 1 << 25
_ENTRY_BYTES = 300


class Counted:
    """A function of x alone, which counts its calls."""

    __slots__ = "_args", "_function", "calls", "name"

    def __init__(self, function: Any, args: tuple[Any, ...], name: str) -> None:
        check_callable(function, name)
        self._function, self._args, self.name = function, args, name
        self.calls = 0

    def __call__(self, x: Any) -> Any:
        self.calls += 1
        return self._function(x, *self._args)


class Remembered(Counted):
    """A function that keeps its values, as the solver and differences need the same points."""

    __slots__ = "_bytes", "_values"

    def __init__(self, original: Counted) -> None:
        super().__init__(original._function, original._args, original.name)
        self.calls = original.calls
        self._bytes = 0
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


class Objective:
    """The objective. `jac` is a function, a kind of differences, or True if `fun` returns it."""

    jac: Counted | str | bool
    hess_calls = 0

    def __init__(self, fun: Any, jac: Any, args: tuple[Any, ...]) -> None:
        # Given jac=True, scipy hands a custom method a wrapper that remembers only one point.
        if type(fun).__name__ == "MemoizeJac" and getattr(jac, "__self__", 0) == fun:
            fun, jac = fun.fun, True
        self.fun, self.args = Counted(fun, args, "fun"), args
        self.jac = True if jac is True else derivative(jac, args, "jac", "forward")

    def gradient_calls(self, by_differences: int) -> int:
        if isinstance(self.jac, Counted):
            return self.jac.calls
        return self.fun.calls if self.jac is True else by_differences
