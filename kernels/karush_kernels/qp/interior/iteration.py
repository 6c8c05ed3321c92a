"""The interior-point iteration."""

import math

from karush_kernels.compiler import kernel
from karush_kernels.dense.vectors import fill
from karush_kernels.model.kkt import load_present
from karush_kernels.model.reduction import EQUALITY, assign_roles, equilibrate
from karush_kernels.qp.interior.correctors import correct_centrality, correct_second_order, predict
from karush_kernels.qp.interior.newton import dual_changes, factorize_newton, slack_changes
from karush_kernels.qp.interior.polish import guess_active_set, polish, polish_again
from karush_kernels.qp.interior.progress import check_progress, forget_records, relieve_jam
from karush_kernels.qp.interior.regularization import (
    FIRST,
    MOST,
    adapt_regularization,
    set_accuracy,
)
from karush_kernels.qp.interior.residuals import evaluate
from karush_kernels.qp.interior.start import (
    estimate_sizes,
    list_sides,
    move_inside,
    solve_least_squares,
    take_best_levels,
)
from karush_kernels.qp.interior.state import (
    CROSSED,
    NONCONVEX,
    NOTHING,
    OPTIMAL,
    OUTGROWN,
    RUNNING,
    STALLED,
    STARTING,
    VALUES_AND_CONVEXITY,
    InteriorState,
)
from karush_kernels.qp.interior.step_length import damped_step, longest_step, mean_product
from karush_kernels.qp.interior.warm import (
    is_lagging,
    move_guess_inside,
    plan_leap,
    recentre,
    set_guess_aside,
    take_guess,
)
from karush_kernels.qp.termination.convexity import is_convex
from karush_kernels.qp.termination.working_set import guess_working_set

# A solve's error seldom grows by four digits in an iteration, so the next can go unchecked.
_TRUSTED_ERROR = 1e-4
_BLOCKING_PRODUCT = 0.01  # What the pair that blocks a step keeps, as a share of the mean product.
_GUESSES, _GUESSES_AT_A_STALL = 3, 8  # Of the active set, in one polish.
_POLISH_AGAIN = 0.03  # After a failure, at this share of its μ.


@kernel
def _prepare(state: InteriorState) -> int:
    """Follow the problem's present data. Returns RUNNING, or why there is nothing to run."""
    problem, reduction = state.test.problem, state.reduction
    if assign_roles(reduction, problem):
        state.outdated = VALUES_AND_CONVEXITY
    if reduction.members > state.nodes or reduction.sides > state.capacity:
        return OUTGROWN
    if reduction.crossed >= 0:
        return CROSSED
    if state.outdated == VALUES_AND_CONVEXITY and not is_convex(state.system, problem, reduction):
        return NONCONVEX
    if state.outdated != NOTHING:
        equilibrate(reduction, problem)
        load_present(state.system, problem, reduction)
        state.outdated, state.polished = NOTHING, 0
    return RUNNING


@kernel
def _set_out(state: InteriorState) -> int:
    """Choose the first iterate. Returns the phase, which is STARTING if a guess was of no use."""
    test = state.test
    was_polished, state.polished = state.polished, 0
    if state.warm:
        set_guess_aside(state)
    fill(test.point.x, 0.0)
    fill(test.point.multiplier, 0.0)
    sides = list_sides(state)
    state.sides = state.factors_current = state.has_factors = state.trusted = state.finishing = 0
    optimal = evaluate(state)
    state.sides = sides
    coupling, slack_margin, regularization = estimate_sizes(state), 0.03, FIRST
    if state.attempt > 0 and test.best.feasible and not optimal:
        # Multipliers that are not unique drift upward while μ is large, until their rounding
        # exceeds the tolerance. From a good x, fresh ones have little time to drift.
        state.sides = 0
        take_best_levels(state)
        state.sides, coupling, slack_margin, regularization = sides, 0.0, 0.003, MOST
    state.primal_regularization = regularization * state.balance
    state.dual_regularization = regularization / state.balance
    if state.warm and not optimal:
        optimal = take_guess(state)
        if was_polished:
            state.polished = optimal
            optimal = optimal or polish_again(state)
        if not optimal:
            if not move_guess_inside(state, coupling):
                return STARTING
            optimal = evaluate(state)
    elif sides > 0 and not optimal:
        solve_least_squares(state, coupling)
        move_inside(state, slack_margin)
        optimal = evaluate(state)
    forget_records(state)
    state.finishing = 0
    state.gap_goal = test.gap_tolerance
    state.polish_below = math.inf
    state.starting_size = state.primal_size + state.typical_level
    state.suspicion, state.sigma = 100.0 if state.attempt == 0 else math.inf, 0.0
    return OPTIMAL if optimal else RUNNING


@kernel
def _start(state: InteriorState) -> int:
    test = state.test
    if state.phase == STARTING and state.attempt == 0:
        state.iterations = test.has_best = 0
    elif state.abandoned and test.best.feasible and test.best.primal_residual > test.eps_abs:
        test.has_best = 0  # Feasible only by its size, it could outrank the cold run's points.
    phase = _prepare(state)
    if phase == OUTGROWN:
        return phase
    state.warm = state.has_guess != 0 and state.attempt == 0
    state.has_guess = state.abandoned = 0
    if phase != RUNNING:
        return phase
    while True:
        phase = _set_out(state)
        if phase != STARTING:
            return phase
        state.warm = test.has_best = 0


@kernel
def _choose_steps(state: InteriorState) -> None:
    s, z = state.slack, state.dual
    a, b = slack_changes(state, state.direction), dual_changes(state, state.direction)
    primal, dual = longest_step(a, 0.0, a), longest_step(b, 0.0, b)
    product = _BLOCKING_PRODUCT * mean_product(s, z, a, b, (primal, dual))
    state.primal_step = damped_step(s, z, a, b, (primal, dual), product)
    state.dual_step = damped_step(z, s, b, a, (dual, primal), product)
    if state.attempt > 0:
        state.primal_step = state.dual_step = 0.99 * min(state.primal_step, state.dual_step)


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


@kernel(inline=True)
def _is_time_to_polish(state: InteriorState, phase: int) -> bool:
    """When only some own tolerances are missed, and when the iteration can do no more.

    Products within the gap's goal leave a cold run only rounding to remove. A warm one sets them.
    """
    is_spent = not state.warm and 0 < state.mu * state.sides <= state.gap_goal
    due = (state.test.within_bounds != 0 or is_spent) and state.mu < state.polish_below
    return state.polishes != 0 and (due or (phase == STALLED and math.isfinite(state.mu)))


@kernel
def _polish(state: InteriorState, phase: int) -> bool:
    guess_active_set(state)
    if polish(state, _GUESSES_AT_A_STALL if phase == STALLED else _GUESSES):
        return True
    state.polish_below = _POLISH_AGAIN * state.mu
    return evaluate(state)


@kernel
def _iterate(state: InteriorState) -> int:
    state.solves = state.correctors = 0
    factorize_newton(state)
    set_accuracy(state)
    state.refining = not state.trusted
    predict(state)
    error = 0.0 if state.trusted else state.refiner.first_error
    state.trusted = 0 < error < _TRUSTED_ERROR
    state.refining = error > 1  # Factors that served the predictor serve the correctors.
    state.leaping = state.warm != 0 and plan_leap(state)
    if state.sides > 0 and not state.leaping:
        correct_second_order(state)
        correct_centrality(state)
        _choose_steps(state)
    adapt_regularization(state, error)
    _take_step(state)
    if state.warm:
        recentre(state)
    if state.leaping:
        forget_records(state)
    relieve_jam(state)
    state.iterations, state.has_factors = state.iterations + 1, 1
    if evaluate(state):
        return OPTIMAL
    phase = check_progress(state)
    if _is_time_to_polish(state, phase) and _polish(state, phase):
        return OPTIMAL
    if state.warm and (phase != RUNNING or is_lagging(state)):
        state.abandoned = 1  # Only a cold run's failure says anything of the problem.
        return RUNNING
    return phase


@kernel(entry=True)
def advance(state: InteriorState, most_steps: int) -> int:
    """Start if need be, and iterate up to `most_steps` times. Returns the phase.

    An optimal run leaves its solution as the guess for the next start.
    """
    steps = 0
    while True:
        if state.phase == STARTING or (state.abandoned and steps < most_steps):
            state.phase = _start(state)
        if state.phase != RUNNING or steps >= most_steps:
            break
        state.phase, steps = _iterate(state), steps + 1
    if state.phase == OPTIMAL:
        state.has_guess = 1
        guess_working_set(state.test.best, state.test, state.reduction.scale, state.balance)
    return state.phase
