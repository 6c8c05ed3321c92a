"""The one test of a Farkas certificate that no point meets a QP's constraints."""

import math

from karush_kernels.compiler import Floats, Ints, kernel
from karush_kernels.dense.logarithms import exp2
from karush_kernels.qp.termination.residuals import support_term
from karush_kernels.qp.termination.state import TerminationTest

CANCELLATION = 1e-13  # What a sum that must vanish may keep, as a share of its terms' sizes.
SIGNIFICANCE = 1e-12  # What a sum that must be negative needs, likewise.
RESIDUAL = 1e-6  # The most that the first may be, as a share of the second.


@kernel(inline=True)
def _admissible(multiplier: float, lower: float, upper: float) -> float:
    return multiplier if abs(support_term(multiplier, lower, upper)) < math.inf else 0.0


@kernel(entry=True, fused=False)
def is_farkas_certificate(
    farkas: Floats,
    tolerance: Floats,
    start: Ints,
    index: Ints,
    value: Floats,
    lower: Floats,
    upper: Floats,
) -> bool:
    """`farkas` is z and then y. Its y is made admissible and near 1, and its z the best for that.

    It must hold even if each row's bounds are widened by its `tolerance`.
    """
    n, peak = len(start) - 1, 0.0
    for i in range(n, len(farkas)):
        farkas[i] = _admissible(farkas[i], lower[i], upper[i])
        peak = max(peak, abs(farkas[i]))
    if not 1e-300 < peak < math.inf:
        return False
    factor = exp2(-math.floor(math.log2(peak)) - 1.0)
    shortfall = size = residual = margin = 0.0
    for i in range(n, len(farkas)):
        farkas[i] *= factor
        term = support_term(farkas[i], lower[i], upper[i])
        shortfall, size = shortfall - term, size + abs(term)
        margin += abs(farkas[i]) * tolerance[i - n]
    vanishes = True
    for j in range(n):
        force = terms = 0.0
        for p in range(start[j], start[j + 1]):
            force += value[p] * farkas[n + index[p]]
            terms += abs(value[p] * farkas[n + index[p]])
        farkas[j] = _admissible(-force, lower[j], upper[j])
        vanishes &= abs(force + farkas[j]) <= CANCELLATION * terms
        residual = max(residual, abs(force + farkas[j]))
        if farkas[j] != 0:
            limit = upper[j] if farkas[j] > 0 else lower[j]
            shortfall, size = shortfall - farkas[j] * limit, size + terms * abs(limit)
    is_significant = shortfall > max(SIGNIFICANCE * size, margin)
    return vanishes and is_significant and residual <= RESIDUAL * shortfall


@kernel
def holds_certificate(test: TerminationTest) -> bool:
    """Whether the test's `certificate` is one, beyond the tolerances that it last found."""
    problem = test.problem
    A = problem.A_start, problem.index, problem.value
    return is_farkas_certificate(
        test.certificate, test.row_tolerance, *A, problem.lower, problem.upper
    )
