"""Whether P is positive semidefinite, up to rounding, on the variables that are not fixed."""

import math

from karush_kernels.compiler import Floats, kernel
from karush_kernels.model.kkt import load_values
from karush_kernels.model.problem import Problem
from karush_kernels.model.reduction import VARIABLE, Reduction
from karush_kernels.sparse.system import System, factorize

# Rounding each entry by a share ε moves the eigenvalues by about ε times a row's 2-norm. This much
# covers data kept as float32, or written with six digits.
RELATIVE_ROUNDING = 6e-6
# A share of P's largest entry that is allowed on any diagonal, for entries that cancelled to zero.
ABSOLUTE_ROUNDING = 1e-14
_FAR = 1e9  # Bounds beyond this often stand for none.
_COST_NOISE = 1e-12  # Of q's largest entry.
_HARMLESS = 1e-5  # With this share of the allowance, P is as good as semidefinite.


@kernel
def is_plainly_convex(problem: Problem) -> bool:
    """Whether P's diagonal dominates as it stands, which needs no work space to see."""
    for j in range(problem.n):
        total = 0.0
        for p in range(problem.P_start[j], problem.P_start[j + 1]):
            total += abs(problem.value[p])
        if total > 2 * problem.P_diagonal[j]:
            return False
    return True


@kernel(inline=True)
def _widest_bound(problem: Problem, j: int) -> float:
    lower, upper = abs(problem.lower[j]), abs(problem.upper[j])
    return max(lower if lower < _FAR else 0.0, upper if upper < _FAR else 0.0)


@kernel(inline=True)
def _plain_cost(problem: Problem, j: int) -> float:
    return abs(problem.q[j]) if abs(problem.q[j]) > _COST_NOISE * problem.q_peak else 0.0


@kernel
def _set_floors(floor: Floats, problem: Problem, reduction: Reduction) -> None:
    """What each diagonal entry is raised by, in case it cancelled to zero.

    Tiny entries are no rounding in a variable whose bounds and cost show that its units are tiny.
    In the units that those suggest, it gets only the usual allowance.
    """
    role, diagonal = reduction.role, problem.P_diagonal
    peak = by_bounds = by_costs = 0.0
    for j in range(problem.n):
        if role[j] == VARIABLE:
            peak = max(peak, abs(diagonal[j]))
        if role[j] == VARIABLE and diagonal[j] > 100 * ABSOLUTE_ROUNDING * problem.P_peak:
            bound, cost = _widest_bound(problem, j), _plain_cost(problem, j)
            by_bounds = max(by_bounds, diagonal[j] * bound * bound)
            by_costs = max(by_costs, diagonal[j] / cost / cost if cost > 0 else 0.0)
    most = ABSOLUTE_ROUNDING * (peak if peak > 0 else problem.P_peak)
    for j in range(problem.n):
        bound, cost = _widest_bound(problem, j), _plain_cost(problem, j)
        first, second = by_bounds / bound / bound if bound > 0 else 0.0, by_costs * cost * cost
        usual = math.sqrt(first) * math.sqrt(second) if first > 0 < second else first + second
        floor[j] = (min(most, RELATIVE_ROUNDING * usual) if usual > 0 else most) + 1e-300


@kernel
def _passes(system: System, reduction: Reduction, share: float) -> bool:
    for i in range(system.n):
        system.diagonal[i], system.shift[i] = 1.0, share * reduction.allowance[system.label[i]]
    return factorize(system) == 0


@kernel
def _find_least_share(system: System, reduction: Reduction) -> float:
    """A share of the allowance that P passes with, at most 8 times the least; or 0 or inf."""
    if _passes(system, reduction, _HARMLESS):
        return 0.0
    if not _passes(system, reduction, 1.0):
        return math.inf
    share = 1.0
    while share > 8 * _HARMLESS and _passes(system, reduction, share / 8):
        share /= 8
    return share


@kernel
def is_convex(system: System, problem: Problem, reduction: Reduction) -> bool:
    """Test P, scaled to a unit diagonal: by diagonal dominance, or else by factorizations.

    Sets the reduction's `allowance`. Overwrites the system's values and its factors.
    """
    index, value, role, unit = problem.index, problem.value, reduction.role, reduction.peak
    _set_floors(unit, problem, reduction)
    for j in range(problem.n):
        raised = problem.P_diagonal[j] + unit[j]
        if role[j] == VARIABLE and raised <= 0:
            return False
        unit[j] = 1 / math.sqrt(raised) if role[j] == VARIABLE else 0.0
    dominant = True
    for i in range(system.n):
        j, row_sum, squares = system.label[i], 0.0, 0.0
        system.diagonal[i] = unit[j] if j < problem.n else 0.0
        if j < problem.n:
            for p in range(problem.P_start[j], problem.P_start[j + 1]):
                entry = abs(value[p]) * unit[j] * unit[index[p]]
                row_sum, squares = row_sum + entry, squares + entry * entry
        dominant &= row_sum <= 2 + 1e-12
        reduction.allowance[j] = RELATIVE_ROUNDING * math.sqrt(min(max(squares, 1.0), problem.n))
    share = 0.0
    if not dominant:
        load_values(system, problem, system.diagonal)
        for i in range(system.n):  # A's entries have a weight of 0, but may have overflowed first.
            for e in range(system.start[i], system.start[i + 1]):
                present = system.diagonal[i] != 0 and system.diagonal[system.index[e]] != 0
                system.value[e] = system.value[e] if present else 0.0
        share = _find_least_share(system, reduction)
    for j in range(problem.n):
        reduction.allowance[j] *= 2 * share * max(problem.P_diagonal[j], 0.0)
    return share < math.inf
