"""karush's results and iterates as scipy's `OptimizeResult`."""

from typing import Any

import numpy as np
import scipy

from karush.interfaces.scipy_minimize.constraints import NonlinearBlock, RowBlock
from karush.interfaces.scipy_minimize.conventions import Convention
from karush.interfaces.scipy_minimize.functions import Objective
from karush.model.result import Iterate, Result
from karush.model.status import Status
from karush.nlp.evaluation.sample import Sample
from karush.nlp.result import NLPResult
from karush_kernels.compiler import Floats
from karush_kernels.compiler.clock import perf_counter

# karush's own messages for these speak of a solver object, which the caller does not have.
MESSAGES = {
    Status.OPTIMAL: "Optimization terminated successfully",
    Status.ITERATION_LIMIT: "Iteration limit reached",
    Status.TIME_LIMIT: "Time limit reached",
    Status.INTERRUPTED: "`callback` raised `StopIteration`.",
}


class Reporter:
    def __init__(
        self, objective: Objective, blocks: list[RowBlock], has_bounds: bool, trust_constr: bool
    ) -> None:
        self._objective, self._blocks = objective, blocks
        self._has_bounds, self._trust_constr = has_bounds, trust_constr
        self._begun = perf_counter()

    def state(self, point: Result | Iterate, sample: Sample, nit: int, gradients: int) -> Any:
        """The fields that a callback gets too."""
        objective, x, y = self._objective, point.x, point.y
        measured = hasattr(sample, "gradient")
        gradient = sample.gradient.copy() if measured else np.full(len(x), np.nan)
        if isinstance(objective.jac, str) and objective.jac != "complex-step":
            gradient[np.isnan(point.z)] = np.nan  # No difference moves a fixed variable.
        v = [y[block.rows].copy() for block in self._blocks]
        if self._has_bounds:
            v.append(point.z.copy())
        state = scipy.optimize.OptimizeResult(
            x=x.copy(),
            fun=point.objective,
            jac=gradient,
            nit=nit,
            nfev=objective.fun.calls,
            njev=objective.gradient_calls(gradients),
            nhev=objective.hess_calls,
            multipliers=slsqp_multipliers(self._blocks, y),
            v=v,
            optimality=point.dual_residual,
            constr_violation=point.primal_residual,
        )
        if self._trust_constr:
            self._add_trust_constr_fields(state, point, sample if measured else None)
        return state

    def _add_trust_constr_fields(
        self, state: Any, point: Result | Iterate, sample: Sample | None
    ) -> None:
        blocks, m, n = self._blocks, len(point.y), len(point.x)
        c = np.full(m, np.nan) if sample is None else sample.c
        J = scipy.sparse.csr_array((m, n) if sample is None else sample.jacobian.as_scipy())
        counts = [_calls(block) for block in blocks] + ([(0, 0, 0)] if self._has_bounds else [])
        state.update(
            grad=state.jac,
            lagrangian_grad=state.jac + J.T @ point.y + point.z,
            constr=[c[block.rows].copy() for block in blocks],
            jac=[J[block.rows] for block in blocks],
            constr_nfev=[count[0] for count in counts],
            constr_njev=[count[1] for count in counts],
            constr_nhev=[count[2] for count in counts],
            niter=state.nit,
            execution_time=perf_counter() - self._begun,
        )
        if self._has_bounds:
            state.constr.append(point.x.copy())
            state.jac.append(scipy.sparse.eye_array(n, format="csr"))

    def final(
        self, result: NLPResult, sample: Sample, stopped: bool, convention: Convention
    ) -> Any:
        """The result. As in scipy, a callback that stops the last iteration counts as stopping."""
        status = Status.INTERRUPTED if stopped else result.status
        state = self.state(result, sample, result.iterations, result.evaluations["gradient"])
        state.update(
            success=status is Status.OPTIMAL,
            status=convention.statuses[status],
            message=MESSAGES.get(status) or result.message,
            method=result.method,
            karush=result,
        )
        if convention.field == "maxcv":
            state.maxcv = state.constr_violation
        return state


def _calls(block: RowBlock) -> tuple[int, int, int]:
    if not isinstance(block, NonlinearBlock):
        return 0, 0, 0
    return block.fun.calls, 0 if isinstance(block.jac, str) else block.jac.calls, block.hess_calls


def slsqp_multipliers(blocks: list[RowBlock], y: Floats) -> Floats:
    """The multipliers of c(x) = 0 and then of c(x) >= 0, in the order that SLSQP has them.

    A block gives its lower bounds and then its upper ones. If it has equalities too, those
    inequalities go after all other blocks'.
    """
    equalities: list[Floats] = []
    inequalities: list[Floats] = []
    split_off: list[Floats] = []
    flipped = 0.0 - y
    for block in blocks:
        own = flipped[block.rows]
        if isinstance(block.u, float):
            (equalities if block.u == 0 else inequalities).append(own)
            continue
        apart = block.l != block.u
        sides = own[apart & (block.l > -np.inf)], y[block.rows][apart & (block.u < np.inf)]
        equalities.append(own[~apart])
        mixed = len(equalities[-1]) > 0
        (split_off if mixed else inequalities).append(np.maximum(np.concatenate(sides), 0.0))
    return np.concatenate(equalities + inequalities + split_off) if blocks else flipped


def print_summary(result: Any) -> None:
    print(f"{result.message} (status {result.status})")
    print(f"    objective {result.fun:.12g}, violation {result.constr_violation:.3g}")
    print(f"    {result.nit} iterations, {result.nfev} values, {result.njev} gradients")
