"""The measures that the one test of an NLP's `optimal` rests on, on the user's unscaled problem."""

import math

from karush_kernels.compiler import Block, Bytes, FloatArray, Floats, Ints, Real, Size, kernel
from karush_kernels.compiler.arithmetic import larger
from karush_kernels.dense.vectors import fill
from karush_kernels.model.verdict import Point

ROUNDING = 1e-15  # Of a sum, as a share of its terms' sizes.


class Measures(Block):
    n = Size()
    m = Size()

    eps_abs = Real()
    eps_rel = Real()
    free_gradient = Real()  # Found: the gradient's size over the variables that no bound holds.

    lower = FloatArray(n + m)
    upper = FloatArray(n + m)
    noise = FloatArray(n)  # Given: how wrong each entry of the Lagrangian's gradient may be.
    terms = FloatArray(m)


@kernel
def _measure_rows(measures: Measures, point: Point, c: Floats) -> float:
    """Returns the largest complementarity, less its rounding."""
    n, worst, feasible, gap, excess = point.n, 0.0, True, 0.0, 0.0
    for i in range(point.m):
        lower, upper, y = measures.lower[n + i], measures.upper[n + i], point.multiplier[n + i]
        nearest, rounding = min(max(c[i], lower), upper), ROUNDING * measures.terms[i]
        worst = larger(worst, abs(c[i] - nearest))
        tolerance = measures.eps_abs + measures.eps_rel * abs(nearest)
        feasible &= abs(c[i] - nearest) <= max(tolerance, rounding) < math.inf
        if y != 0:
            distance = abs(c[i] - (upper if y > 0 else lower))
            gap = larger(gap, abs(y) * distance)
            rounding += ROUNDING * abs(c[i])
            excess = larger(excess, abs(y * max(distance - rounding, 0.0)))
    point.primal_residual, point.feasible, point.gap = worst, feasible, larger(point.gap, gap)
    return excess


@kernel
def measure(
    measures: Measures,
    point: Point,
    f: float,
    x: Floats,
    c: Floats,
    multiplier: Floats,
    side: Bytes,
    gradient: Floats,
    start: Ints,
    row: Ints,
    value: Floats,
) -> tuple[float, float, float, float, float]:
    """Fill a point. A variable at a bound gets the best multiplier; any other keeps its own.

    Returns the gradient's size; the largest dual residual or complementarity, less its noise; the
    rounding in J'y; the violation, which is 0 within tolerance; and the dual residual.
    """
    n, lower, upper, own = point.n, measures.lower, measures.upper, point.multiplier
    for i in range(n + point.m):
        limit = upper[i] if multiplier[i] > 0 else lower[i]
        own[i], point.side[i] = multiplier[i] if abs(limit) < math.inf else 0.0, side[i]
    fill(measures.terms, 0.0)
    size = free_size = doubt = excess = dual = gap = 0.0
    for j in range(n):
        entry, terms = gradient[j], 0.0
        for p in range(start[j], start[j + 1]):
            entry += value[p] * own[n + row[p]]
            terms += abs(value[p] * own[n + row[p]])
            measures.terms[row[p]] += abs(value[p] * x[j])
        distance = upper[j] - x[j] if entry < 0 else x[j] - lower[j]
        if distance == 0:
            own[j] = -entry
        elif not (own[j] * entry < 0 and abs(own[j]) * distance < abs(entry)):
            own[j] = 0.0
        residual, slack = abs(entry + own[j]), abs(own[j]) * distance if own[j] != 0 else 0.0
        dual, gap = larger(dual, residual), larger(gap, slack)
        excess = larger(excess, abs(max(residual - measures.noise[j] - ROUNDING * terms, slack)))
        point.x[j] = x[j]
        if lower[j] < upper[j]:
            size, doubt = larger(size, abs(gradient[j])), larger(doubt, ROUNDING * terms)
        if own[j] == 0:
            free_size = larger(free_size, abs(gradient[j]))
    measures.free_gradient = free_size
    point.objective, point.dual_residual, point.gap = f, dual, gap
    excess = larger(excess, _measure_rows(measures, point, c))
    return size, excess, doubt, 0.0 if point.feasible else point.primal_residual, dual
