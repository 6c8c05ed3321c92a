"""Write QPS files that read back to the same numbers."""

import contextlib
import gzip
import math
from collections.abc import Iterator
from decimal import Context, Decimal
from typing import Any

import scipy.sparse as sp

from karush.formats.files import FilePath, FormatError, checked_path
from karush.formats.mps_fields import INFINITY
from karush.formats.qps_reader import parse_qps
from karush.formats.text import quoted
from karush.model.names import Names
from karush.model.operators import refuse_operators
from karush.model.qp import QP
from karush.model.storage import stated_limits

_FIXED_WIDTH = 8


def _checked_names(names: Names, argument: str, prefix: str, count: int) -> tuple[str, ...]:
    if names is None:
        return tuple(f"{prefix}{i}" for i in range(count))
    seen = set()
    for name in names:
        if not name or name != name.strip() or not name.isprintable() or name[0] in "*$#":
            fault = "is blank, is not printable, has a space at an end, or starts with *, $ or #"
        elif name in seen:
            fault = "is there twice"
        else:
            seen.add(name)
            continue
        raise ValueError(f"{argument} cannot be written as QPS: {quoted(name)} {fault}")
    return names


def _unused(name: str, taken: tuple[str, ...]) -> str:
    used = set(taken)
    return next(new for k in range(len(used) + 1) if (new := f"{name}{k or ''}") not in used)


def _line(kind: str, first: str, second: str = "", value: float | str = "") -> str:
    """One entry, in fixed form's columns wherever the names fit them."""
    infinite = isinstance(value, float) and math.isinf(value)
    shown = math.copysign(INFINITY, float(value)) if infinite else value
    return f" {kind:<2} {first:<8}  {second:<8}  {shown}".rstrip()


def _row_form(name: str, lower: float, upper: float) -> tuple[str, float, str]:
    """A row's type, right side and range, if it has one."""
    if lower == upper:
        return "E", lower, ""
    if lower > upper:
        raise ValueError(f"the bounds of the row {quoted(name)} cross, which QPS cannot express")
    if lower == -math.inf or upper == math.inf:
        return ("L", upper, "") if lower == -math.inf else ("G", lower, "")
    # The far bound is rebuilt by a sum, which rounds least from the bound that is nearer to 0.
    kind, near, far = ("G", lower, upper) if abs(lower) <= abs(upper) else ("L", upper, lower)
    step = far - near
    for nearby in step, math.nextafter(step, math.inf), math.nextafter(step, -math.inf):
        if near + nearby == far:
            return kind, near, repr(abs(nearby))
    # No float will do, but our reader adds a range of so many digits before it rounds.
    width = Context(prec=20).subtract(Decimal.from_float(upper), Decimal.from_float(lower))
    return kind, near, f"{width:.19e}"


def _bound_lines(set_name: str, name: str, lower: float, upper: float) -> Iterator[str]:
    if lower == upper:
        yield _line("FX", set_name, name, lower)
        return
    if lower == -math.inf:
        yield _line("FR" if upper == math.inf else "MI", set_name, name)
    elif lower != 0 or upper < 0:
        yield _line("LO", set_name, name, lower)
    if upper != math.inf:
        yield _line("UP", set_name, name, upper)


def _entries(matrix: Any, j: int) -> Iterator[tuple[int, float]]:
    span = slice(matrix.indptr[j], matrix.indptr[j + 1])
    return zip(matrix.indices[span].tolist(), matrix.data[span].tolist(), strict=True)


def _lines(qp: QP, rows: tuple[str, ...], columns: tuple[str, ...]) -> Iterator[str]:
    sign = -1.0 if qp.negated else 1.0
    objective = _unused("OBJ", rows)
    rhs, ranges, bounds = _unused("RHS", rows), _unused("RNG", rows), _unused("BND", columns)
    lowers, uppers = (limits.tolist() for limits in stated_limits(qp._problem))
    forms = list(map(_row_form, rows, lowers[qp.n :], uppers[qp.n :]))
    yield "NAME          KARUSH"
    if qp.negated:
        yield from ("OBJSENSE", "    MAX")
    yield from ("ROWS", _line("N", objective))
    yield from (_line(form[0], name) for name, form in zip(rows, forms, strict=True))
    yield "COLUMNS"
    A = qp.A
    for j, cost in enumerate(qp.q.tolist()):
        if cost != 0 or A.indptr[j] == A.indptr[j + 1]:
            yield _line("", columns[j], objective, sign * cost)
        yield from (_line("", columns[j], rows[i], value) for i, value in _entries(A, j))
    yield "RHS"
    if qp.constant != 0:
        yield _line("", rhs, objective, -sign * qp.constant)
    yield from (_line("", rhs, rows[i], form[1]) for i, form in enumerate(forms) if form[1] != 0)
    ranged = [_line("", ranges, rows[i], form[2]) for i, form in enumerate(forms) if form[2]]
    yield from ["RANGES", *ranged] if ranged else []
    yield "BOUNDS"
    for name, lower, upper in zip(columns, lowers, uppers, strict=False):
        yield from _bound_lines(bounds, name, lower, upper)
    if (P := sp.tril(qp.P, format="csc")).nnz:
        yield "QUADOBJ"
        for j, name in enumerate(columns):
            yield from (_line("", name, columns[i], sign * value) for i, value in _entries(P, j))
    yield "ENDATA"


def _check_spaced_names(text: str, rows: tuple[str, ...], columns: tuple[str, ...]) -> None:
    """Refuse names with spaces that do not fit fixed form, or would not read back."""
    names = rows + columns
    if (spaced := next((name for name in names if " " in name), None)) is None:
        return
    if len(longest := max(names, key=len)) > _FIXED_WIDTH:
        raise ValueError(
            f"the name {quoted(spaced)} holds a space, so every name must fit fixed form's "
            f"{_FIXED_WIDTH} characters, but {quoted(longest)} does not"
        )
    with contextlib.suppress(FormatError):
        back = parse_qps(text, "")
        if (back.row_names, back.column_names) == (rows, columns):
            return
    raise ValueError(
        f"the names with spaces, such as {quoted(spaced)}, would not read back as they are; "
        "replace their spaces"
    )


def write_qps(qp: QP, path: FilePath) -> None:
    """Write a problem as a QPS file, from which `read_qps` reads the same numbers.

    A bound of 1e30 or more in size reads back as infinite, as the format has it.

    Parameters
    ----------
    qp : QP
        The problem. If it has no names, the constraints become `R0`, `R1`, ... and the variables
        `C0`, `C1`, ...
    path : str or path-like
        The file, which is gzipped if its name ends in `.gz`.

    Raises
    ------
    ValueError
        If QPS cannot express the problem, in which case nothing is written. That is so for a
        constraint whose bounds cross, and for a name that is blank, repeated or not printable,
        has a space at an end, or starts with `*`, `$` or `#`.

    See Also
    --------
    read_qps

    Notes
    -----
    Numbers keep all their digits, so they may run past the fields of fixed form. Where no float
    is the exact range of a two-sided constraint, the range is written with 20 digits, which
    `read_qps` adds before it rounds. In another reader, that bound can move by a rounding error.

    If any name contains a space, all names must have at most 8 characters and must read back
    unchanged. `a $b` does not, since its second part would start a comment.

    Examples
    --------
    >>> import karush
    >>> qp = karush.QP([[4, 1], [1, 2]], [1, 1 / 3], A=[1, 1], l=1, u=1, lb=0)
    >>> karush.write_qps(qp, "small.qps.gz")
    >>> back = karush.read_qps("small.qps.gz")
    >>> back.column_names, back.q.tolist() == qp.q.tolist()
    (('C0', 'C1'), True)
    """
    if not isinstance(qp, QP):
        raise TypeError(f"write_qps takes a karush.QP and then a path, not a {type(qp).__name__}")
    refuse_operators(qp._problem, "write_qps")
    target = checked_path(path)
    rows = _checked_names(qp.row_names, "row_names", "R", qp.m)
    columns = _checked_names(qp.column_names, "column_names", "C", qp.n)
    text = "\n".join(_lines(qp, rows, columns)) + "\n"
    _check_spaced_names(text, rows, columns)
    data = text.encode()
    target.write_bytes(gzip.compress(data, mtime=0) if target.suffix.lower() == ".gz" else data)
