"""The one test of `optimal`, and the one ranking of points.

A point must pass twice. Its residuals and gap must be within the *bounds* that eps_abs and eps_rel
set, in the user's units. Then each constraint and each variable must be within its *own tolerance*,
which follows its typical size, whatever the units, the origin or the other variables.
"""

import math

from karush_kernels.compiler import kernel
from karush_kernels.compiler.arithmetic import add, larger
from karush_kernels.dense.vectors import copy, fill, largest_size
from karush_kernels.model.point import Point
from karush_kernels.model.reduction import equilibrate
from karush_kernels.qp.termination import residuals
from karush_kernels.qp.termination.residuals import ROUNDING, is_soft, row_violation
from karush_kernels.qp.termination.sizes import column_terms, find_least_sizes, find_sizes
from karush_kernels.qp.termination.state import TerminationTest
from karush_kernels.qp.termination.tolerances import excess, find_excesses, row_bound

_ROUGHLY_FEASIBLE = 1e-6  # A scaled violation, over the mean scaled x.


@kernel(elementwise=True)
def _rows_hold(test: TerminationTest, margin: float) -> bool:
    """Whether each hard constraint is within its bound, with this share of its terms to spare."""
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
        residuals.measure_exactly(test)
    if test.is_default and test.has_soft_rows:  # Weights put their rounding into both sums.
        force = largest_size(test.row_force)
        test.dual_tolerance += ROUNDING * force
        test.gap_tolerance += ROUNDING * (force * test.x_size + test.gap_terms)
    passes = point.dual_residual <= test.dual_tolerance and point.gap <= test.gap_tolerance
    return passes and _rows_hold(test, 0.0)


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
    y_size = residuals.bound_terms_from_below(test)
    dual_terms = problem.P_peak * test.x_size + problem.q_peak + problem.A_peak * y_size
    gap_terms = test.x_size * dual_terms + test.gap_terms
    if not (
        point.dual_residual + ROUNDING * dual_terms <= test.dual_tolerance
        and point.gap + ROUNDING * gap_terms <= test.gap_tolerance
        and point.primal_residual + ROUNDING * problem.A_peak * test.x_size <= test.eps_abs
    ):
        return False
    find_least_sizes(test)
    find_excesses(test)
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
    residuals.make_admissible(test)
    residuals.form_products(test)
    residuals.measure(test)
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
        residuals.sum_terms(test)
    test.within_bounds = plausible and near and _is_within_bounds(test)
    test.primal_excess = test.dual_excess = test.complementarity_excess = 0.0
    if test.within_bounds and test.looseness < math.inf:
        find_sizes(test)
        find_excesses(test)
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


@kernel(entry=True, shared=True)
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


@kernel(entry=True)
def take_origin(test: TerminationTest) -> None:
    """For a solve with no iterate: make the best point the nearest to 0 that the bounds allow."""
    fill(test.point.x, 0.0)
    fill(test.point.multiplier, 0.0)
    test.has_best = 0
    is_optimal(test)
    fill(test.best.multiplier, 0.0)
    for j in range(test.n):
        test.best.x[j] = test.best.x[j] if math.isfinite(test.best.x[j]) else 0.0
