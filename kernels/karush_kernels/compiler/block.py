"""Blocks: named scalars and arrays in one allocation that Python owns.

A kernel receives a block as one pointer, and reads `block.name` as Python does. Every array's
length is linear in the block's sizes, so its offset is too, and no table of offsets is stored.
"""

import ctypes
import mmap
import pickle
import struct
import zlib
from operator import mul
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

T = TypeVar("T")
Scalar = TypeVar("Scalar", bound=np.generic)

WORD = 8
# Above this many bytes numpy's allocator pays: its pages cost nothing until they are touched.
_LARGE = 1 << 16
_INTEGER = struct.Struct("q")
_pack_integer = _INTEGER.pack_into
_addressof, _first_byte = ctypes.addressof, ctypes.c_char.from_buffer


class Extent:
    """A length or an offset: a constant plus whole multiples of a block's sizes."""

    def __init__(self, constant: int = 0, multiples: "dict[Size, int] | None" = None) -> None:
        self.constant, self.multiples = constant, multiples or {}

    def __add__(self, other: "Extent | int") -> "Extent":
        if isinstance(other, int):
            return Extent(self.constant + other, self.multiples)
        multiples = dict(self.multiples)
        for size, multiple in other.multiples.items():
            multiples[size] = multiples.get(size, 0) + multiple
        return Extent(self.constant + other.constant, multiples)

    def __rmul__(self, factor: int) -> "Extent":
        multiples = {size: factor * multiple for size, multiple in self.multiples.items()}
        return Extent(factor * self.constant, multiples)

    def evaluate(self, sizes: tuple[int, ...]) -> int:
        total = self.constant
        for size, multiple in self.multiples.items():
            total += multiple * sizes[size.place]
        return total


class Word:
    """A field that takes eight bytes of the block's header."""

    place: int
    offset: int


class Size(Word, Extent):
    """A dimension. The constructor takes these in the order of their declaration."""

    def __init__(self) -> None:
        Extent.__init__(self, 0, {self: 1})

    def __get__(self, block: "Block", owner: type | None = None) -> int:
        return block.sizes[self.place]


class _Number(Word, Generic[T]):
    _format: struct.Struct

    def __get__(self, block: "Block", owner: type | None = None) -> T:
        return self._format.unpack_from(block.memory, self.offset)[0]

    def __set__(self, block: "Block", value: T) -> None:
        self._format.pack_into(block.memory, self.offset, value)


class Integer(_Number[int]):
    _format = _INTEGER


class Real(_Number[float]):
    _format = struct.Struct("d")


class _Reference(Word, Generic[T]):
    """The address of an object that the block keeps alive, and finds again after pickling."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, block: "Block", owner: type | None = None) -> T:
        try:
            return block.references[self.name]
        except KeyError:
            return block.all_references()[self.name]

    def __set__(self, block: "Block", target: T) -> None:
        _pack_integer(block.memory, self.offset, target.address)  # type: ignore[attr-defined]
        block.references[self.name] = target


class Link(_Reference[T]):
    """Another block, of the given class."""

    def __init__(self, target: type[T]) -> None:
        self.target = target


class Handle(_Reference[Any]):
    """Anything with an `address`, such as a function. A kernel sees the integer."""


class Array(Generic[Scalar]):
    dtype: np.dtype[Scalar]
    start: Extent

    def __init__(self, length: Extent | int) -> None:
        self.length = Extent() + length

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, block: "Block", owner: type | None = None) -> NDArray[Scalar]:
        """A view of the array, kept in the block's own attributes for later reads."""
        sizes = block.sizes
        length, start = self.length.evaluate(sizes), self.start.evaluate(sizes)
        view = block.__dict__[self.name] = np.frombuffer(block.memory, self.dtype, length, start)
        return view


class FloatArray(Array[np.float64]):
    dtype = np.dtype(np.float64)


class LongArray(Array[np.int64]):
    dtype = np.dtype(np.int64)


class IntArray(Array[np.int32]):
    dtype = np.dtype(np.int32)


class ByteArray(Array[np.int8]):
    dtype = np.dtype(np.int8)


class Block:
    """A subclass declares its fields, and is built from its sizes and links, with all else zero."""

    fields: ClassVar[dict[str, Word | Array[Any]]]
    _fixed_bytes: ClassVar[int]
    _bytes_per_size: ClassVar[tuple[int, ...]]
    _pack_sizes: ClassVar[Any]
    _offsets: ClassVar[dict[str, int]]
    _layout: ClassVar[int]

    def __init_subclass__(cls) -> None:
        cls.fields = {name: f for name, f in vars(cls).items() if isinstance(f, Word | Array)}
        sizes = [f for f in cls.fields.values() if isinstance(f, Size)]
        others = [f for f in cls.fields.values() if isinstance(f, Word) and f not in sizes]
        for place, word in enumerate([*sizes, *others]):
            word.place, word.offset = place, WORD * place
        end = Extent(WORD * (len(sizes) + len(others)))
        arrays = [f for f in cls.fields.values() if isinstance(f, Array)]
        for array in sorted(arrays, key=lambda array: -array.dtype.itemsize):  # Keeps alignment.
            array.start = end
            end = end + array.dtype.itemsize * array.length
        cls._fixed_bytes = end.constant
        cls._bytes_per_size = tuple(end.multiples.get(size, 0) for size in sizes)
        cls._pack_sizes = struct.Struct(f"{len(sizes)}q").pack_into
        cls._offsets = {name: f.offset for name, f in cls.fields.items() if isinstance(f, Word)}
        kinds = [(name, type(field).__name__) for name, field in cls.fields.items()]
        cls._layout = zlib.crc32(repr((kinds, cls._fixed_bytes, cls._bytes_per_size)).encode())

    def __init__(self, *sizes: int, **links: Any) -> None:
        count = sum(map(mul, self._bytes_per_size, sizes), self._fixed_bytes)
        memory: Any = bytearray(count) if count < _LARGE else np.zeros(count, np.uint8).data
        self._pack_sizes(memory, 0, *sizes)
        for name in links:
            _pack_integer(memory, self._offsets[name], links[name].address)
        self.memory, self.sizes, self.address = memory, sizes, _addressof(_first_byte(memory))
        self.references = links

    @classmethod
    def roomy(cls, *sizes: int) -> Self:
        """A block of which little may be used, on fresh pages that cost nothing until touched."""
        if (count := cls.bytes_for(*sizes)) < 4 * _LARGE:
            return cls(*sizes)
        try:
            memory = mmap.mmap(-1, count, access=mmap.ACCESS_COPY)
        except (OSError, OverflowError):
            return cls(*sizes)
        cls._pack_sizes(memory, 0, *sizes)
        return object.__new__(cls)._adopt(sizes, memory, {})

    @classmethod
    def bytes_for(cls, *sizes: int) -> int:
        return sum(map(mul, cls._bytes_per_size, sizes), cls._fixed_bytes)

    @classmethod
    def holding(cls, sizes: tuple[int, ...], contents: bytes) -> Self:
        """A block with a copy of another's memory, and no links yet."""
        return object.__new__(cls)._adopt(sizes, bytearray(contents), {})

    def all_references(self) -> dict[str, Any]:
        return self.references

    def copy(self) -> Self:
        """A block with the same contents, which refers to the same objects."""
        twin = object.__new__(type(self))
        return twin._adopt(self.sizes, bytearray(self.memory), self.references.copy())

    def grown(self, *sizes: int) -> Self:
        """A block of these sizes with the same scalars and links, whose arrays start the same."""
        twin = type(self)(*sizes)
        for name, field in self.fields.items():
            if isinstance(field, Array):
                old = getattr(self, name)
                getattr(twin, name)[: len(old)] = old
            elif isinstance(field, _Number) or name in self.references:
                setattr(twin, name, getattr(self, name))
        return twin

    def _adopt(self, sizes: tuple[int, ...], memory: Any, references: dict[str, Any]) -> Self:
        self.sizes, self.memory, self.references = sizes, memory, references
        self.address = _addressof(_first_byte(memory))
        return self

    def __getstate__(self) -> tuple[Any, ...]:
        return self._layout, self.sizes, bytes(self.memory), self.all_references()

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        if state[0] != self._layout:  # Kernels would read it wrongly, and might crash.
            raise pickle.UnpicklingError(
                "this was pickled by another release of karush; between releases, keep problems "
                "as QPS files and solutions as JSON"
            )
        sizes, contents, references = state[1:]
        self._adopt(sizes, bytearray(contents), {})
        for name, target in references.items():
            setattr(self, name, target)
