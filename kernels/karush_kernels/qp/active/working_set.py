"""Change the working set, and keep each node's region and breakpoints in step with it."""

import math

from karush_kernels.compiler import kernel
from karush_kernels.dense.vectors import largest_size
from karush_kernels.qp.active import parameters
from karush_kernels.qp.active import state as codes
from karush_kernels.qp.active.block_lu import REQUESTED
from karush_kernels.qp.active.state import ActiveState


@kernel(inline=True)
def set_region(state: ActiveState, i: int, region: int) -> None:
    lower, upper = state.lower[i], state.upper[i]
    state.infeasibilities += abs(region) - abs(state.region[i])
    state.region[i] = region
    state.limits.floor[i] = -math.inf if region < 0 else upper if region > 0 else lower
    state.limits.ceiling[i] = lower if region < 0 else math.inf if region > 0 else upper


@kernel
def hold(state: ActiveState, i: int, move: float) -> None:
    """Put into the working set a node that this move has taken to a bound."""
    at_upper = state.region[i] > 0 or (state.region[i] == 0 and move > 0)
    side = codes.AT_UPPER if at_upper else codes.AT_LOWER
    state.prices.side[i] = codes.LOCKED if state.lower[i] == state.upper[i] else side
    set_region(state, i, 0)
    state.added = i


@kernel
def move_to_limits(state: ActiveState) -> None:
    """Put each active value exactly at its bound, which may have changed or gone."""
    side, value = state.prices.side, state.limits.value
    for i in range(state.count):
        lower, upper = state.lower[i], state.upper[i]
        if side[i] == codes.FREE:
            continue
        if lower == upper:
            side[i] = codes.LOCKED
        elif side[i] == codes.LOCKED:
            side[i] = codes.AT_UPPER if state.prices.multiplier[i] > 0 else codes.AT_LOWER
        lost_lower = side[i] == codes.AT_LOWER and lower == -math.inf
        lost_upper = side[i] == codes.AT_UPPER and upper == math.inf
        if lost_lower or lost_upper or side[i] == codes.TEMPORARY:
            above_lower = codes.AT_UPPER if value[i] >= upper else codes.TEMPORARY
            side[i] = codes.AT_LOWER if value[i] <= lower else above_lower
        if side[i] != codes.TEMPORARY:
            value[i] = upper if side[i] == codes.AT_UPPER else lower


@kernel(inline=True)
def leniency(state: ActiveState) -> int:
    """A factor on the tolerances, which doubles with each reset once several have not sufficed."""
    return 1 << min(max(state.resets - 4, 0), 20)


@kernel(inline=True)
def price_tolerance(state: ActiveState, gradient_size: float) -> float:
    """Above the rounding of the largest multiplier, until the termination test asks for less."""
    rounding = min(1e-15, 1e-5 * state.optimality) * largest_size(state.prices.multiplier)
    return max(state.optimality * gradient_size, rounding, 1e-100)


@kernel
def restart_tolerance(state: ActiveState) -> None:
    """Start EXPAND again, with a tolerance above the rounding of all but huge values."""
    limits, size = state.limits, 0.0
    for i in range(state.count):
        size = max(size, abs(limits.value[i]))
    tolerance = max(state.feasibility, min(1e-15 * size, 1e-7)) * leniency(state)
    limits.tolerance, limits.growth = 0.5 * tolerance, 0.5 * tolerance / parameters.EXPAND_STEPS
    state.far = parameters.FAR * (1 + size)
    state.next_reset = state.iterations + parameters.EXPAND_STEPS


@kernel(inline=True)
def is_refresh_due(state: ActiveState) -> bool:
    """Whether to recompute the point. The end of a cycle of EXPAND asks for a reset."""
    if state.task == codes.PRICE and state.iterations >= state.next_reset:
        state.task = codes.RESET
    return state.task == codes.RESET or state.task == codes.REFRESH


@kernel
def find_regions(state: ActiveState) -> None:
    value, tolerance = state.limits.value, state.limits.tolerance
    for i in range(state.count):
        above, below = value[i] > state.upper[i] + tolerance, value[i] < state.lower[i] - tolerance
        region = 1 if above else -1 if below else 0
        set_region(state, i, region if state.prices.side[i] == codes.FREE else 0)


@kernel(entry=True)
def sides_to_inside(state: ActiveState) -> None:
    """Choose the KKT matrix's nodes from the working set, and ask for its factorization."""
    for i in range(state.count):
        state.updates.inside[i] = int((state.prices.side[i] == codes.FREE) == (i < state.n))
    state.updates.due = REQUESTED


@kernel(entry=True)
def inside_to_sides(state: ActiveState) -> None:
    """Follow a repair, which fixes some free variables and drops some active constraints."""
    for i in range(state.count):
        if not state.updates.inside[i] and i >= state.n:
            state.prices.side[i] = codes.FREE
        elif not state.updates.inside[i] and state.prices.side[i] == codes.FREE:
            state.prices.side[i] = codes.TEMPORARY
