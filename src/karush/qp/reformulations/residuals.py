"""Constrained least squares, as a QP in x alone, or in x and the residuals where R'R won't do."""

from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from karush.model import storage
from karush.qp.reformulations import fit_polish
from karush.qp.reformulations.base import Builder, Reformulation
from karush.qp.reformulations.fit import Fit
from karush.qp.reformulations.penalties import Penalties, Verdict
from karush.solving.options import Tolerances
from karush_kernels.compiler import Floats
from karush_kernels.model.problem import Problem
from karush_kernels.qp.termination.optimality import is_optimal

_LAST_BITS = 1e-15


def _with_gram(gram: Floats, constraints: Problem) -> Problem:
    n, m, _ = constraints.sizes
    problem = storage.new_problem(gram, storage.stored_matrix(constraints, "A") if m else None, n)
    lower, upper = constraints.lower, constraints.upper
    storage.store_vectors(problem, constraints.q, lower[:n], upper[:n], lower[n:], upper[n:])
    return problem


def _with_residuals(fit: Fit, constraints: Problem) -> Problem:
    """The variables are x and r = (Rx - s)/unit."""
    R, s = fit.fewest_rows
    (count, n), lower, upper = R.shape, constraints.lower, constraints.upper
    largest = np.abs(R.data).max(initial=0.0)
    unit = 2.0 ** np.floor(np.log2(largest)) if 1e-100 < largest < 1 else 1.0
    free, identity = np.full(count, np.inf), sp.eye_array(count)
    A = storage.stored_matrix(constraints, "A")
    return storage.problem_from(
        sp.block_diag([sp.csc_array((n, n)), unit**2 * identity], format="csc"),
        np.zeros(n + count),
        sp.block_array([[A, None], [R / unit, -identity]], format="csc"),
        np.r_[lower[:n], -free, lower[n:], s / unit],
        np.r_[upper[:n], free, upper[n:], s / unit],
    )


class Residuals(Reformulation):
    """`constraints` has no P, and q = -R's."""

    def __init__(
        self,
        fit: Fit,
        constraints: Problem,
        weights: Floats | None,
        tolerances: Tolerances,
        build: Builder,
    ) -> None:
        if fit.gram is None:
            self._lifted = _with_residuals(fit, constraints)
        else:
            self._lifted = _with_gram(fit.gram, constraints)
        self.inner = build(self._lifted)
        self.default_max_iter = self.inner.default_max_iter
        self._fit = fit
        constraints.P_peak = fit.squares.max()
        super().__init__(constraints, tolerances)
        self.test.looseness = np.inf
        self.test.given_product = True
        self.penalties = None if weights is None else Penalties(weights, self.test)

    @np.errstate(all="ignore")
    def _evaluate(self) -> Verdict:
        test, x, R, s = self.test, self.test.point.x, self._fit.R, self._fit.s
        fitted = R @ x
        test.Px[:] = R.T @ fitted
        test.product_rounding = 0.0
        verdict = self._tested()
        if test.is_default and not verdict.optimal:
            # Beside R'R's terms, the last digit of x is a large gradient.
            test.product_rounding = _LAST_BITS * (self._sizes.T @ (self._sizes @ abs(x))).max()
            verdict = self._tested()
        verdict.point.objective = float((fitted - s) @ (fitted - s) / 2)
        if self.penalties is not None:
            verdict.point.objective += self.penalties.of(verdict)
        return verdict

    @cached_property
    def _sizes(self) -> Any:
        return abs(self._fit.R)

    def _tested(self) -> Verdict:
        if self.penalties is not None:
            return self.penalties.verdict()
        optimal = is_optimal(self.test)
        return Verdict(self.test.point.copy(), None, optimal)

    @np.errstate(all="ignore")
    def _polished(self, verdict: Verdict, inner_is_optimal: bool, can_go_on: bool) -> Verdict:
        """The exact fit near this point. Without it, the inner method's test must have passed."""
        cycles = self.iteration_cost * self.iterations
        most_sets = fit_polish.affordable_sets(self._fit, self.test.m, cycles)
        violated = verdict.violation is not None and verdict.violation.any()
        if most_sets >= 1 and verdict.point.feasible and not violated:
            with suppress(np.linalg.LinAlgError, MemoryError):  # Data near the ends of the floats.
                polish = fit_polish.FitPolish(self._fit, self.test.problem, verdict.point)
                exact = polish.solution(most_sets)
                if exact is not None and (polished := self._measure(exact)).optimal:
                    return polished
        return verdict._replace(optimal=verdict.optimal and inner_is_optimal)

    def restart(self, problem: Problem, new_P: bool, new_A: bool) -> None:
        """Follow new bounds. The rest never changes."""
        lifted = self._lifted
        nodes = np.r_[: problem.n, self._lifted.n : self._lifted.n + problem.m]
        self._forget()
        self.test.problem = problem
        lifted.lower[nodes], lifted.upper[nodes] = problem.lower, problem.upper
        self.inner.restart(lifted, False, False)
