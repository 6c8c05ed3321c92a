"""The iteration of the null-space method (Eldersveld, Algorithms 3.2.2 to 3.2.4)."""

import math

from karush_kernels.compiler import kernel
from karush_kernels.compiler.arithmetic import larger
from karush_kernels.qp import outcome as outcomes
from karush_kernels.qp.active import working_set
from karush_kernels.qp.active.state import PRICE, RESET
from karush_kernels.qp.null_space import parameters
from karush_kernels.qp.null_space import state as codes
from karush_kernels.qp.null_space.point import compute_multipliers, correct_basics
from karush_kernels.qp.null_space.pricing import (
    choose_node,
    choose_temporary,
    forget_prices,
    outdate_merits,
)
from karush_kernels.qp.null_space.state import NullSpaceState
from karush_kernels.qp.null_space.steps import aim_at_minimizer, take_step

_DONE = -2  # For a node to release: neither a release nor a step in the subspace would help.


@kernel
def _jump_to_minimizer(s: NullSpaceState) -> None:
    """Go to the working set's minimizer, whatever lies between. It may well be the solution."""
    compute_multipliers(s, True, 1)
    aim_at_minimizer(s, 0.0)
    for k in range(s.moves if s.size < s.state.far else 0):
        s.state.limits.value[s.moving[k]] += s.speed[k]
    correct_basics(s)
    working_set.find_regions(s.state)


@kernel
def _refresh(s: NullSpaceState) -> None:
    """Recompute the point and its violations. A reset first puts active values at their bounds."""
    state, prices, reset = s.state, s.state.prices, s.state.task == RESET
    if reset:
        working_set.move_to_limits(state)
        correct_basics(s)
        state.exact = 1
    if reset and state.resets == 0:  # The cost or the tolerance may be new.
        s.refinements = 0
    correct_basics(s)
    if reset:
        working_set.restart_tolerance(state)
    working_set.find_regions(state)
    if not state.first_point:
        state.first_point = 1
        s.stopped_at = -1
        s.pricer.bad_weights = s.stationary = s.refinements = s.streak = s.stalls = 0
        if state.infeasibilities > 0 and s.R.order > 0:
            _jump_to_minimizer(s)
    compute_multipliers(s, state.infeasibilities == 0, 2 if reset else 1)
    for i in range(s.count if reset else 0):
        if prices.weight[i] == math.inf:
            prices.weight[i] = 1.0
    tolerance = working_set.price_tolerance(state, state.gradient_size)
    if state.infeasibilities > 0 and s.stalls > 0:
        tolerance = max(tolerance * 0.01**s.stalls, 1e-30)
    prices.tolerance = tolerance * working_set.leniency(state)
    state.task = PRICE
    forget_prices(s)
    if s.deferred and state.infeasibilities == 0:
        s.due |= codes.FREE_HOLDS
        s.deferred = 0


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
    if s.refinements < parameters.REFINEMENTS:
        return -1
    if s.changes > 0 and residual > 1e2 * prices.tolerance:
        s.due |= codes.CHOOSE_B  # Z is ill-conditioned, or R has drifted.
    return node if node >= 0 else _DONE


@kernel
def _check_termination(s: NullSpaceState) -> int:
    """With no step that would help, confirm that at a recomputed point."""
    state = s.state
    if state.exact and state.infeasibilities == 0:
        return outcomes.MINIMIZER
    state.task = RESET
    if not state.exact:
        state.resets += 1
        return outcomes.RUNNING
    for i in range(s.count):
        state.direction.change[i] = state.prices.multiplier[i] + state.region[i]
    s.stalls += 1  # If that is no certificate, pricing will look closer.
    return outcomes.CONFLICT


@kernel
def _stop_at_stationary_point(s: NullSpaceState) -> int:
    if not s.state.exact:
        s.state.task = RESET
        return outcomes.RUNNING
    s.stopped_at = s.state.iterations
    return outcomes.STATIONARY


@kernel
def _step(s: NullSpaceState, node: int) -> int:
    state = s.state
    if node >= 0 and s.streak > parameters.STREAK + s.R.order // 64:
        s.due = codes.FREE_MANY
        s.streak = 0
    elif take_step(s, node) == outcomes.RAY:
        if state.exact and s.factors.used == s.factors.order:
            return outcomes.RAY
        s.due = codes.FACTOR_B  # Only fresh factors may give a verdict.
        state.task = RESET
    return outcomes.RUNNING


@kernel
def _iterate(s: NullSpaceState, may_step: bool) -> int:
    """One pass of Algorithm 3.2.2, or of 3.2.3 while the point is infeasible."""
    state = s.state
    if working_set.is_refresh_due(state):
        _refresh(s)
        return outcomes.RUNNING
    node = _choose_step(s)  # §3.2.1
    if s.due:
        return outcomes.FACTORIZE
    if node == _DONE:
        return _check_termination(s)
    may_stop = s.stop_early and state.infeasibilities == 0 and state.iterations > s.stopped_at
    if may_stop and node >= 0:
        node = choose_temporary(s)  # The user's working set has no such holds.
        if node < 0:
            return _stop_at_stationary_point(s)  # §3.2.3
    return _step(s, node) if may_step else outcomes.OUT_OF_STEPS  # §3.3 and §3.7


@kernel(entry=True)
def advance(s: NullSpaceState, most_steps: int) -> int:
    """Iterate up to `most_steps` times, and then as far as needs no further step."""
    last, outcome = s.state.iterations + most_steps, outcomes.RUNNING
    outdate_merits(s)  # Python may have changed sides or weights.
    while outcome == outcomes.RUNNING:
        outcome = outcomes.FACTORIZE if s.due else _iterate(s, s.state.iterations < last)
    return outcomes.RUNNING if outcome == outcomes.OUT_OF_STEPS else outcome
