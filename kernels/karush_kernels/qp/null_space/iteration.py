"""The iteration of the null-space method (Eldersveld, Algorithms 3.2.2 to 3.2.4)."""

import math

from karush_kernels.compiler import kernel
from karush_kernels.compiler.arithmetic import larger
from karush_kernels.qp.active.state import (
    FACTORIZE,
    MINIMIZER,
    PRICE,
    RAY,
    REFRESH,
    RESET,
    RUNNING,
    STUCK,
)
from karush_kernels.qp.active.working_set import (
    find_regions,
    leniency,
    move_to_limits,
    price_tolerance,
    restart_tolerance,
)
from karush_kernels.qp.null_space.point import compute_multipliers, correct_basics
from karush_kernels.qp.null_space.pricing import choose_node, choose_temporary, forget_prices
from karush_kernels.qp.null_space.state import (
    CHOOSE_B,
    FACTOR_B,
    FREE_HOLDS,
    FREE_MANY,
    STATIONARY,
    NullSpaceState,
)
from karush_kernels.qp.null_space.steps import aim_at_minimizer, take_step

_REFINEMENTS = 3
_STREAK = 24  # So many releases with hardly a block suggest that many more would follow.
_DONE = -2  # For a node to release: neither a release nor a step in the subspace would help.


@kernel
def _jump_to_minimizer(s: NullSpaceState) -> None:
    """Go to the working set's minimizer, whatever lies between. It may well be the solution."""
    compute_multipliers(s, True, 1)
    aim_at_minimizer(s, 0.0)
    for k in range(s.moves if s.size < s.state.far else 0):
        s.state.limits.value[s.moving[k]] += s.speed[k]
    correct_basics(s)
    find_regions(s.state)


@kernel
def _refresh(s: NullSpaceState) -> None:
    """Recompute the point, and see what is infeasible. A reset first puts held values at limits."""
    state, prices, reset = s.state, s.state.prices, s.state.task == RESET
    if reset:
        move_to_limits(state)
        correct_basics(s)
        state.exact = 1
    if reset and state.resets == 0:  # The cost or the tolerance may be new.
        s.refinements = 0
    correct_basics(s)
    if reset:
        restart_tolerance(state)
    find_regions(state)
    if not state.first_point:
        state.first_point, s.stopped_at, s.pricer.bad_weights = 1, -1, 0
        s.stationary = s.refinements = s.streak = s.stalls = 0
        if state.infeasibilities > 0 and s.R.order > 0:
            _jump_to_minimizer(s)
    compute_multipliers(s, state.infeasibilities == 0, 2 if reset else 1)
    largest = 0.0
    for i in range(s.count):
        largest = max(largest, abs(prices.multiplier[i]))
        if prices.weight[i] == math.inf and reset:
            prices.weight[i] = 1.0
    tolerance = price_tolerance(state, state.gradient_size, largest)
    if state.infeasibilities > 0 and s.stalls > 0:
        tolerance = max(tolerance * 0.01**s.stalls, 1e-30)
    prices.tolerance, state.task = tolerance * leniency(state), PRICE
    forget_prices(s)
    if s.deferred and state.infeasibilities == 0:
        s.due, s.deferred = s.due | FREE_HOLDS, 0


@kernel
def _choose_step(s: NullSpaceState) -> int:
    """A node to release, -1 for a step within the subspace, or `_DONE`."""
    prices, residual = s.state.prices, 0.0
    for k in range(s.R.order):
        residual = larger(residual, abs(prices.multiplier[s.superbasic[k]]))
    if s.R.order == 0 or residual <= prices.tolerance:  # Even a NaN finds no step in no subspace.
        node = choose_node(s)
        return node if node >= 0 else _DONE
    if not s.stationary or s.state.infeasibilities > 0:
        return -1
    node = choose_node(s)
    if node >= 0 and abs(prices.multiplier[node]) > 1e3 * residual:
        return node  # The next steps take up what rounding has left.
    if s.refinements < _REFINEMENTS:
        return -1
    if s.changes > 0 and residual > 1e2 * prices.tolerance:
        s.due |= CHOOSE_B  # Z is ill-conditioned, or R has drifted.
    return node if node >= 0 else _DONE


@kernel
def _publish_certificate(s: NullSpaceState) -> None:
    state = s.state
    for i in range(s.count):
        state.direction.change[i] = state.prices.multiplier[i] + state.region[i]


@kernel(entry=True)
def advance(s: NullSpaceState, most_steps: int) -> int:
    """Iterate up to `most_steps` times, and then as far as needs no further step."""
    state = s.state
    last = state.iterations + most_steps
    forget_prices(s)
    while not s.due:
        if state.task == PRICE and state.iterations >= state.next_reset:
            state.task = RESET
        if state.task in (RESET, REFRESH):
            _refresh(s)
            continue
        node, feasible = _choose_step(s), state.infeasibilities == 0
        pause = s.stop_early and feasible and node >= 0 and state.iterations > s.stopped_at
        temporary = choose_temporary(s) if pause else -1
        if temporary >= 0:
            node, pause = temporary, False  # The user's working set has no such holds.
        if s.due:
            break
        if (node == _DONE or pause) and not state.exact:
            state.resets += int(node == _DONE)
            state.task = RESET
        elif node == _DONE and feasible:
            return MINIMIZER
        elif node == _DONE:
            _publish_certificate(s)
            s.stalls, state.task = s.stalls + 1, RESET  # If it proves nothing, look closer.
            return STUCK
        elif pause:
            s.stopped_at = state.iterations
            return STATIONARY
        elif state.iterations >= last:
            return RUNNING
        elif node >= 0 and s.streak > _STREAK + s.R.order // 64:
            s.due, s.streak = FREE_MANY, 0
        elif take_step(s, node) == RAY:
            if state.exact and s.factors.used == s.factors.order:
                return RAY
            s.due, state.task = FACTOR_B, RESET  # Only fresh factors may give a verdict.
    return FACTORIZE
