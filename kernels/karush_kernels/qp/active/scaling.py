"""Geometric-mean scaling (Huynh, §7.1.1), and the scaled matrix."""

import math

from karush_kernels.compiler import Floats, kernel
from karush_kernels.dense.logarithms import exp2
from karush_kernels.dense.vectors import counts_to_starts, fill, fill_ints
from karush_kernels.model.problem import Problem
from karush_kernels.qp.active import parameters
from karush_kernels.qp.active.state import ActiveState
from karush_kernels.sparse.columns import Columns


@kernel(inline=True)
def _centring(least: float, greatest: float) -> float:
    least = max(least, parameters.RANGE * greatest)
    return 1 / (math.sqrt(least) * math.sqrt(greatest)) if greatest > 0 else 1.0


@kernel(inline=True)
def _power_of_two(value: float) -> float:
    return exp2(min(max(math.floor(math.log2(value) + 0.5), -300), 300))


@kernel
def _scale_rows(problem: Problem, scale: Floats, least: Floats, greatest: Floats) -> None:
    first = len(scale) - problem.m
    fill(least, math.inf)
    fill(greatest, 0.0)
    for j in range(problem.n):
        for p in range(problem.A_start[j], problem.A_start[j + 1]):
            i, size = first + problem.index[p], abs(problem.value[p]) * scale[j]
            if size > 0:
                least[i], greatest[i] = min(least[i], size), max(greatest[i], size)
    for i in range(first, len(scale)):
        scale[i] = _centring(least[i], greatest[i])


@kernel
def _scale_columns(problem: Problem, scale: Floats, last: bool) -> None:
    first = len(scale) - problem.m
    for j in range(problem.n):
        least, greatest = math.inf, 0.0
        for p in range(problem.A_start[j], problem.A_start[j + 1]):
            size = abs(problem.value[p]) * scale[first + problem.index[p]]
            if size > 0:
                least, greatest = min(least, size), max(greatest, size)
        scale[j] = _centring(greatest if last else least, greatest)


@kernel
def _curvature(state: ActiveState, problem: Problem, j: int) -> float:
    """P's diagonal entry; or if P is indefinite, the largest in its column.

    An entry that is large only for the units of its other variable counts for less.
    """
    size = abs(problem.P_diagonal[j]) if state.indefinite else problem.P_diagonal[j]
    for p in range(problem.P_start[j], problem.P_start[j + 1] if state.indefinite else 0):
        entry, other = abs(problem.value[p]), abs(problem.P_diagonal[problem.index[p]])
        if other > parameters.LOPSIDED * entry:
            entry *= parameters.LOPSIDED * entry / other
        size = max(size, entry)
    return size


@kernel(entry=True)
def choose_scales(state: ActiveState, problem: Problem) -> None:
    """Centre each row's and column's range of sizes on 1, and then make each column's largest 1.

    The objective is then scaled to a typical curvature of `CURVATURE`, and a variable with far
    more is scaled down. A slack's entry in its row stays 1.
    """
    scale, n = state.scale, problem.n
    fill(scale, 1.0)
    for done in range(1, parameters.SCALING_PASSES + 1):
        _scale_rows(problem, scale, state.lower, state.upper)
        _scale_columns(problem, scale, done == parameters.SCALING_PASSES)
    total, count = 0.0, 0
    for j in range(n):
        curvature = _curvature(state, problem, j)
        if curvature > 0:
            total += math.log2(curvature) + 2 * math.log2(scale[j])
            count += 1
    wanted = parameters.CURVATURE * exp2(-total / count) if count else 1.0
    cost = state.cost_scale = _power_of_two(wanted)
    for j in range(n):
        curvature = _curvature(state, problem, j)
        if curvature > 0:
            typical = math.sqrt(parameters.CURVATURE / (cost * curvature))
            alone = problem.A_start[j] == problem.A_start[j + 1]
            scale[j] = typical if alone else min(scale[j], 100 * typical)
    for i in range(state.count):
        scale[i] = _power_of_two(scale[i])
    for i in range(state.slacks):
        scale[n + i] = 1 / scale[state.n + i]


@kernel(inline=True)
def _store(M: Columns, end: int, i: int, value: float) -> int:
    M.index[end], M.value[end] = i, value
    return end + int(value != 0)


@kernel
def _load_column_of_P(
    M: Columns, state: ActiveState, problem: Problem, j: int, shift: float
) -> int:
    scale, end, factor = state.scale, M.start[j], state.cost_scale * state.scale[j]
    state.curvature[j] = max(factor * scale[j] * (problem.P_diagonal[j] + shift), 0.0)
    for p in range(problem.P_start[j], problem.P_start[j + 1]):
        i, entry = problem.index[p], problem.value[p]
        if i == j:
            entry, shift = entry + shift, 0.0
        end = _store(M, end, i, factor * scale[i] * entry)
    end = _store(M, end, j, factor * scale[j] * shift)
    if state.indefinite:
        state.curvature[j] = 0.0
        for p in range(M.start[j], end):
            state.curvature[j] += abs(M.value[p])
    return end


@kernel(entry=True)
def load_matrix(M: Columns, state: ActiveState, problem: Problem, allowance: Floats) -> None:
    """Write the scaled [P + diag(allowance), A'; A, 0], less its stored zeros.

    A slack's column is its allowance, if that is not zero, and then a 1 in its row.
    """
    n, scale, start, end = state.n, state.scale, M.start, 0
    fill_ints(start, 0)
    for j in range(n):
        if j < problem.n:
            end = _load_column_of_P(M, state, problem, j, allowance[j])
            for p in range(problem.A_start[j], problem.A_start[j + 1]):
                i = n + problem.index[p]
                end = _store(M, end, i, scale[i] * scale[j] * problem.value[p])
        else:
            end = _store(M, _store(M, end, j, allowance[j]), j + state.slacks, 1.0)
        start[j + 1] = end
        for p in range(start[j], end):
            start[M.index[p] + 1] += int(M.index[p] >= n)
    counts_to_starts(start[n + 1 : state.count + 1])
    for i in range(n, state.count):
        start[i + 1] += end
    for j in range(n):
        for p in range(start[j], start[j + 1]):
            if M.index[p] >= n:
                at = start[M.index[p] + 1]
                M.index[at], M.value[at], start[M.index[p] + 1] = j, M.value[p], at + 1
    M.rows = M.columns = state.count
