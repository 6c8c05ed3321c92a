"""Transposes of column-major blocks, four rows by four columns at a time."""

from functools import reduce
from typing import Any

from llvmlite import ir

from karush_kernels.compiler import Floats, kernel
from karush_kernels.compiler.numba_bridge import DOUBLE, INT, element_pointer, primitive

_FOUR = ir.VectorType(DOUBLE, 4)
_BAND = 32  # Columns that are read side by side.


def _columns(context: Any, builder: Any, block: Any, stride: Any) -> list[Any]:
    starts = (builder.mul(stride, INT(j)) for j in range(4))
    pointers = (element_pointer(context, builder, block, start, 4) for start in starts)
    return [builder.bitcast(pointer, _FOUR.as_pointer()) for pointer in pointers]


def _rows(context: Any, builder: Any, block: Any, stride: Any) -> list[Any]:
    def shuffle(first: Any, second: Any, *places: int) -> Any:
        return builder.shuffle_vector(first, second, ir.VectorType(ir.IntType(32), 4)([*places]))

    a, b, c, d = (builder.load(at, align=8) for at in _columns(context, builder, block, stride))
    even = shuffle(a, b, 0, 4, 2, 6), shuffle(c, d, 0, 4, 2, 6)
    odd = shuffle(a, b, 1, 5, 3, 7), shuffle(c, d, 1, 5, 3, 7)
    return [shuffle(*pair, k, k + 1, k + 4, k + 5) for k in (0, 2) for pair in (even, odd)]


@primitive(Floats, int, Floats, int, returns=None)
def _transpose_tile(context: Any, builder: Any, target: Any, stride: Any, *source: Any) -> None:
    columns = _columns(context, builder, target, stride)
    for row, column in zip(_rows(context, builder, *source), columns, strict=True):
        builder.store(row, column, align=8)


@primitive(Floats, Floats, int, returns=bool)
def _tiles_differ(context: Any, builder: Any, tile: Any, mirror: Any, stride: Any) -> Any:
    columns = (builder.load(at, align=8) for at in _columns(context, builder, tile, stride))
    pairs = zip(columns, _rows(context, builder, mirror, stride), strict=True)
    unequal = reduce(builder.or_, (builder.fcmp_unordered("!=", *pair) for pair in pairs))
    return builder.icmp_unsigned("!=", builder.bitcast(unequal, ir.IntType(4)), ir.IntType(4)(0))


@kernel
def transpose(target: Floats, source: Floats, rows: int, columns: int) -> None:
    """For a source of this shape. The last tiles overlap their neighbours."""
    if min(rows, columns) < 4:
        for i in range(rows):
            for j in range(columns):
                target[j + i * columns] = source[i + j * rows]
        return
    for first in range(0, columns, _BAND):
        for top in range(0, rows, 4):
            i = min(top, rows - 4)
            for left in range(first, min(first + _BAND, columns), 4):
                j = min(left, columns - 4)
                _transpose_tile(target[j + i * columns :], columns, source[i + j * rows :], rows)


@kernel
def is_symmetric(matrix: Floats, n: int) -> bool:
    """Exactly. The order must be at least 4."""
    for first in range(0, n, _BAND):
        for top in range(first, n, 4):
            i = min(top, n - 4)
            for left in range(first, min(first + _BAND, top + 1), 4):
                j = min(left, n - 4)
                if _tiles_differ(matrix[i + j * n :], matrix[j + i * n :], n):
                    return False
    return True
