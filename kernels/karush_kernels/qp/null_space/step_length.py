"""The ratio test on the nodes that move, and its long steps in the feasibility phase."""

import math

from karush_kernels.compiler import Floats, Ints, kernel
from karush_kernels.qp.active.ratio_test import ratio_test_on
from karush_kernels.qp.active.working_set import set_region
from karush_kernels.qp.null_space import parameters
from karush_kernels.qp.null_space.state import NullSpaceState
from karush_kernels.sparse.columns import add_entry


@kernel
def _count_passed(steps: Floats, places: Ints, speed: Floats, descent: float) -> int:
    """Bring to the front the breakpoints that leave some descent once passed, and count them."""
    low, high = 0, len(steps)
    while low < high:
        middle, end, rise = (low + high) >> 1, low, 0.0
        trial, place = steps[middle], places[middle]
        steps[middle], places[middle] = steps[high - 1], places[high - 1]
        for k in range(low, high - 1):
            if steps[k] < trial or (steps[k] == trial and k & 1 == 1):
                rise += abs(speed[places[k]])
                steps[k], steps[end] = steps[end], steps[k]
                places[k], places[end] = places[end], places[k]
                end += 1
        steps[high - 1], places[high - 1] = steps[end], places[end]
        steps[end], places[end] = trial, place
        rise += abs(speed[place])
        if rise < descent:
            low, descent = end + 1, descent - rise
        else:
            high = end
    return low


@kernel
def _open_breakpoints(s: NullSpaceState, slope: float) -> None:
    """Let values come within their bounds without blocking, while the infeasibility still falls."""
    state, packed, count = s.state, s.packed, 0
    for k in range(s.moves):
        speed = s.speed[k]
        if state.region[s.moving[k]] * speed < 0:
            limit = packed.ceiling[k] if speed > 0 else packed.floor[k]
            s.scratch[count], s.listed[count] = (limit - packed.value[k]) / speed, k
            count += 1
    passed = _count_passed(s.scratch[:count], s.listed, s.speed, -0.999 * slope)
    for at in range(min(passed, count - 1)):
        k = s.listed[at]
        if s.speed[k] > 0:
            packed.ceiling[k] = state.upper[s.moving[k]]
        else:
            packed.floor[k] = state.lower[s.moving[k]]


@kernel
def find_blocker(s: NullSpaceState, slope: float, longest: float) -> tuple[int, float]:
    """The blocker's place in the direction and the step to it, or -1 and `longest`."""
    limits, packed = s.state.limits, s.packed
    for k in range(s.moves):
        node = s.moving[k]
        packed.value[k] = limits.value[node]
        packed.floor[k], packed.ceiling[k] = limits.floor[node], limits.ceiling[node]
    if s.state.infeasibilities > 1:
        _open_breakpoints(s, slope)
    packed.tolerance, packed.growth = limits.tolerance, limits.growth
    packed.pivot_tolerance = 1e-15 if s.state.faint else parameters.PIVOT_TOLERANCE
    place, step = ratio_test_on(packed, s.speed[: s.moves], s.size, longest)
    limits.tolerance = packed.tolerance
    if place >= 0 and abs(s.speed[place]) < parameters.RAY_TOLERANCE * s.size and not s.state.faint:
        packed.pivot_tolerance = parameters.RAY_TOLERANCE
        if ratio_test_on(packed, s.speed[: s.moves], s.size, longest)[1] == math.inf:
            return -1, math.inf
    return place, step


@kernel
def pass_breakpoints(s: NullSpaceState, blocking: int) -> None:
    """After a step, note the values that are now feasible. `force` gets their change of cost."""
    state, limits, packed = s.state, s.state.limits, s.packed
    for k in range(s.moves):
        node = s.moving[k]
        region = state.region[node]
        if region == 0:
            continue
        value = limits.value[node]
        outside = state.lower[node] - value if region < 0 else value - state.upper[node]
        if k == blocking or outside <= limits.tolerance:
            add_entry(s.force, node, -region)
            opened = (
                packed.floor[k] < limits.floor[node] or packed.ceiling[k] > limits.ceiling[node]
            )
            if k != blocking or opened:  # `hold` reads the region of one at its nearer bound.
                set_region(state, node, 0)
