"""What `Result.explain` gives back, and how it prints."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

from karush.model.status import Status

DEFAULT_TIME_LIMIT = 10.0
_SHOWN = 25

Kind = Literal["row", "variable"]
Side = Literal["lower", "upper"]


def label(kind: str, index: int, name: str | None) -> str:
    return f"{kind} {index if name is None else repr(name)}"


@dataclass(frozen=True)
class Limit:
    """A lower or an upper bound, of a constraint or a variable. A missing one is infinite."""

    kind: Kind
    index: int
    name: str | None
    side: Side
    value: float

    def __str__(self) -> str:
        subject = label(self.kind, self.index, self.name)
        sign = ">=" if self.side == "lower" else "<="
        if self.value == float("-inf" if self.side == "lower" else "inf"):
            return f"{subject} has no {self.side} bound"
        return f"{subject} {sign} {repr(self.value + 0.0).removesuffix('.0')}"


@dataclass(frozen=True)
class ViolatedBound:
    """A bound that x violates, by `amount`."""

    limit: Limit
    amount: float

    def __str__(self) -> str:
        return f"{self.limit} is violated by {self.amount:.3g}"


@dataclass(frozen=True)
class Move:
    """A variable's share of a direction whose largest entry is 1 in size."""

    index: int
    name: str | None
    rate: float

    def __str__(self) -> str:
        verb = "rises" if self.rate > 0 else "falls"
        return f"{label('variable', self.index, self.name)} {verb} by {abs(self.rate):.6g}"


@dataclass(frozen=True)
class Finding:
    """A suspect part of the data. `index` is an entry's row and column, or else has one number."""

    kind: str
    index: tuple[int, ...]
    value: float
    text: str

    def __str__(self) -> str:
        return self.text


@dataclass(frozen=True, repr=False)
class Explanation:
    """Why a solve ended as it did. Fields that do not apply are empty.

    Attributes
    ----------
    conflict
        Bounds that no point meets together.
    irreducible
        Whether it was shown that the rest can be met without any one of them.
    undecided
        The members of `conflict` for which that was not shown.
    direction, missing
        The variables that run away, and the absent bounds that would stop them.
    violated, active
        The constraints that x violates most; at a local minimum of the violation, the active ones.
    curvature, scaling
        The entries that show P to be indefinite, and the data of extreme size.
    local
        Whether this describes only the neighbourhood of x, and proves nothing.
    """

    status: Status
    summary: str
    conflict: tuple[Limit, ...] = ()
    irreducible: bool = False
    undecided: tuple[Limit, ...] = ()
    direction: tuple[Move, ...] = ()
    missing: tuple[Limit, ...] = ()
    violated: tuple[ViolatedBound, ...] = ()
    active: tuple[Limit, ...] = ()
    curvature: tuple[Finding, ...] = ()
    scaling: tuple[Finding, ...] = ()
    local: bool = False

    def __repr__(self) -> str:
        return as_text(self)


def as_text(e: Explanation, whole_conflict: bool = False) -> str:
    undecided = set(e.undecided)
    members = [f"{side} (undecided)" if side in undecided else str(side) for side in e.conflict]
    lines = [textwrap.fill(e.summary, 100)]
    lines += _section("In conflict", members, len(members) if whole_conflict else _SHOWN)
    lines += _section("Direction", e.direction)
    lines += _section("Missing bounds", e.missing)
    lines += _section("Most violated at x", e.violated)
    lines += _section("Active at x", e.active)
    lines += _section("Negative curvature", e.curvature)
    lines += _section("Badly scaled", e.scaling, len(e.scaling))
    return "\n".join(lines)


def _section(heading: str, entries: Sequence[Any], most: int = _SHOWN) -> list[str]:
    lines = [f"  {entry}" for entry in entries[:most]]
    if len(entries) > most:
        lines.append(f"  and {len(entries) - most:,} more")
    return [f"{heading}:", *lines] if lines else []
