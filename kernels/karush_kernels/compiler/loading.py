"""Compile a kernel in the way that suits this numba, and make functions of stored code."""

import ctypes
import gc
import inspect
import os
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numba
from numba.core import cgutils, compiler, config, registry, serialize
from numba.core.compiler_lock import global_compiler_lock

from karush_kernels.compiler.cache import source_key
from karush_kernels.compiler.numba_bridge import function_type, is_array, primitive, signature_of
from karush_kernels.compiler.processor import LEVEL
from karush_kernels.compiler.style import Style

_TESTED = (0, 61), (0, 68)  # The first and the last numba that `pipeline.py` has been tested with.
_SETTINGS = (
    "BOUNDSCHECK",
    "DEBUGINFO_DEFAULT",
    "LOOP_VECTORIZE",
    "OPT",
    "SLP_VECTORIZE",
    "USING_SVML",
)

lock = global_compiler_lock
_is_tested = _TESTED[0] <= numba.version_info.short <= _TESTED[1]
IS_PLAIN = not _is_tested or os.environ.get("KARUSH_PLAIN_NUMBA", "0") not in ("", "0")
_way: Any = import_module(f"karush_kernels.compiler.{'plain' if IS_PLAIN else 'pipeline'}")
_sources = source_key(__name__), source_key(_way.__name__)


@cache
def machine_description() -> str:
    """All but a kernel's source that its code depends on."""
    versions = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__
    settings = [int(getattr(config, name, 0) or 0) for name in _SETTINGS]
    return repr((versions, _sources, _way.target(), LEVEL, settings))


@contextmanager
def _compiling() -> Iterator[None]:
    with lock:
        # Users set NUMBA_DISABLE_JIT to debug their own code, but kernels cannot run as Python.
        disabled, config.DISABLE_JIT = config.DISABLE_JIT, False
        collecting = gc.isenabled()
        gc.disable()  # Nearly all that is built stays in use, so collections would find nothing.
        try:
            yield
        finally:
            config.DISABLE_JIT = disabled
            if collecting:
                gc.enable()


def compile_callee(function: Callable[..., Any], style: Style) -> tuple[Any, Any]:
    """Translate a kernel for other kernels to call. Returns its code and its numba type."""
    with _compiling():
        compiled = _way.compile_kernel(function, style, entry=False)
        context = registry.cpu_target.target_context
        context.insert_user_function(function, compiled.fndesc, [compiled.library])
    return compiled, function_type(function, compiled.signature)


def compile_entry(function: Callable[..., Any], style: Style) -> tuple[Any, bytes]:
    """Compile a kernel for Python to call. Returns its code, and that as bytes to store."""
    with _compiling():
        compiled = _way.compile_kernel(function, style, entry=True)
        return compiled, serialize.dumps(compiled._reduce())


def load_entry(function: Callable[..., Any], payload: bytes) -> Any:
    with lock:
        signature_of(function)  # Gives each block class its numba type.
        context = registry.cpu_target.target_context
        if IS_PLAIN:
            context.refresh()  # Such code refers to numba's run-time library.
        return compiler.CompileResult._rebuild(context, *pickle.loads(payload))


def python_function(function: Callable[..., Any], compiled: Any) -> Any:
    """What Python calls. Where it takes arrays, their types are checked, at half a microsecond."""
    if not any(is_array(kind) for kind in compiled.signature.args):
        return compiled.entry_point
    dispatcher = registry.CPUDispatcher(function, targetoptions={"nopython": True})
    dispatcher.add_overload(compiled)
    dispatcher.disable_compile()
    return dispatcher


def function_address(compiled: Any) -> int:
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_cfunc_wrapper_name))


class Slot:
    """The word through which kernels call a shared one, which need not exist until they run."""

    def __init__(self, name: str) -> None:
        self.symbol, self._word = f"{name}.slot", ctypes.c_void_p()
        llvm.add_symbol(self.symbol, ctypes.addressof(self._word))

    def fill(self, compiled: Any) -> None:
        self._word.value = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)

    def caller(self, function: Callable[..., Any]) -> Any:
        """What stands for the function in other kernels."""
        signature, annotations = signature_of(function), dict(inspect.get_annotations(function))
        types = signature.return_type, signature.args

        def call(context: Any, builder: Any, *arguments: Any) -> Any:
            convention, module = context.call_conv, builder.module
            pointer = convention.get_function_type(*types).as_pointer()
            word = module.globals.get(self.symbol)
            word = word or cgutils.add_global_variable(module, pointer, self.symbol)
            status, value = convention.call_function(builder, builder.load(word), *types, arguments)
            with cgutils.if_unlikely(builder, status.is_error):
                convention.return_status_propagate(builder, status)
            return value

        returns = annotations.pop("return")
        return primitive(*annotations.values(), returns=returns)(call)
