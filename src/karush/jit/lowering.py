"""The solver handle, as a user's compiled function sees it.

All that is here ends up in users' caches, so it knows nothing but the calling convention of
`karush_kernels.jit.exchange`. The addresses come with the handle, at run time.
"""

from typing import Any

from llvmlite import ir
from numba import TypingError, extending, types

from karush.jit.codes import Code
from karush.jit.handle import (
    LIMIT_RULE,
    MATRICES,
    MATRIX_RULE,
    VECTOR_RULE,
    VECTORS,
    Solver,
    handle_of,
    order_of,
)
from karush_kernels.compiler.numba_bridge import INT, call_address
from karush_kernels.jit.exchange import CONVENTION, FEASIBLE, HEAD, ITERATIONS, NOT_GIVEN, OBJECTIVE
from karush_kernels.model import matrices

_UPDATE, _EXCHANGE, _SOLVE, _WORKSPACE, _N = range(5)  # Places in a handle's `_words`.
_MEMBERS = {
    "_owner": types.Array(types.float64, 1, "C", readonly=True),
    "_words": types.UniTuple(types.int64, 5),
}
_CODE = types.IntEnumMember(Code, types.int64)


class SolverType(types.Type):  # type: ignore[misc]
    """One type for both methods. Its name is part of the key of numba's cache."""


_SOLVER = SolverType(f"karush.jit.Solver.v{CONVENTION}")


def _typeof(solver: Solver, context: Any) -> SolverType:
    if context.purpose.name == "constant":  # Its addresses would be frozen into the function.
        raise TypingError("pass a karush.jit.Solver as an argument: it cannot be a global")
    return _SOLVER


class _SolverModel(extending.models.StructModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: SolverType) -> None:
        super().__init__(manager, kind, [(name[1:], member) for name, member in _MEMBERS.items()])


def _unbox(kind: SolverType, obj: Any, c: Any) -> Any:
    handle = c.context.make_helper(c.builder, kind)
    for name, member in _MEMBERS.items():
        attribute = c.pyapi.object_getattr_string(obj, name)
        with c.builder.if_then(c.builder.icmp_unsigned("!=", attribute, attribute.type(None))):
            setattr(handle, name[1:], c.unbox(member, attribute).value)
            c.pyapi.decref(attribute)
    return extending.NativeValue(handle._getvalue(), is_error=c.pyapi.c_api_error())


def _box(kind: SolverType, value: Any, c: Any) -> Any:
    owner = c.box(_MEMBERS["_owner"], c.builder.extract_value(value, 0))
    wrap = c.pyapi.unserialize(c.pyapi.serialize_object(handle_of))
    solver = c.pyapi.call_function_objargs(wrap, (owner,))
    c.pyapi.decref(wrap)
    c.pyapi.decref(owner)
    return solver


def _is_none(kind: Any) -> bool:
    return kind is None or isinstance(kind, types.NoneType | types.Omitted)


def _call(builder: Any, solver: Any, function: int, block: int, *arguments: Any) -> Any:
    address, first = (builder.extract_value(solver, [1, place]) for place in (function, block))
    return call_address(builder, address, INT, first, *arguments)


# These two take the handle and the arrays themselves, so that numba frees none before the call.


def _span(context: Any, builder: Any, kind: Any, value: Any, is_matrix: bool) -> list[ir.Value]:
    if _is_none(kind):
        return [*map(INT, (0, 0, 0, matrices.NOT_GIVEN) if is_matrix else (0, NOT_GIVEN))]
    array = context.make_array(kind)(context, builder, value)
    span = [builder.ptrtoint(array.data, INT), array.nitems]
    if is_matrix:
        width = builder.extract_value(array.shape, kind.ndim - 1)
        span += width, INT(order_of(kind.ndim, kind.layout == "C"))
    return span


def _type_update(
    context: Any, solver: Any, q: Any, l: Any, u: Any, lb: Any, ub: Any, P: Any, A: Any
) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        spans = []
        for name, kind, value in zip(
            VECTORS + MATRICES, signature.args[1:], values[1:], strict=True
        ):
            spans += _span(context, builder, kind, value, name in MATRICES)
        return _call(builder, values[0], _UPDATE, _EXCHANGE, *spans)

    return _CODE(solver, q, l, u, lb, ub, P, A), emit


def _type_solve(context: Any, solver: Any, limited: Any, max_iter: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _call(builder, values[0], _SOLVE, _WORKSPACE, *values[1:])

    return _CODE(solver, types.int64, types.int64), emit


_call_update, _call_solve = extending.intrinsic(_type_update), extending.intrinsic(_type_solve)


def _update(solver, q=None, l=None, u=None, lb=None, ub=None, P=None, A=None):  # type: ignore[no-untyped-def]
    for name, kind in zip(VECTORS + MATRICES, (q, l, u, lb, ub, P, A), strict=True):
        ranks, rule = ((1, 2), MATRIX_RULE) if name in MATRICES else ((1,), VECTOR_RULE)
        fits = isinstance(kind, types.Array) and kind.ndim in ranks and kind.dtype == types.float64
        if not (_is_none(kind) or (fits and kind.is_contig and kind.aligned)):
            raise TypingError(f"{name} {rule}, not {kind}")
    return lambda solver, q=None, l=None, u=None, lb=None, ub=None, P=None, A=None: _call_update(
        solver, q, l, u, lb, ub, P, A
    )


def _solve(solver, max_iter=None):  # type: ignore[no-untyped-def]
    if _is_none(max_iter):
        return lambda solver, max_iter=None: _call_solve(solver, 0, 0)
    if not isinstance(max_iter, types.Integer):
        raise TypingError(f"{LIMIT_RULE}, not {max_iter}")
    return lambda solver, max_iter=None: _call_solve(solver, 1, max_iter)


_ATTRIBUTES = {
    "x": lambda solver: solver._owner[HEAD : HEAD + solver._words[_N]],
    "y": lambda solver: solver._owner[HEAD + 2 * solver._words[_N] :],
    "z": lambda solver: solver._owner[HEAD + solver._words[_N] : HEAD + 2 * solver._words[_N]],
    "objective": lambda solver: solver._owner[OBJECTIVE],
    "iterations": lambda solver: int(solver._owner[ITERATIONS]),
    "feasible": lambda solver: solver._owner[FEASIBLE] != 0,
}


def _add_attribute(name: str) -> None:
    extending.overload_attribute(SolverType, name)(lambda solver: _ATTRIBUTES[name])


extending.typeof_impl.register(Solver)(_typeof)
extending.register_model(SolverType)(_SolverModel)
extending.unbox(SolverType)(_unbox)
extending.box(SolverType)(_box)
extending.overload_method(SolverType, "update")(_update)
extending.overload_method(SolverType, "solve")(_solve)
for _name in _MEMBERS:
    extending.make_attribute_wrapper(SolverType, _name[1:], _name)
for _name in _ATTRIBUTES:
    _add_attribute(_name)
