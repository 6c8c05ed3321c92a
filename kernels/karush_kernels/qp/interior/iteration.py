"""The interior-point iteration. Sections are those of Jacobse and Büskens."""

import math

from karush_kernels.compiler import kernel
from karush_kernels.model.reduction import EQUALITY
from karush_kernels.qp.interior import parameters
from karush_kernels.qp.interior.correctors import (
    correct_centrality,
    correct_second_order,
    needs_correctors,
    predict,
)
from karush_kernels.qp.interior.newton import dual_changes, factorize_newton, slack_changes
from karush_kernels.qp.interior.polish import guess_active_set, has_settled, polish
from karush_kernels.qp.interior.progress import check_progress, relieve_jam
from karush_kernels.qp.interior.regularization import adapt_regularization, raise_after_breakdown
from karush_kernels.qp.interior.residuals import evaluate
from karush_kernels.qp.interior.setup import start_run
from karush_kernels.qp.interior.state import InteriorState
from karush_kernels.qp.interior.step_length import damped_step, longest_step, mean_product
from karush_kernels.qp.interior.warm import is_lagging, plan_extrapolation, recentre
from karush_kernels.qp.outcome import LARGE_X, OPTIMAL, RUNNING, STALLED, STARTING
from karush_kernels.qp.termination.tolerances import holds_only_by_size
from karush_kernels.qp.termination.working_set import guess_working_set


@kernel
def _choose_steps(state: InteriorState) -> None:
    if not needs_correctors(state):
        return
    s, z = state.slack, state.dual
    a, b = slack_changes(state, state.direction), dual_changes(state, state.direction)
    primal, dual = longest_step(a, 0.0, a), longest_step(b, 0.0, b)
    product = parameters.BLOCKING_PRODUCT * mean_product(s, z, a, b, (primal, dual))
    state.primal_step = damped_step(s, z, a, b, (primal, dual), product)
    state.dual_step = damped_step(z, s, b, a, (dual, primal), product)
    if state.attempt > 0:
        shorter = min(state.primal_step, state.dual_step)
        state.primal_step = state.dual_step = parameters.CAUTIOUS_STEP * shorter


@kernel(elementwise=True)
def _take_step(state: InteriorState) -> None:
    primal, dual, move = state.primal_step, state.dual_step, state.direction
    a, b = slack_changes(state, move), dual_changes(state, move)
    for i in range(state.nodes):
        state.level[i] += 0.0 if state.role[i] == EQUALITY else primal * move[i]
        state.multiplier[i] += dual * move[i]  # Only equalities keep this; see `evaluate`.
    for k in range(len(a)):
        state.slack[k] *= 1 + primal * a[k]
        state.dual[k] *= 1 + dual * b[k]
    state.iterations += 1
    state.has_factors = 1


@kernel
def _guesses_for_polish(state: InteriorState, outcome: int) -> int:
    """How many active sets to try now: mostly none.

    Products within the gap's goal leave a cold run only rounding to remove. A warm one sets them.
    """
    if not state.polishes:
        return 0
    if outcome == STALLED and math.isfinite(state.mu):
        return parameters.GUESSES_AT_A_STALL
    if not state.mu < state.polish_below:
        return 0
    is_spent = not state.warm and 0 < state.mu * state.sides <= state.gap_goal
    if state.test.within_bounds or is_spent:
        return parameters.GUESSES
    return parameters.EARLY_GUESSES if not state.warm and has_settled(state) else 0


@kernel
def _polish(state: InteriorState, guesses: int) -> bool:
    guess_active_set(state)
    if polish(state, guesses):
        return True
    state.polish_below = parameters.POLISH_AGAIN * state.mu
    return evaluate(state)


@kernel
def _check_termination(state: InteriorState) -> int:
    if evaluate(state):
        return OPTIMAL
    outcome = check_progress(state)
    guesses = _guesses_for_polish(state, outcome)
    if guesses > 0 and _polish(state, guesses):
        return OPTIMAL
    if state.warm and (outcome != RUNNING or is_lagging(state)):
        state.abandoned = 1  # Only a cold run's failure says anything of the problem.
        return RUNNING
    return outcome


@kernel
def _iterate(state: InteriorState) -> int:
    factorize_newton(state)  # §4.3
    predict(state)  # §3
    while raise_after_breakdown(state):
        factorize_newton(state)
        predict(state)
    plan_extrapolation(state)  # Only after a warm start.
    correct_second_order(state)  # §3, after Mehrotra.
    correct_centrality(state)  # §3.1, after Colombo and Gondzio.
    _choose_steps(state)  # §3
    adapt_regularization(state)
    _take_step(state)
    recentre(state)  # Only after a warm start.
    relieve_jam(state)
    return _check_termination(state)


@kernel(entry=True)
def advance(state: InteriorState, most_steps: int) -> int:
    """Start if need be, and iterate up to `most_steps` times. Returns the outcome.

    An optimal run leaves its solution as the guess for the next start.
    """
    steps = 0
    while True:
        if state.outcome == STARTING or (state.abandoned and steps < most_steps):
            state.outcome = start_run(state)
        if state.outcome != RUNNING or steps >= most_steps:
            break
        state.outcome = _iterate(state)
        steps += 1
    if state.outcome != OPTIMAL:
        return state.outcome
    state.has_guess = 1
    guess_working_set(state.test.best, state.test, state.reduction.scale, state.balance)
    return LARGE_X if holds_only_by_size(state.test) else OPTIMAL
