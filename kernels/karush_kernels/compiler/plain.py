"""How a kernel is compiled on a numba that `pipeline.py` has not been tested with: by `njit`."""

from collections.abc import Callable
from typing import Any

import numba
from numba.core import registry

from karush_kernels.compiler.numba_bridge import signature_of
from karush_kernels.compiler.style import Style


def target() -> object:
    """The processor that the code is for."""
    return registry.cpu_target.target_context.codegen().magic_tuple()


def compile_kernel(function: Callable[..., Any], style: Style, entry: bool) -> Any:
    options = {
        "nogil": entry,
        "error_model": "numpy",
        "fastmath": {"contract"} if style.fused else False,
        "forceinline": style.inline,
        "no_cpython_wrapper": not entry,
        "no_cfunc_wrapper": not (entry and style.addressable),
    }
    (compiled,) = numba.njit(signature_of(function), **options)(function).overloads.values()
    return compiled
