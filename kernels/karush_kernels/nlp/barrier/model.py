"""Load the model at the outer iterate, and form its residuals and its reduced KKT system (19)."""

import math

from karush_kernels.compiler import Floats, kernel
from karush_kernels.compiler.arithmetic import larger
from karush_kernels.dense.vectors import copy, fill
from karush_kernels.model.kkt import load_values
from karush_kernels.model.problem import Problem
from karush_kernels.model.reduction import INEQUALITY, VARIABLE
from karush_kernels.nlp.barrier.state import BarrierIterate, BarrierModel
from karush_kernels.sparse.columns import Columns
from karush_kernels.sparse.low_rank import add_product
from karush_kernels.sparse.system import multiply_with

# A variable's size, over the room between its bounds. In very little, differences are mostly noise.
_MOST_OVER_ROOM = 1e4
_LEAST_REGULARIZATION = 1e-20  # For an inequality, whose own term s/z keeps its pivot from 0.


@kernel
def _measure_sizes(
    model: BarrierModel, at: BarrierIterate, problem: Problem, gradient: Floats
) -> None:
    n, size, total, count = model.n, model.size, 0.0, 0
    fill(size, 0.0)
    for j in range(n):
        size[j] = max(abs(at.level[j] - model.origin[j]), model.metric[j])
        if model.lower[j] < model.upper[j]:
            room = model.upper[j] - model.lower[j]
            size[j] = min(size[j], max(_MOST_OVER_ROOM * room, 1e-12 * size[j]))
            total += (abs(gradient[j]) + abs(problem.P_diagonal[j]) * size[j]) * size[j]
            count += 1
            for p in range(problem.A_start[j], problem.A_start[j + 1]):
                i = n + problem.index[p]
                size[i] = max(size[i], abs(problem.value[p]) * size[j])
    for i in range(n, n + model.m):
        size[i] = max(size[i], 1e-4 / model.metric[i])
    model.unit = total / count if 1e-200 < total < 1e200 else 1.0


@kernel(entry=True)
def load_matrices(
    model: BarrierModel, at: BarrierIterate, problem: Problem, gradient: Floats
) -> None:
    state = model.state
    _measure_sizes(model, at, problem, gradient)
    fill(model.work, 1.0)
    load_values(state.system, problem, model.work)
    for i in range(model.nodes):
        node = state.system.label[i]
        state.curvature[i] = problem.P_diagonal[node] if node < model.n else 0.0


@kernel(entry=True)
def begin_inner(model: BarrierModel, at: BarrierIterate, gradient: Floats, c: Floats) -> None:
    """Start from no step, with the outer iterate's slacks and multipliers."""
    state, n = model.state, model.n
    for i in range(model.nodes):
        node = state.system.label[i]
        model.constant[i] = -gradient[node] if node < n else at.level[node] - c[node - n]
        state.level[i], state.multiplier[i] = 0.0, at.multiplier[node]
    copy(state.slack, at.slack)
    copy(state.dual, at.dual)


@kernel
def _multiply(model: BarrierModel) -> None:
    """Put the model's matrix times the step and y into `residual`."""
    state, u, system = model.state, model.work, model.state.system
    product = state.residual
    for i in range(model.nodes):
        variable = state.role[i] == VARIABLE
        u[i] = state.level[i] if variable else state.multiplier[i]
        shift = model.shift / model.metric[system.label[i]] ** 2 if variable else 0.0
        product[i] = state.curvature[i] + shift
    multiply_with(system, product, u, product)
    if model.low_rank.rank > 0:
        add_product(model.low_rank, u, product)


@kernel(entry=True)
def find_residuals(model: BarrierModel) -> None:
    """Those of (9), less the regularization's part. Also the mean product, in `state.mu`."""
    state, products = model.state, 0.0
    for i in range(model.nodes):
        if state.role[i] == VARIABLE or state.role[i] == INEQUALITY:
            state.multiplier[i] = 0.0
    for k in range(model.sides):
        state.multiplier[state.node[k]] -= state.sign[k] * state.dual[k]
        state.inverse_slack[k] = 1 / state.slack[k]
        products += state.slack[k] * state.dual[k]
    state.mu = products / max(model.sides, 1)
    _multiply(model)
    primal = dual = violation = squares = 0.0
    for i in range(model.nodes):
        node, variable = state.system.label[i], state.role[i] == VARIABLE
        own = -state.multiplier[i] if variable else state.level[i]
        residual = state.residual[i] = model.constant[i] + own - state.residual[i]
        if variable:
            dual = larger(dual, abs(residual * model.size[node]))
        else:
            primal = larger(primal, abs(residual / model.size[node]))
            violation += (residual * model.metric[node]) ** 2
            squares += (state.multiplier[i] / model.metric[node]) ** 2
    model.primal_error, model.dual_error = primal, dual / model.unit
    model.violation, model.multiplier_norm = math.sqrt(violation), math.sqrt(squares)


@kernel(entry=True)
def load_diagonal(model: BarrierModel) -> None:
    """The barrier's terms, the shift and (10); and apart from those, the static regularization."""
    state, system, reach = model.state, model.state.system, model.state.reach
    fill(reach, 0.0)
    for k in range(model.sides):
        reach[state.node[k]] += state.dual[k] * state.inverse_slack[k]
    for i in range(model.nodes):
        size, metric = model.size[system.label[i]], model.metric[system.label[i]]
        if state.role[i] == VARIABLE:
            system.diagonal[i] = state.curvature[i] + reach[i] + model.shift / (metric * metric)
            system.shift[i] = state.primal_regularization * model.unit / (size * size)
            reach[i] = 1.0
        else:
            reach[i] = 1 / reach[i] if state.role[i] == INEQUALITY else 0.0
            system.diagonal[i] = -reach[i] - model.regularization * _inverse_weight(model, i)
            share = state.dual_regularization if reach[i] == 0 else _LEAST_REGULARIZATION
            system.shift[i] = -share * size * size / model.unit


@kernel(inline=True)
def _inverse_weight(model: BarrierModel, i: int) -> float:
    return 1 / model.metric[model.state.system.label[i]] ** 2


@kernel(entry=True)
def prepare_solves(model: BarrierModel, accuracy: float) -> None:
    """Add (10)'s part to the residuals, and say how much of a residual each row can afford."""
    state = model.state
    for i in range(model.nodes):
        size = model.size[state.system.label[i]]
        if state.role[i] == VARIABLE:
            state.refiner.weight[i] = size / (accuracy * model.unit)
        else:
            state.refiner.weight[i] = 1 / (accuracy * size)
            state.residual[i] += (
                model.regularization * _inverse_weight(model, i) * state.multiplier[i]
            )


@kernel(entry=True)
def expand_matrix(matrix: Columns, model: BarrierModel) -> None:
    """Write the whole of K + diag(shift), for a factorization that chooses its own order.

    It is scaled on both sides by `work`, to the units in which the regularization is no zero.
    """
    system, scale, root = model.state.system, model.work, math.sqrt(model.unit)
    start, n = matrix.start, system.n
    for i in range(n):
        size = model.size[system.label[i]]
        scale[i] = size / root if model.state.role[i] == VARIABLE else root / size
    for i in range(n + 1):
        start[i] = 0 if i == n else 1 + system.start[i + 1] - system.start[i]
    for p in range(system.entries):
        start[system.index[p]] += 1
    for i in range(1, n + 1):
        start[i] += start[i - 1]
    for i in range(n):  # Each column is filled from its end.
        start[i] -= 1
        diagonal = scale[i] * (system.diagonal[i] + system.shift[i]) * scale[i]
        matrix.index[start[i]], matrix.value[start[i]] = i, diagonal
        for p in range(system.start[i], system.start[i + 1]):
            j = system.index[p]
            value = scale[i] * system.value[p] * scale[j]
            start[i], start[j] = start[i] - 1, start[j] - 1
            matrix.index[start[i]], matrix.value[start[i]] = j, value
            matrix.index[start[j]], matrix.value[start[j]] = i, value
    matrix.rows = matrix.columns = n
