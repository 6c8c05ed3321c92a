"""The line search on a corrector's weight ω (Colombo and Gondzio, 2008)."""

from karush_kernels.compiler import Floats, kernel
from karush_kernels.compiler.arithmetic import larger
from karush_kernels.qp.interior.step_length import longest_step

GRID = 8  # Intervals, so that the points come in threes.
Triple = tuple[float, float, float]


@kernel
def steps_at(direction: Floats, weight: float, corrector: Floats) -> tuple[float, float]:
    """The longest primal and dual steps, up to 1, along direction + weight corrector.

    Each array holds the slacks' relative changes in its first half, and the duals' in its second.
    """
    half = len(direction) // 2
    primal = longest_step(direction[:half], weight, corrector)
    dual = longest_step(direction[half:], weight, corrector[half:])
    return min(primal, 1.0), min(dual, 1.0)


@kernel(elementwise=True)
def _three_steps(changes: Floats, weights: Triple, corrections: Floats) -> Triple:
    """The longest step, up to 1, for each weight. One pass costs no more than for a single one."""
    a = b = c = 1.0
    for k in range(len(changes)):
        a = larger(a, -(changes[k] + weights[0] * corrections[k]))
        b = larger(b, -(changes[k] + weights[1] * corrections[k]))
        c = larger(c, -(changes[k] + weights[2] * corrections[k]))
    return 1 / a, 1 / b, 1 / c


@kernel
def search_weight(direction: Floats, corrector: Floats, least: float) -> Triple:
    """The ω from `least` to 1 whose two steps have the greatest product, and those steps.

    Each step is one over a convex function of ω, so it has a single peak. The search walks down a
    grid from ω = 1, which is often best, and stops when the product no longer grows.
    """
    half, span = len(direction) // 2, 1 - least
    weight = primal = dual = 0.0
    for first in range(0, GRID + 1, 3):
        trials = (
            1 - span * first / GRID,
            1 - span * (first + 1) / GRID,
            1 - span * (first + 2) / GRID,
        )
        primals = _three_steps(direction[:half], trials, corrector)
        duals = _three_steps(direction[half:], trials, corrector[half:])
        for k in range(3):
            if first + k > 0 and (least >= 1 or not primals[k] * duals[k] > primal * dual):
                return weight, primal, dual
            weight, primal, dual = trials[k], primals[k], duals[k]
        if primal * dual == 1:
            break
    return weight, primal, dual
