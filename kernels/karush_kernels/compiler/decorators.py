"""The one decorator that every kernel wears."""

import sys
from collections.abc import Callable
from functools import cache, cached_property, update_wrapper
from operator import attrgetter
from typing import TYPE_CHECKING, Any, Generic, ParamSpec, TypeVar, overload

from karush_kernels.compiler.cache import CacheEntry, source_key
from karush_kernels.compiler.pipeline import (
    Style,
    compile_callee,
    compile_entry,
    function_address,
    machine_description,
    python_function,
)

P = ParamSpec("P")
R = TypeVar("R")

_entries: list["Kernel[Any, Any]"] = []


@cache
def _announce_compilation() -> None:
    if sys.stderr is not None and sys.stderr.isatty():
        print("karush: compiling kernels; they are cached for later runs", file=sys.stderr)


class Kernel(Generic[P, R]):
    """A function compiled on first use, for the one signature that its annotations give.

    Called from Python, it is loaded from the disk cache, or compiled together with all that it
    calls. Called from another kernel, it becomes part of that one.
    """

    def __init__(self, function: Callable[P, R], style: Style) -> None:
        update_wrapper(self, function)
        self._function, self._style = function, style
        self._source = source_key(function.__module__)

    if TYPE_CHECKING:

        def __call__(self, *arguments: P.args, **keywords: P.kwargs) -> R: ...

    else:
        __call__ = property(attrgetter("_entry"))  # No Python frame stands before the kernel.

    def load(self) -> None:
        """Make the kernel ready to be called from Python."""
        _ = self._entry

    @cached_property
    def address(self) -> int:
        """Where to call an `addressable` kernel, by the C convention."""
        return function_address(self._compiled)

    @cached_property
    def _entry(self) -> Any:
        return python_function(self._function, self._compiled)

    @cached_property
    def _compiled(self) -> Any:
        name = f"{self._function.__module__}.{self._function.__name__}"
        stored = CacheEntry(name, machine_description(), self._source)
        return compile_entry(self._function, self._style, stored, _announce_compilation)

    @cached_property
    def _numba_type_(self) -> Any:
        self._callee, numba_type = compile_callee(self._function, self._style)
        return numba_type

    def __reduce__(self) -> str:
        return self._function.__name__


@overload
def kernel(function: Callable[P, R], /) -> Kernel[P, R]: ...
@overload
def kernel(
    *,
    entry: bool = False,
    elementwise: bool = False,
    inline: bool = False,
    fused: bool = True,
    addressable: bool = False,
) -> Callable[[Callable[P, R]], Kernel[P, R]]: ...
def kernel(function: Any = None, /, entry: bool = False, **choices: bool) -> Any:
    """Declare a kernel. It releases the GIL, cannot allocate, and divides by zero as IEEE does.

    Parameters
    ----------
    entry
        Python calls it, so `load_entries` is to load it.
    elementwise
        No pass of any of its loops writes what another pass reads or writes, so they vectorize
        without tests for overlap. Other kernels' loops stay scalar, which suits short columns.
    inline
        Copy it into each caller.
    fused
        Let a product and a sum share one rounding.
    addressable
        Give it an `address`.
    """

    def declare(function: Callable[P, R]) -> Kernel[P, R]:
        declared = Kernel(function, Style(**choices))
        if entry:
            _entries.append(declared)
        return declared

    return declare if function is None else declare(function)


def load_entries(*packages: str) -> None:
    """Load the entry kernels of these packages of `karush_kernels`, such as "qp.dual"."""
    prefixes = tuple(f"karush_kernels.{package}." for package in packages)
    for entry in _entries:
        if entry.__module__.startswith(prefixes):
            entry.load()
