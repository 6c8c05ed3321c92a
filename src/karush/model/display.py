"""Fields and vectors as aligned text, and as HTML tables for notebooks."""

import textwrap
from html import escape
from typing import Any

import numpy as np

from karush.model.names import Names
from karush_kernels.compiler import Floats

_SHOWN_ENTRIES = 12


def dimensions(n: int, m: int) -> str:
    """As "1,200 variables, 1 constraint"."""
    counts = (n, "variable"), (m, "constraint")
    return ", ".join(f"{count:,} {noun}{'' if count == 1 else 's'}" for count, noun in counts)


def is_brief(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(isinstance(entry, str | int | float) for entry in value)
    return isinstance(value, str | int | float)


def _show(name: str, value: Any) -> str:
    if isinstance(value, np.ndarray):
        return np.array2string(value, precision=6, threshold=8, max_line_width=200)
    if isinstance(value, tuple):
        return ", ".join(_show(name, entry) for entry in value) or "none"
    if isinstance(value, float):
        return f"{value:.10g}" if name == "objective" else f"{value:.3g}"
    return str(value)


def as_text(fields: dict[str, Any]) -> str:
    width = max(map(len, fields))
    indent = " " * (width + 2)
    return "\n".join(
        textwrap.fill(f"{name:>{width}}: {_show(name, value)}", 100, subsequent_indent=indent)
        for name, value in fields.items()
    )


def _row(heading: str, cells: list[str], tag: str = "td") -> str:
    shown = "".join(f'<{tag} style="text-align:left">{escape(cell)}</{tag}>' for cell in cells)
    return f"<tr><th>{escape(heading)}</th>{shown}</tr>"


def _table(rows: list[str]) -> str:
    # Jupyter would otherwise typeset whatever stands between two dollar signs in a name.
    return f'<table class="tex2jax_ignore mathjax_ignore">{"".join(rows)}</table>'


def fields_table(fields: dict[str, Any]) -> str:
    return _table([_row(name, [_show(name, value)]) for name, value in fields.items()])


def vectors_table(kind: str, names: Names, vectors: dict[str, Floats]) -> str:
    length = len(next(iter(vectors.values())))
    if length == 0:
        return ""
    rows = [_row(kind, list(vectors), "th")]
    for i in range(min(length, _SHOWN_ENTRIES)):
        name = str(i) if names is None else names[i]
        rows.append(_row(name, [f"{vector[i]:.6g}" for vector in vectors.values()]))
    if length > _SHOWN_ENTRIES:
        rows.append(_row(f"{length - _SHOWN_ENTRIES} more", ["…"] * len(vectors)))
    return _table(rows)
