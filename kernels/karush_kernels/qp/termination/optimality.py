"""The one test of `optimal`, and the one ranking of points.

A point must pass twice. Its residuals and gap must be within the *bounds* that eps_abs and eps_rel
set, in the user's units. Then each constraint and each variable must be within its *own tolerance*,
which follows its typical size, so that no unit, origin or other variable excuses it.
"""

import math

from karush_kernels.compiler import Floats, kernel
from karush_kernels.compiler.arithmetic import add, larger
from karush_kernels.dense.vectors import copy, fill, largest_size
from karush_kernels.model.reduction import equilibrate
from karush_kernels.model.verdict import Point
from karush_kernels.qp.termination.residuals import (
    bound_terms_from_below,
    clip,
    form_products,
    is_soft,
    make_admissible,
    measure,
    measure_exactly,
    row_violation,
    sum_terms,
)
from karush_kernels.qp.termination.sizes import ROUNDING, column_terms, find_least_sizes, find_sizes
from karush_kernels.qp.termination.state import TerminationTest

ACCURACY = 1e-7  # An own tolerance, as a share of the typical size.
FEASIBILITY = 1e-10
# A slack and its multiplier may both exceed their tolerances, if the product of the two ratios is
# below this. At a bound that is active with a zero multiplier, they fall only as the gap's root.
_WEAKLY_ACTIVE = 1e5
_ROUGHLY_FEASIBLE = 1e-6  # A scaled violation, over the mean scaled x.
_SIZE_SPREAD = 30.0  # How much larger a typical size may be at another point.
PLAIN_MISS = 1e-4


@kernel(inline=True)
def value_tolerance(test: TerminationTest, node: int) -> float:
    """The error that a variable's or a row's value may have."""
    return test.looseness * (ACCURACY * test.value_size[node] + test.value_noise[node]) + 1e-300


@kernel(inline=True)
def violation_tolerance(test: TerminationTest, node: int) -> float:
    """Tighter, since a shortfall of 1 in a total of 1e8 is plain to see, and to prove."""
    share = min(FEASIBILITY * test.looseness, ACCURACY)
    return test.looseness * (share * test.value_size[node] + test.value_noise[node]) + 1e-300


@kernel(inline=True)
def multiplier_tolerance(test: TerminationTest, node: int) -> float:
    """The error that a multiplier may have, and so a variable's dual residual."""
    own = ACCURACY * test.multiplier_size[node] + test.multiplier_noise[node]
    return test.looseness * own + 1e-300


@kernel(inline=True)
def row_bound(test: TerminationTest, i: int) -> float:
    """The violation that eps_abs and eps_rel allow a row."""
    return test.eps_abs + test.eps_rel * test.row_terms[i]


@kernel(elementwise=True)
def _rows_hold(test: TerminationTest, margin: float) -> bool:
    """Whether each hard row is within its bound, with this share of its terms to spare."""
    misses = 0
    for i in range(test.m):
        holds = abs(row_violation(test, i)) + margin * test.row_terms[i] <= row_bound(test, i)
        misses += 0 if holds | is_soft(test, i) else 1
    return misses == 0


@kernel(elementwise=True)
def _is_roughly_feasible(test: TerminationTest) -> bool:
    """Whether the rows hold in the equilibrated problem. In tiny units, any x meets eps_abs."""
    scale, size, worst = test.reduction.scale, 0.0, 0.0
    for j in range(test.n):
        size = add(size, abs(test.point.x[j]) / scale[j])
    for i in range(test.m):
        violation = abs(row_violation(test, i)) * scale[test.n + i]
        worst = larger(worst, 0.0 if is_soft(test, i) else violation)
    return worst * test.n <= _ROUGHLY_FEASIBLE * test.looseness * size


@kernel(elementwise=True)
def _largest_terms(test: TerminationTest) -> tuple[float, float]:
    """Bounds on the sizes of the terms in any dual residual, and in the gap."""
    dual = gap = 0.0
    for j in range(test.n):
        dual = larger(dual, column_terms(test, j))
        gap = add(gap, abs(test.point.x[j]) * column_terms(test, j))
    return dual, gap + test.gap_terms


@kernel
def _is_within_bounds(test: TerminationTest) -> bool:
    """Whether the residuals and the gap pass on their true values. The terms must be at hand."""
    point = test.point
    dual_terms, gap_terms = _largest_terms(test)
    clear = point.dual_residual + ROUNDING * dual_terms <= test.dual_tolerance
    clear = clear and point.gap + ROUNDING * gap_terms <= test.gap_tolerance
    if clear and _rows_hold(test, ROUNDING):
        return True
    if not test.given_product:  # Otherwise the entries are not at hand.
        measure_exactly(test)
    if test.is_default and test.has_soft_rows:  # Weights put their rounding into both sums.
        force = largest_size(test.row_force)
        test.dual_tolerance += ROUNDING * force
        test.gap_tolerance += ROUNDING * (force * test.x_size + test.gap_terms)
    passes = point.dual_residual <= test.dual_tolerance and point.gap <= test.gap_tolerance
    return passes and _rows_hold(test, 0.0)


@kernel(inline=True)
def _pair_excess(by_slack: float, by_multiplier: float) -> float:
    """How far a slack and its multiplier, over their tolerances, are from complementary."""
    return min(min(by_slack, by_multiplier), by_slack * by_multiplier * (1 / _WEAKLY_ACTIVE))


@kernel(elementwise=True)
def _find_excesses(test: TerminationTest) -> None:
    problem, point, n = test.problem, test.point, test.n
    primal = dual = pairs = 0.0
    for j in range(n):
        z, x, per_force = point.multiplier[j], point.x[j], 1 / multiplier_tolerance(test, j)
        below, above = problem.upper[j] - x, x - problem.lower[j]
        slack = (below if z > 0 else 0.0) + (above if z < 0 else 0.0)  # This needs no gather.
        dual = larger(dual, abs(test.stationarity[j]) * per_force)
        pairs = larger(pairs, _pair_excess(slack / value_tolerance(test, j), abs(z) * per_force))
    for i in range(test.m):
        y, lower, upper = point.multiplier[n + i], problem.lower[n + i], problem.upper[n + i]
        below, above, soft = upper - test.Ax[i], test.Ax[i] - lower, is_soft(test, i)
        per_value, violation = 1 / value_tolerance(test, n + i), row_violation(test, i)
        per_force = 1 / multiplier_tolerance(test, n + i)
        slack = (below if y > 0 else 0.0) + (above if y < 0 else 0.0)
        paired = (slack > 0) & (soft | (lower != upper))
        pair = _pair_excess(slack * per_value, abs(y) * per_force)
        pairs = larger(pairs, pair if paired else 0.0)
        primal = larger(primal, 0.0 if soft else abs(violation) / violation_tolerance(test, n + i))
        # A soft row may be violated where its multiplier has reached its weight.
        unpaid = test.weight[i] - (y if violation > 0 else -y)
        pair = _pair_excess(abs(violation) * per_value, unpaid * per_force)
        pairs = larger(pairs, pair if soft else 0.0)
    test.primal_excess, test.dual_excess, test.complementarity_excess = primal, dual, pairs


@kernel(inline=True)
def excess(test: TerminationTest) -> float:
    return larger(larger(test.primal_excess, test.dual_excess), test.complementarity_excess)


@kernel
def _meets_far_limits(test: TerminationTest) -> bool:
    problem, n = test.problem, test.n
    for i in range(n + test.m if problem.has_far_limits else 0):
        value = test.point.x[i] if i < n else test.Ax[i - n]
        if value < problem.far_lower[i] < 0 or value > problem.far_upper[i] > 0:
            return False
    return True


@kernel
def _passes_plainly(test: TerminationTest) -> bool:
    """Whether it passes against bounds on its terms, with no further pass over the matrices."""
    problem, point = test.problem, test.point
    if test.given_product or test.has_soft_rows or test.reduction.scale_is_given:
        return False
    y_size = bound_terms_from_below(test)
    dual_terms = problem.P_peak * test.x_size + problem.q_peak + problem.A_peak * y_size
    gap_terms = test.x_size * dual_terms + test.gap_terms
    if not (
        point.dual_residual + ROUNDING * dual_terms <= test.dual_tolerance
        and point.gap + ROUNDING * gap_terms <= test.gap_tolerance
        and point.primal_residual + ROUNDING * problem.A_peak * test.x_size <= test.eps_abs
    ):
        return False
    find_least_sizes(test)
    _find_excesses(test)
    return excess(test) <= 1 and _meets_far_limits(test)


@kernel
def _is_ahead(test: TerminationTest) -> bool:
    """Points within the bounds rank first, by their excess. Then come violation and objective."""
    point, best = test.point, test.best
    if test.within_bounds:
        return not excess(test) > test.best_excess
    if test.best_excess < math.inf or not math.isfinite(point.objective + point.dual_residual):
        return False
    violation = 0.0 if point.feasible else point.primal_residual
    record = 0.0 if best.feasible else best.primal_residual
    if violation != record:
        return violation < record
    if point.objective != best.objective:
        return point.objective < best.objective
    return point.dual_residual + point.gap <= best.dual_residual + best.gap


@kernel(elementwise=True)
def copy_point(target: Point, source: Point) -> None:
    target.objective = source.objective
    target.feasible = source.feasible
    target.primal_residual = source.primal_residual
    target.dual_residual = source.dual_residual
    target.gap = source.gap
    copy(target.x, source.x)
    copy(target.multiplier, source.multiplier)
    for i in range(target.n + target.m):
        target.side[i] = source.side[i]


@kernel
def _passes(test: TerminationTest) -> bool:
    problem, point = test.problem, test.point
    make_admissible(test)
    form_products(test)
    measure(test)
    rounding = ROUNDING * test.gap_terms
    near = point.dual_residual <= 2 * test.dual_tolerance or test.has_soft_rows != 0
    near = near and point.gap <= 2 * test.gap_tolerance + rounding < math.inf
    most_terms = 1e300 if test.has_operators else test.x_size * problem.A_peak
    plausible = point.primal_residual <= test.eps_abs + (test.eps_rel + ROUNDING) * most_terms
    plausible = plausible and math.isfinite(point.primal_residual + point.objective)
    if plausible and near and _passes_plainly(test):
        test.optimal = test.within_bounds = point.feasible = 1
        return True
    holds = plausible and point.primal_residual <= test.eps_abs
    if plausible and (near or not holds):
        sum_terms(test)
    test.within_bounds = plausible and near and _is_within_bounds(test)
    test.primal_excess = test.dual_excess = test.complementarity_excess = 0.0
    if test.within_bounds and test.looseness < math.inf:
        find_sizes(test)
        _find_excesses(test)
    optimal = test.within_bounds != 0 and excess(test) <= 1 and _meets_far_limits(test)
    test.optimal = optimal
    holds = plausible and (point.primal_residual <= test.eps_abs or _rows_hold(test, 0.0))
    point.feasible = optimal or (holds and (test.has_operators or _is_roughly_feasible(test)))
    return optimal


@kernel
def _may_stand_for_origin(test: TerminationTest) -> bool:
    problem = test.problem
    if not test.within_bounds or test.given_product or test.gap_terms > 10 * test.eps_abs:
        return False
    for j in range(test.n):
        lower, upper = problem.lower[j], problem.upper[j]
        if lower < upper and not lower <= 0 <= upper:
            return False
    return True


@kernel
def _origin_passes(test: TerminationTest) -> bool:
    """Near a solution at 0, x is all error and has no size. If 0 fails, the candidate stays."""
    point, n = test.point, test.n
    copy(test.kept[:n], point.x)
    copy(test.kept[n:], point.multiplier)
    fill(point.x, 0.0)
    if test.problem.q_peak == 0:
        fill(point.multiplier, 0.0)
    if _passes(test):
        return True
    copy(point.x, test.kept[:n])
    copy(point.multiplier, test.kept[n:])
    return _passes(test)


@kernel
def is_optimal(test: TerminationTest) -> bool:
    """Measure the candidate, keep it if it is the best so far, and say whether it is optimal."""
    if not test.reduction.is_equilibrated:
        equilibrate(test.reduction, test.problem)
    optimal = _passes(test) or (_may_stand_for_origin(test) and _origin_passes(test))
    if optimal or not test.has_best or _is_ahead(test):
        copy_point(test.best, test.point)
        test.has_best = 1
        test.best_excess = excess(test) if test.within_bounds and test.point.feasible else math.inf
    return optimal


@kernel
def holds_only_by_size(test: TerminationTest) -> bool:
    """Whether the candidate misses a row's bound plainly, and passes only since x is huge.

    At bounds of 1e18 that stand for none, rounding alone hides a contradiction between rows.
    """
    if not test.point.primal_residual > max(PLAIN_MISS, 10 * test.eps_abs):
        return False
    lower, upper = test.problem.lower[test.n :], test.problem.upper[test.n :]
    for i in range(test.m):
        nearest = clip(test.Ax[i], lower[i], upper[i])
        if abs(test.Ax[i] - nearest) > PLAIN_MISS * (1 + abs(nearest)):
            return True
    return False


@kernel
def find_row_tolerances(test: TerminationTest) -> None:
    """The violation that `optimal` might accept in each row, near the last candidate."""
    problem, tolerance, n = test.problem, test.row_tolerance, test.n
    sum_terms(test)
    find_sizes(test)
    for i in range(test.m):
        nearest = clip(test.Ax[i], problem.lower[n + i], problem.upper[n + i])
        plain = max(PLAIN_MISS * (1 + abs(nearest)), 10 * test.eps_abs)
        tolerance[i], own = plain, _SIZE_SPREAD * violation_tolerance(test, n + i)
        for other in row_bound(test, i), max(own, ROUNDING):  # That may be all that is left of a 0.
            tolerance[i] = other if other < tolerance[i] else tolerance[i]


@kernel
def report_violations(test: TerminationTest, violation: Floats) -> float:
    """The last candidate's, with 0 where a row holds. Returns the penalty on those left out."""
    find_row_tolerances(test)
    waived = 0.0
    for i in range(test.m):
        violation[i] = row_violation(test, i)
        if abs(violation[i]) <= test.row_tolerance[i]:
            waived += test.weight[i] * abs(violation[i]) if is_soft(test, i) else 0.0
            violation[i] = 0.0
    return waived
