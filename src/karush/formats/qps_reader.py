"""Read MPS and QPS files."""

import re
from collections.abc import Callable
from functools import partial

from karush.formats.files import FilePath, FormatError
from karush.formats.kinds import refuse_other_formats
from karush.formats.mps_fields import LineFault, split_fixed, split_tabbed
from karush.formats.mps_model import MpsModel
from karush.formats.text import lines_of, quoted, read_text
from karush.model.qp import QP

Handler = Callable[[MpsModel, list[str]], None]
Splitter = Callable[[str], list[str]]

_HANDLERS: dict[str, Handler | None] = {
    "NAME": None,
    "OBJSENSE": MpsModel.sense,
    "OBJSENCE": MpsModel.sense,
    "OBJNAME": MpsModel.objective_name,
    "ROWS": MpsModel.row,
    "COLUMNS": MpsModel.column,
    "RHS": partial(MpsModel.row_values, section="RHS"),
    "RANGES": partial(MpsModel.row_values, section="RANGES"),
    "BOUNDS": MpsModel.bound,
    "QUADOBJ": partial(MpsModel.quadratic, mirrored=True),
    "QSECTION": partial(MpsModel.quadratic, mirrored=True),
    "QMATRIX": partial(MpsModel.quadratic, mirrored=False),
    "QCMATRIX": None,
    "ENDATA": None,
}
_REFUSED = {
    "SOS": "special ordered sets",
    "SETS": "special ordered sets",
    "CSECTION": "conic constraints",
    "INDICATORS": "indicator constraints",
    "GENCONS": "general constraints",
    "PWLOBJ": "piecewise linear objectives",
    "LAZYCONS": "lazy constraints",
    "USERCUTS": "user cuts",
}
_WITH_ARGUMENT = "NAME", "OBJSENSE", "OBJSENCE", "OBJNAME", "QSECTION", "QCMATRIX", "CSECTION"
_NAMES_FIRST = "COLUMNS", "RHS", "RANGES", "QUADOBJ", "QSECTION", "QMATRIX"
_PULP_SENSE = re.compile(r"\s*\*\s*SENSE:\s*(MIN|MAX)IMI[SZ]E\s*$", re.IGNORECASE)


def _without_remark(text: str) -> str:
    return re.split(r"\s[*$]", text, maxsplit=1)[0].strip()


class _MpsReader:
    """One pass over the lines, with one way of splitting them into fields."""

    def __init__(self, split: Splitter) -> None:
        self.split = split
        self.model = MpsModel()
        self.section = ""
        self.lines_read = 0

    def read(self, text: str) -> QP:
        for number, line in enumerate(lines_of(text), 1):
            self.lines_read = self.model.line = number
            words = line.split()
            if words and not (line[0] in "*#" or self._is_remark(line, words)):
                self._take(line, words)
            elif not self.section and (sense := _PULP_SENSE.match(line)):
                self.model.maximise_by_comment = sense[1].upper() == "MAX"
        if self.section != "ENDATA":
            started = "it may be cut off" if self.section else "it has no MPS sections"
            raise LineFault(f"the file ends without ENDATA; {started}")
        return self.model.build()

    def _is_remark(self, line: str, words: list[str]) -> bool:
        """Whether an indented * or # starts a comment, and not data with such a name."""
        if words[0][0] not in "*#":
            return False
        try:
            fields = self.split(line)
        except LineFault:
            return True
        if len(fields) not in (3, 5) or self.section not in _NAMES_FIRST:
            return True
        is_entry = self.model.is_name(fields[1]) and fields[2][-1] in "0123456789."
        return not (is_entry and fields[0].strip("*#"))

    def _is_heading(self, line: str, words: list[str]) -> bool:
        keyword = words[0].upper()
        if keyword not in _HANDLERS and keyword not in _REFUSED:
            return False
        if len(words) == 1 or words[1][0] in "*$":
            return True
        # A variable or a set may be called RHS or NAME, and free form need not indent it.
        if keyword == "NAME":
            return self.section in ("", "OBJSENSE", "ENDATA")
        return (
            keyword in _WITH_ARGUMENT
            and (len(_without_remark(line).split()) == 2 or self.split is not str.split)
            and (not line[0].isspace() or keyword.startswith("OBJ"))
        )

    def _take(self, line: str, words: list[str]) -> None:
        heading = self._is_heading(line, words)
        if self.section == "ENDATA":
            if heading and words[0].upper() != "ENDATA":
                raise LineFault(f"the section {words[0]} comes after ENDATA")
        elif heading:
            self._open(words[0].upper(), _without_remark(line.strip()[len(words[0]) :]))
        elif (handler := _HANDLERS.get(self.section)) is None or (
            len(words) == 1 and not self.section.startswith("OBJ") and not line[0].isspace()
        ):
            raise LineFault(
                f"expected a section such as ROWS or COLUMNS, but found {quoted(words[0])}"
            )
        elif self.section.startswith("OBJ"):
            handler(self.model, [_without_remark(line)])
        else:
            handler(self.model, self._without_comment(self.split(line)))

    def _without_comment(self, fields: list[str]) -> list[str]:
        """The fields before the first that starts with $ or * and is no known name."""
        for k in range(2, len(fields)):
            if fields[k][0] in "$*" and not self.model.is_name(fields[k]):
                return fields[:k]
        return fields

    def _open(self, section: str, argument: str) -> None:
        if self.section.startswith("OBJSEN") and self.model.maximise is None:
            raise LineFault("OBJSENSE has no MIN or MAX")
        if section in _REFUSED:
            raise LineFault(f"karush does not take {_REFUSED[section]} ({section})")
        of_a_row = section == "QSECTION" and argument not in ("", self.model.objective)
        if section == "QCMATRIX" or of_a_row:
            cause = "is a quadratic constraint; karush takes only linear ones"
            raise LineFault(f"the row {quoted(argument)} {cause}")
        self.section = section
        handler = _HANDLERS[section]
        if argument and section.startswith("OBJ") and handler is not None:
            handler(self.model, [argument])


def parse_qps(text: str, source: FilePath) -> QP:
    faults = []
    # Only a name with a space needs fixed form, and such a line seldom reads as free form.
    for split in (str.split, split_fixed, split_tabbed):
        reader = _MpsReader(split)
        try:
            return reader.read(text)
        except LineFault as fault:
            faults.append((reader.lines_read, reader.model.line, reader.section, str(fault)))
        if not reader.model.rows and reader.section != "ROWS":  # It split no line.
            break
    _, line, section, cause = max(faults, key=lambda fault: fault[0])
    is_last = line > text.count("\n", 0, -1)
    if is_last and "ENDATA" not in cause and section not in ("", "ENDATA"):
        cause += "; the file ends here without ENDATA, and may be cut off"
    raise FormatError(source, line, cause)


def read_qps(path: FilePath) -> QP:
    """Read an LP or a QP from an MPS or QPS file, in fixed or free form.

    Parameters
    ----------
    path : str or path-like
        The file, which may be gzipped.

    Returns
    -------
    QP
        The problem, with the file's names. A file that maximises gives the QP that minimises the
        negated objective, and its `negated` is true.

    Raises
    ------
    ValueError
        If the file is broken or cut off, or has a feature that is refused. The message gives the
        file, the line and the cause.
    MemoryError
        If the file is too large to be read.

    See Also
    --------
    read_lp, read_mat, write_qps

    Notes
    -----
    MPS readers differ in their conventions. These are karush's:

    `OBJSENSE`
        It is `MIN` or `MAX`. Without this section, PuLP's comment `*SENSE:Maximize` before the
        first section also maximises.
    `ROWS`
        The objective is the first `N` row, or the one that `OBJNAME` names. Other `N` rows are
        dropped.
    `COLUMNS`
        A variable with a diagonal entry of P may be missing here, as in files from HiGHS. It
        then comes after the others.
    `RHS`
        The objective's entry is minus its constant term.
    `RANGES`
        With the right side b, a range R gives `[b, b + abs(R)]` on a `G` row and
        `[b - abs(R), b]` on an `L` row. On an `E` row, a positive R gives the first of these and
        a negative R the second.
    `BOUNDS`
        The types are `UP`, `LO`, `FX`, `FR`, `MI` and `PL`. A variable is nonnegative by default,
        but a negative `UP` with no lower bound given makes the lower bound -inf. A bound of 1e30
        or more in size is infinite, and a smaller one means what it does in `QP`.
    `QUADOBJ`, or `QSECTION` for the objective
        It holds one triangle of P.
    `QMATRIX`
        It holds both triangles of P.

    Lines that start with `*` or `#` are comments. Keywords may be in either case, and blank lines
    and tabs are allowed. Names keep their case, and may contain spaces if the fields stand in
    fixed form's columns or between tabs. Numbers may have Fortran's exponents, as in `1.5D+3`.

    Integer, binary and semi-continuous variables are refused, as are quadratic, conic and
    indicator constraints and special ordered sets. Because readers disagree on their meaning, so
    are an entry that is given twice and a second set of right sides, ranges or bounds.

    The text may be UTF-8 or Windows-1252, or UTF-16 or UTF-32 with a byte order mark. Without a
    mark, UTF-8 is tried first, and bytes that fit neither it nor Windows-1252 are read as Latin-1,
    which keeps different names apart. The kind of line end, trailing blanks, a missing last line
    end and a closing Ctrl-Z make no difference.

    Examples
    --------
    Minimise `x**2 + y**2` subject to `x + 2 y >= 5`:

    >>> from pathlib import Path
    >>> import karush
    >>> _ = Path("small.qps").write_text('''NAME small
    ... ROWS
    ...  N cost
    ...  G demand
    ... COLUMNS
    ...  x demand 1
    ...  y demand 2
    ... RHS
    ...  rhs demand 5
    ... QUADOBJ
    ...  x x 2
    ...  y y 2
    ... ENDATA''')
    >>> qp = karush.read_qps("small.qps")
    >>> qp.column_names
    ('x', 'y')
    >>> karush.QPSolver(qp).solve().x.round(4)
    array([1., 2.])
    """
    text = read_text(path)
    refuse_other_formats(text, path, "mps")
    return parse_qps(text, path)
