"""A logarithm that is good enough for a typical size, and its inverse."""

from typing import Any

from karush_kernels.compiler.numba_bridge import DOUBLE, INT, call_llvm, primitive


@primitive(float, returns=float)
def rough_log2(context: Any, builder: Any, value: Any) -> Any:
    """Within 0.09 of log2(value) for a positive value, read off its bits."""
    bits = builder.sitofp(builder.bitcast(value, INT), DOUBLE)
    return builder.fsub(builder.fmul(bits, DOUBLE(2.0**-52)), DOUBLE(1023.0))


@primitive(float, returns=float)
def exp2(context: Any, builder: Any, power: Any) -> Any:
    """Exact for a whole number. Older releases of numba have no `math.exp2`."""
    return call_llvm(builder, "llvm.exp2.f64", DOUBLE, power)
