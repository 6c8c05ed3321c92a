"""Split the lines of an MPS file into fields, and read its numbers."""

import math
import re
from fractions import Fraction

from karush.formats.text import quoted

INFINITY = 1e30  # As files write it.
# Fortran may write 1.5D+3 for 1.5E+3, and leaves the letter out to make room: 1.5+300.
_FORTRAN = re.compile(
    r"([+-]?(?:\d+\.\d*|\.\d+|\d+(?=[dD])))(?:[dD]([+-]?\d+)|([+-]\d+))", re.ASCII
)
_LONG_NUMBER = re.compile(r"[+-]?[1-9]\.\d{17,40}e[+-]?\d{1,3}", re.ASCII)
_FIELDS = (1, 3), (4, 12), (14, 22)
_LAST_FIELDS = (24, 39), (39, 47), (49, 72)


class LineFault(Exception):
    """What is wrong with the line being read."""


def number(field: str) -> float:
    if field.isascii() and "_" not in field:
        try:
            if not math.isnan(value := float(field)):
                return value
        except ValueError:
            if match := _FORTRAN.fullmatch(field):
                return float(f"{match[1]}e{match[2] or match[3]}")
    hint = "; write a decimal point, and no separators" if "," in field else ""
    raise LineFault(f"{quoted(field)} is not a number{hint}")


def finite_number(field: str) -> float:
    if math.isinf(value := number(field)):
        raise LineFault(f"{quoted(field)} is infinite, which only a bound may be")
    return value


def beyond_float(field: str, value: float) -> Fraction | None:
    """The exact number in a field that has more digits than its float `value` can tell apart."""
    return Fraction(field) if _LONG_NUMBER.fullmatch(field) and math.isfinite(value) else None


def split_tabbed(line: str) -> list[str]:
    """Fields between tabs, whose names may hold spaces."""
    if "\t" not in line.strip():
        return split_fixed(line)
    return [field for part in line.split("\t") if (field := part.strip())]


def split_fixed(line: str) -> list[str]:
    """Fields by their columns, whose names may hold spaces. Blank fields are left out."""
    line = line.expandtabs()
    fields = [line[a:b] for a, b in _FIELDS]
    gaps = line[:1] + line[3:4] + line[12:14] + line[22:24]
    if len(line[24:].split()) <= 1:  # A last number may run on, to keep all its digits.
        fields.append(line[24:])
    else:
        fields += [line[a:b] for a, b in _LAST_FIELDS]
        gaps += line[38:39] + line[47:49]
    if gaps.strip():
        raise LineFault("a name holds a space, but the fields are not in fixed form's columns")
    return [field for part in fields if (field := part.strip())]
