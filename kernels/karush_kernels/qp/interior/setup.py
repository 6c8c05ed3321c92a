"""Begin a run: follow the problem's data, and choose between a cold and a warm start."""

import math

from karush_kernels.compiler import kernel
from karush_kernels.dense.vectors import fill
from karush_kernels.model.kkt import load_present
from karush_kernels.model.reduction import assign_roles, equilibrate
from karush_kernels.qp.interior import parameters
from karush_kernels.qp.interior.polish import polish_again
from karush_kernels.qp.interior.progress import forget_records
from karush_kernels.qp.interior.regularization import start_regularization
from karush_kernels.qp.interior.residuals import evaluate
from karush_kernels.qp.interior.start import (
    estimate_sizes,
    list_sides,
    move_inside,
    solve_least_squares,
    take_best_levels,
)
from karush_kernels.qp.interior.state import NOTHING, VALUES_AND_CONVEXITY, InteriorState
from karush_kernels.qp.interior.warm import move_guess_inside, set_guess_aside, take_guess
from karush_kernels.qp.outcome import CROSSED, NONCONVEX, OPTIMAL, OUTGROWN, RUNNING, STARTING
from karush_kernels.qp.termination.convexity import is_convex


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
        state.outdated = NOTHING
        state.polished = 0
    return RUNNING


@kernel
def _choose_first_iterate(state: InteriorState) -> int:
    """Choose the first iterate. Returns the outcome, which is STARTING if a guess was of no use."""
    test = state.test
    was_polished = state.polished
    state.polished = 0
    if state.warm:
        set_guess_aside(state)
    fill(test.point.x, 0.0)
    fill(test.point.multiplier, 0.0)
    sides = list_sides(state)
    state.sides = state.factors_current = state.has_factors = state.trusted = state.finishing = 0
    optimal = evaluate(state)
    state.sides = sides
    coupling = estimate_sizes(state)
    slack_margin, regularization = parameters.SLACK_MARGIN, parameters.FIRST_REGULARIZATION
    if state.attempt > 0 and test.best.feasible and not optimal:
        # Multipliers that are not unique drift upward while μ is large, until their rounding
        # exceeds the tolerance. From a good x, fresh ones have little time to drift.
        state.sides = 0
        take_best_levels(state)
        state.sides = sides
        coupling = 0.0
        slack_margin, regularization = parameters.RESTART_MARGIN, parameters.MOST_REGULARIZATION
    start_regularization(state, regularization)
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
    state.divergence_limit = parameters.DIVERGENCE if state.attempt == 0 else math.inf
    state.sigma = 0.0
    return OPTIMAL if optimal else RUNNING


@kernel
def start_run(state: InteriorState) -> int:
    """Start warm if there is a usable guess, and otherwise cold. Returns the outcome."""
    test = state.test
    if state.outcome == STARTING and state.attempt == 0:
        state.iterations = test.has_best = 0
    elif state.abandoned and test.best.feasible and test.best.primal_residual > test.eps_abs:
        test.has_best = 0  # Feasible only by its size, it could outrank the cold run's points.
    outcome = _prepare(state)
    if outcome == OUTGROWN:
        return outcome
    state.warm = state.has_guess != 0 and state.attempt == 0
    state.has_guess = state.abandoned = 0
    if outcome != RUNNING:
        return outcome
    while True:
        outcome = _choose_first_iterate(state)
        if outcome != STARTING:
            return outcome
        state.warm = test.has_best = 0
