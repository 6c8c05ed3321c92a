"""CVXPY's rows as karush's constraints and bounds, and the multipliers back."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from karush_kernels.compiler import Floats

# Dividing by a more extreme coefficient could push a bound to where it counts as infinite.
_SMALLEST, _LARGEST = 1e-6, 1e6


class Rows:
    """The constraints Mx + b, whose first `equalities` entries are 0 and the others at least 0.

    CVXPY writes `x >= 0` as rows. With `fold`, an inequality in one variable becomes a bound,
    which costs no row in the factors and holds exactly.
    """

    def __init__(self, M: Any, equalities: int, fold: bool) -> None:
        self.M, self.fold = M, fold
        by_rows = sp.csr_array(M)
        by_rows.eliminate_zeros()
        single = np.flatnonzero(np.diff(by_rows.indptr) == 1)
        size = np.abs(by_rows.data[by_rows.indptr[single]])
        foldable = (single >= equalities) & (size >= _SMALLEST) & (size <= _LARGEST)
        self._folded = single[foldable] if fold else single[:0]
        places = by_rows.indptr[self._folded]
        self._columns, self._coefficients = by_rows.indices[places], by_rows.data[places]
        self.kept = np.setdiff1d(np.arange(M.shape[0]), self._folded, assume_unique=True)
        self._is_equality, self._is_lower = self.kept < equalities, self._coefficients > 0
        self.A = sp.csc_array(by_rows[self.kept])

    def limits(self, b: Floats, lb: Any, ub: Any) -> dict[str, Floats]:
        """karush's l, u, lb and ub, given the bounds that the variables have of their own."""
        n, lower = self.M.shape[1], self._is_lower
        lb = np.full(n, -np.inf) if lb is None else np.array(lb, float)
        ub = np.full(n, np.inf) if ub is None else np.array(ub, float)
        bounds = self._bounds(b)
        l = -b[self.kept]
        np.maximum.at(lb, self._columns[lower], bounds[lower])
        np.minimum.at(ub, self._columns[~lower], bounds[~lower])
        return {"l": l, "u": np.where(self._is_equality, l, np.inf), "lb": lb, "ub": ub}

    def duals(self, y: Floats, z: Floats, b: Floats, limits: dict[str, Floats]) -> Floats:
        """CVXPY's multipliers of all its rows. A bound's goes to the first row that sets it."""
        duals, columns = np.zeros(len(b)), self._columns
        # CVXPY's equalities add y'(Mx + b) to the Lagrangian, and its inequalities subtract it.
        duals[self.kept] = np.where(self._is_equality, y, 0.0 - y)
        shares = -z[columns] / self._coefficients
        tightest = np.where(self._is_lower, limits["lb"][columns], limits["ub"][columns])
        owners = np.flatnonzero((shares > 0) & (self._bounds(b) == tightest))
        owners = owners[np.unique(columns[owners], return_index=True)[1]]
        duals[self._folded[owners]] = shares[owners]
        return duals

    def setter(self, column: int, is_lower: bool, bound: float, b: Floats) -> int | None:
        """The first row that gives a variable this bound, if any does."""
        sets = (self._columns == column) & (self._is_lower == is_lower) & (self._bounds(b) == bound)
        return int(self._folded[sets.argmax()]) if sets.any() else None

    def _bounds(self, b: Floats) -> Floats:
        return 0.0 - b[self._folded] / self._coefficients


def with_limits(
    rows_for: Callable[[bool], Rows], b: Floats, lb: Any, ub: Any
) -> tuple[Rows, dict[str, Floats]]:
    """`rows_for(fold)` and its limits, folded unless the bounds would then cross."""
    if np.isnan(b).any():
        raise ValueError("a constant or a parameter in the constraints is NaN")
    limits = (rows := rows_for(True)).limits(b, lb, ub)
    if not (limits["lb"] <= limits["ub"]).all():
        # Bounds that cross have no certificate and no tolerance. As rows they have both.
        limits = (rows := rows_for(False)).limits(b, lb, ub)
    return rows, limits
