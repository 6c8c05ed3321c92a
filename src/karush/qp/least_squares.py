"""`solve_ls`: constrained linear least squares."""

from functools import partial
from typing import Any

import numpy as np

from karush.model.arguments import as_finite_vector, refuse_other_conventions
from karush.model.names import check_same_labels, find_names
from karush.model.operators import is_operator
from karush.model.qp import QP
from karush.model.result import Ending, Result
from karush.model.types import MatrixLike, NamesLike, VectorLike
from karush.qp.explain.explainers import StoredExplainer
from karush.qp.method import Method
from karush.qp.reformulations.base import Builder
from karush.qp.reformulations.fit import Fit, checked_matrix
from karush.qp.reformulations.residuals import Residuals
from karush.qp.reformulations.soft import Soft
from karush.qp.solver import QPSolver
from karush_kernels.compiler import Floats

_TINY = 1e-290


class _LeastSquaresSolver(QPSolver):
    _updatable = False

    def __init__(self, fit: Fit, constraints: QP, **options: Any) -> None:
        self._fit = fit
        penalty: Any = options.get("penalty")
        if np.shape(penalty) == (constraints.m,) != (0,):
            options["penalty"] = np.pad(penalty, (0, fit.added_rows), "maximum")
        super().__init__(constraints, **options)

    def _new_method(self, build: Builder, weights: Floats | None) -> Method:
        eps = self._tolerances
        if weights is not None:
            padded = np.r_[weights, np.full(self._fit.added_rows, np.inf)]
            build = partial(Soft, weights=padded, tolerances=eps, build=build, names=self._names)
        # It is solved once, so it needs neither `rebuilt` nor `warm_start`.
        self._residuals = Residuals(self._fit, self._problem, weights, eps, build)  # type: ignore[abstract]
        return self._residuals

    def _explainer(self, ending: Ending) -> StoredExplainer:
        penalties, problem = self._residuals.penalties, self._problem
        hard = problem if penalties is None else penalties.hard_problem(problem)
        return StoredExplainer(hard, False, (self._fit.R, self._fit.s))

    def _describe(self) -> str:
        sizes = f"{self._problem.n:,} variables, {self._problem.m:,} rows"
        return f"{sizes}, {len(self._fit.s):,} residuals, {self._fit.entries:,} entries in R"


def solve_ls(
    R: MatrixLike,
    s: VectorLike,
    *,
    A: MatrixLike | None = None,
    l: VectorLike | None = None,
    u: VectorLike | None = None,
    lb: VectorLike | None = None,
    ub: VectorLike | None = None,
    row_names: NamesLike | None = None,
    column_names: NamesLike | None = None,
    method: str = "auto",
    **options: Any,
) -> Result:
    """Minimise |Rx - s|²/2 subject to l <= Ax <= u and lb <= x <= ub.

    R may be dense or sparse, and of any shape and rank. The answer is as accurate as a QR
    factorization's. `QP` describes the other data, and `QPSolver` the options.
    """
    refuse_other_conventions(options)
    if is_operator(R) or is_operator(A):
        raise ValueError("solve_ls needs the entries of R and A, and takes no LinearOperator")
    matrix = checked_matrix(R)
    count, n = matrix.shape
    if count == 0 or n == 0:
        raise ValueError(f"R has the shape {(count, n)}, but needs a row and a column")
    target = as_finite_vector(s, "s", count)
    check_same_labels("R", R, "s", s)
    with np.errstate(all="ignore"):
        cost = -(matrix.T @ target)
    if not np.isfinite(cost).all():
        raise ValueError("R and s are so large that R's overflows")
    if np.abs(cost).max() < _TINY and 0 < abs(matrix).max() < _TINY**0.5 and target.any():
        raise ValueError("R and s are so small that R's underflows; scale both up")
    constraints = QP(None, cost, A=A, l=l, u=u, lb=lb, ub=ub)
    data = {"R": R, "A": A, "l": l, "u": u, "lb": lb, "ub": ub}
    constraints._names = find_names(data, row_names, column_names, constraints.m, n)
    return _LeastSquaresSolver(Fit(matrix, target), constraints, method=method, **options).solve()
