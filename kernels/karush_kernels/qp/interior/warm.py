"""The warm start: centre a guess at a μ that follows its residuals, and help its first steps.

A solution's products s z are nearly 0, so a step from it is blocked by the first side that must
change. *Centring* raises each product to μ and keeps the scaled s - z. The larger of the two hardly
moves, and neither moves by more than √μ.

With curvature, the solution moves about as far as the data do, so √μ follows the residuals. In an
LP it can jump to another vertex, so μ itself follows them. Some parameters come in pairs for those
two ends, and the share of the variables that have curvature blends them.
"""

import math

from karush_kernels.compiler import kernel
from karush_kernels.model.reduction import INEQUALITY, VARIABLE
from karush_kernels.qp.interior import parameters
from karush_kernels.qp.interior.newton import dual_changes, slack_changes
from karush_kernels.qp.interior.progress import forget_records
from karush_kernels.qp.interior.residuals import evaluate
from karush_kernels.qp.interior.start import unit_of
from karush_kernels.qp.interior.state import InteriorState


@kernel
def set_guess_aside(state: InteriorState) -> None:
    """Move the guess out of the test's best point, which the next evaluation overwrites."""
    best = state.test.best
    for i in range(state.nodes):
        j = state.system.label[i]
        state.direction[i] = best.x[j] if j < best.n else 0.0
        state.corrector[i] = best.multiplier[j]


@kernel
def take_guess(state: InteriorState) -> bool:
    """Make the guess the iterate, on the boundary as it is. Returns whether it is optimal."""
    test, problem = state.test, state.test.problem
    for i in range(state.nodes):
        if state.role[i] == VARIABLE:
            state.level[i] = state.direction[i]
        state.multiplier[i] = state.corrector[i]
    for k in range(state.sides):
        state.slack[k] = 1.0  # The rows' levels are not known yet.
        state.dual[k] = max(-state.sign[k] * state.multiplier[state.node[k]], 0.0)
    optimal = evaluate(state)
    for i in range(state.nodes):
        if state.role[i] == INEQUALITY:
            j = state.system.label[i]
            value = test.Ax[j - test.n]
            state.level[i] = min(max(value, problem.lower[j]), problem.upper[j])
            state.residual[i] = state.level[i] - value
    for k in range(state.sides):
        state.slack[k] = state.sign[k] * (state.level[state.node[k]] - state.limit[k])
    return optimal and (test.point.primal_residual <= test.eps_abs or not _is_huge(state))


@kernel(inline=True)
def _is_huge(state: InteriorState) -> bool:
    """Whether x is so large that the relative tolerance could hide rows that conflict."""
    return not state.primal_size <= parameters.HUGE * state.typical_level * state.test.n


@kernel(inline=True)
def _spread(peak: float, squares: float, count: int) -> float:
    """A vector's size, halfway between its largest entry and its root mean square."""
    return math.sqrt(peak * math.sqrt(squares / count))


@kernel(inline=True)
def _rebalanced(balance: float, dual: float, primal: float, trust: float) -> float:
    """Move a balance toward the one that these two sizes show."""
    if not (dual > 0 and primal > 0):
        return balance
    most = parameters.MOST_REBALANCING
    change = min(max(dual / (primal * balance), 1 / most), most)
    return balance * math.pow(change, trust)


@kernel
def _centre(state: InteriorState, mu: float) -> None:
    """Raise each product to at least μ, keeping the scaled s - z."""
    balance = state.warm_balance
    product = max(mu, 1e-3 * state.gap_goal / state.sides, 1e-100) / balance
    for k in range(state.sides):
        unit = unit_of(state, state.node[k])
        s, z = state.slack[k] / unit, state.dual[k] * unit / balance
        if s > 0 and s * z >= product:
            continue
        half = 0.5 * (s - z)
        large = abs(half) + math.sqrt(half * half + product)
        s, z = (large, product / large) if half > 0 else (product / large, large)
        state.slack[k], state.dual[k] = s * unit, z * balance / unit


@kernel
def move_guess_inside(state: InteriorState, curved: float) -> bool:
    """Centre the guess, given the share of the variables that have curvature.

    Returns False if a cold start is better. With no sides, its one step is exact.
    """
    typical, linear = state.typical_level, 1 - curved
    if state.sides == 0 or _is_huge(state):
        return False
    peak = squares = 0.0
    for i in range(state.nodes):
        size = abs(state.residual[i]) * state.scale[i] / typical
        size /= state.balance if state.role[i] == VARIABLE else 1.0
        peak, squares = max(peak, size), squares + size * size
    distance = _spread(peak, squares, state.nodes)
    if not distance < parameters.FAR_OFF:
        return False
    primal = dual = 0.0
    for k in range(state.sides):
        unit = unit_of(state, state.node[k])
        primal += min(state.slack[k] / unit, 100 * typical)  # A far bound says nothing.
        dual += state.dual[k] * unit
    balance = _rebalanced(state.balance, dual, primal, linear)
    state.warm_balance = balance * math.pow(parameters.LINEAR_BALANCE, linear)
    state.curved = curved
    state.extrapolations_left = int(0.5 + curved * parameters.MOST_EXTRAPOLATIONS)
    state.overshoot = math.inf
    state.short_steps = 0
    share = distance * math.pow(parameters.RESIDUAL_SHARE**2 * distance, curved)
    _centre(state, share * state.balance * typical * typical)
    return True


@kernel
def plan_extrapolation(state: InteriorState) -> None:
    """Decide whether to take the whole predictor step, through the bounds that block it.

    Once centred again, each side that it crossed has changed over, so one factorization mends many
    sides. Extrapolation ends for good when one would overshoot no less than the last.
    """
    left = state.extrapolations_left if state.warm else 0
    state.extrapolations_left = state.extrapolating = 0
    if left == 0 or min(state.primal_step, state.dual_step) > parameters.UNBLOCKED:
        return
    a, b = slack_changes(state, state.direction), dual_changes(state, state.direction)
    primal = dual = peak = squares = 0.0
    for k in range(state.sides):
        unit = unit_of(state, state.node[k])
        ds, dz = state.slack[k] * a[k] / unit, state.dual[k] * b[k] * unit
        primal, dual = primal + ds * ds, dual + dz * dz
    balance = _rebalanced(state.warm_balance, math.sqrt(dual), math.sqrt(primal), 0.75)
    for k in range(state.sides):
        unit = unit_of(state, state.node[k])
        s, z = state.slack[k] * (1 + a[k]) / unit, state.dual[k] * (1 + b[k]) * unit / balance
        size = max(-min(s, z), 0.0)
        peak, squares = max(peak, size), squares + size * size
    overshoot = math.sqrt(balance) * _spread(peak, squares, state.sides)
    if not overshoot < state.overshoot:
        return
    state.extrapolating, state.extrapolations_left = 1, left - 1
    state.overshoot = overshoot
    state.warm_balance = balance
    state.primal_step = state.dual_step = 1.0


@kernel
def recentre(state: InteriorState) -> None:
    """After a step: come back inside from an extrapolation, or make room if the step was short."""
    is_short = min(state.primal_step, state.dual_step) < parameters.SHORT_STEP
    if state.extrapolating:
        curved, linear = parameters.OVERSHOOT_SHARE
        root = state.overshoot * linear * math.pow(curved / linear, state.curved)
        _centre(state, root * root)
        forget_records(state)
    elif state.warm and state.sides > 0 and is_short:
        state.short_steps += 1
        _centre(state, parameters.UNBLOCKING * state.mu)


@kernel(inline=True)
def is_lagging(state: InteriorState) -> bool:
    """Whether a warm run's progress says that a cold start would be quicker."""
    blocked = state.short_steps >= parameters.MOST_SHORT_STEPS or state.idle >= parameters.MOST_IDLE
    return blocked or state.iterations >= parameters.MOST_WARM_ITERATIONS
