"""The bridge to the BLAS that scipy ships. Kernels call it by address, so they stay cacheable."""

import ctypes
from functools import cached_property
from typing import Any

from llvmlite import ir

from karush_kernels.compiler import Floats
from karush_kernels.compiler.numba_bridge import DOUBLE, call_address, on_stack, primitive


class BlasRoutine:
    """A routine for a block's `Handle`. scipy.linalg is imported when the address is needed."""

    def __init__(self, name: str) -> None:
        self.name = name

    @cached_property
    def address(self) -> int:
        """0 for a BLAS whose integers are not of 32 bits. Our own kernels then do its work."""
        from scipy.linalg import cython_blas

        capsule, api = cython_blas.__pyx_capi__[self.name], ctypes.pythonapi
        get_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
        prototype = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
        if b", int *" not in (signature := get_name(capsule)):
            return 0
        return int(prototype(("PyCapsule_GetPointer", api))(capsule, signature))

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return BlasRoutine, (self.name,)


DGEMM = BlasRoutine("dgemm")


@primitive(int, Floats, int, Floats, int, Floats, int, tuple[int, int, int], returns=None)
def gemm_subtract(context: Any, builder: Any, dgemm: Any, *operands: Any) -> None:
    """C -= A B', called as (dgemm, C, C's stride, A, A's stride, B, B's stride, (m, n, k))."""

    def integer(value: Any) -> Any:
        return on_stack(builder, builder.trunc(value, ir.IntType(32)))

    C, A, B = (
        (builder.extract_value(operands[at], 0), integer(operands[at + 1])) for at in (0, 2, 4)
    )
    shape = [integer(builder.extract_value(operands[6], axis)) for axis in range(3)]
    transposes = [on_stack(builder, ir.IntType(8)(ord(letter))) for letter in "NT"]
    alpha, beta = on_stack(builder, DOUBLE(-1.0)), on_stack(builder, DOUBLE(1.0))
    call_address(builder, dgemm, ir.VoidType(), *transposes, *shape, alpha, *A, *B, beta, *C)
