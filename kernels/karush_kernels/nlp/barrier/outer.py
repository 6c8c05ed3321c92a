"""The outer iterate: its start, its trial points, and their measures."""

import math

from karush_kernels.compiler import Floats, kernel
from karush_kernels.dense.vectors import copy
from karush_kernels.nlp.barrier.state import BarrierIterate, BarrierModel
from karush_kernels.qp.interior.state import InteriorState

_SPREAD = 1e10  # No product strays from the barrier parameter by more than this factor.


@kernel
def publish(model: BarrierModel, at: BarrierIterate) -> None:
    """Sum the duals into multipliers. A bound counts as active if its dual outweighs its slack."""
    for i in range(model.n + model.m):
        equal = model.lower[i] == model.upper[i]
        at.multiplier[i] = at.multiplier[i] if equal else 0.0
        at.side[i] = 0 if not equal else 1 if at.multiplier[i] > 0 else -1
    for k in range(model.sides):
        i, sign = model.owner[k], model.state.sign[k]
        at.multiplier[i] -= sign * at.dual[k]
        if at.dual[k] * model.size[i] / model.unit > at.slack[k] / model.size[i]:
            at.side[i] = -sign


@kernel(entry=True)
def start_sides(model: BarrierModel, at: BarrierIterate, mu: float, least: float) -> None:
    """Each dual is the greatest of its multiplier, μ over its slack, and `least` over its size."""
    state = model.state
    for k in range(model.sides):
        i, sign, limit = model.owner[k], state.sign[k], state.limit[k]
        at.slack[k] = max(sign * (at.level[i] - limit), 1e-16 * abs(limit), 1e-100)
        reach = max(model.size[i], at.slack[k])
        at.dual[k] = max(-sign * at.multiplier[i], mu / at.slack[k], least / reach)
    publish(model, at)


@kernel(entry=True)
def move(trial: BarrierIterate, model: BarrierModel, at: BarrierIterate, length: float) -> None:
    """The point this far from the outer iterate toward the inner one."""
    state = model.state
    copy(trial.level, at.level)
    copy(trial.multiplier, at.multiplier)
    for i in range(model.nodes):
        node = state.system.label[i]
        level = at.level[node] + length * state.level[i]
        trial.level[node] = min(max(level, model.lower[node]), model.upper[node])
        trial.multiplier[node] += length * (state.multiplier[i] - at.multiplier[node])
    for k in range(model.sides):
        trial.slack[k] = (1 - length) * at.slack[k] + length * state.slack[k]
        trial.dual[k] = (1 - length) * at.dual[k] + length * state.dual[k]


@kernel(entry=True)
def measure(model: BarrierModel, at: BarrierIterate, c: Floats) -> tuple[float, float, float]:
    """The weighted norm of c - v, the sum of the slacks' logarithms, and y'(c - v).

    First, a constraint with one bound takes its true slack, where that is the larger.
    """
    n, state, logarithms, product = model.n, model.state, 0.0, 1.0
    for k in range(model.sides):
        i = model.owner[k]
        if i >= n and model.upper[i] - model.lower[i] == math.inf:
            true = state.sign[k] * (c[i - n] - state.limit[k])
            if true > at.slack[k]:
                at.slack[k], at.level[i] = true, c[i - n]
        product *= at.slack[k]
        if not 1e-100 < product < 1e100:  # One logarithm serves many slacks.
            logarithms, product = logarithms + math.log(product), 1.0
    total = work = 0.0
    for i in range(n, n + model.m):
        if model.lower[i] > -math.inf or model.upper[i] < math.inf:
            residual = c[i - n] - at.level[i]
            total += (model.metric[i] * residual) ** 2
            work += at.multiplier[i] * residual
    return math.sqrt(total), logarithms + math.log(product), work


@kernel(entry=True)
def slopes(model: BarrierModel, at: BarrierIterate, mu: float) -> tuple[float, float, float, float]:
    """Along the step: the barrier function's slope, y⁺'r, y'(r⁺ - r), and its size relative to x.

    r is c - v, and r⁺ its linearization at the step, whose residuals must have been found.
    """
    state, slope, new_work, change, size = model.state, 0.0, 0.0, 0.0, 0.0
    for i in range(model.nodes):
        node = state.system.label[i]
        if node < model.n:
            slope -= model.constant[i] * state.level[i]
            size = max(size, abs(state.level[i]) / model.size[node])
        else:
            new_work -= state.multiplier[i] * model.constant[i]
            change += at.multiplier[node] * (model.constant[i] - state.residual[i])
    for k in range(model.sides):
        slope -= mu * (state.slack[k] / at.slack[k] - 1)
    return slope, new_work, change, size


@kernel(entry=True)
def off_centre(state: InteriorState, mu: float) -> float:
    """The largest difference between a product and μ."""
    error = 0.0
    for k in range(state.sides):
        error = max(error, abs(state.slack[k] * state.dual[k] - mu))
    return error


@kernel(entry=True)
def accept(model: BarrierModel, at: BarrierIterate, mu: float) -> None:
    for k in range(model.sides):
        central = mu / at.slack[k]
        at.dual[k] = min(max(at.dual[k], central / _SPREAD), central * _SPREAD * _SPREAD)
    publish(model, at)
