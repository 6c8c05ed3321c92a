"""Trace and run in double precision, beside the user's own work in single precision.

JAX converts a numpy constant once, and reuses that copy in either precision for as long as any
cached trace holds it. A trace in the other precision then fails to compile. So its caches are
cleared where they hold such a copy, and only there.
"""

import gc
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from karush.model.extras import import_extra
from karush.model.nlp import Function

jax = import_extra("jax", "jax")

_NARROWED = np.float32, np.int32, np.uint32, np.complex64


def _constants(part: Any) -> Iterator[Any]:
    """The numpy arrays that a jaxpr closes over, at any depth."""
    if isinstance(part, tuple):
        for inner in part:
            yield from _constants(inner)
    elif hasattr(part, "eqns"):
        yield from (c for c in getattr(part, "consts", ()) if not isinstance(c, jax.Array))
        for equation in part.eqns:
            yield from _constants(tuple(equation.params.values()))


def from_trace(function: Function, arguments: tuple[Any, ...], take: Callable[[Any], Any]) -> Any:
    """What `take` makes of the function's trace in double precision. It must not keep the trace."""

    def trace() -> Any:
        return jax.jit(lambda *at: function(*at)).trace(*arguments)

    if jax.config.jax_enable_x64:
        return take(trace())
    with jax.enable_x64(True):
        try:
            traced = trace()
            stale = any(constant.dtype in _NARROWED for constant in _constants(traced.jaxpr))
        except TypeError:  # A narrow copy can also fail the trace. Any other cause comes up again.
            stale = True
        if stale:
            traced = None
            jax.clear_caches()
            gc.collect()
            traced = trace()
        copies = [weakref.ref(constant) for constant in _constants(traced.jaxpr)]
        taken = take(traced)
    del traced
    for release in gc.collect, jax.clear_caches, gc.collect:
        if any(copy() is not None for copy in copies):
            release()
    return taken


def compiled(function: Function) -> Function:
    """The function, compiled for numpy arrays of the shapes that its first call has."""
    code: Any = None

    def call(*arguments: Any) -> Any:
        nonlocal code
        if code is None:
            code = from_trace(function, arguments, lambda traced: traced.lower().compile())
        with jax.enable_x64(True):
            return jax.tree.map(np.asarray, code(*arguments))

    return call
