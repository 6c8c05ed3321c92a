"""What a CVXPY problem keeps between solves: a karush solver, and the data that it holds."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from karush.interfaces.cvxpy.rows import Rows, with_limits
from karush.model.qp import QP
from karush.model.result import Result
from karush.qp.solver import QPSolver
from karush_kernels.compiler import Floats


class ConeData(NamedTuple):
    """Minimise x'Px/2 + q'x within bounds, with Mx + b zero at first and nonnegative after."""

    P: Any
    q: Floats
    M: Any
    b: Floats
    equalities: int
    lb: Floats | None
    ub: Floats | None


class Solved(NamedTuple):
    result: Result
    duals: Floats | None  # CVXPY's multipliers, or its Farkas certificate.
    rows: Rows
    b: Floats


def same_options(first: dict[str, Any], second: dict[str, Any]) -> bool:
    return first.keys() == second.keys() and all(
        value is second[name] or np.array_equal(value, second[name])
        for name, value in first.items()
    )


def _same_matrix(first: Any, second: Any) -> bool:
    parts = "data", "indptr", "indices"
    return all(np.array_equal(getattr(first, part), getattr(second, part)) for part in parts)


class CvxpyWorkspace:
    """Solves one problem again and again, and passes on only the matrices that changed."""

    def __init__(self) -> None:
        self._solver: QPSolver | None = None
        self._rows: Rows | None = None
        self._P: Any = None
        self._options: dict[str, Any] = {}
        self._last: Result | None = None

    def solve(self, data: ConeData, options: dict[str, Any]) -> Solved:
        options = dict(options)
        budget = {name: options.pop(name, None) for name in ("max_iter", "time_limit")}
        rows, limits = with_limits(partial(self._rows_for, data), data.b, data.lb, data.ub)
        result = self._load(data, rows, limits, options).solve(**budget)
        self._last = result if result.success else None
        pair = result.certificate if result.status == "infeasible" else (result.y, result.z)
        if pair is None or result.status == "unbounded":
            return Solved(result, None, rows, data.b)
        return Solved(result, rows.duals(*pair, data.b, limits), rows, data.b)

    def _rows_for(self, data: ConeData, fold: bool) -> Rows:
        rows = self._rows
        if rows is not None and rows.fold == fold and _same_matrix(rows.M, data.M):
            return rows
        return Rows(data.M, data.equalities, fold)

    def _load(
        self, data: ConeData, rows: Rows, limits: dict[str, Floats], options: dict[str, Any]
    ) -> QPSolver:
        solver, old = self._solver, self._rows
        fits = old is not None and (old is rows or np.array_equal(old.kept, rows.kept))
        if solver is not None and fits and same_options(options, self._options):
            P = None if _same_matrix(data.P, self._P) else data.P
            solver.update(q=data.q, P=P, A=None if old is rows else rows.A, **limits)
        else:
            vectors: dict[str, Any] = limits
            solver = QPSolver(QP(data.P, data.q, A=rows.A, **vectors), **options)
            if self._last is not None and fits:
                solver.warm_start(self._last)
        self._solver, self._rows, self._P, self._options = solver, rows, data.P, options
        return solver
