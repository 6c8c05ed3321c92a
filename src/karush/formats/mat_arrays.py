"""The real matrices in a MATLAB file of versions 5 to 7.

scipy.io.loadmat trusts the type codes in a file, and a damaged one can crash the interpreter.
"""

import math
import struct
import zlib
from collections.abc import Collection, Iterator
from itertools import islice
from typing import Any

import numpy as np
import scipy.sparse as sp

from karush.model.capacity import check_memory

_HEADER_BYTES = 128
_NAME_WITHIN = 4096  # A variable's flags, shape and name come first, in fewer bytes than this.
_INTEGERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 12: "i8", 13: "u8"}
_NUMBERS = _INTEGERS | {7: "f4", 9: "f8"}
_MATRIX, _COMPRESSED = 14, 15
_SPARSE_CLASS, _NUMERIC_CLASSES, _COMPLEX_FLAG, _LOGICAL_FLAG = 5, range(6, 16), 0x800, 0x200

Element = tuple[int, memoryview]


def _elements(data: memoryview, order: str) -> Iterator[Element]:
    at = 0
    while at < len(data):
        if at + 8 > len(data):
            raise ValueError("the file is cut off")
        kind, size = struct.unpack_from(order + "II", data, at)
        if kind >> 16:  # A small element shares its eight bytes with its tag.
            kind, size = kind & 0xFFFF, min(kind >> 16, 4)
            start, at = at + 4, at + 8
        else:
            start, at = at + 8, at + 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        if start + size > len(data):
            raise ValueError("the file is cut off")
        yield kind, data[start : start + size]


class _MatReader:
    """Reads variables, and stops once it has added `most` bytes to the file's own."""

    def __init__(self, order: str, most: int) -> None:
        self._order, self._most = order, most
        self._used = 0

    def _use(self, count: int, name: str) -> None:
        self._used += count
        if self._used > self._most:
            raise ValueError(
                f"with {name}, the data expand past {self._most >> 20:,} MiB, the limit for a file "
                "of this size; make the matrices sparse, or save them with -v6"
            )
        check_memory(name, 2 * self._used)

    def _name(self, contents: memoryview) -> str:
        parts = list(islice(_elements(contents, self._order), 3))
        return bytes(parts[2][1][:64]).decode("latin-1") if len(parts) == 3 else ""

    def variable(self, element: Element, names: Collection[str]) -> dict[str, Any]:
        """The matrix under its name, or nothing. Only a wanted one is decompressed."""
        kind, contents = element
        stream = None
        if kind == _COMPRESSED:
            stream = zlib.decompressobj()
            if len(head := stream.decompress(contents, _NAME_WITHIN)) < 8:
                raise zlib.error
            kind, size = struct.unpack_from(self._order + "II", head)
            contents = memoryview(head)[8:]
        if kind != _MATRIX:
            raise ValueError("the file is damaged: it holds something that is no variable")
        if (name := self._name(contents)) not in names:
            return {}
        if stream is not None:
            self._use(size, name)
            contents = memoryview(head + stream.decompress(stream.unconsumed_tail, size + 8))[8:]
            if not stream.eof or len(contents) < size:  # The checksum comes at the end.
                raise zlib.error
            contents = contents[:size]
        return {name: self._matrix(name, list(islice(_elements(contents, self._order), 6)))}

    def _numbers(self, name: str, parts: list[Element], k: int, whole: bool = False) -> Any:
        code = (_INTEGERS if whole else _NUMBERS).get(parts[k][0]) if k < len(parts) else None
        if code is None or len(parts[k][1]) % int(code[1]):
            raise ValueError(f"the file is damaged: the numbers of {name} are of no known type")
        stored = np.frombuffer(parts[k][1], self._order + code)
        self._use(8 * len(stored) - stored.nbytes, name)
        with np.errstate(invalid="ignore"):  # A signalling NaN is reported later, as any other is.
            return stored.astype(np.int64 if whole else np.float64)

    def _matrix(self, name: str, parts: list[Element]) -> Any:
        flags = int(self._numbers(name, parts, 0, whole=True)[:1].sum())
        shape = tuple(self._numbers(name, parts, 1, whole=True)[:3].tolist())
        sparse = flags & 0xFF == _SPARSE_CLASS
        if flags & _COMPLEX_FLAG or not (sparse or flags & 0xFF in _NUMERIC_CLASSES):
            raise ValueError(f"{name} is not a real matrix")
        damaged = ValueError(f"the file is damaged: the entries of {name} do not fit its shape")
        if len(shape) != 2 or not 0 <= min(shape) <= max(shape) < 2**31:
            raise damaged
        if not sparse:
            if (values := self._numbers(name, parts, 3)).size != math.prod(shape):
                raise damaged
            return values.reshape(shape, order="F")
        self._use(8 * shape[0], name)  # Rows cost a sparse matrix nothing, but not a problem.
        rows, starts = (self._numbers(name, parts, k, whole=True) for k in (3, 4))
        # MATLAB stores each truth value as a byte, but tags them as doubles.
        values = np.ones(len(rows)) if flags & _LOGICAL_FLAG else self._numbers(name, parts, 5)
        if len(starts) != shape[1] + 1 or starts[0] != 0 or (starts[1:] < starts[:-1]).any():
            raise damaged
        rows, values = rows[: starts[-1]], values[: starts[-1]]
        if not len(rows) == len(values) == starts[-1] or ((rows < 0) | (rows >= shape[0])).any():
            raise damaged
        return sp.csc_array((values, rows, starts), shape=shape)


def read_arrays(contents: bytearray, names: Collection[str], most_bytes: int) -> dict[str, Any]:
    """Those of the named matrices that the file holds, dense or sparse."""
    marker = bytes(contents[_HEADER_BYTES - 4 : _HEADER_BYTES])
    if marker not in (b"\x00\x01IM", b"\x01\x00MI"):
        raise ValueError("this is not a MATLAB file of versions 5 to 7; save it with -v7")
    order = "<" if marker.endswith(b"IM") else ">"
    reader = _MatReader(order, most_bytes)
    found = dict[str, Any]()
    for element in _elements(memoryview(contents)[_HEADER_BYTES:], order):
        try:
            found |= reader.variable(element, names)
        except zlib.error:
            raise ValueError("the file is damaged: it does not decompress") from None
    return found
