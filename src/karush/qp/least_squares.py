"""`solve_ls`: constrained linear least squares."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from karush.model.arguments import as_finite_vector, refuse_other_conventions
from karush.model.display import dimensions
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
        sizes = dimensions(self._problem.n, self._problem.m)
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
    """Solve a linear least-squares problem with linear constraints.

    The problem is::

        minimise |Rx - s|²/2   subject to   l <= Ax <= u,   lb <= x <= ub

    Parameters
    ----------
    R : array_like or sparse matrix
        The model's matrix, of any shape and rank. Neither it nor A may be an operator.
    s : array_like
        The observations, one for each row of R.
    A : array_like or sparse matrix, optional
        The constraints' matrix, or a vector for a single constraint. It needs `l`, `u` or both.
    l, u : array_like or float, optional
        The bounds on Ax. One that is left out is infinite. Write Gx <= h as `A=G, u=h`, and
        Ax = b as `l=b, u=b`.
    lb, ub : array_like or float, optional
        The bounds on x. One that is left out is infinite.
    row_names, column_names : sequence of str, optional
        Names for the constraints and the variables, which messages and explanations use.
    method : str, default "auto"
        "interior-point", "dual", "block-lu", "null-space" or "elastic". With "auto", karush
        chooses.
    **options
        Any option of `QPSolver`. The commonest are the tolerances `eps_abs` and `eps_rel`, both
        1e-8 unless given; `max_iter`; `time_limit`, in seconds; `verbose=True`, which prints the
        iteration log; and `soft`, the weights at which constraints may be violated.

    Returns
    -------
    Result
        Its `objective` is `|Rx - s|²/2`. Its dual residual and gap are those of the QP with
        P = R'R and q = -R's. A solve that fails does not raise, so test `success`.

    Raises
    ------
    ValueError
        For bad data or a bad option. The message names the argument and the entry.

    See Also
    --------
    QP : The forms that the data may take.
    QPSolver : All the options.
    least_squares : Nonlinear least squares.

    Notes
    -----
    If R is tall, and has a condition number below about 1e4 once its columns are scaled, the
    method solves a QP with the Hessian R'R. Any other tall R is reduced to a triangle by a QR
    factorization, and the triangle's residuals become variables. If R is wide, or sparse with many
    columns, its own residuals do.

    The answer is then polished on its active set by orthogonal factorizations and the true
    residual, which makes it as accurate as that of `numpy.linalg.lstsq`. The polish is left out
    where a soft constraint is violated, and for a sparse R of more than a few hundred columns,
    whose dense factorization would cost far more than the solve. Such a fit has the accuracy of
    any QP: above a condition number of about 1e7, x can be off along directions that hardly
    change Rx.

    Examples
    --------
    Fit a line to four points, with an intercept that cannot be negative.

    >>> import numpy as np
    >>> import karush
    >>> t, measured = np.array([1.0, 2, 3, 4]), [0.5, 2.0, 3.0, 4.5]
    >>> fit = karush.solve_ls(np.c_[np.ones(4), t], measured, lb=[0, -np.inf])
    >>> fit.x.round(4)
    array([0.  , 1.05])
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
