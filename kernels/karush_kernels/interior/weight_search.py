"""The line search on a corrector's weight ω (Colombo and Gondzio, 2008)."""

from karush_kernels.compiler import Floats, kernel
from karush_kernels.interior.step_length import longest_step

GRID = 8


@kernel
def steps_at(direction: Floats, weight: float, corrector: Floats) -> tuple[float, float]:
    """The longest primal and dual steps, up to 1, along direction + weight corrector.

    Each array holds the slacks' relative changes in its first half, and the duals' in its second.
    """
    half = len(direction) // 2
    primal = longest_step(direction[:half], weight, corrector)
    dual = longest_step(direction[half:], weight, corrector[half:])
    return min(primal, 1.0), min(dual, 1.0)


@kernel
def search_weight(direction: Floats, corrector: Floats, least: float) -> tuple[float, float, float]:
    """The ω from `least` to 1 whose two steps have the greatest product, and those steps.

    Each step is one over a convex function of ω, so it has a single peak. The search walks down a
    grid from ω = 1, which is often best, and stops when the product no longer grows.
    """
    weight = 1.0
    primal, dual = steps_at(direction, weight, corrector)
    for point in range(1, GRID + 1):
        if primal * dual == 1 or least >= 1:
            break
        trial = 1 - (1 - least) * point / GRID
        trial_primal, trial_dual = steps_at(direction, trial, corrector)
        if not trial_primal * trial_dual > primal * dual:
            break
        weight, primal, dual = trial, trial_primal, trial_dual
    return weight, primal, dual
