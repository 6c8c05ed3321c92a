"""Constraints that are linear in one variable, as bounds. `Opti` has no other way to write one."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from karush.interfaces.casadi.functions import Buffered, ca
from karush.interfaces.casadi.interrupts import Interrupts
from karush_kernels.compiler import Floats


def _sole_variables(g: Any, x: Any, p: Any) -> Any:
    """The variable of each row that has exactly one, and else -1.

    Each variable is spelt by the bits of its index, so one sweep serves any pattern.
    """
    n, width = x.numel(), max(x.numel() - 1, 1).bit_length()
    letters = 2 * np.arange(width) + (np.arange(n)[:, None] >> np.arange(width) & 1)
    rows = ca.Sparsity(
        2 * width, n, list(range(0, letters.size + 1, width)), letters.ravel().tolist()
    )
    alphabet, others = ca.MX.sym("alphabet", 2 * width), ca.MX.sym("others", p.numel())
    spelt = ca.Function("rows", [x, p], [g])(ca.DM(rows, 1).T @ alphabet, others)
    pattern = ca.jacobian_sparsity(spelt, alphabet)
    used = sp.csc_array(
        (np.ones(pattern.nnz(), int), pattern.row(), pattern.colind()), pattern.shape
    )
    zeros, ones = used[:, ::2].toarray(), used[:, 1::2].toarray()
    return np.where((zeros + ones == 1).all(axis=1), ones @ (1 << np.arange(width)), -1)


class Bounds(NamedTuple):
    lower: Floats
    upper: Floats
    slope: Floats  # Of each row.
    row_lower: Floats  # What each row alone allows its variable.
    row_upper: Floats


class SimpleRows:
    """`rows` of g are a x + b for the variables in `columns`, where a and b may hold parameters."""

    def __init__(self, x: Any, p: Any, g: Any) -> None:
        self._n, columns = x.numel(), np.zeros(0, int)
        if g.numel():
            columns = _sole_variables(g, x, p)
            single = np.flatnonzero(columns >= 0)
            is_curved = ca.which_depends(g[single.tolist(), 0], x, 2, True) if len(single) else []
            columns[single[np.array(is_curved, bool)]] = -1
        self.rows, self.others = np.flatnonzero(columns >= 0), np.flatnonzero(columns < 0)
        self.columns, self._p = columns[self.rows], np.zeros(p.numel())
        own = g[self.rows.tolist(), 0]
        lines = ca.densify(ca.vertcat(ca.jtimes(own, x, ca.DM.ones(self._n)), own))
        function = ca.Function("lines", [x, p], [lines])
        self._lines = Buffered(function, [np.zeros(self._n), self._p], Interrupts())

    @np.errstate(all="ignore")
    def bounds(self, parameters: Floats, l: Floats, u: Floats) -> Bounds | None:
        """From the limits of all rows. None if they cross, or a row has lost its variable.

        As constraints, such rows may still hold within the tolerance.
        """
        self._p[:] = parameters
        slope, offset = self._lines().copy().reshape(2, -1)
        ends = (l[self.rows] - offset) / slope, (u[self.rows] - offset) / slope
        row_lower, row_upper = np.where(slope > 0, *ends), np.where(slope > 0, *ends[::-1])
        lower, upper = np.full(self._n, -np.inf), np.full(self._n, np.inf)
        np.maximum.at(lower, self.columns, row_lower)
        np.minimum.at(upper, self.columns, row_upper)
        is_sound = (lower <= upper).all() and np.isfinite(1 / slope + slope + offset).all()
        return Bounds(lower, upper, slope, row_lower, row_upper) if is_sound else None

    def split(self, y: Floats, bounds: Bounds) -> tuple[Floats, Floats]:
        """The other rows' multipliers and the variables', from those of all rows."""
        z = np.bincount(self.columns, y[self.rows] * bounds.slope, self._n)
        return y[self.others], z.astype(float)

    def joined(self, y: Floats, z: Floats, bounds: Bounds) -> Floats:
        """All rows' multipliers. A bound's goes to the first row that sets it."""
        own, columns = z[self.columns], self.columns
        sets_upper = (own > 0) & (bounds.row_upper == bounds.upper[columns])
        sets_lower = (own < 0) & (bounds.row_lower == bounds.lower[columns])
        setters = np.flatnonzero(sets_upper | sets_lower)
        first = setters[np.unique(columns[setters], return_index=True)[1]]
        whole = np.zeros(len(self.rows) + len(self.others))
        whole[self.others], whole[self.rows[first]] = y, own[first] / bounds.slope[first]
        return whole
