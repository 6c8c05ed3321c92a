"""The typical size of each value and multiplier, which its errors are measured against.

A size follows the units of its variable or row, and not its origin: it comes from distances to
bounds and from gradients. What does grow with the origin is only the *noise* of rounding.
Quantities that vanish at the solution have no size of their own, and take a small share of a mean
over all variables. The means are geometric where one huge variable or price could spoil them.
"""

import math

from karush_kernels.compiler import kernel
from karush_kernels.compiler.arithmetic import add
from karush_kernels.dense.logarithms import rough_log2
from karush_kernels.dense.vectors import fill
from karush_kernels.qp.termination.state import TerminationTest

ROUNDING = 1e-14  # Of a sum, as a share of the sizes of its terms.
_FLOOR = 1e-2  # The least size, as a share of the mean.
_ACTIVE = 1e-4  # A multiplier with this share of a dual residual's terms marks an active bound.
_DEGENERATE = 1e-6  # Of a value, and of the width between its bounds.
_SPREADING = 10.0  # How a gradient's rounding grows on its way through the rows.
_OUTLIER = 1e6  # Over the mean slack: a larger x is noise only in the sums that it is part of.


@kernel(inline=True)
def _slack(test: TerminationTest, node: int, value: float, terms: float) -> float:
    """The distance to the nearer bound, or inf if that is so short that it may be an error."""
    lower, upper = test.problem.lower[node], test.problem.upper[node]
    slack = min(value - lower, upper - value)
    return slack if slack > _DEGENERATE * min(upper - lower, terms) + ROUNDING * terms else math.inf


@kernel
def _mean_slack(test: TerminationTest) -> float:
    """The geometric mean of the scaled distances to the inactive bounds, or inf for none."""
    problem, point, scale, n = test.problem, test.point, test.reduction.scale, test.n
    share, reach = test.multiplier_size[n:], test.value_size[n:]
    fill(share, 0.0)
    fill(reach, 0.0)
    total, count = 0.0, 0
    for j in range(n):
        if problem.lower[j] == problem.upper[j]:
            continue
        slack = _slack(test, j, point.x[j], abs(point.x[j]))
        terms, own = test.column_terms[j], scale[j]
        if slack < math.inf and abs(point.multiplier[j]) <= _ACTIVE * terms:
            total += rough_log2(slack / own)
            count += 1
        inverse = 1 / terms if terms > 0 else 0.0
        for p in range(problem.A_start[j], problem.A_start[j + 1]):
            i, entry = problem.index[p], abs(problem.value[p])
            share[i] += entry * inverse
            reach[i] += entry * own
    for i in range(test.m):
        slack = _slack(test, n + i, test.Ax[i], test.row_terms[i])
        if slack < math.inf and abs(point.multiplier[n + i]) * share[i] <= _ACTIVE and reach[i] > 0:
            total += rough_log2(slack / reach[i])
            count += 1
    return math.exp2(total / count) if count > 0 else math.inf


@kernel(elementwise=True)
def _mean_value_and_displacement(test: TerminationTest) -> tuple[float, float]:
    """Scaled means of |x|, and of how far constraints hold x from where its gradient vanishes."""
    problem, scale = test.problem, test.reduction.scale
    values = displacements = free = curved = 0.0
    for j in range(test.n):
        is_free = problem.lower[j] != problem.upper[j]
        is_curved = is_free & (problem.P_diagonal[j] > 0)
        inverse = 1 / scale[j]
        displacement = abs(test.Px[j] + problem.q[j]) / problem.P_diagonal[j] * inverse
        values = add(values, abs(test.point.x[j]) * inverse if is_free else 0.0)
        displacements = add(displacements, displacement if is_curved else 0.0)
        free = add(free, 1.0 if is_free else 0.0)
        curved = add(curved, 1.0 if is_curved else 0.0)
    return values / max(free, 1.0), displacements / curved if curved > 0 else math.inf


@kernel(elementwise=True)
def _size_variables(test: TerminationTest, typical: float, noise: float, slack: float) -> None:
    """Each x's size and noise, and the part of its gradient's that is the variable's own."""
    problem, scale = test.problem, test.reduction.scale
    rounded = 0.0 if test.reduction.is_doubtful else 1.0  # Whether the allowance is P's own error.
    for j in range(test.n):
        x, usual = abs(test.point.x[j]), typical * scale[j]
        width = problem.upper[j] - problem.lower[j]
        size = min(min(max(x, _FLOOR * usual), usual), width)
        floor = min(noise * scale[j], width)
        curvature = abs(problem.P_diagonal[j])
        test.value_size[j] = size
        test.value_noise[j] = ROUNDING * (x + floor)
        test.multiplier_size[j] = abs(test.Px[j] + problem.q[j]) + curvature * size
        test.multiplier_noise[j] = ROUNDING * (test.column_terms[j] + curvature * floor)
        error = rounded * test.reduction.allowance[j]
        test.multiplier_noise[j] += error * min(floor, slack * scale[j])


@kernel
def _typical_force(test: TerminationTest) -> tuple[float, float]:
    """The scaled size and noise of the forces A'y.

    A price that its own bound takes up is no such force, however large.
    """
    problem, scale = test.problem, test.reduction.scale
    logs = forces = 0.0
    least = least_noise = math.inf
    count = free = 0
    for j in range(test.n):
        if problem.lower[j] != problem.upper[j]:
            forces += test.row_force[j] * scale[j]
            free += 1
            own = (test.multiplier_size[j] + test.multiplier_noise[j]) * scale[j]
            if problem.q[j] != 0 or (problem.P_diagonal[j] != 0 and own > 0):
                logs += rough_log2(own)
                least = min(least, own)
                least_noise = min(least_noise, test.multiplier_noise[j] * scale[j])
                count += 1
    if count == 0:  # Nothing depends on x, so no multiplier is too large.
        return math.inf if problem.P_peak == 0 else 0.0, 0.0
    size = min(math.exp2(logs / count), max(forces / free, least))
    return size, ROUNDING * forces / free + _SPREADING * least_noise


@kernel
def _size_rows(test: TerminationTest, force: float, force_noise: float) -> None:
    """A row's value takes its size from its variables. Its multiplier must suit each of them."""
    problem, scale, n = test.problem, test.reduction.scale, test.n
    index, value = problem.index, problem.value
    size, noise = test.value_size[n:], test.value_noise[n:]
    by_size, by_noise = test.multiplier_size[n:], test.multiplier_noise[n:]
    fill(size, 0.0)
    fill(noise, 0.0)
    fill(by_size, 0.0)
    fill(by_noise, 0.0)
    for j in range(n):
        if problem.A_start[j] < problem.A_start[j + 1]:
            test.multiplier_size[j] += _FLOOR * force / scale[j]
            test.multiplier_noise[j] += force_noise / scale[j]
        inverse_size = inverse_noise = 0.0
        if problem.lower[j] != problem.upper[j]:
            inverse_size = 1 / (test.multiplier_size[j] + 1e-300)
            inverse_noise = 1 / (test.multiplier_noise[j] + 1e-300)
        own_size, own_noise = test.value_size[j], test.value_noise[j]
        for p in range(problem.A_start[j], problem.A_start[j + 1]):
            i, entry = index[p], abs(value[p])
            size[i] += entry * own_size
            noise[i] += entry * own_noise
            by_size[i] = max(by_size[i], entry * inverse_size)
            by_noise[i] = max(by_noise[i], entry * inverse_noise)
    for i in range(test.m):
        if by_size[i] == 0 and size[i] == 0:  # A constant, whose units only its terms can tell.
            size[i] = test.row_terms[i] if test.row_terms[i] > 0 else math.inf
        by_size[i] = 1 / by_size[i]
        by_noise[i] = 1 / by_noise[i]


@kernel
def find_sizes(test: TerminationTest) -> None:
    """Fill the sizes and noises, once the candidate's terms are summed."""
    slack = _mean_slack(test)
    value, displacement = _mean_value_and_displacement(test)
    typical = min(slack, displacement)
    typical = min(typical, value) if typical < math.inf else 0.0
    _size_variables(test, typical, min(value, _OUTLIER * slack), slack)
    force, force_noise = _typical_force(test)
    _size_rows(test, force, force_noise)
