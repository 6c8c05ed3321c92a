"""How accurate a direction must be, and how much regularization that allows.

Adding ρ to the variables' diagonal and -δ to the rows' makes each step a proximal one about the
current iterate, so the limit is the true solution. It leaves ρ dx in the dual residual and δ dy in
the primal one: the *biases*. Smaller values lower them, and raise the factors' rounding errors.
Both kinds of error are measured against what the iteration can afford, and the larger is eased.
"""

from karush_kernels.compiler import kernel
from karush_kernels.model.reduction import VARIABLE
from karush_kernels.qp.interior import parameters
from karush_kernels.qp.interior.state import InteriorState
from karush_kernels.qp.termination.tolerances import multiplier_tolerance, violation_tolerance


@kernel(elementwise=True)
def set_accuracy(state: InteriorState) -> None:
    """Weigh each equation by one over the residual that a direction may leave in it.

    That is a share of the present infeasibility. Once this is tiny, it is a share of what would
    neither disturb the gap nor reach its own tolerance later than the gap does.
    """
    test = state.test
    gap = max(state.mu * state.sides, state.gap_goal, 1e-100)
    distance = gap / max(state.gap_goal, 1e-100)
    primal_by_gap = gap / (state.dual_size + 1e-100)
    dual_by_gap = gap / (state.primal_size + 1e-100)
    primal_by_tolerance = distance * max(test.eps_abs, 1e-6 * test.eps_rel, 1e-100)
    dual_by_tolerance = distance * max(test.dual_tolerance, 1e-100)
    primal_error, dual_error = state.primal_error, state.dual_error
    for i in range(state.nodes):
        variable, scale = state.role[i] == VARIABLE, state.scale[i]
        error = dual_error if variable else primal_error
        by_gap = dual_by_gap if variable else primal_by_gap
        by_tolerance = (dual_by_tolerance if variable else primal_by_tolerance) * scale
        harmless = by_gap if by_gap < by_tolerance else by_tolerance
        affordable = parameters.AFFORDABLE * (error if error > harmless else harmless)
        state.refiner.weight[i] = scale / affordable
    for i in range(state.nodes if state.finishing else 0):
        node, variable = state.system.label[i], state.role[i] == VARIABLE
        own = multiplier_tolerance(test, node) if variable else violation_tolerance(test, node)
        affordable = parameters.AFFORDABLE * max(distance * own, abs(state.residual[i]), 1e-100)
        state.refiner.weight[i] = max(state.refiner.weight[i], 1 / affordable)
    state.primal_bias = state.dual_bias = 0.0


@kernel(inline=True)
def _adapted(value: float, unit: float, bias: float, rounding: float) -> float:
    least, most = parameters.LEAST_REGULARIZATION * unit, parameters.MOST_REGULARIZATION * unit
    if rounding > 0:
        return min(10 * value, most) if bias < 0.1 * rounding else value
    if bias > parameters.WANTED_BIAS:
        return max(value * max(0.01, parameters.WANTED_BIAS / bias), least)
    return value


@kernel
def adapt_regularization(state: InteriorState, error: float) -> None:
    """Set the next ρ and δ, given the predictor's weighted residual before refinement."""
    rounding = error if error > max(1.0, 3 * state.primal_bias, 3 * state.dual_bias) else 0.0
    primal = _adapted(state.primal_regularization, state.balance, state.primal_bias, rounding)
    dual = _adapted(state.dual_regularization, 1 / state.balance, state.dual_bias, rounding)
    if error > 1:
        state.factors_current = 0
    state.primal_regularization, state.dual_regularization = primal, dual
