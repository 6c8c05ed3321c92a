"""Reductions that vectorize without `fastmath`, which would assume finite values."""

from typing import Any

from llvmlite import ir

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


_TAG = (1 << 31) - 1


@primitive(float, int, returns=float)
def tagged(context: Any, builder: Any, value: Any, index: Any) -> Any:
    """A value >= 0 with an index in place of its last digits, so that `larger` finds both."""
    bits = builder.and_(builder.bitcast(value, INT), INT(~_TAG))
    return builder.bitcast(builder.or_(bits, index), DOUBLE)


@primitive(float, returns=int)
def tag_of(context: Any, builder: Any, value: Any) -> Any:
    """The index in a tagged value, or -1 if the value itself was 0."""
    bits = builder.bitcast(value, INT)
    found = builder.icmp_signed(">", bits, INT(_TAG))
    return builder.select(found, builder.and_(bits, INT(_TAG)), INT(-1))


@primitive(int, returns=int)
def lowest_bit(context: Any, builder: Any, word: Any) -> Any:
    """The place of the lowest bit that is set."""
    return call_llvm(builder, "llvm.cttz.i64", INT, word, ir.IntType(1)(0))


@primitive(int, returns=int)
def bit_length(context: Any, builder: Any, word: Any) -> Any:
    return builder.sub(INT(64), call_llvm(builder, "llvm.ctlz.i64", INT, word, ir.IntType(1)(0)))
