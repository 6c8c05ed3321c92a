"""Read numpy arrays straight from Python's objects, at a tenth of what numba's dispatch costs.

This rests on the first fields of numpy's structs, which are part of its stable C interface.
"""

from functools import reduce
from typing import Any

from llvmlite import ir

from karush_kernels.compiler.numba_bridge import DOUBLE, INT, Floats, Ints, pack, primitive

Object = object

_HEAD = object.__basicsize__  # The type is the header's last word.
_TYPE, _DATA, _RANK, _SHAPE, _DTYPE, _FLAGS = (_HEAD + k for k in (-8, 0, 8, 16, 40, 48))
_BYTE_ORDER = _HEAD + 10  # In a dtype.
_C_ORDER, _F_ORDER = 1, 2  # Flags.


def _field(builder: Any, obj: Any, offset: int, kind: Any = INT) -> Any:
    return builder.load(builder.bitcast(builder.gep(obj, [INT(offset)]), kind.as_pointer()))


@primitive(Object, Object, returns=bool)
def is_same(context: Any, builder: Any, first: Any, second: Any) -> Any:
    return builder.icmp_unsigned("==", first, second)


def _array_of(builder: Any, obj: Any, like: Any, rank: Any, element: Any) -> tuple[Any, Any, Any]:
    def equal(first: Any, second: Any) -> Any:
        return builder.icmp_unsigned("==", first, second)

    def word(offset: int) -> Any:
        return builder.zext(_field(builder, array, offset, ir.IntType(32)), INT)

    is_array = equal(_field(builder, obj, _TYPE), _field(builder, like, _TYPE))
    array = builder.select(is_array, obj, like)
    # Not by identity: an array that has been pickled has a dtype object of its own.
    dtypes = [_field(builder, each, _DTYPE, obj.type) for each in (array, like)]
    data, flags = _field(builder, array, _DATA, element.as_pointer()), word(_FLAGS)
    conditions = (
        equal(*(_field(builder, dtype, _TYPE) for dtype in dtypes)),
        equal(*(_field(builder, dtype, _BYTE_ORDER, ir.IntType(8)) for dtype in dtypes)),
        equal(word(_RANK), rank),
        equal(builder.and_(builder.ptrtoint(data, INT), INT(7)), INT(0)),
        builder.not_(equal(builder.and_(flags, INT(_C_ORDER | _F_ORDER)), INT(0))),
    )
    usable = reduce(builder.and_, conditions, is_array)
    shape = _field(builder, builder.select(usable, array, like), _SHAPE, INT.as_pointer())
    is_matrix = builder.and_(usable, equal(rank, INT(2)))
    rows, last = (
        builder.load(shape),
        builder.load(builder.gep(shape, [builder.zext(is_matrix, INT)])),
    )
    length = builder.select(is_matrix, builder.mul(rows, last), rows)
    entries = pack(builder, data, builder.select(usable, length, INT(0)))
    rows = builder.select(usable, rows, INT(-1))
    return entries, rows, builder.and_(flags, INT(_C_ORDER))


@primitive(Object, Object, int, returns=tuple[Floats, int, int])
def array_of(context: Any, builder: Any, obj: Any, like: Any, rank: Any) -> Any:
    """Its entries, its first dimension, and 1 for C's order or 0 for Fortran's.

    The dimension is -1, with no entries, unless it is a contiguous array of this rank, 1 or 2, with
    the type and dtype of the vector `like`.
    """
    return pack(builder, *_array_of(builder, obj, like, rank, DOUBLE))


@primitive(Object, Object, returns=tuple[Ints, int])
def indices_of(context: Any, builder: Any, obj: Any, like: Any) -> Any:
    """The same for a vector of int32."""
    return pack(builder, *_array_of(builder, obj, like, INT(1), ir.IntType(32))[:2])
