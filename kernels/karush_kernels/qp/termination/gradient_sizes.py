"""The typical size and the noise of each variable's gradient, once the values have theirs."""

import math

from karush_kernels.compiler import kernel
from karush_kernels.compiler.arithmetic import add, larger
from karush_kernels.dense.logarithms import exp2, rough_log2
from karush_kernels.qp.termination.residuals import ROUNDING
from karush_kernels.qp.termination.state import TerminationTest

_FLOOR = 1e-2  # The least size, as a share of the typical force.
_NEAR = 1e-2  # A slack that makes a bound active, as a share of the typical value.
_MOST_APART = 1e6  # The active bounds' mean multiplier, over that of all bounds.
_OVER_CURVATURE = 1e2  # Multipliers that are larger would hide a move that only curvature resists.
_LEAST = 1e-5  # Of the multipliers, however slight the curvature.
_SPREADING = 10.0  # How a gradient's rounding grows on its way through the rows.
_CANCELLING = 1e3  # How far the terms of A'y may exceed the gradient that it balances.


@kernel(elementwise=True)
def _mean_reduced_cost(test: TerminationTest, typical: float) -> float:
    """The scaled size of what is left of the gradient once the rows have cancelled their part.

    It lies between two geometric means: of the active bounds' multipliers, and of what
    curvature makes of the variables' sizes. A price that all variables share is in neither.
    """
    problem, point, scale, n = test.problem, test.point, test.reduction.scale, test.n
    active = active_logs = nonzero = nonzero_logs = curved = curved_logs = 0.0
    for j in range(n):
        x, z, lower, upper = point.x[j], point.multiplier[j], problem.lower[j], problem.upper[j]
        near = min(x - lower, upper - x) <= _NEAR * typical * scale[j] + test.value_noise[j]
        counts = 1.0 if (z != 0) & (lower != upper) else 0.0
        logs = counts * rough_log2(abs(z) * scale[j])
        nonzero, nonzero_logs = add(nonzero, counts), add(nonzero_logs, logs)
        active = add(active, counts if near else 0.0)
        active_logs = add(active_logs, logs if near else 0.0)
        force = problem.P_diagonal[j] * test.value_size[j] * scale[j]
        is_curved = (force > 0) & (lower != upper)
        curved_logs = add(curved_logs, rough_log2(force) if is_curved else 0.0)
        curved = add(curved, 1.0 if is_curved else 0.0)
    for i in range(test.m):
        y, lower, upper = point.multiplier[n + i], problem.lower[n + i], problem.upper[n + i]
        slack = min(test.Ax[i] - lower, upper - test.Ax[i]) - ROUNDING * test.row_terms[i]
        near = slack * scale[n + i] <= _NEAR * typical
        counts = 1.0 if (y != 0) & (lower != upper) else 0.0
        logs = counts * (rough_log2(abs(y)) - rough_log2(scale[n + i]))
        nonzero, nonzero_logs = add(nonzero, counts), add(nonzero_logs, logs)
        active = add(active, counts if near else 0.0)
        active_logs = add(active_logs, logs if near else 0.0)
    by_bounds = exp2(active_logs / active) if active > 0 else 0.0
    if active > 0:  # The only bound that is active so far may be the one that bears such a price.
        by_bounds = min(by_bounds, _MOST_APART * exp2(nonzero_logs / nonzero))
    if curved == 0:
        return by_bounds
    by_curvature = exp2(curved_logs / curved)
    return max(by_curvature, min(by_bounds, _OVER_CURVATURE * by_curvature), _LEAST * by_bounds)


@kernel(elementwise=True)
def _most_force(test: TerminationTest) -> float:
    """Scaled. Multipliers that are larger only cancel each other, and loosen no tolerance."""
    problem, point, scale, peak = test.problem, test.point, test.reduction.scale, 0.0
    for j in range(test.n):
        gradient = test.Px[j] + problem.q[j]
        force = min(abs(test.stationarity[j] - point.multiplier[j] - gradient), abs(gradient))
        peak = larger(peak, force * scale[j] * (problem.lower[j] != problem.upper[j]))
    return math.inf if test.has_soft_rows else _CANCELLING * peak


@kernel(elementwise=True)
def _size_own_parts(test: TerminationTest, reduced_cost: float, most: float, slack: float) -> None:
    """The part of each gradient's size and noise that is the variable's own."""
    problem, point, scale = test.problem, test.point, test.reduction.scale
    allowance = test.reduction.allowance
    # Whether the allowance is P's own error.
    rounded = 0.0 if test.reduction.is_slightly_indefinite else 1.0
    for j in range(test.n):
        curvature, inverse = abs(problem.P_diagonal[j]), 1 / scale[j]
        gradient = min(abs(test.Px[j] + problem.q[j]), reduced_cost * inverse)
        test.multiplier_size[j] = gradient + curvature * test.value_size[j]
        terms = test.objective_terms[j] + min(test.row_force[j], most * inverse)
        floor = max(test.value_noise[j] * (1 / ROUNDING) - abs(point.x[j]), 0.0)
        error = rounded * allowance[j] * min(floor, slack * scale[j])
        test.multiplier_noise[j] = ROUNDING * (terms + curvature * floor) + error


@kernel(elementwise=True)
def _typical_force(test: TerminationTest, most: float) -> tuple[float, float]:
    """The scaled size and noise of the forces A'y.

    A price that its own bound takes up is no such force, however large.
    """
    problem, scale = test.problem, test.reduction.scale
    logs = forces = count = free = over_least = over_least_noise = 0.0
    for j in range(test.n):
        is_free, noise = problem.lower[j] != problem.upper[j], test.multiplier_noise[j] * scale[j]
        own = test.multiplier_size[j] * scale[j] + noise
        counts = is_free & ((problem.q[j] != 0) | ((problem.P_diagonal[j] != 0) & (own > 0)))
        forces = add(forces, min(test.row_force[j] * scale[j], most) if is_free else 0.0)
        free = add(free, 1.0 if is_free else 0.0)
        logs = add(logs, rough_log2(own) if counts else 0.0)
        count = add(count, 1.0 if counts else 0.0)
        over_least = larger(over_least, 1 / own if counts else 0.0)
        over_least_noise = larger(over_least_noise, 1 / noise if counts else 0.0)
    if count == 0:  # Nothing depends on x, so no multiplier is too large.
        return math.inf if problem.P_peak == 0 else 0.0, 0.0
    size = min(exp2(logs / count), max(forces / free, 1 / over_least))
    return size, ROUNDING * forces / free + _SPREADING / over_least_noise


@kernel(elementwise=True)
def _add_forces(test: TerminationTest, force: float, noise: float) -> None:
    """To the gradient of each variable that is in a row, as far as its own curvature allows."""
    start, diagonal = test.problem.A_start, test.problem.P_diagonal
    for j in range(test.n):
        inverse, in_a_row = 1 / test.reduction.scale[j], start[j] < start[j + 1]
        size = test.multiplier_size[j] + (_FLOOR * force * inverse if in_a_row else 0.0)
        most = 10 * _OVER_CURVATURE * diagonal[j] * test.value_size[j]
        test.multiplier_size[j] = max(min(size, most), _LEAST * size) if diagonal[j] > 0 else size
        test.multiplier_noise[j] += noise * inverse if in_a_row else 0.0


@kernel
def size_gradients(test: TerminationTest, typical: float, slack: float) -> None:
    """Given the scaled size of a typical value, and the mean slack."""
    most = _most_force(test)
    _size_own_parts(test, _mean_reduced_cost(test, typical), most, slack)
    force, noise = _typical_force(test, most)
    _add_forces(test, force, noise)
