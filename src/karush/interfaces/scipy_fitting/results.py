"""A fit's solver, and its points as scipy's `OptimizeResult`."""

import math
from typing import Any

import numpy as np
import scipy
import scipy.sparse as sp

from karush.interfaces.scipy_fitting.covariance import Covariance
from karush.interfaces.scipy_minimize.constraints import RowBlock
from karush.interfaces.scipy_minimize.results import MESSAGES
from karush.model.residuals import ResidualNLP
from karush.model.result import Ending, Iterate, Result
from karush.model.status import Status
from karush.nlp.evaluation.differences import EPS
from karush.nlp.evaluation.linearization import scaled_rows
from karush.nlp.evaluation.residuals import ResidualEvaluator
from karush.nlp.evaluation.sample import Sample
from karush.nlp.result import NLPIterate, NLPResult
from karush.nlp.solver import NLPSolver

# scipy's. Any other failure is -1.
_CODES = {
    Status.OPTIMAL: 1,
    Status.ITERATION_LIMIT: 0,
    Status.TIME_LIMIT: 0,
    Status.INTERRUPTED: -2,
}
_SPENT = "The maximum number of function evaluations is exceeded."
_AT_BOUND = 1e-12  # Of x itself, for a slack that is only rounding.
_NEAR_BOUND = 1e-3  # In typical sizes. Any multiplier would move an idle variable without limit.


class FitSolver(NLPSolver):
    """It ends after the iteration in which the calls reach `most_calls`."""

    _evaluator: ResidualEvaluator

    def __init__(
        self, nlp: ResidualNLP, blocks: list[RowBlock], most_calls: float, **options: Any
    ) -> None:
        super().__init__(nlp, **options)
        self._blocks, self._most_calls = blocks, most_calls

    @property
    def _calls(self) -> int:
        """As in scipy, without those for differences. The first was made before the solve."""
        return 1 + self._evaluator.counts["objective"] - self._evaluator.difference_calls

    def _advance(self, limits: tuple[int, float], watched: bool) -> NLPIterate | None:
        if self._most_calls < math.inf and self._calls >= self._most_calls:
            super()._advance((0, limits[1]), False)  # This measures the start, if nothing has.
            if self._ending == Ending(Status.ITERATION_LIMIT):
                self._ending = Ending(Status.ITERATION_LIMIT, message=_SPENT)
            return None
        return super()._advance(limits, watched)

    def describe(self, iterate: Iterate) -> Any:
        return self._state(iterate, self._method.last_iterate()[1], iterate.iteration)

    def _state(self, point: Result | Iterate, sample: Sample, nit: int) -> Any:
        return scipy.optimize.OptimizeResult(
            x=point.x.copy(),
            cost=point.objective,
            fun=sample.residuals.copy(),
            nit=nit,
            nfev=self._calls,
            njev=self._evaluator.counts["gradient"],
            optimality=point.dual_residual,
            constr_violation=point.primal_residual,
            v=[point.y[block.rows].copy() for block in self._blocks],
        )

    def final(self, result: NLPResult, stopped: bool) -> Any:
        evaluator, sample = self._evaluator, self._method.solution()[1]
        status = Status.INTERRUPTED if stopped else result.status
        state = self._state(result, sample, result.iterations)
        (lb, ub), x = evaluator.bounds, result.x
        if sample.fit is None:  # The derivatives at the start had a fault.
            state.update(fun=evaluator.nlp._first.copy(), grad=np.full(len(x), np.nan))
            jacobian = np.full((len(state.fun), len(x)), np.nan)
        else:
            state.grad, jacobian = sample.gradient.copy(), self._weighted_jacobian(sample)
        sides = self._active(result, sample)
        normals = None
        if (rows := np.flatnonzero(sides[len(x) :])).size and sample.fit is not None:
            normals = sp.csr_array(sample.jacobian.as_scipy())[rows]
        free = (sides[: len(x)] == 0) & (lb < ub)
        state.update(
            jac=jacobian,
            active_mask=sides[: len(x)],
            covariance=Covariance(jacobian.copy(), state.cost, free, normals, sample.error),
            status=_CODES.get(status, -1),
            success=status is Status.OPTIMAL,
            message=_SPENT if result.message == _SPENT else MESSAGES.get(status) or result.message,
            karush=result,
        )
        return state

    def _weighted_jacobian(self, sample: Sample) -> Any:
        """Such that J'J is the Gauss–Newton Hessian of a robust cost, as scipy has it."""
        assert sample.fit is not None
        jacobian, loss = sample.fit.jacobian, self._evaluator.nlp._loss
        if loss is not None:
            curvature = loss.terms(sample.residuals)[2]
            jacobian = scaled_rows(jacobian, np.sqrt(np.maximum(curvature, EPS)))
        return jacobian.copy() if sample.fit.is_dense else sp.csr_array(jacobian)

    @np.errstate(all="ignore")
    def _active(self, result: NLPResult, sample: Sample) -> Any:
        """-1 or 1 for each variable and constraint that is at a bound, or that one holds back.

        A barrier method ends inside, but by less than the multiplier would move it if released.
        """
        evaluator, x = self._evaluator, result.x
        levels, sizes = np.concatenate([x, sample.c]), evaluator.sizes(x)
        below, above = levels - evaluator.lower, evaluator.upper - levels
        sides, slack = np.where(above < below, 1, -1), np.minimum(below, above)
        if sample.fit is None:
            return np.where(slack <= 0, sides, 0)
        normals = abs(sp.vstack([sp.eye_array(len(x)), sample.jacobian.as_scipy()], format="csr"))
        compliance = np.where(np.less(*evaluator.bounds), sample.fit.column_norms**-2.0, 0.0)
        release = sides * np.concatenate([result.z, result.y]) * (normals.power(2) @ compliance)
        is_held = slack < np.minimum(release, _NEAR_BOUND * (normals @ sizes))
        is_at = slack <= _AT_BOUND * (normals @ np.minimum(np.abs(x), sizes))
        return np.where(is_at | is_held, sides, 0)


def print_summary(result: Any) -> None:
    print(result.message)
    print(f"    cost {result.cost:.12g}, optimality {result.optimality:.3g}")
    print(f"    {result.nit} iterations, {result.nfev} values, {result.njev} Jacobians")
