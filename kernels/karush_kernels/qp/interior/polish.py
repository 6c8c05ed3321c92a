"""Polishing: solve the equations of the active set that the last step suggests.

An interior point nears a weakly active bound only as the root of its gap, and never reaches any.
The polished point is exactly complementary. Where the active set leaves x or y undetermined, a
small share of the barrier's own weights keeps them near the iterate, inside the other bounds.
"""

import math

from karush_kernels.compiler import Floats, kernel
from karush_kernels.compiler.arithmetic import larger
from karush_kernels.dense.vectors import fill
from karush_kernels.model.point import Point
from karush_kernels.model.reduction import ABSENT, EQUALITY, INEQUALITY, VARIABLE
from karush_kernels.qp.interior import parameters
from karush_kernels.qp.interior.newton import (
    MOST_REFINEMENTS,
    dual_changes,
    side_changes,
    slack_changes,
)
from karush_kernels.qp.interior.state import InteriorState
from karush_kernels.qp.termination import tolerances
from karush_kernels.qp.termination.optimality import copy_point, is_optimal
from karush_kernels.qp.termination.residuals import form_products, row_violation, sum_terms
from karush_kernels.qp.termination.sizes import find_sizes
from karush_kernels.sparse.refinement import solve_refined
from karush_kernels.sparse.system import factorize, multiply

_RIGID = 1e40  # A scaled diagonal entry that takes its node out of the system.


@kernel(elementwise=True)
def has_settled(state: InteriorState) -> bool:
    """Whether the last direction moved no pair toward the other side of its complementarity.

    In the limit, one of a slack and its multiplier falls to 0 and the other stays. Neither grows.
    """
    terms = abs(state.test.linear) + abs(state.test.quadratic)
    if not 0 < state.mu * state.sides < parameters.SETTLED_GAP * terms:
        return False
    changes, growth = side_changes(state, state.direction), 0.0
    for k in range(len(changes)):
        growth = larger(growth, changes[k])
    return growth <= parameters.SETTLED_GROWTH


@kernel
def guess_active_set(state: InteriorState) -> None:
    """A bound is active if the last step cut its slack by a larger share than its multiplier."""
    a, b = slack_changes(state, state.direction), dual_changes(state, state.direction)
    barrier = state.pull
    fill(barrier, 0.0)
    for i in range(state.nodes):
        state.active[i] = 0
    for k in range(state.sides):
        i, weight = state.node[k], state.dual[k] / state.slack[k]
        if weight > barrier[i]:  # The nearer of two bounds.
            barrier[i] = weight
            state.active[i] = -state.sign[k] if a[k] < b[k] else 0
    for i in range(state.nodes):
        if state.role[i] == VARIABLE:
            barrier[i] = 0.0 if state.active[i] else parameters.POLISH_PROXIMAL * barrier[i]
        else:
            barrier[i] = parameters.POLISH_PROXIMAL / barrier[i] if state.active[i] else 0.0


@kernel(inline=True)
def _is_unknown(state: InteriorState, i: int) -> bool:
    """Whether the equations give this variable's value, or this row's multiplier."""
    if state.role[i] == VARIABLE:
        return state.active[i] == 0
    return state.active[i] != 0 or state.role[i] == EQUALITY


@kernel
def cheap_guesses(state: InteriorState) -> int:
    """How many active sets cost as much as an iteration, or 0 if it is too soon to try any.

    The dense path factorizes only the unknowns. Where they are few, mending a rough guess by its
    signs is quicker than the iteration's last few steps.
    """
    system = state.system
    if not (system.is_dense and state.sides > 0):
        return 0
    guess_active_set(state)
    unknowns = 0
    for i in range(state.nodes):
        unknowns += int(_is_unknown(state, i))  # Branch-free.
    change, state.unknowns = abs(unknowns - state.unknowns), unknowns
    if state.iterations < 2 or change > parameters.STEADY * (unknowns + 0.1 * state.nodes):
        return 0
    share, products = unknowns / state.nodes, parameters.PRODUCTS_DEPTH * state.nodes
    guesses = int(1 / (share * share + products / (system.entries + 1)))
    return min(guesses, parameters.GUESSES_AT_A_STALL) if guesses > 1 else 0


@kernel(inline=True)
def _active_bound(state: InteriorState, i: int) -> float:
    problem, node = state.test.problem, state.system.label[i]
    return problem.upper[node] if state.active[i] > 0 else problem.lower[node]


@kernel
def _move_to_active_set(state: InteriorState) -> None:
    point = state.test.point
    for i in range(state.nodes):
        node = state.system.label[i]
        if state.role[i] == VARIABLE and state.active[i]:
            point.x[node] = _active_bound(state, i)
        elif state.role[i] == VARIABLE or not (state.role[i] == ABSENT or _is_unknown(state, i)):
            point.multiplier[node] = 0.0
    form_products(state.test)


@kernel
def _factorize(state: InteriorState) -> None:
    system = state.system
    for i in range(state.nodes):
        square = state.scale[i] * state.scale[i]
        if state.role[i] == VARIABLE:
            rigid = _RIGID * state.balance / square
            system.diagonal[i] = rigid if state.active[i] else state.curvature[i]
            shift = state.primal_regularization / square + state.allowance[i]
            system.shift[i] = shift + state.pull[i]
        else:
            rigid = _RIGID / (state.balance * square)
            system.diagonal[i] = 0.0 if _is_unknown(state, i) else -rigid
            system.shift[i] = -state.dual_regularization / square - state.pull[i]
        system.omitted[i] = not _is_unknown(state, i)
        state.factorized[i] = state.active[i]
    factorize(system)
    state.factors_current = state.trusted = 0


@kernel
def _couple_omitted(state: InteriorState, move: Floats) -> None:
    """The factors took each active variable's equation alone. Add what the unknowns do to it."""
    system, product = state.system, state.refiner.residual
    multiply(system, move, product)
    for i in range(state.nodes):
        if state.role[i] == VARIABLE and state.active[i]:
            move[i] -= (state.test.stationarity[system.label[i]] + product[i]) / system.diagonal[i]


@kernel
def _newton_step(state: InteriorState) -> int:
    """Move the candidate to the active set's solution. Returns how many guesses that mends."""
    test, system, move = state.test, state.system, state.corrector[: state.nodes]
    point, problem, n = test.point, test.problem, test.n
    for i in range(state.nodes):
        node = system.label[i]
        move[i], tolerance = 0.0, 1e100
        if state.role[i] == VARIABLE:
            move[i] = -test.stationarity[node]
            tolerance = min(test.dual_tolerance, tolerances.multiplier_tolerance(test, node))
        elif _is_unknown(state, i):
            move[i] = (_active_bound(state, i) - test.Ax[node - n]) - test.Ax_error[node - n]
            own = tolerances.violation_tolerance(test, node)
            tolerance = min(tolerances.row_bound(test, node - n), own)
        if system.is_dense and not _is_unknown(state, i):
            tolerance = 1e100
        state.refiner.weight[i] = 1 / (parameters.POLISH_MARGIN * max(tolerance, 1e-100))
    state.solves += 1 + solve_refined(state.refiner, move, MOST_REFINEMENTS)
    if system.is_dense:
        _couple_omitted(state, move)
    changes = 0
    for i in range(state.nodes):
        node, guess = system.label[i], state.active[i]
        if state.role[i] == VARIABLE and guess == 0:
            x = point.x[node] = point.x[node] + move[i]
            state.active[i] = 1 if x > problem.upper[node] else -1 if x < problem.lower[node] else 0
        elif state.role[i] == VARIABLE:
            point.multiplier[node] += system.diagonal[i] * move[i]
        elif _is_unknown(state, i):
            point.multiplier[node] += move[i]
        if guess * point.multiplier[node] < 0:
            point.multiplier[node] = 0.0
            state.active[i] = 0
        if state.active[i] != guess:
            state.pull[i] = 0.0
            changes += 1
    return changes


@kernel
def _add_violated_rows(state: InteriorState) -> int:
    test, changes = state.test, 0
    for i in range(state.nodes):
        row = state.system.label[i] - test.n
        if row >= 0 and state.role[i] != ABSENT and not _is_unknown(state, i):
            violation = row_violation(test, row)
            state.active[i] = 1 if violation > 0 else -1 if violation < 0 else 0
            changes += abs(state.active[i])
    return changes


@kernel
def polish(state: InteriorState, most_guesses: int) -> bool:
    """From the test's candidate and the guessed active set. Returns whether it ends optimal.

    A wrong guess is mended by the signs that it gives, while the changes grow fewer.
    """
    test = state.test
    if not test.within_bounds:  # Otherwise the test has just found them.
        sum_terms(test)
        find_sizes(test)
    changes, record = 1, math.inf
    for _ in range(most_guesses):
        if changes > 0:
            _factorize(state)
            _move_to_active_set(state)
        changes = _newton_step(state)
        if is_optimal(test):
            state.polished = 1
            return True
        changes += _add_violated_rows(state)
        if changes > record:
            return False
        record = changes
    return False


@kernel
def polish_again(state: InteriorState) -> bool:
    """After new vectors, the last active set may still be right, and its factors are at hand."""
    for i in range(state.nodes):
        state.active[i] = state.factorized[i]
        if state.active[i] and abs(_active_bound(state, i)) == math.inf:
            return False
    _move_to_active_set(state)
    _newton_step(state)
    state.polished = is_optimal(state.test)
    return state.polished != 0


@kernel(entry=True)
def polish_point(state: InteriorState, start: Point, most_guesses: int) -> bool:
    """From any point and its working set, where the iteration's own last step is no guide."""
    test, balance = state.test, state.balance
    copy_point(test.point, start)
    if is_optimal(test):
        return True
    for i in range(state.nodes):
        has_sides = state.role[i] in (VARIABLE, INEQUALITY)
        state.active[i] = start.side[state.system.label[i]] if has_sides else 0
    fill(state.pull, 0.0)
    state.primal_regularization = parameters.POLISH_REGULARIZATION * balance
    state.dual_regularization = parameters.POLISH_REGULARIZATION / balance
    return polish(state, most_guesses)
