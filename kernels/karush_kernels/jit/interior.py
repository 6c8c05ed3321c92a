"""A whole solve by the interior-point method, with the recovery that needs no Python."""

import math

from karush_kernels.compiler import Block, Link, kernel
from karush_kernels.jit.exchange import (
    BAD_DATA,
    BUSY,
    UPDATED,
    Exchange,
    enter,
    has_ended,
    leave,
    report,
    steps_allowed,
)
from karush_kernels.qp.interior.iteration import advance
from karush_kernels.qp.interior.recovery import (
    read_certificate,
    restart_cautiously,
    tolerate_divergence,
)
from karush_kernels.qp.interior.state import InteriorState
from karush_kernels.qp.outcome import (
    CROSSED,
    DIVERGING,
    INFEASIBLE,
    NONCONVEX,
    OPTIMAL,
    RUNNING,
    STALLED,
    STARTING,
)


class InteriorHandle(Block):
    exchange = Link(Exchange)
    state = Link(InteriorState)


@kernel
def _run(state: InteriorState, exchange: Exchange, last: int) -> int:
    """Iterate until there is a verdict. After a recovery, each iterate may be a certificate."""
    while True:
        outcome = advance(state, min(last - state.iterations, 1))
        if outcome == OPTIMAL or outcome == CROSSED or outcome == NONCONVEX:
            return outcome
        if (exchange.recoveries or outcome != RUNNING) and read_certificate(state):
            return INFEASIBLE
        if outcome == DIVERGING:
            tolerate_divergence(state, math.inf)
        elif outcome == STALLED and state.attempt == 0:
            restart_cautiously(state)
        elif outcome != RUNNING:
            return outcome
        if outcome != RUNNING:
            exchange.recoveries += 1
        if state.iterations >= last:
            return RUNNING


@kernel(entry=True, addressable=True)
def solve_interior(handle: InteriorHandle, limited: int, max_iter: int) -> int:
    state, exchange = handle.state, handle.exchange
    if max_iter < 0:
        return BAD_DATA
    if not enter(exchange):
        return BUSY
    if has_ended(exchange):
        return leave(exchange, exchange.code)
    if exchange.code == UPDATED:
        state.outcome = STARTING
        state.attempt = state.iterations = 0
    outcome = _run(state, exchange, state.iterations + steps_allowed(exchange, limited, max_iter))
    state.has_guess = outcome == OPTIMAL
    return leave(exchange, report(exchange, outcome, state.iterations))
