"""The predictor, Mehrotra's corrector and Gondzio's centrality correctors (§3 of the paper)."""

from karush_kernels.compiler import kernel
from karush_kernels.dense.vectors import add_multiple, copy
from karush_kernels.qp.interior import parameters
from karush_kernels.qp.interior.newton import (
    dual_changes,
    side_changes,
    slack_changes,
    solve_newton,
)
from karush_kernels.qp.interior.regularization import measure_errors, set_accuracy
from karush_kernels.qp.interior.state import InteriorState
from karush_kernels.qp.interior.step_length import mean_product
from karush_kernels.qp.interior.tracing import record_search, record_stage
from karush_kernels.qp.interior.weight_search import search_weight, steps_at


@kernel
def predict(state: InteriorState) -> None:
    """Find the affine direction, which aims every product at zero, and from its success σ."""
    set_accuracy(state)
    state.solves = state.correctors = 0
    state.refining = not state.trusted
    direction, changes = state.direction, side_changes(state, state.direction)
    a, b = slack_changes(state, direction), dual_changes(state, direction)
    work = solve_newton(state, direction, True)
    measure_errors(state)
    steps = state.primal_step, state.dual_step = steps_at(changes, 0.0, changes)
    if state.sides > 0:
        gap = state.mu * state.sides
        state.strain = -work / gap
        ratio = mean_product(state.slack, state.dual, a, b, steps) / state.mu
        # Products far below the tolerance gain nothing, and would spoil the KKT matrix.
        state.sigma = min(max(ratio * ratio * ratio, 1e-5 * state.gap_goal / gap), 1.0)
    if state.tracing:
        state.trace.stages = 0
        copy(state.trace.origin, state.test.point.x)
        record_stage(state, 1.0)


@kernel(inline=True)
def needs_correctors(state: InteriorState) -> bool:
    return state.sides > 0 and not state.extrapolating


@kernel
def _add_corrector(state: InteriorState, least_weight: float, least_gain: float) -> float:
    """Solve for the corrector, and add it with its best weight if that lengthens the steps enough.

    Returns the factor by which the product of the steps grew, or 0 if it was turned down.
    """
    solve_newton(state, state.corrector, False)
    before = state.primal_step * state.dual_step
    least_weight = max(least_weight, before) if state.weighted else 1.0
    direction = side_changes(state, state.direction)
    corrector = side_changes(state, state.corrector)
    weight, primal, dual = search_weight(direction, corrector, least_weight)
    if state.tracing:
        record_search(state, least_weight)
    accepted = not primal * dual < least_gain * before
    if accepted:
        add_multiple(state.direction[: state.nodes + 2 * state.sides], weight, state.corrector)
        state.primal_step, state.dual_step = primal, dual
    if state.tracing:
        record_stage(state, weight if accepted else 0.0)
    return primal * dual / before if accepted else 0.0


@kernel(elementwise=True)
def _aim_at_target(state: InteriorState, second_order: float) -> None:
    a, b = slack_changes(state, state.direction), dual_changes(state, state.direction)
    wanted, target = dual_changes(state, state.corrector), state.sigma * state.mu
    for k in range(len(a)):
        wanted[k] = target * state.inverse_slack[k] / state.dual[k] - second_order * a[k] * b[k]


@kernel
def correct_second_order(state: InteriorState) -> None:
    """Aim the products at σμ, and make up for the term ds dz that the predictor neglected."""
    if not needs_correctors(state):
        return
    # A warm run's predictor can be far too long, and its second-order term then misleads.
    share = min(1.0, 10 * state.primal_step * state.dual_step) if state.warm else 1.0
    _aim_at_target(state, share * state.second_order)
    _add_corrector(state, parameters.LEAST_MEHROTRA_WEIGHT, 0.0)


@kernel(elementwise=True)
def _aim_at_band(state: InteriorState) -> None:
    """Ask the products that longer steps would give to move into [γσμ, σμ/γ]."""
    a, b = slack_changes(state, state.direction), dual_changes(state, state.direction)
    wanted, target = dual_changes(state, state.corrector), state.sigma * state.mu
    primal, dual = min(1.5 * state.primal_step + 0.3, 1.0), min(1.5 * state.dual_step + 0.3, 1.0)
    low, high = parameters.GAMMA * target, target / parameters.GAMMA
    for k in range(len(a)):
        product = state.slack[k] * state.dual[k]
        trial = product * (1 + primal * a[k]) * (1 + dual * b[k])
        change = low - trial if trial < low else high - trial if trial > high else 0.0
        # A huge product blocks no step, so it must not dominate the right side.
        wanted[k] = (change if change > -high else -high) / product


@kernel
def correct_centrality(state: InteriorState) -> None:
    """Add Gondzio's correctors while each lengthens the steps by enough to pay for its solve."""
    for _ in range(state.most_correctors if needs_correctors(state) else 0):
        if min(state.primal_step, state.dual_step) > parameters.LONG_ENOUGH:
            return
        _aim_at_band(state)
        gain = _add_corrector(state, 0.0, parameters.LEAST_GAIN)
        if gain > 0:
            state.correctors += 1
        if not gain > parameters.GOOD_GAIN:
            return
