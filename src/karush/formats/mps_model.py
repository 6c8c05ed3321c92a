"""What the data lines of each MPS section mean, and the QP that they add up to."""

import math
from fractions import Fraction
from typing import Any

import numpy as np
import scipy.sparse as sp

from karush.formats.mps_fields import INFINITY, LineFault, beyond_float, finite_number, number
from karush.formats.text import quoted
from karush.model.qp import QP
from karush.model.storage import AsymmetryError

_OBJECTIVE, _IGNORED = -1, -2
_SENSES = {"MIN": False, "MINIMIZE": False, "MINIMISE": False}
_SENSES |= {"MAX": True, "MAXIMIZE": True, "MAXIMISE": True}
_DISCRETE = {"BV": "binary", "LI": "integer", "UI": "integer"}
_DISCRETE |= {"SC": "semi-continuous", "SI": "semi-integer"}

Entries = dict[tuple[int, int], float]


def _with_infinities(limits: Any) -> Any:
    return np.where(np.abs(limits) >= INFINITY, np.copysign(np.inf, limits), limits)


def _expect(fields: list[str], counts: tuple[int, ...], form: str) -> None:
    if len(fields) not in counts:
        found = "1 field" if len(fields) == 1 else f"{len(fields)} fields"
        raise LineFault(f"expected {form}, but found {found}")


def _not_continuous(name: str, kind: str) -> LineFault:
    return LineFault(f"the variable {quoted(name)} is {kind}; karush takes continuous ones only")


def _sparse(entries: Entries, shape: tuple[int, int]) -> Any:
    places = np.array(list(entries), dtype=np.int64).reshape(-1, 2)
    values = np.array(list(entries.values()), dtype=float)
    return sp.csc_array((values, (places[:, 0], places[:, 1])), shape=shape)


class MpsModel:
    """The problem so far. Each section has a method that takes one line's fields."""

    def __init__(self) -> None:
        self.rows: dict[str, int] = {}
        self.kinds: list[str] = []
        self.columns: dict[str, int] = {}
        self.objective: str | None = None
        self.maximise: bool | None = None
        self.maximise_by_comment = False  # As PuLP has it. OBJSENSE overrules it.
        self.undeclared: dict[str, int] = {}  # Variables not in COLUMNS, with their first lines.
        self.integer = False
        self.bounds_given: dict[tuple[str, int], float] = {}
        self.set_names: dict[str, str] = {}
        self.cost: dict[int, float] = {}
        self.A: Entries = {}
        self.P: Entries = {}
        self.P_lines: dict[tuple[int, int], int] = {}
        self.right_sides: dict[int, float] = {}
        self.ranges: dict[int, float] = {}
        self.exact_ranges: dict[int, Fraction] = {}
        self.lb: dict[int, float] = {}
        self.ub: dict[int, float] = {}
        self.line = 0

    def is_name(self, field: str) -> bool:
        return field in self.rows or field in self.columns

    def _row(self, name: str) -> int:
        if (row := self.rows.get(name)) is None:
            raise LineFault(f"the row {quoted(name)} is not in ROWS")
        return row

    def _column(self, name: str) -> int:
        if (column := self.columns.get(name)) is None:
            self.undeclared[name] = self.line
            column = self.columns[name] = len(self.columns)
        return column

    def _refuse_undeclared(self) -> None:
        """HiGHS leaves out a variable that only P has. Any other such name is a slip."""
        for name, line in self.undeclared.items():
            if (self.columns[name],) * 2 not in self.P:
                self.line = line
                raise LineFault(f"the variable {quoted(name)} is not in COLUMNS")

    def _one_set(self, section: str, name: str) -> None:
        if (first := self.set_names.setdefault(section, name)) != name:
            raise LineFault(
                f"{section} has a second set, {quoted(name)}, after {quoted(first)}; keep one"
            )

    def sense(self, fields: list[str]) -> None:
        if len(fields) != 1 or fields[0].upper() not in _SENSES:
            raise LineFault(f"OBJSENSE must be MIN or MAX, not {quoted(' '.join(fields))}")
        if self.maximise not in (None, maximise := _SENSES[fields[0].upper()]):
            raise LineFault("OBJSENSE is given twice, as both MIN and MAX")
        self.maximise = maximise

    def objective_name(self, fields: list[str]) -> None:
        if self.rows:
            raise LineFault("OBJNAME must come before ROWS")
        self.objective = " ".join(fields)

    def row(self, fields: list[str]) -> None:
        _expect(fields, (2,), "a row's type and name")
        kind, name = fields[0].upper(), fields[1]
        if kind not in ("N", "E", "L", "G"):
            raise LineFault(f"the row type {quoted(fields[0])} is not N, E, L or G")
        if name in self.rows:
            raise LineFault(f"the row {quoted(name)} is declared twice")
        if kind != "N":
            self.rows[name] = len(self.kinds)
            self.kinds.append(kind)
        elif self.objective in (None, name):
            self.objective, self.rows[name] = name, _OBJECTIVE
        else:
            self.rows[name] = _IGNORED

    def column(self, fields: list[str]) -> None:
        words = [field.strip("'\"").upper() for field in fields[-2:]]
        if words in (["MARKER", "INTORG"], ["MARKER", "INTEND"]):
            self.integer = words[1] == "INTORG"
            return
        _expect(fields, (3, 5), "a variable, then one or two pairs of a row and a value")
        if self.integer:
            raise _not_continuous(fields[0], "integer")
        entries = [
            (self._row(fields[k]), finite_number(fields[k + 1]), fields[k])
            for k in range(1, len(fields), 2)
        ]
        j = self.columns.setdefault(fields[0], len(self.columns))
        for i, value, name in entries:
            if (i, j) in self.A or (i == _OBJECTIVE and j in self.cost):
                raise LineFault(
                    f"the variable {quoted(fields[0])} is in the row {quoted(name)} twice"
                )
            if i >= 0:
                self.A[i, j] = value
            elif i == _OBJECTIVE:
                self.cost[j] = value

    def row_values(self, fields: list[str], section: str) -> None:
        values = self.right_sides if section == "RHS" else self.ranges
        _expect(fields, (2, 3, 4, 5), "a set's name, then one or two pairs of a row and a value")
        entries = [
            (fields[k], self._row(fields[k]), fields[k + 1])
            for k in range(len(fields) % 2, len(fields), 2)
        ]
        for name, i, field in entries:
            value = finite_number(field) if i == _OBJECTIVE else number(field)
            if i in values:
                raise LineFault(f"the row {quoted(name)} is in {section} twice")
            if i != _IGNORED:
                values[i] = value
            if section == "RANGES" and (exact := beyond_float(field, value)):
                self.exact_ranges[i] = exact
        if len(fields) % 2:
            self._one_set(section, fields[0])

    def bound(self, fields: list[str]) -> None:
        _expect(fields, (2, 3, 4), "a bound's type, a set's name, a variable and a value")
        kind = fields[0].upper()
        if kind in _DISCRETE:
            named = [field for field in fields[2:0:-1] if field in self.columns]
            raise _not_continuous(named[0] if named else fields[-1], _DISCRETE[kind])
        if kind in ("UP", "LO", "FX"):
            _expect(fields, (3, 4), f"{kind}, a set's name, a variable and a value")
            *set_name, name = fields[1:-1]
            value = number(fields[-1])
        elif kind in ("FR", "MI", "PL"):
            unnamed_set = (
                len(fields) == 3 and fields[2] not in self.columns and fields[1] in self.columns
            )
            *set_name, name = fields[1:2] if unnamed_set else fields[1:3]
        else:
            raise LineFault(f"the bound type {quoted(fields[0])} is not UP, LO, FX, FR, MI or PL")
        j = self._column(name)
        if kind in ("UP", "LO", "FX") and self.bounds_given.setdefault((kind, j), value) != value:
            raise LineFault(f"the {kind} bound of {quoted(name)} is given twice")
        if set_name:
            self._one_set("BOUNDS", set_name[0])
        if kind in ("LO", "FX", "FR", "MI"):
            self.lb[j] = value if kind in ("LO", "FX") else -math.inf
        if kind in ("UP", "FX", "FR", "PL"):
            self.ub[j] = value if kind in ("UP", "FX") else math.inf

    def quadratic(self, fields: list[str], mirrored: bool) -> None:
        _expect(fields, (3, 5), "a variable, then one or two pairs of a variable and a value")
        j = self._column(fields[0])
        for k in range(1, len(fields), 2):
            i, value = self._column(fields[k]), finite_number(fields[k + 1])
            if (i, j) in self.P:
                cause = f"the entry of {quoted(fields[0])} and {quoted(fields[k])} is given twice"
                hint = "; QUADOBJ takes one triangle, and QMATRIX both"
                raise LineFault(cause + hint if mirrored and i != j else cause)
            self.P[i, j] = value
            if mirrored:
                self.P[j, i] = value
            else:
                self.P_lines[i, j] = self.line

    def _asymmetry(self, i: int, j: int) -> LineFault:
        i, j = (i, j) if (i, j) in self.P_lines else (j, i)
        self.line = self.P_lines[i, j]
        names = list(self.columns)
        return LineFault(
            f"the entry of {quoted(names[j])} and {quoted(names[i])} is {self.P[i, j]}, but its "
            f"mirror image is {self.P.get((j, i), 0.0)}; "
            "QMATRIX takes both triangles, and QUADOBJ one"
        )

    def _limits(self, i: int) -> tuple[float, float]:
        kind, side, width = self.kinds[i], self.right_sides.get(i, 0.0), self.ranges.get(i)
        if width is None or abs(side) >= INFINITY:
            return -math.inf if kind == "L" else side, math.inf if kind == "G" else side
        downward = kind == "L" or (kind == "E" and width < 0)
        sign = -1 if downward else 1
        exact = self.exact_ranges.get(i)
        far = side + sign * abs(width)
        if exact is not None and abs(far) < INFINITY:
            far = float(Fraction(side) + sign * abs(exact))
        return (far, side) if downward else (side, far)

    def build(self) -> QP:
        self._refuse_undeclared()
        if not self.columns:
            raise LineFault("the file has no variables")
        if self.objective is not None and self.rows.get(self.objective) != _OBJECTIVE:
            raise LineFault(f"OBJNAME names {quoted(self.objective)}, which is not an N row")
        try:
            return self._assemble(len(self.kinds), len(self.columns))
        except AsymmetryError as error:
            raise self._asymmetry(*error.place) from None

    def _assemble(self, m: int, n: int) -> QP:
        limits = np.array([self._limits(i) for i in range(m)]).reshape(m, 2)
        ub = [self.ub.get(j, math.inf) for j in range(n)]
        lb = [self.lb.get(j, -math.inf if ub[j] < 0 else 0.0) for j in range(n)]
        maximise = self.maximise_by_comment if self.maximise is None else self.maximise
        sign = -1.0 if maximise else 1.0
        qp = QP(
            sign * _sparse(self.P, (n, n)),
            [sign * self.cost.get(j, 0.0) + 0.0 for j in range(n)],
            A=_sparse(self.A, (m, n)),
            l=_with_infinities(limits[:, 0]),
            u=_with_infinities(limits[:, 1]),
            lb=_with_infinities(lb),
            ub=_with_infinities(ub),
            constant=-sign * self.right_sides.get(_OBJECTIVE, 0.0),
            row_names=[name for name, i in self.rows.items() if i >= 0],
            column_names=list(self.columns),
        )
        qp._negated = maximise
        return qp
