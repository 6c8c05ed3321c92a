"""What `check_derivatives` found."""

from dataclasses import dataclass

from karush_kernels.compiler import Floats

_MOST_SHOWN = 30


@dataclass(frozen=True)
class WrongEntry:
    """An entry of a derivative that differences contradict.

    Attributes
    ----------
    function : str
        "gradient", "jacobian" or "hessian".
    index : tuple
        The entry's place in that vector or matrix.
    given, estimated, error : float
        What the function gave, what it should have, and about how far off that estimate may be.
    part : str, int or None
        For the Hessian, whose it is: "objective", a constraint's number, or "sum" if the parts
        are not added with the right weights.
    missing : bool
        Whether the given structure has no such entry.
    """

    function: str
    index: tuple[int, ...]
    given: float
    estimated: float
    error: float
    part: str | int | None = None
    missing: bool = False

    def __str__(self) -> str:
        name = f"{self.function}[{', '.join(map(str, self.index))}]"
        if self.part is not None:
            whose = "constraint" if isinstance(self.part, int) else "the"
            name += f" of {whose} {self.part}"
        given = f"given {self.given:.9g}"
        if self.missing:
            given = f"missing from {self.function}_structure"
        return f"{name}: {given}, estimated {self.estimated:.9g} +- {self.error:.1g}"


@dataclass(frozen=True, repr=False, eq=False)
class DerivativeReport:
    """The result of `check_derivatives`. It is true if no entry was found wrong.

    Attributes
    ----------
    x : ndarray
        Where the check was made.
    entries : list of WrongEntry
    checked : list of str
        What was compared with differences.
    notes : list of str
        What could not be, and hints.
    """

    x: Floats
    entries: list[WrongEntry]
    checked: list[str]
    notes: list[str]

    @property
    def ok(self) -> bool:
        """Whether no entry was found wrong."""
        return not self.entries

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        count = len(self.entries)
        verdict = f"{count or 'No'} wrong {'entry' if count == 1 else 'entries'}"
        lines = [f"{verdict}. Checked: {', '.join(self.checked) or 'nothing'}."]
        lines += [f"  {entry}" for entry in self.entries[:_MOST_SHOWN]]
        if count > _MOST_SHOWN:
            lines.append(f"  and {count - _MOST_SHOWN} more, in the report's entries")
        return "\n".join(lines + self.notes)
