"""The typical size of each value and multiplier, which its errors are measured against.

A size follows the units of its variable or row, and not its origin: it comes from distances to
bounds and from gradients. What does grow with the origin is only the *noise* of rounding.
Quantities that vanish at the solution have no size of their own, and take a small share of a mean
over all variables. The means are geometric where one huge variable or price could spoil them.
"""

import math

from karush_kernels.compiler import kernel
from karush_kernels.compiler.arithmetic import add, larger
from karush_kernels.dense.logarithms import exp2, rough_log2
from karush_kernels.dense.vectors import fill
from karush_kernels.qp.termination.gradient_sizes import size_gradients
from karush_kernels.qp.termination.residuals import ROUNDING
from karush_kernels.qp.termination.state import TerminationTest

_FLOOR = 1e-2  # The least size, as a share of the mean.
_ACTIVE = 1e-4  # A multiplier with this share of a dual residual's terms marks an active bound.
_DEGENERATE = 1e-6  # Of a value, and of the width between its bounds.
_UNDISPLACED = 3e-5  # The least share of x that sizes it where no constraint is active.
_LOST = 1e-12  # Of the mean x: a slack that is rounding, where a value and its bound are 0.
_SKEW = 30.0  # How far the equilibration may overrate a variable that has curvature.
_OUTLIER = 1e6  # Over the mean slack: a larger x is noise only in the sums that it is part of.
_EQUILIBRATED = 0.25  # The least that a row's largest entry is, after scaling.


@kernel(inline=True)
def column_terms(test: TerminationTest, j: int) -> float:
    return test.objective_terms[j] + test.row_force[j]


@kernel(inline=True)
def _slack(test: TerminationTest, node: int, value: float, terms: float) -> float:
    """The distance to the nearer bound, or inf if that is so short that it may be an error."""
    lower, upper = test.problem.lower[node], test.problem.upper[node]
    slack = min(value - lower, upper - value)
    return slack if slack > _DEGENERATE * min(upper - lower, terms) + ROUNDING * terms else math.inf


@kernel
def _find_shares(test: TerminationTest) -> None:
    """What a unit multiplier of each row is, as a share of its variables' dual residuals' terms."""
    problem, share = test.problem, test.multiplier_size[test.n :]
    fill(share, 0.0)
    for j in range(test.n):
        if problem.lower[j] != problem.upper[j] and column_terms(test, j) > 0:
            inverse = 1 / column_terms(test, j)
            for p in range(problem.A_start[j], problem.A_start[j + 1]):
                share[problem.index[p]] += abs(problem.value[p]) * inverse


@kernel(elementwise=True)
def _mean_slack(test: TerminationTest, least: float) -> float:
    """The geometric mean of the scaled distances to inactive bounds, above `least`; or inf."""
    point, scale, n = test.point, test.reduction.scale, test.n
    total = count = 0.0
    for j in range(n):
        slack = _slack(test, j, point.x[j], abs(point.x[j]))
        counts = (slack < math.inf) & (abs(point.multiplier[j]) <= _ACTIVE * column_terms(test, j))
        counts &= slack > least * scale[j]
        total = add(total, rough_log2(slack) - rough_log2(scale[j]) if counts else 0.0)
        count = add(count, 1.0 if counts else 0.0)
    for i in range(test.m):
        slack = _slack(test, n + i, test.Ax[i], test.row_terms[i])
        share = abs(point.multiplier[n + i]) * test.multiplier_size[n + i]
        counts = (slack < math.inf) & (share <= _ACTIVE) & (slack * scale[n + i] > least)
        total = add(total, rough_log2(slack * scale[n + i]) if counts else 0.0)
        count = add(count, 1.0 if counts else 0.0)
    return exp2(total / count) if count > 0 else math.inf


@kernel(elementwise=True)
def _mean_value_and_displacement(test: TerminationTest) -> tuple[float, float]:
    """Scaled means of |x|, and of how far constraints hold x from where its gradient vanishes."""
    problem, point, scale = test.problem, test.point, test.reduction.scale
    values = all_values = displacements = free = curved = 0.0
    for j in range(test.n):
        is_free = problem.lower[j] != problem.upper[j]
        is_curved = is_free & (problem.P_diagonal[j] > 0)
        value, gradient = abs(point.x[j]) / scale[j], test.Px[j] + problem.q[j]
        values, all_values = add(values, value if is_free else 0.0), add(all_values, value)
        stiffness = (problem.P_diagonal[j] if is_curved else math.inf) * scale[j]
        displacements = add(displacements, abs(gradient) / stiffness)
        free = add(free, 1.0 if is_free else 0.0)
        curved = add(curved, 1.0 if is_curved else 0.0)
    test.mean_value = all_values / test.n
    return values / max(free, 1.0), displacements / curved if curved > 0 else math.inf


@kernel(elementwise=True)
def _typical_by_curvature(test: TerminationTest) -> float:
    """As the typical value, but of x times the root of P's diagonal, which no units can skew."""
    problem, point = test.problem, test.point
    values = displacements = curved = logs = slacks = 0.0
    for j in range(test.n):
        x, curvature = point.x[j], problem.P_diagonal[j]
        counts = 1.0 if (problem.lower[j] != problem.upper[j]) & (curvature > 0) else 0.0
        root, slack = math.sqrt(curvature if curvature > 0 else 1.0), _slack(test, j, x, abs(x))
        values, curved = add(values, counts * abs(x) * root), add(curved, counts)
        displacements = add(displacements, counts * abs(test.Px[j] + problem.q[j]) / root)
        is_slack = (slack < math.inf) & (abs(point.multiplier[j]) <= curvature * slack * _ACTIVE)
        logs = add(logs, counts * rough_log2(slack * root) if is_slack else 0.0)
        slacks = add(slacks, counts if is_slack else 0.0)
    reach = min(exp2(logs / slacks) if slacks > 0 else math.inf, values / max(curved, 1.0))
    return min(reach, max(displacements / max(curved, 1.0), _UNDISPLACED * reach))


@kernel(elementwise=True)
def _size_values(test: TerminationTest, typical: float, noise: float, displacement: float) -> None:
    """Each x's size and noise. A fixed value may come from an answer, so it has errors too."""
    problem, point, scale = test.problem, test.point, test.reduction.scale
    fixed_size = _FLOOR * (typical if noise > 0 else test.mean_value)
    most = _SKEW * _typical_by_curvature(test) if problem.P_peak > 0 else 0.0
    for j in range(test.n):
        x, usual, width = abs(point.x[j]), typical * scale[j], problem.upper[j] - problem.lower[j]
        curvature = problem.P_diagonal[j]
        usual = min(usual, most / math.sqrt(curvature) if curvature > 0 else math.inf)
        size, floor = min(max(x, _FLOOR * usual), usual), noise * scale[j]
        # Where all of x is 0, a bound of 1e-17 is rounding only if something shows larger units.
        reach = min(width, displacement * scale[j])
        reach = min(reach, 1.0) if reach < math.inf else 0.0
        floor = reach if floor < ROUNDING * reach else floor
        test.value_size[j] = min(size, width) + (fixed_size if width == 0 else 0.0)
        test.value_noise[j] = ROUNDING * (x + min(floor, width) + (noise if width == 0 else 0.0))


@kernel
def _size_columns(test: TerminationTest) -> tuple[float, float]:
    """Returns the scaled size and noise that a variable has at the least, but for its width."""
    value, displacement = _mean_value_and_displacement(test)
    slack = _mean_slack(test, _LOST * value)
    typical = min(slack, max(displacement, _UNDISPLACED * min(slack, value)))
    noise = min(value, _OUTLIER * slack)
    typical = min(typical, value) if typical < math.inf else 0.0
    _size_values(test, typical, noise, displacement)
    size_gradients(test, typical, slack)
    return _FLOOR * typical, ROUNDING * noise


@kernel
def _size_rows(test: TerminationTest) -> None:
    """A row's value takes its size from its variables. Its multiplier must suit each of them."""
    problem, n = test.problem, test.n
    index, value = problem.index, problem.value
    size, noise = test.value_size[n:], test.value_noise[n:]
    by_size, by_noise = test.multiplier_size[n:], test.multiplier_noise[n:]
    fill(size, 0.0)
    fill(noise, 0.0)
    fill(by_size, 0.0)
    fill(by_noise, 0.0)
    for j in range(n):
        inverse_size = inverse_noise = 0.0
        if problem.lower[j] != problem.upper[j]:
            inverse_size = 1 / (test.multiplier_size[j] + 1e-300)
            inverse_noise = 1 / (test.multiplier_noise[j] + 1e-300)
        own_size, own_noise = test.value_size[j], test.value_noise[j]
        for p in range(problem.A_start[j], problem.A_start[j + 1]):
            i, entry = index[p], abs(value[p])
            size[i] += entry * own_size
            noise[i] += entry * own_noise
            by_size[i] = larger(by_size[i], entry * inverse_size)
            by_noise[i] = larger(by_noise[i], entry * inverse_noise)
    for i in range(test.m):
        if by_noise[i] == 0:  # A constant. With no terms, nothing tells its units.
            size[i] = max(size[i], test.row_terms[i])
            noise[i] = noise[i] if size[i] > 0 else ROUNDING
        by_size[i] = 1 / by_size[i]
        by_noise[i] = 1 / by_noise[i]


@kernel
def find_sizes(test: TerminationTest) -> None:
    """Fill the sizes and noises, once the candidate's terms are summed."""
    _find_shares(test)
    _size_columns(test)
    _size_rows(test)


@kernel(elementwise=True)
def _size_rows_from_below(test: TerminationTest, size: float, noise: float) -> None:
    """Each as if it had only its largest entry, on the least of the variables."""
    problem, scale, n, over_width = test.problem, test.reduction.scale, test.n, 0.0
    for j in range(n):
        width = problem.upper[j] - problem.lower[j]
        over_width = larger(over_width, scale[j] / width if width > 0 else 0.0)
    size, noise = min(size, 1 / over_width), min(noise, ROUNDING / over_width)
    for i in range(test.m):
        entry = _EQUILIBRATED / scale[n + i]
        test.value_size[n + i] = entry * size
        test.value_noise[n + i] = entry * noise + ROUNDING * test.row_terms[i]
        test.multiplier_size[n + i] = test.multiplier_noise[n + i] = 0.0


@kernel
def find_least_sizes(test: TerminationTest) -> None:
    """Sizes that are too small, but need no pass over the matrices. An exact point meets them."""
    fill(test.multiplier_size[test.n :], 1e300)  # Any multiplier makes a row active.
    size, noise = _size_columns(test)
    _size_rows_from_below(test, size, noise)
