"""The real matrices in a MATLAB file of versions 5 to 7.

scipy.io.loadmat trusts the type codes in a file, and a damaged one can crash the interpreter.
"""

import math
import struct
import zlib
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

_HEADER_BYTES = 128
_NUMBERS = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_MATRIX, _COMPRESSED = 14, 15
_SPARSE_CLASS, _NUMERIC_CLASSES, _COMPLEX_FLAG = 5, range(6, 16), 0x800

Element = tuple[int, memoryview]


def _elements(data: memoryview, order: str) -> Iterator[Element]:
    at = 0
    while at < len(data):
        if at + 8 > len(data):
            raise ValueError("the file is cut off")
        kind, size = struct.unpack_from(order + "II", data, at)
        if kind >> 16:  # A small element shares its eight bytes with its tag.
            kind, size, start, at = kind & 0xFFFF, min(kind >> 16, 4), at + 4, at + 8
        else:
            start, at = at + 8, at + 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        if start + size > len(data):
            raise ValueError("the file is cut off")
        yield kind, data[start : start + size]


def _numbers(parts: list[Element], k: int, order: str, whole: bool = False) -> Any:
    code = _NUMBERS.get(parts[k][0]) if k < len(parts) else None
    if code is None or len(parts[k][1]) % int(code[1]) or (whole and code[0] == "f"):
        raise ValueError("the file is damaged: a matrix's numbers are missing or of no known type")
    return np.frombuffer(parts[k][1], order + code).astype(np.int64 if whole else np.float64)


def _matrix(name: str, parts: list[Element], order: str) -> Any:
    flags = int(_numbers(parts, 0, order, whole=True)[:1].sum())
    shape = tuple(_numbers(parts, 1, order, whole=True).tolist())
    sparse = flags & 0xFF == _SPARSE_CLASS
    if flags & _COMPLEX_FLAG or not (sparse or flags & 0xFF in _NUMERIC_CLASSES):
        raise ValueError(f"{name} is not a real matrix")
    damaged = ValueError(f"the file is damaged: the entries of {name} do not fit its shape")
    if len(shape) != 2 or min(shape) < 0:
        raise damaged
    if not sparse:
        if (values := _numbers(parts, 3, order)).size != math.prod(shape):
            raise damaged
        return values.reshape(shape, order="F")
    rows, starts = (_numbers(parts, k, order, whole=True) for k in (3, 4))
    values = _numbers(parts, 5, order)
    if len(starts) != shape[1] + 1 or starts[0] != 0 or (np.diff(starts) < 0).any():
        raise damaged
    rows, values = rows[: starts[-1]], values[: starts[-1]]
    if not len(rows) == len(values) == starts[-1] or ((rows < 0) | (rows >= shape[0])).any():
        raise damaged
    return sp.csc_array((values, rows, starts), shape=shape)


def read_arrays(contents: bytes | bytearray, names: Collection[str]) -> dict[str, Any]:
    """Those of the named matrices that the file holds, dense or sparse."""
    marker = bytes(contents[_HEADER_BYTES - 4 : _HEADER_BYTES])
    if marker not in (b"\x00\x01IM", b"\x01\x00MI"):
        raise ValueError("this is not a MATLAB file of versions 5 to 7; save it with -v7")
    order, found = "<" if marker.endswith(b"IM") else ">", {}
    for element in _elements(memoryview(contents)[_HEADER_BYTES:], order):
        if element[0] == _COMPRESSED:
            try:
                element = next(_elements(memoryview(zlib.decompress(element[1])), order))
            except (zlib.error, StopIteration):
                raise ValueError("the file is damaged: it does not decompress") from None
        if element[0] != _MATRIX:
            raise ValueError("the file is damaged: it holds something that is no variable")
        parts = list(_elements(element[1], order))
        if len(parts) > 2 and (name := bytes(parts[2][1]).decode("latin-1")) in names:
            found[name] = _matrix(name, parts, order)
    return found
