"""Data that may be to blame for a failure: of extreme size, or of negative curvature."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from karush.model.explanation import Finding
from karush.model.limits import NamedLimits
from karush_kernels.compiler import Floats

_DECADES = 6  # From 1, for a size to count as extreme.
_MOST = 3  # Of each kind.
_CURVATURE_MARGIN = 1e-4  # Above what the test of convexity takes for rounding.

Label = Callable[[int], str]


def _is_extreme(values: Floats) -> Any:
    size = np.abs(values)
    return (size > 0) & (size < np.inf) & ((size >= 10.0**_DECADES) | (size <= 10.0**-_DECADES))


def _most_extreme(values: Floats) -> list[int]:
    places = np.flatnonzero(_is_extreme(values))
    order = np.argsort(-np.abs(np.log(np.abs(values[places]))), kind="stable")
    return places[order[:_MOST]].tolist()


def _mildest_sizes(line: Any, size: Floats, count: int) -> Floats:
    """For each row or column, the size nearest to 1 within its entries' range; 0 if it has none."""
    least, most = np.full(count, np.inf), np.zeros(count)
    np.minimum.at(least, line, size)
    np.maximum.at(most, line, size)
    return np.minimum(np.maximum(least, 1.0), most)


def extreme_entries(name: str, matrix: Any, row: Label, column: Label) -> list[Finding]:
    """Rows and columns that are extreme throughout, and then extreme entries outside those.

    P is symmetric, so it is reported by columns and by one triangle.
    """
    entries = sp.coo_array(matrix, copy=True)
    entries.eliminate_zeros()
    i, j, values = entries.row, entries.col, entries.data
    findings = []
    unreported = (i <= j) | (name != "P")
    for axis, (kind, line, label) in enumerate([("row", i, row), ("column", j, column)]):
        sizes = _mildest_sizes(line, np.abs(values), matrix.shape[axis])
        unreported &= ~_is_extreme(sizes)[line]
        for k in [] if (name, kind) == ("P", "row") else _most_extreme(sizes):
            extent = f"at {'least' if sizes[k] > 1 else 'most'} {sizes[k]:.3g} in size"
            text = f"the entries of {name} for {label(k)} are all {extent}"
            findings.append(Finding(f"{kind} of {name}", (k,), float(sizes[k]), text))
    for k in _most_extreme(values * unreported):
        text = f"the entry of {name} for {row(i[k])} and {column(j[k])} is {values[k]:.3g}"
        findings.append(Finding(f"entry of {name}", (int(i[k]), int(j[k])), float(values[k]), text))
    return findings


def extreme_values(kind: str, values: Floats, label: Label) -> list[Finding]:
    return [
        Finding(kind, (k,), float(values[k]), f"the {kind} of {label(k)} is {values[k]:.3g}")
        for k in _most_extreme(values)
    ]


def extreme_limits(limits: NamedLimits) -> list[Finding]:
    n, lower = limits.n, limits.lower
    upper = np.where(limits.upper == lower, 0.0, limits.upper)  # An equality is reported once.
    findings = []
    for kind, first, stop in (("limit", n, len(lower)), ("bound", 0, n)):
        values = np.r_[lower[first:stop], upper[first:stop]]
        for k in _most_extreme(values):
            index, value = k % (stop - first), float(values[k])
            text = f"{limits.label(first + index)} has a bound of {value:.3g}"
            findings.append(Finding(kind, (index,), value, text))
    return findings


def negative_curvature(P: Any, limits: NamedLimits) -> list[Finding]:
    """Variables and pairs of variables, not fixed, on which P alone is indefinite."""
    entries, diagonal = sp.triu(P, format="coo"), P.diagonal()
    i, j, values = entries.row, entries.col, entries.data
    root = np.sqrt(np.abs(diagonal))
    moves = limits.lower != limits.upper
    allowed = (1 + _CURVATURE_MARGIN) * root[i] * root[j]
    excess = np.where(i == j, -values, np.abs(values) - allowed) * (moves[i] & moves[j])
    places = np.flatnonzero(excess > 1e-12 * np.abs(values).max(initial=0.0))
    findings = []
    for k in places[np.argsort(-excess[places], kind="stable")[:_MOST]]:
        first, second = limits.label(i[k]), limits.label(j[k])
        text = f"the diagonal entry of P for {first} is {values[k]:.6g}"
        if i[k] != j[k]:
            text = (
                f"the entry of P for {first} and {second} is {values[k]:.6g}, too large for their "
                f"diagonal entries, {diagonal[i[k]]:.6g} and {diagonal[j[k]]:.6g}"
            )
        findings.append(Finding("entry of P", (int(i[k]), int(j[k])), float(values[k]), text))
    return findings
