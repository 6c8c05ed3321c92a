"""Constrained least squares, as a QP in x and the residuals. R'R is never formed."""

from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse as sp

from karush.linalg.kkt import reduce
from karush.model import storage
from karush.model.arguments import as_finite_vector, refuse_other_conventions
from karush.model.names import check_same_labels, find_names
from karush.model.operators import is_operator
from karush.model.qp import QP
from karush.model.result import Ending, Iterate, Result
from karush.model.status import Status
from karush.qp.explain.explainers import StoredExplainer
from karush.qp.reformulations import fit_polish
from karush.qp.reformulations.penalties import Penalties, checked_weights
from karush.qp.solver import QPSolver
from karush.qp.termination import optimality
from karush.solving import endings
from karush_kernels.compiler import Floats
from karush_kernels.model.point import Point

_TIGHTENINGS = 2
_LAST_BITS = 1e-15


class _LeastSquaresSolver(QPSolver):
    """Solves for (x, r) with r = (Rx - s)/unit, and tests each point on the problem in x alone."""

    _updatable = False

    def __init__(self, R: Any, s: Floats, constraints: QP, **options: Any) -> None:
        count, n = R.shape
        largest = np.abs(R.data).max(initial=0.0)
        unit = 2.0 ** np.floor(np.log2(largest)) if 1e-100 < largest < 1 else 1.0
        free, identity = np.full(count, np.inf), sp.eye_array(count)
        lower, upper = storage.stated_limits(constraints._problem)
        lifted = QP(
            sp.block_diag([sp.csc_array((n, n)), unit**2 * identity], format="csc"),
            np.zeros(n + count),
            A=sp.block_array([[constraints.A, None], [R / unit, -identity]], format="csc"),
            l=np.r_[lower[n:], s / unit],
            u=np.r_[upper[n:], s / unit],
            lb=np.r_[lower[:n], -free],
            ub=np.r_[upper[:n], free],
        )
        lifted._names = constraints._names
        penalty: Any = options.get("penalty")
        if np.shape(penalty) == (constraints.m,) != (0,):
            options["penalty"] = np.pad(penalty, (0, count), "maximum")  # For the residuals' rows.
        if (soft := options.get("soft")) is not None:
            weights = checked_weights(soft, constraints._problem, constraints._names)
            options["soft"] = np.r_[weights, free]
        super().__init__(lifted, **options)
        self._R, self._s, self._tightenings = R, s, 0
        self._sizes = abs(R)
        self._polished: Point | None = None
        problem = constraints._problem
        problem.P_peak = R.power(2).sum(axis=0).max()
        self._test = optimality.new_test(problem, reduce(problem), self._tolerances)
        self._test.looseness = np.inf
        self._penalties = None if soft is None else Penalties(weights, self._test)
        self._test.given_product = True

    def _result(self, ending: Ending, times: tuple[float, float]) -> Result:
        result = super()._result(ending, times)
        problem = self._test.problem
        if self._penalties is not None:
            result.violation, problem = self._violation, self._penalties.hard_problem(problem)
        result._explainer = StoredExplainer(problem, False, (self._R, self._s))
        return result

    def _last_iterate(self) -> Iterate:
        iterate = super()._last_iterate()
        if self._penalties is not None:
            iterate.violation = self._violation
        return iterate

    def _describe(self) -> str:
        sizes = f"{self._test.n:,} variables, {self._test.m:,} rows"
        return f"{sizes}, {len(self._s):,} residuals, {self._R.nnz:,} entries in R"

    def _present(self, point: Point) -> Point:
        test, R = self._test, self._R
        point = self._polished or point
        kept = np.r_[: test.n, point.n : point.n + test.m]
        x, limits = point.x[: test.n], test.problem
        if limits.has_far_limits:  # Some may be honoured by now.
            nodes = np.r_[: test.n, self._problem.n : self._problem.n + test.m]
            limits.lower[:] = self._problem.lower[nodes]
            limits.upper[:] = self._problem.upper[nodes]
        with np.errstate(all="ignore"):
            fitted = R @ x
            test.Px[:] = R.T @ fitted
            if test.is_default:  # Beside R'R's terms, the last digit of x is a large gradient.
                test.product_rounding = _LAST_BITS * (self._sizes.T @ (self._sizes @ abs(x))).max()
            objective = float((fitted - self._s) @ (fitted - self._s) / 2)
            if self._penalties is None:
                optimality.is_optimal_at(test, x, point.multiplier[kept])
                shown = test.point.copy()
            else:
                test.point.x[:], test.point.multiplier[:] = x, point.multiplier[kept]
                shown, self._violation, test.optimal = self._penalties.verdict()
                objective += self._penalties.of(self._violation)
            shown.objective = objective
        shown.side[:] = point.side[kept]
        shown.feasible &= not (test.problem.lower > test.problem.upper).any()
        return shown

    def _confirm(self, ending: Ending | None) -> Ending | None:
        if (ending := super()._confirm(ending)) is None:
            return None
        if ending.certificate is not None:
            y, z = ending.certificate
            return ending._replace(certificate=(y[: self._test.m], z[: self._test.n]))
        if ending.status not in (Status.OPTIMAL, Status.INACCURATE):
            return ending
        shown = self._present(self._method.solution())
        is_optimal = self._test.optimal and ending.status is Status.OPTIMAL
        if self._polishes(shown) or is_optimal:
            return endings.OPTIMAL
        if ending.status is Status.OPTIMAL and self._tightenings < _TIGHTENINGS:
            self._tightenings += 1
            self._method.tighten(1e-3)
            return None
        return Ending(Status.INACCURATE)

    @np.errstate(all="ignore")
    def _polishes(self, start: Point) -> bool:
        """Whether the exact fit near this point was found. It is then the answer."""
        test, cycles = self._test, self._method.iteration_cost * self._method.iterations
        most_sets = fit_polish.affordable_sets(self._R, test.m, cycles)
        is_bent = self._penalties is not None and self._violation.any()
        if most_sets < 1 or is_bent or not start.feasible:
            return False
        with suppress(np.linalg.LinAlgError, MemoryError):  # Data near the ends of the floats.
            polish = fit_polish.FitPolish(self._R, self._s, test.problem, start)
            if (exact := polish.solution(most_sets)) is not None:
                self._present(exact)
                self._polished = exact if test.optimal else None
        return self._polished is not None


def solve_ls(
    R: Any,
    s: Any,
    *,
    A: Any = None,
    l: Any = None,
    u: Any = None,
    lb: Any = None,
    ub: Any = None,
    row_names: Any = None,
    column_names: Any = None,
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
    matrix = storage.checked_rows(R, "R", None)
    count, n = matrix.shape
    if count == 0 or n == 0:
        raise ValueError(f"R has the shape {(count, n)}, but needs a row and a column")
    target = as_finite_vector(s, "s", count)
    check_same_labels("R", R, "s", s)
    cost = -(matrix.T @ target)
    if not np.isfinite(cost).all():
        raise ValueError("R and s are so large that R's overflows")
    constraints = QP(None, cost, A=A, l=l, u=u, lb=lb, ub=ub)
    data = {"R": R, "A": A, "l": l, "u": u, "lb": lb, "ub": ub}
    constraints._names = find_names(data, row_names, column_names, constraints.m, n)
    return _LeastSquaresSolver(matrix, target, constraints, method=method, **options).solve()
