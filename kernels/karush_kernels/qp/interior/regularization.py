"""How accurate a direction must be, and how much regularization that allows.

Adding ρ to the variables' diagonal and -δ to the rows' makes each step a proximal one about the
current iterate, so the limit is the true solution. It leaves ρ dx in the dual residual and δ dy in
the primal one: the *biases*. Smaller values lower them, and raise the factors' rounding errors.
Both kinds of error are measured against what the iteration can afford, and the larger is eased.

The biases are alike when ρ/δ is the square of |dy|/|dx|, and the rounding grows with 1/(ρδ). So the
ratio follows the iterate, and the product the rounding that has been seen.
"""

import math

from karush_kernels.compiler import kernel
from karush_kernels.dense.vectors import largest_size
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


@kernel
def measure_errors(state: InteriorState) -> None:
    """Those of the predictor, just solved for. Factors that served it serve the correctors.

    Its own biases tell what is rounding. After a breakdown, a corrector's would be far larger.
    """
    error = state.first_error = 0.0 if state.trusted else state.refiner.first_error
    state.last_error = largest_size(state.refiner.residual) if error > 1 else error
    explained = max(1.0, 3 * state.primal_bias, 3 * state.dual_bias)
    state.rounding = error if error > explained else 0.0
    state.trusted = 0 < error < parameters.TRUSTED_ERROR
    state.refining = error > 1


@kernel
def start_regularization(state: InteriorState, size: float) -> None:
    state.regularization_balance = state.balance
    state.primal_regularization = size * state.balance
    state.dual_regularization = size / state.balance
    state.least_product = 0.0


@kernel(inline=True)
def _present_balance(state: InteriorState) -> float:
    """|y|/|x|, but no more than the data suggested, since multipliers may drift upward.

    The data do not tell a penalty from a price that will be paid, or a free variable's size. That
    does no harm until rounding has been seen, as ρ and δ are then both free to fall.
    """
    if not (state.least_product > 0 and state.dual_size > 0 and state.primal_size > 0):
        return state.regularization_balance
    ratio = state.dual_size / state.primal_size
    return min(max(ratio, parameters.LEAST_BALANCE * state.balance), state.balance)


@kernel(inline=True)
def _adapted(value: float, unit: float, bias: float, rounding: float) -> float:
    least, most = parameters.LEAST_REGULARIZATION * unit, parameters.MOST_REGULARIZATION * unit
    if rounding > 0:
        return min(parameters.RAISE * value, most) if bias < 0.1 * rounding else value
    if bias > parameters.WANTED_BIAS:
        return max(value * max(parameters.DEEPEST_CUT, parameters.WANTED_BIAS / bias), least)
    return value


@kernel
def _keep_least_product(state: InteriorState, primal: float, dual: float) -> tuple[float, float]:
    """Raise this ρ and δ to the least product, and most the one whose bias would be smaller.

    Refinement removes a bias, but nothing mends factors whose pivots are rounding.
    """
    shortfall = state.least_product / (primal * dual)
    if not shortfall > 1:
        return primal, dual
    primal_bias = state.primal_bias * primal / state.primal_regularization + 1e-300
    dual_bias = state.dual_bias * dual / state.dual_regularization + 1e-300
    factor = min(max(math.sqrt(shortfall * dual_bias / primal_bias), 1.0), shortfall)
    most, unit = parameters.MOST_REGULARIZATION, state.regularization_balance
    return min(primal * factor, most * unit), min(dual * shortfall / factor, most / unit)


@kernel
def adapt_regularization(state: InteriorState) -> None:
    """Set ρ and δ for the next factorization."""
    primal, dual = state.primal_regularization, state.dual_regularization
    error, rounding = state.first_error, state.rounding
    if rounding > 0:
        wanted = max(state.least_product, parameters.RAISE * primal * dual)
        state.least_product = min(wanted, parameters.MOST_REGULARIZATION**2)
    elif error <= 1:
        state.least_product *= parameters.FORGETTING
    unit, balance = state.regularization_balance, _present_balance(state)
    primal = _adapted(primal, unit, state.primal_bias, rounding)
    dual = _adapted(dual, 1 / unit, state.dual_bias, rounding)
    primal, dual = _keep_least_product(state, primal, dual)
    if error > 1:
        state.factors_current = 0
    state.regularization_balance = balance
    state.primal_regularization = primal * balance / unit
    state.dual_regularization = dual * unit / balance


@kernel
def raise_after_breakdown(state: InteriorState) -> bool:
    """Raise ρ and δ if rounding would have the predictor add to the residuals, refined as it is.

    Returns whether they rose, which they cannot do for ever.
    """
    if not (state.rounding > 0 and state.last_error > 1 / parameters.AFFORDABLE):
        return False
    product = state.primal_regularization * state.dual_regularization
    adapt_regularization(state)
    return state.primal_regularization * state.dual_regularization > 2 * product
