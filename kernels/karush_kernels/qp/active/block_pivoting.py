"""Find all the wrong sides of a working set at once, for block principal pivoting."""

import math

from karush_kernels.compiler import Floats, kernel
from karush_kernels.dense.vectors import fill
from karush_kernels.qp.active.pricing import wrongness
from karush_kernels.qp.active.state import AT_LOWER, AT_UPPER, FREE, TEMPORARY, ActiveState
from karush_kernels.qp.active.systems import recompute_point
from karush_kernels.qp.active.working_set import move_to_limits, price_tolerance


@kernel(entry=True)
def find_wrong_sides(state: ActiveState, violation: Floats) -> tuple[int, int, int]:
    """Go to the minimizer on the working set, and count the violations and the wrong multipliers.

    `violation` gets the size of each of the first, -1 for each of the second, and otherwise 0.
    The third count is of those wrong multipliers whose variables are linear, and at a bound.
    """
    side, multiplier, value = state.prices.side, state.prices.multiplier, state.limits.value
    move_to_limits(state)
    fill(multiplier, 0.0)
    state.exact = 1
    recompute_point(state)
    tolerance = price_tolerance(state, state.gradient_size)
    violated = wrong = linear = 0
    for i in range(state.count):
        excess = max(state.lower[i] - value[i], value[i] - state.upper[i])
        violation[i] = 0.0
        if side[i] == FREE and not excess <= state.feasibility:
            violation[i] = excess if excess > 0 else math.inf
            violated += 1
        elif wrongness(side[i], multiplier[i]) > tolerance:
            violation[i] = -1.0
            wrong += 1
            if i < state.n and state.curvature[i] == 0 and side[i] != TEMPORARY:
                linear += 1
    return violated, wrong, linear


@kernel(entry=True)
def change_sides(state: ActiveState, violation: Floats, least: float) -> None:
    """Release every wrong multiplier's bound, and hold each bound that is violated by `least`."""
    for i in range(state.count):
        if violation[i] < 0:
            state.prices.side[i] = FREE
        elif violation[i] > 0 and violation[i] >= least:
            state.prices.side[i] = AT_UPPER if state.limits.value[i] > state.upper[i] else AT_LOWER
