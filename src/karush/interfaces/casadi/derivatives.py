"""Sparse derivatives whose making stays linear in the size where a few rows are long.

CasADi colours a whole matrix, and sweeps it in one direction. A long row, as a budget or a free
final time gives, makes that quadratic. So such rows are taken apart, each by one reverse sweep.
"""

from typing import Any, NamedTuple

import numpy as np

from karush.model.extras import import_extra

ca = import_extra("casadi", "casadi")

_SHORT = 200  # Rows of up to so many entries are cheap to colour.
_GROUPS = 1021  # A prime, so that a row's entries seldom share a group, whatever their stride.


class _Entries(NamedTuple):
    rows: Any
    columns: Any
    values: Any

    @classmethod
    def of(cls, block: Any, rows: Any, columns: Any) -> "_Entries":
        """The entries of a block that lies in these rows and columns of the whole."""
        i, j = (np.array(indices, dtype=int) for indices in block.sparsity().get_triplet())
        return cls(rows[i], columns[j], nonzeros(block))

    def at(self, places: Any) -> "_Entries":
        return _Entries(self.rows[places], self.columns[places], self.values[places.tolist(), 0])


def nonzeros(matrix: Any) -> Any:
    """The stored entries, as a dense column."""
    return ca.sparsity_cast(matrix, ca.Sparsity.dense(matrix.nnz(), 1))


def _matrix(parts: list[_Entries], m: int, n: int) -> Any:
    rows, columns, values = zip(*parts, strict=True)
    whole = _Entries(np.concatenate(rows), np.concatenate(columns), ca.vertcat(*values))
    whole = whole.at(np.lexsort((whole.rows, whole.columns)))
    pointers = np.searchsorted(whole.columns, np.arange(n + 1))
    return ca.sparsity_cast(whole.values, ca.Sparsity(m, n, pointers.tolist(), whole.rows.tolist()))


def _lengths(g: Any, x: Any, others: tuple[Any, ...]) -> Any:
    """The groups of variables in each row. With a long column, the whole pattern is costly too."""
    function, groups = ca.Function("rows", [x, *others], [g]), ca.MX.sym("groups", _GROUPS)
    spread = groups[(np.arange(x.numel()) % _GROUPS).tolist()]
    rest = [ca.MX.sym("other", other.sparsity()) for other in others]
    pattern = ca.jacobian_sparsity(function(spread, *rest), groups)
    return np.bincount(np.array(pattern.row(), dtype=int), minlength=g.numel())


def _long_rows(g: Any, x: Any, others: tuple[Any, ...]) -> Any:
    """The rows of g's Jacobian to take apart, which are none unless that halves the sweeps."""
    if x.numel() <= _SHORT or g.numel() == 0:
        return np.empty(0, dtype=int)
    lengths = _lengths(g, x, others)
    order = np.argsort(-lengths, kind="stable")
    # One sweep for each row that is taken, and one for each entry of the longest that is left.
    sweeps = np.arange(len(order) + 1) + np.r_[lengths[order], 0]
    pays = sweeps[0] > max(_SHORT, 2 * sweeps.min())
    return np.sort(order[: sweeps.argmin() if pays else 0])


def _apart(g: Any, x: Any, rows: Any) -> list[_Entries]:
    """A row of SX is a graph of its own, whereas the rows of MX share theirs."""
    groups = rows[:, None] if isinstance(x, ca.SX) else [rows]
    columns = np.arange(x.numel())
    return [_Entries.of(ca.jacobian(g[group.tolist(), 0], x), group, columns) for group in groups]


def sparse_jacobian(g: Any, x: Any, *others: Any) -> Any:
    """The Jacobian of the column g. `others` are its symbols besides x."""
    if not len(long := _long_rows(g, x, others)):
        return ca.jacobian(g, x)
    m, n = g.numel(), x.numel()
    short = np.setdiff1d(np.arange(m), long)
    rest = _Entries.of(ca.jacobian(g[short.tolist(), 0], x), short, np.arange(n))
    return _matrix([rest, *_apart(g, x, long)], m, n)


def _symmetric_block(gradient: Any, x: Any, others: tuple[Any, ...], short: Any, long: Any) -> Any:
    """The Hessian in the variables `short` alone."""
    part = gradient[short.tolist(), 0]
    if isinstance(x, ca.SX):
        return ca.jacobian(part, x[short.tolist()], {"symmetric": True})
    # A slice of MX is no symbol, so two new ones stand in for x.
    free, held = ca.MX.sym("free", len(short)), ca.MX.sym("held", len(long))
    joined = ca.vertcat(free, held)[np.argsort(np.r_[short, long]).tolist()]
    (part,) = ca.Function("part", [x, *others], [part]).call([joined, *others], True, False)
    block = ca.jacobian(part, free, {"symmetric": True})
    function = ca.Function("block", [free, held, *others], [block])
    return function.call([x[short.tolist()], x[long.tolist()], *others], True, False)[0]


def lower_hessian(f: Any, x: Any, *others: Any) -> Any:
    """The lower triangle of f's Hessian. `others` are its symbols besides x."""
    n, gradient = x.numel(), ca.densify(ca.gradient(f, x))
    if not len(long := _long_rows(gradient, x, others)):
        return ca.tril(ca.jacobian(gradient, x, {"symmetric": True}))
    short = np.setdiff1d(np.arange(n), long)
    block = _symmetric_block(gradient, x, others, short, long)
    parts = [_Entries.of(ca.tril(block), short, short)]
    for entries in _apart(gradient, x, long):
        twice = (entries.columns > entries.rows) & np.isin(entries.columns, long)
        i, j, values = entries.at(np.flatnonzero(~twice))
        parts.append(_Entries(np.maximum(i, j), np.minimum(i, j), values))
    return _matrix(parts, n, n)
