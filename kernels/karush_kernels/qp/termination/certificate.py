"""The one test of a proof that no point meets a QP's constraints."""

import math

from karush_kernels.compiler import Floats, Ints, kernel
from karush_kernels.qp.termination.residuals import support_term

CANCELLATION = 1e-13  # What a sum that must vanish may keep, as a share of its terms' sizes.
SIGNIFICANCE = 1e-12  # What a sum that must be negative needs, likewise.
RESIDUAL = 1e-6  # The most that the first may be, as a share of the second.


@kernel(inline=True)
def _admissible(multiplier: float, lower: float, upper: float) -> float:
    return multiplier if abs(support_term(multiplier, lower, upper)) < math.inf else 0.0


@kernel(entry=True, fused=False)
def proves_infeasible(
    proof: Floats,
    tolerance: Floats,
    start: Ints,
    index: Ints,
    value: Floats,
    lower: Floats,
    upper: Floats,
) -> bool:
    """`proof` is z and then y. Its y is made admissible and near 1, and its z the best for that.

    It must hold even if each row's bounds are widened by its `tolerance`.
    """
    n, peak = len(start) - 1, 0.0
    for i in range(n, len(proof)):
        proof[i] = _admissible(proof[i], lower[i], upper[i])
        peak = max(peak, abs(proof[i]))
    if not 1e-300 < peak < math.inf:
        return False
    factor = math.exp2(-math.floor(math.log2(peak)) - 1.0)
    shortfall = size = residual = margin = 0.0
    for i in range(n, len(proof)):
        proof[i] *= factor
        term = support_term(proof[i], lower[i], upper[i])
        shortfall, size = shortfall - term, size + abs(term)
        margin += abs(proof[i]) * tolerance[i - n]
    vanishes = True
    for j in range(n):
        force = terms = 0.0
        for p in range(start[j], start[j + 1]):
            force += value[p] * proof[n + index[p]]
            terms += abs(value[p] * proof[n + index[p]])
        proof[j] = _admissible(-force, lower[j], upper[j])
        vanishes &= abs(force + proof[j]) <= CANCELLATION * terms
        residual = max(residual, abs(force + proof[j]))
        if proof[j] != 0:
            limit = upper[j] if proof[j] > 0 else lower[j]
            shortfall, size = shortfall - proof[j] * limit, size + terms * abs(limit)
    return (
        vanishes
        and shortfall > max(SIGNIFICANCE * size, margin)
        and residual <= RESIDUAL * shortfall
    )
