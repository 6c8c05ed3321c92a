"""Notice when the iteration jams, stalls or diverges."""

import math

from karush_kernels.compiler import kernel
from karush_kernels.dense.vectors import fill, scale_vector
from karush_kernels.qp.interior import parameters
from karush_kernels.qp.interior.state import InteriorState
from karush_kernels.qp.outcome import DIVERGING, RUNNING, STALLED


@kernel
def forget_records(state: InteriorState) -> None:
    fill(state.records, math.inf)
    state.idle = state.jammed = state.inflations = 0


@kernel
def relieve_jam(state: InteriorState) -> None:
    """Scale all multipliers up when they are far too small to enforce the constraints.

    The *strain* is the rise in the objective that feasibility will cost, by the predictor, over
    the present gap. While it is large, primal steps are short and the multipliers creep up by a
    small factor each iteration. Scaling them is a new start with more room, which keeps x.
    At a feasible point, the strain is only rounding.
    """
    is_short = state.primal_step < parameters.JAMMED_STEP and not state.test.point.feasible
    state.jammed = state.jammed + 1 if is_short and state.strain > parameters.JAMMED_STRAIN else 0
    if state.jammed < 2 or state.inflations == parameters.MOST_INFLATIONS:
        return
    state.inflations += 1
    scale_vector(state.dual[: state.sides], parameters.INFLATION)
    scale_vector(state.multiplier, parameters.INFLATION)
    state.jammed = 0
    state.records[1] = state.records[2] = math.inf


@kernel(inline=True)
def _diverging(state: InteriorState) -> bool:
    """Whether the multipliers put every feasible point far beyond x, or x runs off downhill."""
    test, divergence_limit = state.test, state.divergence_limit
    if -test.support > divergence_limit * test.force * (test.x_size + state.typical_level):
        return test.point.primal_residual > test.eps_abs
    falling = -test.linear > 100 * (abs(test.quadratic) + abs(test.support))
    return falling and state.primal_size > 10 * divergence_limit * state.starting_size


@kernel
def check_progress(state: InteriorState) -> int:
    """The outcome after an iteration that did not reach the optimum."""
    test, products = state.test, state.mu * state.sides
    if not math.isfinite(products + state.primal_error + state.dual_error):
        return STALLED
    # A residual that meets its tolerance, and is too small to show in the gap, cannot progress.
    point, unseen = test.point, 0.01 * state.gap_goal
    primal_done = point.feasible != 0 and state.primal_error * state.dual_size <= unseen
    dual_done = point.dual_residual <= test.dual_tolerance
    dual_done &= state.dual_error * state.primal_size <= unseen
    primal_done &= test.primal_excess <= 1
    dual_done &= test.dual_excess <= 1
    primal = 0.0 if primal_done else state.primal_error
    dual = 0.0 if dual_done else state.dual_error
    gap = max(point.gap, products)
    if test.within_bounds:  # The gap may be all rounding, of terms that cancel.
        gap = products if test.complementarity_excess > 1 else 0.0
    measures = primal, dual, gap
    state.idle += 1
    lost = dual > parameters.LOST * state.records[1] and point.dual_residual > test.dual_tolerance
    for k in range(2 if lost else 3):
        if 0 < measures[k] < parameters.PROGRESS * state.records[k]:
            state.records[k], state.idle = measures[k], 0
    # Once a search has found no ray, a long way downhill is progress too.
    size = abs(test.linear) + abs(test.quadratic)
    descending = state.divergence_limit == math.inf and point.feasible and point.gap > 0.1 * size
    descending = descending and not lost
    if descending and point.objective < state.records[3]:
        state.records[3], state.idle = point.objective - 0.1 * size, 0
    if _diverging(state):
        return DIVERGING
    spent = products <= max(unseen, 0.0 if state.finishing else 1e-18 * size) and not descending
    patience = parameters.PATIENCE_AT_THE_END if spent else parameters.PATIENCE
    return STALLED if state.idle >= patience else RUNNING
