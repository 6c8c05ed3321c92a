"""The types that kernels see, and functions written as LLVM instructions.

Only this package uses numba's private API, and most of that is in `pipeline.py`.

Inside a kernel an array is a `Vector`: a pointer and a length, with no reference count and no
negative indices. Its integers are widened to int64 as they are read, so kernels have one integer
type. `NUMBA_BOUNDSCHECK=1` checks each access.
"""

import inspect
import operator
import typing
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils, config
from numba.core.typeconv.rules import default_type_manager
from numba.core.typing import templates
from numpy.typing import NDArray

from karush_kernels.compiler.block import Array, Block, Extent, Link, Real, Size
from karush_kernels.compiler.processor import REGISTER_DOUBLES

Floats = NDArray[np.float64]
Ints = NDArray[np.int32]
Bytes = NDArray[np.int8]

INT = ir.IntType(64)
DOUBLE = ir.DoubleType()


# Vectors


class _Vector(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.element = types.float64 if dtype == types.float64 else types.int64
        super().__init__(f"Vector({dtype})")


@extending.register_model(_Vector)
class _VectorModel(extending.models.StructModel):  # type: ignore[misc]
    def __init__(self, manager: Any, vector: _Vector) -> None:
        members = [("data", types.CPointer(vector.dtype)), ("length", types.int64)]
        super().__init__(manager, vector, members)


def pack(builder: Any, *members: Any) -> Any:
    """A vector from its address and its length, or a tuple of mixed types."""
    return cgutils.make_anonymous_struct(builder, members)


def element_pointer(context: Any, builder: Any, vector: Any, index: Any, count: Any = 1) -> Any:
    """The address of `vector[index]`, from which `count` entries will be used."""
    if config.BOUNDSCHECK:
        count = INT(count) if isinstance(count, int) else count
        room = builder.sub(builder.extract_value(vector, 1), count)
        below = builder.icmp_signed("<", index, INT(0))
        above = builder.icmp_signed(">", index, room)
        with builder.if_then(builder.or_(below, above), likely=False):
            context.call_conv.return_user_exc(builder, IndexError, ("index is out of bounds",))
    return builder.gep(builder.extract_value(vector, 0), [index], inbounds=True)


def _type_getitem(vector: Any, index: Any) -> Any:
    if isinstance(vector, _Vector) and isinstance(index, types.Integer):
        return vector.element(vector, types.int64)
    if isinstance(vector, _Vector) and index == types.slice2_type:
        return vector(vector, index)
    return None


def _type_setitem(vector: Any, index: Any, value: Any) -> Any:
    if not (isinstance(vector, _Vector) and isinstance(index, types.Integer)):
        return None
    if isinstance(value, types.Float) and vector.element != types.float64:
        return None
    return types.none(vector, types.int64, vector.element)


def _type_len(vector: Any) -> Any:
    return types.int64(vector) if isinstance(vector, _Vector) else None


def _getitem(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    vector = signature.args[0]
    stored = builder.load(element_pointer(context, builder, *arguments))
    return context.cast(builder, stored, vector.dtype, vector.element)


def _setitem(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    vector = signature.args[0]
    stored = context.cast(builder, arguments[2], vector.element, vector.dtype)
    builder.store(stored, element_pointer(context, builder, *arguments[:2]))
    return context.get_dummy_value()


def _slice(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    vector, limits = arguments[0], context.make_helper(builder, signature.args[1], arguments[1])
    length = builder.extract_value(vector, 1)
    stop = builder.select(builder.icmp_signed("<", limits.stop, length), limits.stop, length)
    data = element_pointer(context, builder, vector, limits.start, 0)
    return pack(builder, data, builder.sub(stop, limits.start))


def _len(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.extract_value(arguments[0], 1)


def _unbox_vector(vector: _Vector, obj: Any, c: Any) -> Any:
    array_type = types.Array(vector.dtype, 1, "C")
    native = c.unbox(array_type, obj)
    array = c.context.make_array(array_type)(c.context, c.builder, native.value)
    return extending.NativeValue(pack(c.builder, array.data, array.nitems), native.is_error)


extending.type_callable(operator.getitem)(lambda context: _type_getitem)
extending.type_callable(operator.setitem)(lambda context: _type_setitem)
extending.type_callable(len)(lambda context: _type_len)
extending.lower_builtin(operator.getitem, _Vector, types.Integer)(_getitem)
extending.lower_builtin(operator.getitem, _Vector, types.SliceType)(_slice)
extending.lower_builtin(operator.setitem, _Vector, types.Integer, types.Any)(_setitem)
extending.lower_builtin(len, _Vector)(_len)
extending.unbox(_Vector)(_unbox_vector)


@cache
def _vector_type(dtype: np.dtype[Any]) -> _Vector:
    vector = _Vector(numba.from_dtype(dtype))
    for readonly in (False, True):
        array = types.Array(vector.dtype, 1, "C", readonly=readonly)
        default_type_manager.set_safe_convert(array, vector)
    return vector


# Blocks


class _BlockType(types.Type):  # type: ignore[misc]
    def __init__(self, block: type[Block]) -> None:
        self.block = block
        super().__init__(f"{block.__module__}.{block.__name__}")


def _field_type(field: Any) -> Any:
    if isinstance(field, Array):
        return _vector_type(field.dtype)
    if isinstance(field, Link):
        return numba_type(typing.cast(Any, field.target))
    return types.float64 if isinstance(field, Real) else types.int64


class _BlockFields(templates.AttributeTemplate):  # type: ignore[misc]
    key = _BlockType

    def generic_resolve(self, block_type: _BlockType, name: str) -> Any:
        field = block_type.block.fields.get(name)
        return None if field is None else _field_type(field)


def _at(builder: Any, block: Any, offset: Any, kind: Any) -> Any:
    return builder.bitcast(builder.gep(block, [offset], inbounds=True), kind.as_pointer())


def _load_word(context: Any, builder: Any, block: Any, field: Any) -> Any:
    kind = context.get_value_type(_field_type(field))
    value = builder.load(_at(builder, block, INT(field.offset), kind))
    if isinstance(field, Size | Link):  # Only Python sets these, so they can leave any loop.
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value


def _evaluate(context: Any, builder: Any, block: Any, extent: Extent) -> Any:
    total = INT(extent.constant)
    for size, multiple in extent.multiples.items():
        term = builder.mul(_load_word(context, builder, block, size), INT(multiple))
        total = builder.add(total, term)
    return total


def _get_field(context: Any, builder: Any, block_type: _BlockType, block: Any, name: str) -> Any:
    field = block_type.block.fields[name]
    if not isinstance(field, Array):
        return _load_word(context, builder, block, field)
    kind = context.get_value_type(_vector_type(field.dtype).dtype)
    data = _at(builder, block, _evaluate(context, builder, block, field.start), kind)
    return pack(builder, data, _evaluate(context, builder, block, field.length))


def _set_field(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    field = signature.args[0].block.fields[name]
    value = context.cast(builder, arguments[1], signature.args[1], _field_type(field))
    builder.store(value, _at(builder, arguments[0], INT(field.offset), value.type))


def _unbox_block(block_type: _BlockType, obj: Any, c: Any) -> Any:
    address = c.pyapi.object_getattr_string(obj, "address")
    pointer = c.pyapi.long_as_voidptr(address)
    c.pyapi.decref(address)
    return extending.NativeValue(pointer, c.pyapi.c_api_error())


extending.register_model(_BlockType)(extending.models.OpaqueModel)
templates.infer_getattr(_BlockFields)
extending.lower_getattr_generic(_BlockType)(_get_field)
extending.lower_setattr_generic(_BlockType)(_set_field)
extending.unbox(_BlockType)(_unbox_block)


# Vector registers, and functions written as LLVM instructions


class Lanes:
    """`LANES` doubles that travel together: two of the processor's vector registers."""


LANES = 2 * REGISTER_DOUBLES
LANES_IR = ir.VectorType(DOUBLE, LANES)


class _LanesType(types.Type):  # type: ignore[misc]
    pass


@extending.register_model(_LanesType)
class _LanesModel(extending.models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, lanes: _LanesType) -> None:
        super().__init__(manager, lanes, LANES_IR)


class _ObjectType(types.Type):  # type: ignore[misc]
    """Any Python object, by its address. The caller's reference keeps it alive."""


extending.register_model(_ObjectType)(extending.models.OpaqueModel)
extending.unbox(_ObjectType)(lambda kind, obj, c: extending.NativeValue(obj))


_PLAIN_TYPES = {
    object: _ObjectType("Object"),
    None: types.none,
    bool: types.boolean,
    int: types.int64,
    float: types.float64,
    Lanes: _LanesType("Lanes"),
    Floats: _vector_type(np.dtype(np.float64)),
    Ints: _vector_type(np.dtype(np.int32)),
    Bytes: _vector_type(np.dtype(np.int8)),
}


@cache
def numba_type(annotation: Any) -> Any:
    if annotation in _PLAIN_TYPES:
        return _PLAIN_TYPES[annotation]
    if typing.get_origin(annotation) is tuple:
        return types.BaseTuple.from_types([numba_type(a) for a in typing.get_args(annotation)])
    annotation._numba_type_ = _BlockType(annotation)  # The dispatcher looks here first.
    return annotation._numba_type_


def signature_of(function: Callable[..., Any]) -> Any:
    annotations = dict(inspect.get_annotations(function))
    returns = annotations.pop("return")
    return numba_type(returns)(*map(numba_type, annotations.values()))


def is_array(kind: Any) -> bool:
    return isinstance(kind, _Vector)


def function_type(function: Callable[..., Any], signature: Any) -> Any:
    members = {"key": staticmethod(function), "cases": [signature]}
    return types.Function(type(function.__name__, (templates.ConcreteTemplate,), members))


def primitive(*parameters: Any, returns: Any) -> Callable[[Any], Callable[..., Any]]:
    """Make `emit(context, builder, *values)` a function that kernels can call."""

    def register(emit: Callable[..., Any]) -> Callable[..., Any]:
        signature = numba_type(returns)(*map(numba_type, parameters))

        def lower(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            result = emit(context, builder, *arguments)
            return context.get_dummy_value() if returns is None else result

        emit._numba_type_ = function_type(emit, signature)  # type: ignore[attr-defined]
        extending.lower_builtin(emit, *signature.args)(lower)
        return emit

    return register


def call_llvm(builder: Any, name: str, returns: Any, *arguments: Any, **flags: Any) -> Any:
    """Call one of LLVM's own intrinsics."""
    kind = ir.FunctionType(returns, [argument.type for argument in arguments])
    return builder.call(
        cgutils.get_or_insert_function(builder.module, kind, name), arguments, **flags
    )


def call_address(builder: Any, address: Any, returns: Any, *arguments: Any) -> Any:
    """Call the C function at an address."""
    kind = ir.FunctionType(returns, [argument.type for argument in arguments])
    return builder.call(builder.inttoptr(address, kind.as_pointer()), arguments)


def on_stack(builder: Any, value: Any) -> Any:
    """A pointer to a copy of the value, for functions that follow Fortran's convention."""
    return cgutils.alloca_once_value(builder, value)
