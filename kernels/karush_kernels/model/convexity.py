"""Whether P is positive semidefinite, up to rounding, on the variables that are not fixed."""

import math

from karush_kernels.compiler import kernel
from karush_kernels.model.kkt import load_values
from karush_kernels.model.problem import Problem
from karush_kernels.model.reduction import VARIABLE, Reduction
from karush_kernels.sparse.system import System, factorize

# P passes if it is no further from semidefinite than this relative change in each entry could take
# it. That covers data kept as float32, or written with six digits.
RELATIVE_ROUNDING = 3e-6
# A share of P's largest entry that is allowed on any diagonal, for entries that cancelled to zero.
ABSOLUTE_ROUNDING = 1e-14


@kernel
def is_convex(system: System, problem: Problem, reduction: Reduction) -> bool:
    """Test P, scaled to a unit diagonal: by diagonal dominance, or else by a factorization.

    Overwrites the system's values and its factors.
    """
    index, value, role, unit = problem.index, problem.value, reduction.role, reduction.peak
    peak = 0.0
    for j in range(problem.n):
        if role[j] == VARIABLE:
            peak = max(peak, abs(problem.P_diagonal[j]))
    floor = ABSOLUTE_ROUNDING * (peak if peak > 0 else problem.P_peak) + 1e-300
    for j in range(problem.n):
        if role[j] == VARIABLE and problem.P_diagonal[j] <= -floor:
            return False
        unit[j] = 1 / math.sqrt(problem.P_diagonal[j] + floor) if role[j] == VARIABLE else 0.0
    dominant = True
    for i in range(system.n):
        j, row_sum = system.label[i], 0.0
        system.diagonal[i] = unit[j] if j < problem.n else 0.0
        if j < problem.n:
            for p in range(problem.P_start[j], problem.P_start[j + 1]):
                row_sum += abs(value[p]) * unit[j] * unit[index[p]]
        dominant &= row_sum <= 2 + RELATIVE_ROUNDING
        system.shift[i] = RELATIVE_ROUNDING * min(max(row_sum, 1.0), problem.n)
    if dominant:
        return True
    load_values(system, problem, system.diagonal)
    for i in range(system.n):
        system.diagonal[i] = 1.0
    return factorize(system) == 0
