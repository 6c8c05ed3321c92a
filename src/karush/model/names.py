"""Names of constraints and variables, given outright or as pandas labels."""

from collections.abc import Iterable, Sized
from itertools import islice
from typing import Any

from karush.model.arguments import class_if_imported

Names = tuple[str, ...] | None
Constraint = tuple[str, int]


def _axes(value: Any) -> list[Any]:
    return list(value.axes) if any_labels(value) else []


def any_labels(*values: Any) -> bool:
    if not (frame := class_if_imported("pandas", "DataFrame")):
        return False
    kinds = frame, class_if_imported("pandas", "Series")
    return any(isinstance(value, kinds) for value in values)


def _given(names: Any, argument: str, length: int) -> tuple[str, ...]:
    if isinstance(names, str | bytes | set | frozenset) or not isinstance(names, Iterable):
        raise ValueError(f"{argument} must be a sequence of names")
    taken = tuple(map(str, islice(names, length + 1)))  # An iterator may never end.
    if len(taken) != length:
        more = f"over {length}" if len(taken) > length else len(taken)
        found = len(names) if isinstance(names, Sized) else more
        raise ValueError(f"{argument} has length {found}, but needs length {length}")
    return taken


def _agreed(sources: list[tuple[str, Any]], length: int) -> Names:
    """The labels that all sources share. pandas' default 0, 1, 2, ... names nothing."""
    labels = [(source, tuple(map(str, axis))) for source, axis in sources]
    if not labels:
        return None
    default = tuple(map(str, range(length)))
    named = [entry for entry in labels if entry[1] != default]
    if not named:
        return default if isinstance(sources[0][1], tuple) else None
    first, names = named[0]
    # Beside a shuffled 0, 1, 2, ... the default is an order of its own, and must agree too.
    for source, others in labels if set(names) == set(default) else named:
        for i, (name, other) in enumerate(zip(names, others, strict=True)):
            if name != other:
                raise ValueError(
                    f"the labels of {first} and {source} disagree: "
                    f"entry {i} is {name!r} in one and {other!r} in the other"
                )
    return names


def find_names(
    data: dict[str, Any], row_names: Any, column_names: Any, m: int, n: int
) -> tuple[Names, Names]:
    """The names of the constraints and variables, from arguments whose shapes are sound."""
    rows: list[tuple[str, Any]] = []
    columns: list[tuple[str, Any]] = []
    if row_names is not None:
        rows.append(("row_names", _given(row_names, "row_names", m)))
    if column_names is not None:
        columns.append(("column_names", _given(column_names, "column_names", n)))
    for argument, value in data.items():
        if not (axes := _axes(value)):
            continue
        if argument in ("P", "A", "R"):
            columns.append((f"{argument}'s columns", axes[-1]))
            if len(axes) == 2 and argument != "R":
                (columns if argument == "P" else rows).append((f"{argument}'s rows", axes[0]))
        elif len(axes) == 1 or value.size > 1:  # Either axis of a single cell could be the one.
            (rows if argument in ("l", "u") else columns).append((argument, max(axes, key=len)))
    return _agreed(rows, m), _agreed(columns, n)


def check_same_labels(first: str, a: Any, second: str, b: Any) -> None:
    """Raise if both arguments have pandas labels along their first axes, and those disagree."""
    if _axes(a) and _axes(b) and a.ndim == 2:
        _agreed([(f"{first}'s rows", a.index), (second, max(b.axes, key=len))], len(a.index))


def describe(kind: str, index: int, names: Names) -> str:
    return f"{kind} {index}" if names is None else f"{kind} {index} ({names[index]!r})"


def constraint_at(node: int, n: int) -> Constraint:
    """One of the n variables, or of the constraints after them, as ("bound", j) or ("row", i)."""
    return ("bound", node) if node < n else ("row", node - n)
