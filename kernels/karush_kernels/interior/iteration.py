"""The interior-point iteration."""

import math

from karush_kernels.compiler import kernel
from karush_kernels.dense.vectors import fill
from karush_kernels.interior.correctors import correct_centrality, correct_second_order, predict
from karush_kernels.interior.newton import dual_changes, factorize_newton, slack_changes
from karush_kernels.interior.progress import check_progress, forget_records, relieve_jam
from karush_kernels.interior.regularization import FIRST, MOST, adapt_regularization, set_accuracy
from karush_kernels.interior.residuals import evaluate
from karush_kernels.interior.start import (
    estimate_sizes,
    list_sides,
    move_inside,
    solve_least_squares,
    take_best_levels,
)
from karush_kernels.interior.state import (
    CROSSED,
    NONCONVEX,
    NOTHING,
    OPTIMAL,
    OUTGROWN,
    RUNNING,
    STARTING,
    VALUES_AND_CONVEXITY,
    State,
)
from karush_kernels.interior.step_length import damped_step, longest_step, mean_product
from karush_kernels.model.convexity import is_convex
from karush_kernels.model.kkt import load_present
from karush_kernels.model.reduction import EQUALITY, assign_roles, equilibrate
from karush_kernels.model.working_set import guess_working_set

# A solve's error seldom grows by four digits in an iteration, so the next can go unchecked.
_TRUSTED_ERROR = 1e-4
_BLOCKING_PRODUCT = 0.01  # What the pair that blocks a step keeps, as a share of the mean product.


@kernel
def _prepare(state: State) -> int:
    """Follow the problem's present data. Returns RUNNING, or why there is nothing to run."""
    problem, reduction = state.judge.problem, state.reduction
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
        state.outdated = NOTHING
    return RUNNING


@kernel
def _start(state: State) -> int:
    judge = state.judge
    if state.attempt == 0:
        state.iterations = judge.has_best = 0
    phase = _prepare(state)
    if phase != RUNNING:
        return phase
    fill(judge.point.x, 0.0)
    fill(judge.point.multiplier, 0.0)
    sides = list_sides(state)
    state.sides = state.factors_current = state.trusted = 0
    optimal = evaluate(state)
    state.sides = sides
    coupling, slack_margin, regularization = estimate_sizes(state), 0.03, FIRST
    if state.attempt > 0 and judge.best.feasible and not optimal:
        # Multipliers that are not unique drift upward while μ is large, until their rounding
        # exceeds the tolerance. From a good x, fresh ones have little time to drift.
        state.sides = 0
        take_best_levels(state)
        state.sides, coupling, slack_margin, regularization = sides, 0.0, 0.003, MOST
    state.primal_regularization = regularization * state.balance
    state.dual_regularization = regularization / state.balance
    if sides > 0 and not optimal:
        solve_least_squares(state, coupling)
        move_inside(state, slack_margin)
        optimal = evaluate(state)
    forget_records(state)
    state.starting_size = state.primal_size + state.typical_level
    state.suspicion, state.sigma = 100.0 if state.attempt == 0 else math.inf, 0.0
    return OPTIMAL if optimal else RUNNING


@kernel
def _choose_steps(state: State) -> None:
    s, z = state.slack, state.dual
    a, b = slack_changes(state, state.direction), dual_changes(state, state.direction)
    primal, dual = longest_step(a, 0.0, a), longest_step(b, 0.0, b)
    product = _BLOCKING_PRODUCT * mean_product(s, z, a, b, (primal, dual))
    state.primal_step = damped_step(s, z, a, b, (primal, dual), product)
    state.dual_step = damped_step(z, s, b, a, (dual, primal), product)
    if state.attempt > 0:
        state.primal_step = state.dual_step = 0.99 * min(state.primal_step, state.dual_step)


@kernel(elementwise=True)
def _take_step(state: State) -> None:
    primal, dual, move = state.primal_step, state.dual_step, state.direction
    a, b = slack_changes(state, move), dual_changes(state, move)
    for i in range(state.nodes):
        state.level[i] += 0.0 if state.role[i] == EQUALITY else primal * move[i]
        state.multiplier[i] += dual * move[i]  # Only equalities keep this; see `evaluate`.
    for k in range(len(a)):
        state.slack[k] *= 1 + primal * a[k]
        state.dual[k] *= 1 + dual * b[k]


@kernel
def _iterate(state: State) -> int:
    state.solves = state.correctors = 0
    factorize_newton(state)
    set_accuracy(state)
    state.refining = not state.trusted
    predict(state)
    error = 0.0 if state.trusted else state.refiner.first_error
    state.trusted = 0 < error < _TRUSTED_ERROR
    state.refining = error > 1  # Factors that served the predictor serve the correctors.
    if state.sides > 0:
        correct_second_order(state)
        correct_centrality(state)
        _choose_steps(state)
    adapt_regularization(state, error)
    _take_step(state)
    relieve_jam(state)
    state.iterations += 1
    return OPTIMAL if evaluate(state) else check_progress(state)


@kernel
def advance(state: State, most_steps: int) -> int:
    """Start if need be, and iterate up to `most_steps` times. Returns the phase."""
    if state.phase == STARTING:
        state.phase = _start(state)
    for _ in range(most_steps):
        if state.phase != RUNNING:
            break
        state.phase = _iterate(state)
    if state.phase == OPTIMAL:
        guess_working_set(state.judge.best, state.judge, state.reduction.scale, state.balance)
    return state.phase
