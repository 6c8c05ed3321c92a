"""The inner iteration (11) and (12), on the interior-point method's directions and correctors."""

from karush_kernels.compiler import Floats, kernel
from karush_kernels.compiler.arithmetic import larger
from karush_kernels.model.reduction import EQUALITY, VARIABLE
from karush_kernels.nlp.barrier.state import BarrierModel
from karush_kernels.qp.interior.correctors import correct_centrality, correct_second_order
from karush_kernels.qp.interior.newton import (
    dual_changes,
    side_changes,
    slack_changes,
    solve_newton,
)
from karush_kernels.qp.interior.step_length import longest_step, mean_product
from karush_kernels.qp.interior.weight_search import steps_at
from karush_kernels.sparse.refinement import solve_refined


@kernel
def _solve(model: BarrierModel, predictor: bool) -> float:
    """Returns the largest residual that is left, over what its row can afford."""
    state, error = model.state, 0.0
    state.keeps_residual = 1
    solve_newton(state, state.direction, predictor)
    state.keeps_residual, changes = 0, side_changes(state, state.direction)
    state.primal_step, state.dual_step = steps_at(changes, 0.0, changes)
    for i in range(model.nodes):
        error = larger(error, abs(state.refiner.residual[i]))
    return error


@kernel(entry=True)
def aim_at(model: BarrierModel, mu: float) -> float:
    """Newton's direction for this barrier parameter. Returns its error."""
    state = model.state
    wanted = dual_changes(state, state.direction)
    for k in range(model.sides):
        wanted[k] = mu * state.inverse_slack[k] / state.dual[k] - 1
    return _solve(model, False)


@kernel(entry=True)
def probe(model: BarrierModel) -> tuple[float, float]:
    """The affine direction. Returns its error, and the share of the mean product that it leaves."""
    state, error = model.state, _solve(model, True)
    a, b = slack_changes(state, state.direction), dual_changes(state, state.direction)
    lengths = state.primal_step, state.dual_step
    return error, mean_product(state.slack, state.dual, a, b, lengths) / state.mu


@kernel(entry=True)
def correct_probe(model: BarrierModel, mu: float, second_order: bool) -> None:
    state = model.state
    state.sigma, state.second_order = mu / state.mu, second_order
    correct_second_order(state)
    if second_order:
        correct_centrality(state)


@kernel(entry=True)
def take_inner_step(model: BarrierModel, share: float, is_curved: bool) -> None:
    """Go this share of the way to the boundary, or the whole step if that is less.

    y takes the dual step, in balance with the duals, unless the problem `is_curved`.
    """
    state = model.state
    a, b = slack_changes(state, state.direction), dual_changes(state, state.direction)
    primal = state.primal_step = min(share * longest_step(a, 0.0, a), 1.0)
    dual = state.dual_step = min(share * longest_step(b, 0.0, b), 1.0)
    for i in range(model.nodes):
        if state.role[i] == EQUALITY:
            state.multiplier[i] += (primal if is_curved else dual) * state.direction[i]
        else:
            state.level[i] += primal * state.direction[i]
    for k in range(model.sides):
        state.slack[k] *= 1 + primal * a[k]
        state.dual[k] *= 1 + dual * b[k]


@kernel(entry=True)
def correct_curvature(model: BarrierModel, bend: Floats, share: float) -> float:
    """Add a second-order correction for this change in c. Returns its size over the step's.

    The last factorization serves, so the barrier keeps the correction off the nearest bounds.
    """
    state, move, label = model.state, model.work, model.state.system.label
    for i in range(model.nodes):
        move[i] = 0.0 if state.role[i] == VARIABLE else -bend[label[i] - model.n]
    solve_refined(state.refiner, move, 4)
    own = extra = 0.0
    for i in range(model.nodes):
        move[i] *= state.reach[i]
        if state.role[i] == VARIABLE:
            own = larger(own, abs(state.level[i] / model.metric[label[i]]))
            extra = larger(extra, abs(move[i] / model.metric[label[i]]))
    a = slack_changes(state, state.corrector)
    for k in range(model.sides):
        a[k] = state.sign[k] * move[state.node[k]] / state.slack[k]
    length = min(share * longest_step(a, 0.0, a), 1.0)
    for i in range(model.nodes):
        state.level[i] += length * move[i]
    for k in range(model.sides):
        state.slack[k] *= 1 + length * a[k]
    return extra / own
