"""The one decorator that every kernel wears."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, update_wrapper
from importlib import import_module
from operator import attrgetter
from types import ModuleType
from typing import TYPE_CHECKING, Any, Generic, ParamSpec, TypeVar, overload

from karush_kernels.compiler import clock, helpers, loading
from karush_kernels.compiler.cache import CacheEntry, source_key
from karush_kernels.compiler.style import Style

P = ParamSpec("P")
R = TypeVar("R")

_entries: list["Kernel[Any, Any]"] = []
_shared: list["Kernel[Any, Any]"] = []


class Kernel(Generic[P, R]):
    """A function compiled on first use, for the one signature that its annotations give.

    Called from Python, it is loaded from the disk cache, or compiled together with all that it
    calls. Called from another kernel, it becomes part of that one, unless it is shared.
    """

    def __init__(self, function: Callable[P, R], style: Style) -> None:
        update_wrapper(self, function)
        self._function, self._style = function, style
        self._source = source_key(function.__module__)
        self._name = f"{function.__module__}.{function.__name__}"
        self._built: Any = None  # The code, as soon as it exists, and its stored form.
        self._payload = b""
        self._compiled: Any = None  # The same code, once the shared kernels that it calls are too.
        if style.shared:
            self._slot = loading.Slot(self._name)
            _shared.append(self)

    if TYPE_CHECKING:

        def __call__(self, *arguments: P.args, **keywords: P.kwargs) -> R: ...

    else:
        __call__ = property(attrgetter("_entry"))  # No Python frame stands before the kernel.

    def load(self) -> None:
        """Make the kernel ready to be called from Python."""
        _ = self._entry

    def expect(self) -> None:
        """It is about to be needed. If it must be compiled, another process may begin on it now."""
        if self._compiled is None and self._stored.read() is None:
            helpers.start([self._name])

    @cached_property
    def address(self) -> int:
        """Where to call an `addressable` kernel, by the C convention."""
        return loading.function_address(self._code())

    @cached_property
    def _entry(self) -> Any:
        return loading.python_function(self._function, self._code())

    @cached_property
    def _stored(self) -> CacheEntry:
        return CacheEntry(self._name, loading.machine_description(), self._source)

    def _code(self) -> Any:
        with clock.stopped(), loading.lock:
            if self._compiled is None:
                if not self._load_or_compile(wait=False):  # Meanwhile, do what that one will need.
                    for callee in self._shared_callees(set()):
                        callee._load_or_compile(wait=False)
                    self._load_or_compile(wait=True)
                for callee in _shared:
                    if callee._slot.symbol.encode() in self._payload:
                        callee._code()
                if self._style.shared:
                    self._slot.fill(self._built)
                self._compiled, self._payload = self._built, b""
        return self._compiled

    def _load_or_compile(self, wait: bool) -> bool:
        """Returns False if another process is compiling it, and this one would not wait."""
        if self._built is None and (payload := self._stored.read() or self._compile(wait)):
            self._payload = payload
            self._built = self._built or loading.load_entry(self._function, payload)
        return self._built is not None

    def _compile(self, wait: bool) -> bytes | None:
        """Returns the stored code, which another process may have made while this one waited."""
        clock.show_progress(self._name.removeprefix("karush_kernels."))
        if not (self._stored.lock.acquire(wait) or wait):
            return None
        try:
            if (payload := self._stored.read()) is None:
                helpers.start(_missing(list(self._shared_callees(set()))))
                compiled, payload = loading.compile_entry(self._function, self._style)
                self._payload, self._built = payload, compiled
                self._stored.write(payload)
            return payload
        finally:
            self._stored.lock.release()

    def _shared_callees(self, seen: set["Kernel[Any, Any]"]) -> Iterator["Kernel[Any, Any]"]:
        names, scope = self._function.__code__.co_names, self._function.__globals__
        found = [scope.get(name) for name in names]
        modules = [module for module in found if isinstance(module, ModuleType)]
        for callee in (*found, *(vars(module).get(name) for module in modules for name in names)):
            if isinstance(callee, Kernel) and callee not in seen:
                seen.add(callee)
                if callee._style.shared:
                    yield callee
                yield from callee._shared_callees(seen)

    @cached_property
    def _numba_type_(self) -> Any:
        if self._style.shared:
            self._callee = self._slot.caller(self._function)
            return self._callee._numba_type_
        self._callee, numba_type = loading.compile_callee(self._function, self._style)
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
    shared: bool = False,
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
    shared
        It is large, and several call it. So it is compiled once, and not into each of them.
    """

    def declare(function: Callable[P, R]) -> Kernel[P, R]:
        declared = Kernel(function, Style(**choices))
        if entry:
            _entries.append(declared)
        return declared

    return declare if function is None else declare(function)


def _missing(kernels: Sequence[Kernel[Any, Any]]) -> list[str]:
    return [each._name for each in kernels if each._built is None and each._stored.read() is None]


def _store(kernels: Sequence[Kernel[Any, Any]]) -> None:
    """Compile those that no other process has begun on."""
    with clock.stopped(), loading.lock:
        for each in kernels:
            if _missing([each]):
                each._compile(wait=False)


def store_named(names: Sequence[str]) -> None:
    """A helper process's whole work."""
    parts = (name.rpartition(".") for name in names)
    _store([getattr(import_module(module), name) for module, _, name in parts])


def load_entries(*packages: str) -> None:
    """Load the entry kernels of these packages of `karush_kernels`, such as "qp.dual"."""
    prefixes = tuple(f"karush_kernels.{package}." for package in packages)
    entries = [entry for entry in _entries if entry.__module__.startswith(prefixes)]
    if missing := _missing(entries):
        helpers.start(
            missing[::-1]
        )  # From the other end, so that they translate few callees twice.
        _store(entries)
    for entry in entries:
        entry.load()
