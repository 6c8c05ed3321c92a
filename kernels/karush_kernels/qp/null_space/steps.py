"""The two kinds of step: one that releases a node, and one within the superbasics' subspace.

Between steps R is nonsingular. A release may add a column with no curvature, but the step then
follows R's null vector, so whatever blocks it removes that vector again. In the feasibility phase
the gradient is that of the sum of infeasibilities, R is only a metric, and every step is blocked.
"""

import math

from karush_kernels.compiler import kernel
from karush_kernels.dense.plane_rotations import solve_lower, solve_upper
from karush_kernels.dense.vectors import fill
from karush_kernels.qp.active.state import FREE, REFRESH, TEMPORARY
from karush_kernels.qp.active.working_set import hold
from karush_kernels.qp.null_space import parameters
from karush_kernels.qp.null_space import state as codes
from karush_kernels.qp.null_space.exchanges import (
    choose_entering,
    drop_superbasic,
    exchange,
    find_pivot_row,
    improve_basis,
)
from karush_kernels.qp.null_space.hessian import (
    CURVED,
    border_factor,
    complete_border,
    measure_curvature,
)
from karush_kernels.qp.null_space.pricing import bar, note_release
from karush_kernels.qp.null_space.products import aim_in_subspace, apply_force
from karush_kernels.qp.null_space.state import CHUNK_BITS, NullSpaceState
from karush_kernels.qp.null_space.step_length import find_blocker, pass_breakpoints
from karush_kernels.qp.outcome import FACTORIZE, RAY, RUNNING
from karush_kernels.sparse.columns import clear

_HUGE = 1e150  # A move whose square would overflow.
_FUTILE = -1  # An outcome: the direction does not descend.


@kernel
def _pivot_error(s: NullSpaceState, place: int) -> float:
    """How far a basic blocker's move differs from what its pivot row gives, as a share."""
    find_pivot_row(s, s.moving[place])
    total = s.speed[place]
    for k in range(s.R.order):
        total += s.row.value[s.superbasic[k]] * s.reduced[k]
    return abs(total / s.speed[place])


@kernel
def _find_sound_blocker(s: NullSpaceState, slope: float, longest: float) -> tuple[int, float]:
    """As `find_blocker`, with a basic blocker's pivot row. It may ask for fresh factors."""
    while True:
        place, step = find_blocker(s, slope, longest)
        if place < 0 or s.slot[s.moving[place]] < 0:
            return place, step
        error, small = _pivot_error(s, place), abs(s.speed[place]) < parameters.INACCURATE * s.size
        if s.factors.used > s.factors.order and (small or not error < parameters.INACCURATE):
            s.due |= codes.FACTOR_B
            return place, step
        if not small and not error < parameters.INACCURATE:
            s.inaccuracies += 1
        if error < 1e-2:
            return place, step
        s.speed[place] = 0.0  # The move was rounding.
        clear(s.row)


@kernel
def _place_in_R(s: NullSpaceState, node: int) -> int:
    k = s.R.order - 1
    while s.superbasic[k] != node:
        k -= 1
    return k


@kernel
def _move(s: NullSpaceState, released: int, place: int, step: float) -> None:
    """Take the step, and hold the node at this place in the direction, if any."""
    state, infeasible = s.state, s.state.infeasibilities > 0
    for k in range(s.moves):
        state.limits.value[s.moving[k]] += step * s.speed[k]
    state.iterations += 1
    state.step, state.dropped = step, released
    state.exact = state.faint = 0
    state.added = s.entered = s.left = -1
    if released >= 0:
        state.prices.side[released] = FREE
        note_release(s, released)
    if infeasible:
        clear(s.force)
        pass_breakpoints(s, place)
    s.stationary = place < 0
    if place >= 0:
        s.streak = max(s.streak - 4, 0)
    elif released >= 0:
        s.streak += 1
    s.refinements = s.refinements + 1 if place < 0 and released < 0 else 0
    if place >= 0:
        blocker = s.moving[place]
        hold(state, blocker, s.speed[place])
        s.pricer.stale[blocker >> CHUNK_BITS] = 1
        if s.slot[blocker] >= 0:
            exchange(s, blocker, choose_entering(s), False)
        else:
            drop_superbasic(s, _place_in_R(s, blocker))
    if s.due or (infeasible and state.infeasibilities == 0):
        state.task = REFRESH
    elif s.force.count > 0:
        apply_force(s, 1.0 if infeasible else step)
    if place < 0:
        improve_basis(s)


@kernel
def _search(s: NullSpaceState, released: int) -> int:
    """Step along the direction, whose superbasic part is `reduced`."""
    state, R, slope = s.state, s.R, 0.0
    for k in range(R.order):
        slope -= state.prices.multiplier[s.superbasic[k]] * s.reduced[k]
    if not (slope < 0 and s.size < _HUGE):
        return _FUTILE
    feasible, curvature, terms = state.infeasibilities == 0, 0.0, 0.0
    if not s.linear and (feasible or (released >= 0 and R.order > 1)):
        curvature, terms = measure_curvature(s)
    if released >= 0 and curvature > parameters.TRACE * terms > 0:
        complete_border(s, curvature)
    curved = feasible and curvature > 0 and (state.faint or curvature > CURVED * terms > 0)
    place, step = _find_sound_blocker(s, slope, -slope / curvature if curved else math.inf)
    if s.due:
        return FACTORIZE
    if step == math.inf or (place < 0 and not curved):
        return RAY if feasible else _FUTILE
    if feasible and curvature > parameters.TRACE * terms > 0 and step > -slope / curvature:
        place, step = -1, -slope / curvature  # Faint curvature tells over so long a step.
        clear(s.row)
    if released >= 0 and place < 0:
        complete_border(s, curvature)
    _move(s, released, place, step)
    return RUNNING


@kernel
def _publish_direction(s: NullSpaceState) -> None:
    move = s.state.direction.move
    fill(move, 0.0)
    for k in range(s.moves):
        move[s.moving[k]] = s.speed[k]


@kernel
def aim_at_minimizer(s: NullSpaceState, negligible: float) -> None:
    """The Newton direction on the working set. Zeros at the front of its right side save work."""
    for k in range(s.R.order):
        multiplier = s.state.prices.multiplier[s.superbasic[k]]
        s.reduced[k] = multiplier if abs(multiplier) > negligible else 0.0
    solve_lower(s.R, s.reduced)
    solve_upper(s.R, s.reduced)
    aim_in_subspace(s)


@kernel
def _hold_fastest(s: NullSpaceState) -> None:
    """R is all but singular. Hold the superbasic that its null vector moves most, where it is."""
    fastest = s.R.order - 1
    if fastest < 0:
        return
    for k in range(s.R.order):
        if abs(s.reduced[k]) > abs(s.reduced[fastest]):
            fastest = k
    node = s.superbasic[fastest]
    s.state.prices.side[node] = TEMPORARY
    s.state.task = REFRESH
    drop_superbasic(s, fastest)


@kernel
def take_step(s: NullSpaceState, released: int) -> int:
    """Release this node, or for -1 step toward the minimizer on the working set."""
    state = s.state
    s.column_of = -1
    if released < 0:
        aim_at_minimizer(s, 0.1 * state.prices.tolerance)
    elif s.R.order >= min(s.R.room, s.most_superbasics):
        s.due |= codes.GROW_R
        return FACTORIZE
    else:
        state.released = released
        border_factor(s, released, math.copysign(1.0, state.prices.multiplier[released]))
    outcome = _search(s, released)
    clear(s.force)
    clear(s.row)
    if outcome != RUNNING and released >= 0:
        s.R.order -= 1
    if outcome in (RUNNING, FACTORIZE):
        return outcome
    if released < 0 and not s.size < _HUGE and s.changes > 0:
        s.due |= codes.FACTOR_R
    elif released < 0 and outcome == _FUTILE and s.size < _HUGE and not s.stationary:
        s.stationary = 1
    elif released < 0:
        _hold_fastest(s)
    elif outcome == RAY:
        _publish_direction(s)
        return RAY
    elif s.stalls > 0 and not state.faint:
        state.faint = 1
    else:
        bar(s, released)
    return RUNNING
