"""Read .nl files. All of it is checked here, before CasADi sees any."""

import re
from itertools import islice
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from karush.formats.files import FilePath, FormatError, gunzipped, stored_bytes
from karush.formats.text import decoded, lines_of, quoted, read_text
from karush.interfaces.casadi.functions import ca
from karush.interfaces.nl.expressions import OPERATORS, Expression, apply, constant, variable
from karush.interfaces.nl.fields import LIMIT_WIDTHS, SEGMENT_WIDTHS, Binary, Lines
from karush.interfaces.nl.model import SUFFIXES, NlModel
from karush.model.capacity import check_memory
from karush_kernels.compiler import Floats

_HEADER_WIDTHS = 3, 2, 2, 2, 2, 2, 2, 2, 5  # The fewest numbers on lines 2 to 10.
_BYTES_A_SYMBOL = 800  # The least that CasADi and this reader hold for each variable or row.
_SUBJECT_BITS, _REAL_BIT = 3, 4  # Of a suffix's kind. Variables are the subject 0.


def _dense(entries: dict[int, float], length: int) -> Floats:
    vector = np.zeros(length)
    vector[list(entries)] = list(entries.values())
    return vector


class _NlReader:
    def __init__(self, lines: Lines) -> None:
        self.lines = lines
        self._read_header()
        self.x = ca.SX.sym("x", self.n)
        self.variables = {j: variable(symbol, j) for j, symbol in enumerate(ca.vertsplit(self.x))}
        self.seen: dict[str, int | None] = {}  # The line of each segment.
        self.bodies: dict[str, dict[int, Expression]] = {"C": {}, "O": {}}
        self.linear: dict[str, dict[int, dict[int, float]]] = {"J": {}, "G": {}}
        self.guesses: dict[str, dict[int, float]] = {"x": {}, "d": {}}
        self.limits = {"l": np.empty(0), "u": np.empty(0)}
        self.suffixes: dict[str, Floats] = {}
        self.negated = False

    def _read_header(self) -> None:
        lines = self.lines
        header = {}
        form, *options = lines.take()
        if form[0] not in "gb" or not form[1:].isdigit():
            raise lines.fault("this is no .nl file, which starts with g or b, and a number")
        if form[0] == "b" and not isinstance(lines, Binary):
            raise lines.fault("this binary .nl file has been saved as text, which damages it")
        self.ampl_options = tuple(options)
        for line, width in enumerate(_HEADER_WIDTHS, 2):
            header[line] = counts = [lines.whole(field) for field in lines.take()]
            if len(counts) < width:
                raise lines.fault(f"this line needs {width} numbers, but has {len(counts)}")
            refused = {
                2: ("logical constraints", counts[5:6]),
                3: ("complementarity constraints", counts[2:4]),
                6: ("external functions", counts[1:2]),
                7: ("integer or binary variables", counts),
            }
            if line in refused and any(refused[line][1]):
                raise lines.fault(f"karush does not take {refused[line][0]}")
            if line == 2:
                self._check_sizes(*counts[:3])
        self.n, self.m, self.objectives = header[2][:3]
        self.nonzeros = dict(zip("JG", header[8], strict=False))
        self.arithmetic = header[6][2] if len(header[6]) > 2 else 0
        self.defined = sum(header[10])

    def _check_sizes(self, n: int, m: int, objectives: int) -> None:
        lines = self.lines
        if n == 0:
            raise lines.fault("there are no variables")
        if not lines.has(n + m + objectives):
            raise lines.fault("the file is cut off: it has too few lines for these sizes")
        check_memory(f"{lines.source}, line {lines.at}: the model", _BYTES_A_SYMBOL * (n + m))

    def _variable(self, index: int) -> Expression:
        if index not in self.variables:
            raise self.lines.fault(f"variable {index} is not defined")
        return self.variables[index]

    def _expression(self) -> Expression:
        """Read an expression in prefix notation, with a stack so that no depth is too great."""
        lines = self.lines
        waiting: list[tuple[int, int, list[Expression]]] = []
        while True:
            field = lines.node()
            kind, rest = field[0], field[1:]
            if kind == "o":
                if (code := lines.whole(rest)) not in OPERATORS:
                    raise lines.fault(f"karush does not take the operator o{code}")
                if (count := OPERATORS[code][0] or lines.whole(lines.record("i")[0])) == 0:
                    raise lines.fault(f"the operator o{code} needs an operand")
                waiting.append((code, count, []))
                continue
            if kind not in "nslv":
                raise lines.fault(f"{quoted(field)} is no number, variable or operator")
            if kind == "v":
                term = self._variable(lines.whole(rest))
            else:
                term = constant(lines.number(rest, finite=False))
            while waiting and len(waiting[-1][2]) + 1 == waiting[-1][1]:
                code, _, operands = waiting.pop()
                term = apply(code, [*operands, term])
            if not waiting:
                return term
            waiting[-1][2].append(term)

    def _read_limits(self, count: int, lower: str, upper: str) -> None:
        lines = self.lines
        pairs = np.tile([[-np.inf], [np.inf]], count)
        for i in range(count):
            kind, *fields = lines.limit()
            if LIMIT_WIDTHS.get(kind) != len(fields):
                raise lines.fault("bounds must read '0 l u', '1 u', '2 l', '3' or '4 value'")
            if kind in "024":
                pairs[0, i] = lines.number(fields[0], finite=False)
            if kind in "014":
                pairs[1, i] = lines.number(fields[-1], finite=False)
        self.limits[lower], self.limits[upper] = pairs

    def _define(self, index: int, count: str) -> None:
        if index < self.n:
            raise self.lines.fault(f"V{index} redefines one of the {self.n} variables")
        entries = self.lines.entries(count, self.n + self.defined)
        parts = [apply(2, [constant(a), self._variable(j)]) for j, a in entries.items()]
        self.variables[index] = apply(54, [*parts, self._expression()])

    def _read_segment(self, kind: str, fields: list[str]) -> None:
        lines, n, m = self.lines, self.n, self.m
        if SEGMENT_WIDTHS.get(kind) != len(fields):
            raise lines.fault(f"{quoted(kind + ' '.join(fields))} does not start a segment")
        stops = {"C": m, "J": m, "O": self.objectives, "G": self.objectives, "V": n + self.defined}
        i = lines.whole(fields[0], stops[kind]) if kind in stops else 0
        name = f"{kind}{i}" if kind in stops else kind
        if name in self.seen and kind != "S":
            raise lines.fault(f"the segment {name} is given twice")
        self.seen[name] = lines.at
        if kind == "O" and lines.whole(fields[1], 2) and i == 0:
            self.negated = True
        if kind in "CO":
            self.bodies[kind][i] = body = self._expression()
            if kind == "C" or i == 0:
                body.check_fits(str(FormatError(lines.source, self.seen[name], f"segment {name}")))
        elif kind in "JG":
            self.linear[kind][i] = lines.entries(fields[1], n)
        elif kind in "xd":
            self.guesses[kind] = lines.entries(fields[0], n if kind == "x" else m)
        elif kind == "V":
            self._define(i, fields[1])
        elif kind == "r":
            self._read_limits(m, "l", "u")
        elif kind == "b":
            self._read_limits(n, "lb", "ub")
        elif kind == "k":
            for _ in range(lines.whole(fields[0], n)):
                lines.whole(lines.record("i")[0])
        else:
            self._read_suffix(lines.whole(fields[0]), fields[1], fields[2])

    def _read_suffix(self, kind: int, count: str, name: str) -> None:
        lines, layout = self.lines, "id" if kind & _REAL_BIT else "ii"
        if name in ("sos", "sosno"):
            raise lines.fault("karush does not take special ordered sets")
        if name in SUFFIXES and not kind & _SUBJECT_BITS:
            self.suffixes[name] = _dense(lines.entries(count, self.n, layout), self.n)
        else:
            for _ in range(lines.whole(count)):
                lines.record(layout)

    def _check_complete(self) -> None:
        needed = [f"C{i}" for i in range(self.m)] + [f"O{i}" for i in range(self.objectives)]
        for name in *needed, *("rb" if self.m else "b"):
            if name not in self.seen:
                raise self.lines.fault(f"the file is cut off, or lacks the segment {name}")
        for kind, stated in self.nonzeros.items():
            if (found := sum(map(len, self.linear[kind].values()))) != stated:
                cause = f"its {kind} segments have {found} entries, but its header says {stated}"
                raise self.lines.fault(f"the file is cut off or damaged: {cause}")

    def read(self) -> NlModel:
        for kind, fields in self.lines.segments(self.arithmetic):
            self._read_segment(kind, fields)
        self._check_complete()
        n, m = self.n, self.m
        rows = [self.linear["J"].get(i, {}) for i in range(m)]
        values, columns = [a for row in rows for a in row.values()], [j for r in rows for j in r]
        pointers = np.cumsum([0, *map(len, rows)])
        return NlModel(
            x=self.x,
            objective=self.bodies["O"].get(0, constant(0.0)),
            rows=[self.bodies["C"][i] for i in range(m)],
            q=_dense(self.linear["G"].get(0, {}), n),
            A=sp.csr_array((values, columns, pointers), shape=(m, n), dtype=float).tocsc(),
            limits=self.limits,
            x0=_dense(self.guesses["x"], n),
            duals=_dense(self.guesses["d"], m),
            negated=self.negated,
            source=self.lines.source,
            segment_lines=self.seen,
            suffixes=self.suffixes,
            ampl_options=self.ampl_options,
        )


def parse_nl(content: str, source: FilePath) -> NlModel:
    lines = Lines(content, source)
    model = _NlReader(lines).read()
    last = content.rpartition("\n")[2]
    if last and not last[-1].isspace() and "#" not in last:  # The format has no closing keyword.
        model.warning = str(lines.fault("there is no line end, so check that no digit is cut off"))
    return model


def _names(path: Path, count: int) -> tuple[str, ...] | None:
    """The first `count` names in the file, if it exists. A .row file goes on to the objectives."""
    if not path.is_file():
        return None
    names = [name.strip() for name in islice(lines_of(read_text(path)), count)]
    if len(names) < count:
        raise FormatError(path, len(names), f"the names end here, but the .nl file needs {count}")
    if "" in names:  # It would shift each later name.
        raise FormatError(path, names.index("") + 1, "this line needs a name")
    return tuple(names)


def read_nl(path: Path) -> NlModel:
    """The model, with the names from the .row and .col files beside it, if there are any."""
    data = bytes(gunzipped(path, stored_bytes(path)))
    if re.match(rb"b\d", data):
        model = _NlReader(Binary(data, path)).read()
    else:
        model = parse_nl(decoded(data, path), path)
    plain = path.with_suffix("") if path.suffix.lower() == ".gz" else path
    model.row_names = _names(plain.with_suffix(".row"), len(model.rows))
    model.column_names = _names(plain.with_suffix(".col"), len(model.x0))
    return model
