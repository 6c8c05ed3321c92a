"""Whether P is positive semidefinite on the variables that are not fixed.

P passes with a *shift* on its diagonal if the sum has an LDL' with positive pivots. Three shifts
are tried: the rounding of double precision, the rounding that P's digits show, and a wide one that
leaves P *slightly indefinite*. Then its curvature must be shown to be harmless at the solution.
"""

import math

from karush_kernels.compiler import kernel
from karush_kernels.dense.vectors import fill
from karush_kernels.model.kkt import load_values
from karush_kernels.model.kkt_product import terms_of_P
from karush_kernels.model.problem import Problem
from karush_kernels.model.reduction import VARIABLE, Reduction
from karush_kernels.qp.termination.rounding import absolute_rounding, is_exact, relative_rounding
from karush_kernels.sparse.system import System, factorize

DOUBLE_ROUNDING = 4e-11  # Of a diagonal entry, times the root of its column's length.
_SLIGHT = 1e-2  # Of a diagonal entry.
_CANCELLED = 1e-14  # Of P's largest entry: what may be left of one that should be 0.
_SPREAD = 0.7  # Errors within ±u/2 in k columns move an eigenvalue by about 0.58 u √k.
_LEAST_SHARE = 1e-8


@kernel(entry=True)
def is_plainly_convex(problem: Problem) -> bool:
    """Whether P's diagonal dominates as it stands, which needs no work space to see."""
    for j in range(problem.n):
        total = 0.0
        for p in range(problem.P_start[j], problem.P_start[j + 1]):
            total += abs(problem.value[p])
        if total > 2 * problem.P_diagonal[j]:
            return False
    return True


@kernel(entry=True)
def passes(system: System, problem: Problem, reduction: Reduction, share: float) -> bool:
    """With this share of the reduction's `allowance` as the shift. Overwrites the system."""
    unit, n = reduction.peak, problem.n
    for j in range(n):
        length, diagonal = problem.P_start[j + 1] - problem.P_start[j], problem.P_diagonal[j]
        raised = diagonal * (1 + DOUBLE_ROUNDING * math.sqrt(length)) + 1e-300
        raised += share * reduction.allowance[j]
        if reduction.role[j] == VARIABLE and raised <= 0:
            return False
        unit[j] = 1 / math.sqrt(raised) if reduction.role[j] == VARIABLE else 0.0
    dominant = True
    for j in range(n):
        own, unit[j] = unit[j], 0.0  # This leaves the diagonal out.
        row_sum = own * terms_of_P(problem, j, unit) if own > 0 else 0.0
        unit[j] = own
        if row_sum > n:  # No entry of a definite matrix with a unit diagonal exceeds 1.
            return False
        dominant &= row_sum <= 1
    if dominant:
        return True
    for i in range(system.n):
        system.diagonal[i] = unit[system.label[i]] if system.label[i] < n else 0.0
        system.omitted[i] = system.diagonal[i] == 0
    load_values(system, problem, system.diagonal)
    fill(system.diagonal, 1.0)
    fill(system.shift, 1e-16)
    return factorize(system) == 0


@kernel
def _allow_for_visible_rounding(problem: Problem, reduction: Reduction) -> None:
    """Rounding each entry by a share ε moves the eigenvalues by about ε times a row's 2-norm."""
    relative, absolute = relative_rounding(problem), absolute_rounding(problem)
    diagonal, start, longest = problem.P_diagonal, problem.P_start, 0
    for j in range(problem.n):
        longest = max(longest, start[j + 1] - start[j])
    for j in range(problem.n):
        squares = 0.0
        for p in range(start[j], start[j + 1]):
            other = diagonal[problem.index[p]]
            if other > 0 and diagonal[j] > 0:
                squares += min(problem.value[p] / other * (problem.value[p] / diagonal[j]), 1.0)
        if start[j] < start[j + 1] and diagonal[j] >= 0:  # Rounding keeps a sign.
            shift = relative * math.sqrt(squares) * diagonal[j]
            reduction.allowance[j] = shift + _SPREAD * absolute * math.sqrt(longest)


@kernel
def _allow_slight_indefiniteness(problem: Problem, reduction: Reduction) -> None:
    for j in range(problem.n):
        if problem.P_start[j] < problem.P_start[j + 1]:
            shift = _SLIGHT * abs(problem.P_diagonal[j]) + _CANCELLED * problem.P_peak
            reduction.allowance[j] += shift


@kernel(entry=True, shared=True)
def is_convex(system: System, problem: Problem, reduction: Reduction) -> bool:
    """Sets `is_slightly_indefinite`, and `allowance` to 2 to 16 times what P needs."""
    fill(reduction.allowance, 0.0)
    reduction.is_slightly_indefinite = 0
    if passes(system, problem, reduction, 0.0):
        return True
    if not is_exact(problem):
        _allow_for_visible_rounding(problem, reduction)
    if not passes(system, problem, reduction, 1.0):
        _allow_slight_indefiniteness(problem, reduction)
        if not (reduction.admits_indefinite and passes(system, problem, reduction, 1.0)):
            return False
        reduction.is_slightly_indefinite = 1
    share = 1.0
    while share > _LEAST_SHARE and passes(system, problem, reduction, share / 8):
        share /= 8
    for j in range(problem.n):
        reduction.allowance[j] *= 2 * share
    return True
