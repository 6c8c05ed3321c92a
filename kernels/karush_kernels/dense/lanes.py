"""Arithmetic on `LANES` neighbouring doubles at once. LLVM maps it to the registers at hand."""

from typing import Any

from llvmlite import ir

from karush_kernels.compiler import Floats
from karush_kernels.compiler.numba_bridge import (
    DOUBLE,
    INT,
    LANES,
    LANES_IR,
    Lanes,
    call_llvm,
    element_pointer,
    primitive,
)
from karush_kernels.compiler.processor import REGISTER_DOUBLES

_INT32 = ir.IntType(32)
_SUFFIX = f"v{LANES}f64"


def _repeat(builder: Any, value: Any) -> Any:
    blank = ir.VectorType(value.type, LANES)(ir.Undefined)
    first = builder.insert_element(blank, value, _INT32(0))
    return builder.shuffle_vector(first, blank, ir.VectorType(_INT32, LANES)(None))


def _leading(context: Any, builder: Any, vector: Any, index: Any, count: Any) -> tuple[Any, Any]:
    """A pointer to vector[index], and a mask for the first `count` lanes."""
    count = call_llvm(builder, "llvm.smin.i64", INT, count, INT(LANES))
    pointer = element_pointer(context, builder, vector, index, count)
    places = ir.VectorType(_INT32, LANES)(list(range(LANES)))
    mask = builder.icmp_signed("<", places, _repeat(builder, builder.trunc(count, _INT32)))
    return builder.bitcast(pointer, LANES_IR.as_pointer()), mask


@primitive(float, returns=Lanes)
def spread(context: Any, builder: Any, value: Any) -> Any:
    """The value in every lane."""
    return _repeat(builder, value)


@primitive(Floats, int, returns=Lanes)
def load(context: Any, builder: Any, vector: Any, index: Any) -> Any:
    """vector[index : index + LANES], all of which must exist."""
    pointer = element_pointer(context, builder, vector, index, LANES)
    return builder.load(builder.bitcast(pointer, LANES_IR.as_pointer()), align=8)


@primitive(Floats, int, int, returns=Lanes)
def load_first(context: Any, builder: Any, vector: Any, index: Any, count: Any) -> Any:
    """Up to `count` entries from vector[index] on, with zeros in the other lanes."""
    pointer, mask = _leading(context, builder, vector, index, count)
    name = f"llvm.masked.load.{_SUFFIX}.p0"
    return call_llvm(builder, name, LANES_IR, pointer, _INT32(8), mask, LANES_IR(None))


@primitive(Floats, int, int, Lanes, returns=None)
def store_first(
    context: Any, builder: Any, vector: Any, index: Any, count: Any, lanes: Any
) -> None:
    """Write up to `count` lanes from vector[index] on."""
    pointer, mask = _leading(context, builder, vector, index, count)
    if REGISTER_DOUBLES == 8:
        name = f"llvm.masked.store.{_SUFFIX}.p0"
        call_llvm(builder, name, ir.VoidType(), lanes, pointer, _INT32(8), mask)
        return
    # Before AVX-512 a masked store takes up to ten times a plain one, or does not exist.
    with builder.if_else(builder.icmp_signed(">=", count, INT(LANES)), likely=True) as branches:
        with branches[0]:
            builder.store(lanes, pointer, align=8)
        with branches[1]:
            _store_by_halves(builder, builder.bitcast(pointer, DOUBLE.as_pointer()), count, lanes)


def _store_by_halves(builder: Any, pointer: Any, count: Any, lanes: Any) -> None:
    """Write fewer entries than there are lanes: half of them or none, and so on with the rest."""
    while (width := lanes.type.count // 2) > 0:
        low, high = (
            builder.shuffle_vector(lanes, lanes, ir.VectorType(_INT32, width)(list(places)))
            for places in (range(width), range(width, 2 * width))
        )
        taken = builder.icmp_signed(">=", count, INT(width))
        with builder.if_then(taken):
            builder.store(low, builder.bitcast(pointer, low.type.as_pointer()), align=8)
        written = builder.select(taken, INT(width), INT(0))
        pointer, count = builder.gep(pointer, [written]), builder.sub(count, written)
        lanes = builder.select(taken, high, low)


@primitive(Lanes, Lanes, returns=Lanes)
def plus(context: Any, builder: Any, a: Any, b: Any) -> Any:
    return builder.fadd(a, b)


@primitive(Lanes, float, returns=Lanes)
def times(context: Any, builder: Any, a: Any, factor: Any) -> Any:
    return builder.fmul(a, _repeat(builder, factor))


@primitive(Lanes, Lanes, Lanes, returns=Lanes)
def minus_product(context: Any, builder: Any, total: Any, a: Any, b: Any) -> Any:
    """total - a b, lane by lane."""
    return call_llvm(builder, f"llvm.fmuladd.{_SUFFIX}", LANES_IR, builder.fneg(a), b, total)


@primitive(Lanes, returns=float)
def lane_sum(context: Any, builder: Any, lanes: Any) -> Any:
    name = f"llvm.vector.reduce.fadd.{_SUFFIX}"
    return call_llvm(builder, name, DOUBLE, DOUBLE(-0.0), lanes, fastmath=("reassoc",))
