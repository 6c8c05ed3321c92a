"""Geometric-mean scaling (Huynh, §7.1.1), and the scaled matrix."""

import math

from karush_kernels.active.state import ActiveState
from karush_kernels.compiler import Floats, kernel
from karush_kernels.dense.vectors import counts_to_starts, fill, fill_ints
from karush_kernels.model.problem import Problem
from karush_kernels.sparse.columns import Columns

_PASSES = 4
# Small, so that the LU pivots on A before P. Pivots on P would square the rows' condition number.
_CURVATURE = 1e-3
_RANGE = 1e-7  # Entries below this share of the largest in their row or column count as that.


@kernel(inline=True)
def _centring(least: float, greatest: float) -> float:
    return (
        1 / (math.sqrt(max(least, _RANGE * greatest)) * math.sqrt(greatest))
        if greatest > 0
        else 1.0
    )


@kernel(inline=True)
def _power_of_two(value: float) -> float:
    return math.exp2(min(max(math.floor(math.log2(value) + 0.5), -300), 300))


@kernel
def _scale_rows(problem: Problem, scale: Floats, least: Floats, greatest: Floats) -> None:
    n = problem.n
    fill(least, math.inf)
    fill(greatest, 0.0)
    for j in range(n):
        for p in range(problem.A_start[j], problem.A_start[j + 1]):
            i, size = n + problem.index[p], abs(problem.value[p]) * scale[j]
            if size > 0:
                least[i], greatest[i] = min(least[i], size), max(greatest[i], size)
    for i in range(n, n + problem.m):
        scale[i] = _centring(least[i], greatest[i])


@kernel
def _scale_columns(problem: Problem, scale: Floats, last: bool) -> None:
    n = problem.n
    for j in range(n):
        least, greatest = math.inf, 0.0
        for p in range(problem.A_start[j], problem.A_start[j + 1]):
            size = abs(problem.value[p]) * scale[n + problem.index[p]]
            if size > 0:
                least, greatest = min(least, size), max(greatest, size)
        scale[j] = _centring(greatest if last else least, greatest)


@kernel
def choose_scales(state: ActiveState, problem: Problem) -> None:
    """Centre each row's and column's range of sizes on 1, and then make each column's largest 1.

    The objective is then scaled to a typical curvature of `_CURVATURE`, and a variable with far
    more is scaled down.
    """
    scale, n = state.scale, state.n
    fill(scale, 1.0)
    for done in range(1, _PASSES + 1):
        _scale_rows(problem, scale, state.lower, state.upper)
        _scale_columns(problem, scale, done == _PASSES)
    total, count = 0.0, 0
    for j in range(n):
        if problem.P_diagonal[j] > 0:
            total += math.log2(problem.P_diagonal[j]) + 2 * math.log2(scale[j])
            count += 1
    cost = state.cost_scale = _power_of_two(
        _CURVATURE * math.exp2(-total / count) if count else 1.0
    )
    for j in range(n):
        if problem.P_diagonal[j] > 0:
            typical = math.sqrt(_CURVATURE / (cost * problem.P_diagonal[j]))
            alone = problem.A_start[j] == problem.A_start[j + 1]
            scale[j] = typical if alone else min(scale[j], 100 * typical)
    for i in range(state.count):
        scale[i] = _power_of_two(scale[i])


@kernel
def load_matrix(M: Columns, state: ActiveState, problem: Problem, allowance: Floats) -> None:
    """Write the scaled [P + diag(allowance), A'; A, 0], less its stored zeros."""
    n, scale, start, end = state.n, state.scale, M.start, 0
    fill_ints(start, 0)
    for j in range(n):
        state.curvature[j] = max(state.cost_scale * problem.P_diagonal[j] * scale[j] ** 2, 0.0)
        for p in range(problem.P_start[j], problem.P_start[j + 1]):
            i = M.index[end] = problem.index[p]
            entry = problem.value[p] + (allowance[j] if i == j else 0.0)
            M.value[end] = state.cost_scale * scale[i] * scale[j] * entry
            end += int(M.value[end] != 0)
        for p in range(problem.A_start[j], problem.A_start[j + 1]):
            i = M.index[end] = n + problem.index[p]
            M.value[end] = scale[i] * scale[j] * problem.value[p]
            start[i + 1] += int(M.value[end] != 0)
            end += int(M.value[end] != 0)
        start[j + 1] = end
    counts_to_starts(start[n + 1 : state.count + 1])
    for i in range(n, state.count):
        start[i + 1] += end
    for j in range(n):
        for p in range(start[j], start[j + 1]):
            if M.index[p] >= n:
                at = start[M.index[p] + 1]
                M.index[at], M.value[at], start[M.index[p] + 1] = j, M.value[p], at + 1
    M.rows = M.columns = state.count
