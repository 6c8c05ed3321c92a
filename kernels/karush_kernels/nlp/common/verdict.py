"""The measures that the one test of an NLP's `optimal` rests on, on the user's unscaled problem."""

import math

from karush_kernels.compiler import Block, Bytes, FloatArray, Floats, Ints, Real, Size, kernel
from karush_kernels.compiler.arithmetic import larger
from karush_kernels.dense.vectors import copy, fill
from karush_kernels.model.point import Point

ROUNDING = 1e-15  # Of a sum, as a share of its terms' sizes.
STRONGLY_ACTIVE = 2  # A constraint's state. A weakly active one has its side, and any other 0.
_LEAST_TRAVEL = 1e-3  # Of its distance from its origin, for a variable that has hardly moved.
_PROVEN = 0.1  # Of its scale.
_STIFFER = 1e4  # Than every proven variable.
_NOTHING = 1e-13  # Of a typical size.
_ROW_SHARE = 0.1  # Of what the variables' accuracy could explain.
_OF_BOUND = 1e-4  # Of a constraint's bound, the rest of which may be just the variables' origins.
_ACTIVE = 10.0  # Times the accuracy. A constraint this near to its bound may have a multiplier.
_OF_TERMS = 1e-6  # Times `share`. Terms that cancel can be far larger than what is to be found.
_OF_LINEAR_TERMS = 1e-2  # Likewise, the most for a variable with no curvature.
_LEAST_BASE = 10.0  # Times the accuracy. Over a shorter move, noise could pass for curvature.
_AMPLE_BASE = 1e-2  # Of the typical sizes. It is enough however loose the accuracy.
_STRONG = 100.0  # Times the response, for the term of a multiplier that is plainly not 0.
_OF_GAP = 0.1  # Of what x's accuracy does to the objective.
_SMOOTH = 0.1  # Of the response to one variable, for a move of many together.
_SWEEPS = 8


class Measures(Block):
    n = Size()
    m = Size()

    eps_abs = Real()
    eps_rel = Real()
    share = Real()  # Of its typical size, to which each variable is to be found.

    # Found by `measure`. A weighted entry is multiplied by its variable's scale.
    gradient_size = Real()
    excess = Real()  # The largest dual residual or complementarity, less its noise.
    rounding = Real()  # The largest in J'y, weighted.
    gap_excess = Real()  # Found by `count_unsettled`.

    lower = FloatArray(n + m)
    upper = FloatArray(n + m)
    scale = FloatArray(n)
    origin = FloatArray(n)
    least_size = FloatArray(n)  # The scale, as far as it bears on the accuracy.
    lowest = FloatArray(n)  # The range that the iterates have covered.
    highest = FloatArray(n)
    credit = FloatArray(n)  # The share of its scale that counts for a variable that stays near 0.
    noise = FloatArray(n)  # Given: how wrong each entry of the Lagrangian's gradient may be.

    accuracy = FloatArray(n + m)  # For each variable, and what that does to each constraint.
    residual = FloatArray(n)
    terms = FloatArray(n + m)  # The sizes of the terms in each residual, and each constraint.
    response = FloatArray(n)  # How far each residual changes when x moves by its accuracy.
    tolerance = FloatArray(n)  # On each residual.
    stray = FloatArray(n)  # In each residual, the terms of constraints that are not active.
    slack = FloatArray(n)  # The tolerance on those.
    multiplier_tolerance = FloatArray(m)


@kernel(inline=True)
def _is_unproven(measures: Measures, j: int, x: float) -> bool:
    """Whether a variable has stayed so near its origin that only its scale speaks for its size."""
    extent = max(abs(x - measures.origin[j]), measures.highest[j] - measures.lowest[j])
    return extent < _PROVEN * measures.least_size[j]


@kernel(entry=True)
def reduce_credit(measures: Measures, x: Floats) -> bool:
    """Cut the credit of each unproven variable that is far stiffer than all the proven ones.

    It may well be in tiny units. Returns whether any accuracy is now much finer.
    """
    most = 0.0
    changed = False
    for j in range(measures.n):
        if not _is_unproven(measures, j, x[j]):
            change = max(measures.response[j], measures.share * measures.terms[j])
            most = max(most, _STIFFER * change * measures.accuracy[j])
    for j in range(measures.n):
        worth = measures.response[j] * measures.accuracy[j]
        inside = measures.lower[j] < x[j] < measures.upper[j]
        if inside and _is_unproven(measures, j, x[j]) and worth > most:
            measures.credit[j] *= math.sqrt(most / worth / _STIFFER)
            travel = max(measures.highest[j] - measures.lowest[j], _NOTHING * measures.scale[j])
            changed |= measures.accuracy[j] > _ACTIVE * measures.share * travel
    return changed


@kernel(elementwise=True)
def _find_accuracy(measures: Measures, x: Floats) -> None:
    """Set each accuracy to a share of the typical size, or of the range covered if less."""
    lowest, highest, share = measures.lowest, measures.highest, measures.share
    for j in range(measures.n):
        lowest[j], highest[j] = min(lowest[j], x[j]), max(highest[j], x[j])
        distance = abs(x[j] - measures.origin[j])
        size = max(distance, measures.least_size[j])
        travel = max(highest[j] - lowest[j], _LEAST_TRAVEL * distance)
        credited = max(travel, measures.credit[j] * size)
        travel = credited if _is_unproven(measures, j, x[j]) else travel
        least = max(_NOTHING * size, ROUNDING * abs(x[j]))
        measures.accuracy[j] = max(share * min(size, travel), least)


@kernel(elementwise=True)
def _take_multipliers(measures: Measures, point: Point, multiplier: Floats, side: Bytes) -> None:
    """Copy those of finite bounds, and clear the sums."""
    own, own_side = point.multiplier, point.side
    for i in range(len(own)):
        lower, upper, given = measures.lower[i], measures.upper[i], multiplier[i]
        own[i] = given if abs(upper if given > 0 else lower) < math.inf else 0.0
        own_side[i] = side[i]
        measures.terms[i] = measures.accuracy[i] = 0.0


@kernel
def _add_rows(
    measures: Measures, y: Floats, x: Floats, start: Ints, row: Ints, value: Floats
) -> None:
    """Add J'y to `residual`. Sum its terms, and the constraints' terms and accuracies."""
    n = measures.n
    for j in range(n):
        entry, terms = measures.residual[j], 0.0
        for p in range(start[j], start[j + 1]):
            entry += value[p] * y[row[p]]
            terms += abs(value[p] * y[row[p]])
            measures.terms[n + row[p]] += abs(value[p] * x[j])
            measures.accuracy[n + row[p]] += abs(value[p] * measures.accuracy[j])
        measures.residual[j], measures.terms[j] = entry, terms


@kernel(elementwise=True)
def _measure_variables(
    measures: Measures, point: Point, x: Floats, gradient: Floats
) -> tuple[float, float]:
    """From grad f + J'y in `residual`. Returns the weighted gradient's size, and excess."""
    own = point.multiplier
    size = weighted_size = excess = weighted_excess = rounding = dual = gap = 0.0
    for j in range(len(x)):
        entry, terms, scale = measures.residual[j], measures.terms[j], measures.scale[j]
        lower, upper, z = measures.lower[j], measures.upper[j], own[j]
        distance = upper - x[j] if entry < 0 else x[j] - lower
        helps = (z * entry < 0) & (abs(z) * distance < abs(entry) * max(scale, 1.0))
        own[j] = z = -entry if distance <= _NOTHING * scale else z if helps else 0.0
        distance = 0.0 if z == 0 else distance  # It may have been infinite.
        measures.residual[j] = abs(entry + z)
        measures.terms[j] = terms + abs(gradient[j])
        dual = larger(dual, abs(entry + z))
        gap = larger(gap, abs(z) * distance)
        residual = abs(entry + z) - (measures.noise[j] + ROUNDING * terms)
        slack = abs(z) * max(distance - ROUNDING * abs(x[j]), 0.0)
        excess = larger(excess, abs(max(residual, slack)))
        weighted_excess = larger(weighted_excess, abs(max(residual * scale, slack)))
        slope, terms = (abs(gradient[j]), terms) if lower < upper else (0.0, 0.0)
        size, weighted_size = larger(size, slope), larger(weighted_size, slope * scale)
        rounding = larger(rounding, ROUNDING * terms * scale)
    point.dual_residual, point.gap = dual, gap
    measures.gradient_size, measures.excess, measures.rounding = size, excess, rounding
    return weighted_size, weighted_excess


@kernel
def _measure_rows(measures: Measures, point: Point, c: Floats) -> float:
    """Set the point's feasibility and gap. Returns the largest complementarity, less rounding."""
    n = point.n
    point.feasible = True
    point.primal_residual = excess = 0.0
    for i in range(point.m):
        lower, upper, y = measures.lower[n + i], measures.upper[n + i], point.multiplier[n + i]
        nearest = min(max(c[i], lower), upper)
        rounding = ROUNDING * (measures.terms[n + i] + abs(c[i]))
        point.primal_residual = larger(point.primal_residual, abs(c[i] - nearest))
        tolerance = measures.eps_abs + measures.eps_rel * _OF_BOUND * abs(nearest)
        tolerance = min(tolerance, _ROW_SHARE * measures.accuracy[n + i])
        point.feasible &= abs(c[i] - nearest) <= max(tolerance, rounding) < math.inf
        if y != 0:
            distance = abs(c[i] - (upper if y > 0 else lower))
            point.gap = larger(point.gap, abs(y) * distance)
            excess = larger(excess, abs(y * max(distance - rounding, 0.0)))
    return excess


@kernel(entry=True)
def measure(
    measures: Measures, point: Point, f: float, x: Floats, c: Floats, multiplier: Floats,
    side: Bytes, gradient: Floats, start: Ints, row: Ints, value: Floats,
) -> tuple[float, float, float, float]:  # fmt: skip
    """Fill a point. A variable at a bound gets the best multiplier; any other keeps its own.

    Returns the weighted gradient's size; the weighted excess; the violation, which is 0 within
    tolerance; and the dual residual.
    """
    point.objective = f
    copy(point.x, x)
    _take_multipliers(measures, point, multiplier, side)
    _find_accuracy(measures, x)
    copy(measures.residual, gradient)
    if point.m > 0:
        _add_rows(measures, point.multiplier[point.n :], x, start, row, value)
    weighted_size, weighted_excess = _measure_variables(measures, point, x, gradient)
    of_rows = _measure_rows(measures, point, c)
    measures.excess = larger(measures.excess, of_rows)
    violation = 0.0 if point.feasible else point.primal_residual
    return weighted_size, larger(weighted_excess, of_rows), violation, point.dual_residual


@kernel(entry=True)
def add_secant(measures: Measures, move: Floats, change: Floats) -> None:
    """Raise `response` to what this change in the Lagrangian's gradient shows of it."""
    length = 0.0
    for j in range(measures.n):
        length = larger(length, abs(move[j]) / measures.accuracy[j])
    if length >= min(_LEAST_BASE, _AMPLE_BASE / measures.share):
        for j in range(measures.n):
            measures.response[j] = max(measures.response[j], abs(change[j]) / length)


@kernel(entry=True)
def add_hessian(measures: Measures, x: Floats, start: Ints, row: Ints, value: Floats) -> None:
    """Raise `response` to |H| times the accuracy of the variables that are off their bounds."""
    for j in range(measures.n):
        total = 0.0
        for p in range(start[j], start[j + 1]):
            k = row[p]
            if measures.lower[k] < x[k] < measures.upper[k]:
                total += abs(value[p]) * measures.accuracy[k]
        measures.response[j] = max(measures.response[j], total)


@kernel(inline=True)
def _is_active(measures: Measures, i: int, level: float, multiplier: float) -> bool:
    distance = measures.upper[i] - level if multiplier > 0 else level - measures.lower[i]
    return distance <= _ACTIVE * measures.accuracy[i] + ROUNDING * abs(level)


@kernel
def _allow_for_linear(
    measures: Measures, point: Point, start: Ints, row: Ints, value: Floats
) -> None:
    """Raise the tolerance of each variable with no curvature to what the curved ones allow.

    Its residual only fixes multipliers, which need be no more accurate than those ask.
    """
    allowed = measures.multiplier_tolerance
    fill(allowed, math.inf)
    for j in range(measures.n):
        if measures.response[j] > 0 and measures.lower[j] < point.x[j] < measures.upper[j]:
            for p in range(start[j], start[j + 1]):
                if value[p] != 0:
                    allowed[row[p]] = min(allowed[row[p]], measures.tolerance[j] / abs(value[p]))
    for j in range(measures.n):
        if measures.response[j] == 0:
            least = math.inf
            for p in range(start[j], start[j + 1]):
                if value[p] != 0:
                    least = min(least, abs(value[p]) * allowed[row[p]])
            if least < math.inf:
                most = _OF_LINEAR_TERMS * measures.share * measures.terms[j]
                measures.tolerance[j] = max(measures.tolerance[j], min(least, most))


@kernel
def _inherit(
    measures: Measures, point: Point, tolerance: Floats, gradient: Floats, start: Ints, row: Ints,
    value: Floats,
) -> None:  # fmt: skip
    """Raise the tolerance of each variable that the objective lacks, as its terms may all vanish.

    A multiplier need be only as accurate as the most exacting variable of its constraint asks. The
    sweeps pass that on, and variables that it never reaches are left to the residuals.
    """
    n, allowed = measures.n, measures.multiplier_tolerance
    fill(allowed, math.inf)
    for sweep in range(_SWEEPS):
        reached = False
        for k in range(n):
            j = k if sweep % 2 == 0 else n - 1 - k
            if gradient[j] == 0:
                inherited = 0.0
                for p in range(start[j], start[j + 1]):
                    if allowed[row[p]] < math.inf:
                        inherited = max(inherited, abs(value[p]) * allowed[row[p]])
                if inherited == 0:
                    continue
                tolerance[j] = max(tolerance[j], inherited)
            if measures.lower[j] < point.x[j] < measures.upper[j]:
                for p in range(start[j], start[j + 1]):
                    i = row[p]
                    first = allowed[i] == math.inf and value[p] != 0
                    if first or (gradient[j] != 0 and tolerance[j] < abs(value[p]) * allowed[i]):
                        allowed[i] = tolerance[j] / abs(value[p])
                        reached = True
        if not reached and sweep > 0:
            break
    for j in range(n):
        connected = gradient[j] != 0
        for p in range(start[j], start[j + 1]):
            connected |= allowed[row[p]] < math.inf and value[p] != 0
        if not connected:
            tolerance[j] = math.inf


@kernel
def _gap_excess(measures: Measures, point: Point, c: Floats) -> float:
    """What closing all inactive slacks would gain, over what x's accuracy does to the objective.

    With little curvature, multipliers that are each within tolerance can hold x far off together.
    """
    n, gap, allowed = point.n, 0.0, 1e-300
    for i in range(n + point.m):
        level, multiplier = point.x[i] if i < n else c[i - n], point.multiplier[i]
        if multiplier != 0 and not _is_active(measures, i, level, multiplier):
            bound = measures.upper[i] if multiplier > 0 else measures.lower[i]
            gap += abs(multiplier * (bound - level))
    for j in range(n):
        slope = (
            measures.terms[j] + _SMOOTH * measures.response[j] + measures.noise[j] / measures.share
        )
        allowed += _OF_GAP * slope * measures.accuracy[j]
    return gap / allowed


@kernel(entry=True)
def count_unsettled(
    measures: Measures, point: Point, c: Floats, gradient: Floats, start: Ints, row: Ints,
    value: Floats,
) -> tuple[int, int]:  # fmt: skip
    """Test each variable of a measured point against its own response and terms.

    Returns how many have too large a residual, and how many are balanced by the multiplier of a
    constraint that is not active.
    """
    n, own = point.n, point.multiplier
    for j in range(n):
        stray = 0.0 if _is_active(measures, j, point.x[j], own[j]) else abs(own[j])
        for p in range(start[j], start[j + 1]):
            i = n + row[p]
            if own[i] != 0 and not _is_active(measures, i, c[row[p]], own[i]):
                stray += abs(value[p] * own[i])
        of_terms = measures.share * measures.terms[j]
        measures.stray[j] = stray
        measures.slack[j] = _ACTIVE * measures.response[j] + of_terms
        measures.tolerance[j] = measures.response[j] + _OF_TERMS * of_terms
    _allow_for_linear(measures, point, start, row, value)
    _inherit(measures, point, measures.tolerance, gradient, start, row, value)
    _inherit(measures, point, measures.slack, gradient, start, row, value)
    residuals = strays = 0
    for j in range(n):
        if not measures.residual[j] <= measures.tolerance[j] + measures.noise[j]:
            residuals += 1
        if not measures.stray[j] <= measures.slack[j] + measures.noise[j]:
            strays += 1
    measures.gap_excess = _gap_excess(measures, point, c)
    return residuals, strays + 1 if measures.gap_excess > 1 else strays


@kernel(entry=True)
def classify_constraints(
    measures: Measures, point: Point, state: Bytes, c: Floats, start: Ints, row: Ints, value: Floats
) -> tuple[int, int, int]:
    """Set the state of each bound and constraint, after `count_unsettled`.

    Returns how many are weakly active, the degrees of freedom, and how many variables have never
    moved though they are in no active constraint.
    """
    n, own = point.n, point.multiplier
    strong = weak = unmoved = 0
    for j in range(n):
        least = _STRONG * measures.response[j] + measures.noise[j]
        least += measures.share * measures.terms[j]
        if abs(own[j]) > least:
            state[j] = STRONGLY_ACTIVE
        for p in range(start[j], start[j + 1]):
            if abs(value[p] * own[n + row[p]]) > least:
                state[n + row[p]] = STRONGLY_ACTIVE
    for i in range(n + point.m):
        level = point.x[i] if i < n else c[i - n]
        near = _STRONG * measures.accuracy[i] + ROUNDING * abs(level)
        above, below = measures.upper[i] - level, level - measures.lower[i]
        is_active = min(above, below) <= near
        if measures.lower[i] == measures.upper[i] or (is_active and state[i] == STRONGLY_ACTIVE):
            state[i] = STRONGLY_ACTIVE
            strong += 1
        elif is_active:
            state[i] = 1 if above < below else -1
            weak += 1
        else:
            state[i] = 0
    for j in range(n):
        is_idle = state[j] == 0 and measures.highest[j] - measures.lowest[j] <= measures.accuracy[j]
        for p in range(start[j], start[j + 1]):
            is_idle &= state[n + row[p]] != STRONGLY_ACTIVE or value[p] == 0
        if is_idle:
            unmoved += 1
    return weak, max(n - strong, 0), unmoved
