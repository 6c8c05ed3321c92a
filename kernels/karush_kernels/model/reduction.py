"""The map from a user's problem to the one that a method works on.

The *nodes* of a problem are its n variables and then its m constraints. Fixed variables and
constraints with no bounds take no part. Residuals are always taken on the user's problem, with
each fixed variable at its value, so removing one shifts no bound and no cost.
"""

import math

from karush_kernels.compiler import Block, ByteArray, FloatArray, Floats, Integer, Size, kernel
from karush_kernels.compiler.arithmetic import larger
from karush_kernels.dense.vectors import fill
from karush_kernels.model.problem import Problem, is_run

ABSENT, VARIABLE, EQUALITY, INEQUALITY = range(4)
_MOST_SCALE = 1e100  # So that its square, and its inverse's, stay finite.
_MOST_PASSES = 8


class Reduction(Block):
    nodes = Size()

    members = Integer()
    sides = Integer()  # Finite bounds of the variables and inequalities.
    crossed = Integer()  # The first node whose bounds cross, or -1.
    scale_is_given = Integer()  # If so, `equilibrate` leaves it.
    is_equilibrated = Integer()  # Whether `scale` has been set since the matrices last changed.
    admits_indefinite = Integer()  # Whether the test of convexity may pass a slightly indefinite P.
    is_slightly_indefinite = Integer()

    role = ByteArray(nodes)
    # Whether a node has a row in the KKT matrix. It keeps that row when an update makes it absent.
    member = ByteArray(nodes)
    scale = FloatArray(nodes)  # S, such that S [P A'; A 0] S is equilibrated.
    # The convexity tolerance: what rounding has left P's diagonal short by; mostly 0.
    allowance = FloatArray(nodes)
    peak = FloatArray(nodes)


@kernel(inline=True)
def value_unit(scale: float, is_variable: bool) -> float:
    """A node's value over its scaled value: x is divided by its scale, and a row multiplied."""
    return scale if is_variable else 1 / scale


@kernel(entry=True)
def assign_roles(reduction: Reduction, problem: Problem) -> bool:
    """Classify the nodes by their bounds. Returns whether any became present or absent."""
    changed, sides, members = False, 0, 0
    reduction.crossed = -1
    for i in range(reduction.nodes - 1, -1, -1):
        lower, upper = problem.lower[i], problem.upper[i]
        if lower > upper or lower == math.inf or upper == -math.inf:
            reduction.crossed = i
        finite = 0 if lower == upper else int(lower > -math.inf) + int(upper < math.inf)
        if i < problem.n:
            role = ABSENT if lower == upper else VARIABLE
        else:
            role = EQUALITY if lower == upper else INEQUALITY if finite > 0 else ABSENT
        changed |= (role == ABSENT) != (reduction.role[i] == ABSENT)
        reduction.role[i] = role
        reduction.member[i] |= int(role != ABSENT)
        sides += finite
        members += reduction.member[i]
    reduction.sides, reduction.members = sides, members
    return changed


@kernel(elementwise=True)
def _peaks_of_run(column: Floats, own: float, row_scale: Floats, row_peak: Floats) -> float:
    largest = 0.0
    for i in range(len(column)):
        largest = larger(largest, abs(column[i]) * row_scale[i])
        row_peak[i] = larger(row_peak[i], abs(column[i]) * own)
    return largest


@kernel
def _find_peaks(reduction: Reduction, problem: Problem, cost: float) -> None:
    """The largest entry in each row of S [cost P, A'; A, 0] S, but for the row's own scale."""
    n, index, value = problem.n, problem.index, problem.value
    scale, peak = reduction.scale, reduction.peak
    row_scale, row_peak = scale[n:], peak[n:]
    fill(row_peak, 0.0)
    for j in range(n):
        largest, own, start, stop = 0.0, scale[j], problem.A_start[j], problem.A_start[j + 1]
        if is_run(problem, start, stop):
            first = index[start]
            largest = _peaks_of_run(value[start:stop], own, row_scale[first:], row_peak[first:])
        else:
            for p in range(start, stop):
                i, size = index[p], abs(value[p])
                largest = larger(largest, size * row_scale[i])
                row_peak[i] = larger(row_peak[i], size * own)
        # In a semidefinite P, no entry exceeds the diagonals of both its row and its column.
        peak[j] = larger(largest, cost * abs(problem.P_diagonal[j]) * own)


@kernel(elementwise=True)
def _rescale(reduction: Reduction) -> float:
    """One step of Ruiz's method. Returns how far the worst row's largest entry was from 1."""
    scale, worst = reduction.scale, 0.0
    for i in range(reduction.nodes):
        peak = reduction.peak[i] * scale[i]
        peak = peak if peak > 0 else 1.0
        least = 1 / _MOST_SCALE if scale[i] > 0 else 0.0
        scale[i] = min(max(scale[i] / math.sqrt(peak), least), _MOST_SCALE)
        worst = larger(worst, peak + 1 / peak)
    return worst


@kernel(entry=True)
def equilibrate(reduction: Reduction, problem: Problem) -> None:
    """Scale the present rows and columns until each one's largest entry is near 1.

    P enters divided by its mean diagonal, so the objective's units change nothing.
    """
    reduction.is_equilibrated = 1
    if reduction.scale_is_given:
        return
    total, count = 0.0, 0
    for i in range(reduction.nodes):
        reduction.scale[i] = 0.0 if reduction.role[i] == ABSENT else 1.0
        if i < problem.n and reduction.role[i] != ABSENT and problem.P_diagonal[i] > 0:
            total, count = total + problem.P_diagonal[i], count + 1
    for _ in range(_MOST_PASSES):
        _find_peaks(reduction, problem, min(count / total, _MOST_SCALE) if count > 0 else 0.0)
        if _rescale(reduction) < 2.5:
            break
    for i in range(reduction.nodes):
        if reduction.role[i] == ABSENT:
            reduction.scale[i] = 1.0
