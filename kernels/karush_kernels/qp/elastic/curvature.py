"""Negative curvature that the iteration does not meet by itself."""

import math

from karush_kernels.compiler import kernel
from karush_kernels.qp.active.block_lu import REQUESTED
from karush_kernels.qp.active.parameters import PIVOT_TOLERANCE
from karush_kernels.qp.active.pricing import wrongness
from karush_kernels.qp.active.ratio_test import longest_step
from karush_kernels.qp.active.state import AT_UPPER, FREE, TEMPORARY, ActiveState
from karush_kernels.qp.active.steps import combine, is_concave, release
from karush_kernels.qp.active.systems import drive
from karush_kernels.qp.elastic import parameters
from karush_kernels.qp.outcome import MINIMIZER, RAY, RUNNING
from karush_kernels.sparse.lu_state import Elimination


@kernel(entry=True)
def bend_ray(state: ActiveState) -> bool:
    """Give a flat ray negative curvature, by adding an edge that no bound stops.

    Along the ray, that edge's multiplier takes the wrong sign. Their cross curvature is negative.
    """
    ray, edge, tries, peak = state.direction, state.response, 0, 0.0
    for j in range(state.n):
        peak = max(peak, state.curvature[j] * abs(ray.move[j]))
    state.limits.pivot_tolerance = PIVOT_TOLERANCE
    for node in range(state.count):
        cross = wrongness(state.prices.side[node], ray.change[node])
        if node == state.released or not cross > 1e-9 * peak or tries == parameters.MOST_EDGES:
            continue
        sense, tries = math.copysign(1.0, ray.change[node]), tries + 1
        drive(state, node, sense, edge)
        if longest_step(state.limits, edge) == math.inf:
            curvature = max(-sense * edge.change[node], 1e-300)
            combine(ray, 1.0, edge, min(cross / curvature, ray.size / edge.size))
            return True
    return False


@kernel(entry=True)
def leave_saddle(state: ActiveState, may_step: bool) -> int:
    """At a point with no wrong multiplier, follow any edge with no slope and negative curvature.

    Returns MINIMIZER if there is none.
    """
    prices, edge = state.prices, state.direction
    state.limits.pivot_tolerance = PIVOT_TOLERANCE
    for node in range(state.count):
        side, weak = prices.side[node], abs(prices.multiplier[node]) <= prices.tolerance
        if not (side == TEMPORARY or (weak and abs(side) == 1)):
            continue
        sense = -1.0 if side == AT_UPPER else 1.0
        state.released = node
        drive(state, node, sense, edge)
        if is_concave(state, node) and longest_step(state.limits, edge) * edge.size > 1e-6:
            return release(state, node, sense) if may_step else RUNNING
        if side == TEMPORARY and bend_ray(state):
            return RAY
    return MINIMIZER


@kernel(entry=True)
def hold_free_variables(state: ActiveState, count: int) -> None:
    """Hold each free one of the first variables where it is."""
    for j in range(count):
        if state.prices.side[j] == FREE:
            state.prices.side[j], state.updates.inside[j] = TEMPORARY, 0
    state.updates.due = REQUESTED


@kernel(entry=True)
def hold_all_but_basis(state: ActiveState, e: Elimination) -> None:
    """Leave free only the variables that an LU of the active constraints pivoted on.

    No null space is left, so the inertia is right. Each release then measures its own curvature.
    """
    side, inside = state.prices.side, state.updates.inside
    hold_free_variables(state, state.n)
    for step in range(e.rank):
        side[e.pivot_row[step]], inside[e.pivot_row[step]] = FREE, 1
