"""Reductions that vectorize without `fastmath`, which would assume finite values."""

from typing import Any

from karush_kernels.compiler.numba_bridge import DOUBLE, INT, call_llvm, primitive


@primitive(float, float, returns=float)
def add(context: Any, builder: Any, total: Any, term: Any) -> Any:
    """total + term, in a sum whose terms may be taken in any order."""
    return builder.fadd(total, term, flags=("reassoc", "contract", "nsz"))


@primitive(float, float, returns=float)
def larger(context: Any, builder: Any, peak: Any, value: Any) -> Any:
    """max(peak, value) for peak >= 0. `larger(peak, abs(value))` keeps a NaN.

    Doubles with a clear sign bit order as their bits do, and a maximum of integers vectorizes.
    """
    bits = builder.bitcast(peak, INT), builder.bitcast(value, INT)
    return builder.bitcast(call_llvm(builder, "llvm.smax.i64", INT, *bits), DOUBLE)
