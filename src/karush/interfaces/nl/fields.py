"""The fields of an .nl file, in its text form or its binary one, and errors that give the place."""

import math
import struct
from collections.abc import Iterator
from itertools import islice
from typing import Any

from karush.formats.files import FilePath, FormatError
from karush.formats.text import lines_of, quoted

SEGMENT_WIDTHS = dict(C=1, O=2, V=3, J=2, G=2, S=3, x=1, d=1, k=1, r=0, b=0)  # noqa: C408
LIMIT_WIDTHS = {"0": 2, "1": 1, "2": 1, "3": 0, "4": 1}
HEADER_LINES = 10
_OPERAND_LAYOUTS = {"o": "i", "v": "i", "n": "d", "s": "h", "l": "i"}
_BYTE_ORDERS = {0: "=", 1: "<", 2: ">"}  # By the header's kind of arithmetic.


class Lines:
    """The fields of each line that has any, and errors that give the line."""

    def __init__(self, content: str, source: FilePath) -> None:
        self._content, self.source = content, source
        self.at: int | None = 1
        self.rest = self._fields(content)

    def _fields(self, content: str) -> Iterator[list[str]]:
        for self.at, line in enumerate(lines_of(content), 1):
            if fields := line.partition("#")[0].split():
                yield fields

    def has(self, count: int) -> bool:
        """Whether the whole file has so many lines with fields."""
        if 2 * count > len(self._content):
            return False
        return any(islice(Lines(self._content, self.source).rest, count - 1, None))

    def fault(self, cause: str) -> FormatError:
        return FormatError(self.source, self.at, cause)

    def take(self, width: int | None = None) -> list[str]:
        if (fields := next(self.rest, None)) is None:
            raise self.fault("the file is cut off")
        if width is not None and len(fields) != width:
            raise self.fault(f"this line needs {width} fields, but has {len(fields)}")
        return fields

    def record(self, layout: str) -> list[str]:
        """The next numbers, whose layout in the binary form is given in `struct`'s letters."""
        return self.take(len(layout))

    def segments(self, arithmetic: int) -> Iterator[tuple[str, list[str]]]:
        """Each segment's letter, and the fields that follow it."""
        for first, *others in self.rest:
            yield first[0], first[1:].split() + others

    def node(self) -> str:
        return self.take(1)[0]

    def limit(self) -> list[str]:
        return self.take()

    def whole(self, field: str, stop: int = 10**18) -> int:
        if not (field.isascii() and field.isdigit() and len(field) < 19 and int(field) < stop):
            below = f" below {stop}" if stop < 10**18 else ""
            raise self.fault(f"{quoted(field)} must be a whole number{below}")
        return int(field)

    def number(self, field: str, finite: bool = True) -> float:
        try:
            value = math.nan if "_" in field else float(field)
        except ValueError:
            value = math.nan
        if math.isnan(value) or (finite and math.isinf(value)):
            raise self.fault(f"{quoted(field)} must be a {'finite number' if finite else 'number'}")
        return value

    def entries(self, count: str, stop: int, layout: str = "id") -> dict[int, float]:
        found: dict[int, float] = {}
        for _ in range(self.whole(count)):
            index, value = self.record(layout)
            if (i := self.whole(index, stop)) in found:
                raise self.fault(f"entry {i} is given twice")
            found[i] = self.number(value)
        return found


class Binary(Lines):
    """The same fields from the binary form, whose header alone is text."""

    def __init__(self, data: bytes, source: FilePath) -> None:
        *header, self._body = data.split(b"\n", HEADER_LINES)
        super().__init__(b"\n".join(header).decode("latin-1"), source)
        self._start, self._place, self._order = len(data) - len(self._body), 0, "="

    def has(self, count: int) -> bool:
        return count <= len(self._body)

    def fault(self, cause: str) -> FormatError:
        if self.at is None:
            cause = f"at byte {self._start + self._place}, {cause}"
        return super().fault(cause)

    def _unpack(self, layout: str) -> tuple[Any, ...]:
        form = self._order + layout
        if (end := self._place + struct.calcsize(form)) > len(self._body):
            raise self.fault("the file is cut off")
        found, self._place = struct.unpack_from(form, self._body, self._place), end
        return found

    def _letter(self) -> str:
        return chr(self._unpack("B")[0])

    def record(self, layout: str) -> list[str]:
        return list(map(repr, self._unpack(layout)))

    def segments(self, arithmetic: int) -> Iterator[tuple[str, list[str]]]:
        if arithmetic not in _BYTE_ORDERS:
            raise FormatError(self.source, 6, "the numbers are not IEEE's; have AMPL write text")
        self.at, self._order = None, _BYTE_ORDERS[arithmetic]
        while self._place < len(self._body):
            kind = self._letter()
            fields = self.record("i" * SEGMENT_WIDTHS.get(kind, 0))
            if kind == "S":  # The last number is the length of the suffix's name.
                fields[2] = self._unpack(f"{self.whole(fields[2])}s")[0].decode("latin-1")
            yield kind, fields

    def node(self) -> str:
        kind = self._letter()
        return kind + "".join(self.record(_OPERAND_LAYOUTS.get(kind, "")))

    def limit(self) -> list[str]:
        kind = self._letter()
        return [kind, *self.record("d" * LIMIT_WIDTHS.get(kind, 0))]
