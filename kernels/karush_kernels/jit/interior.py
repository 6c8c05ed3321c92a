"""A whole solve by the interior-point method, with the recovery that needs no Python."""

import math

from karush_kernels.compiler import Block, Link, kernel
from karush_kernels.jit.exchange import UPDATED, Exchange, admit, leave, report, steps_allowed
from karush_kernels.qp import outcome
from karush_kernels.qp.interior import recovery
from karush_kernels.qp.interior.iteration import advance
from karush_kernels.qp.interior.state import VALUES_AND_CONVEXITY, InteriorState


class InteriorHandle(Block):
    exchange = Link(Exchange)
    state = Link(InteriorState)


@kernel
def _run(state: InteriorState, exchange: Exchange, last: int) -> int:
    """Iterate until there is a verdict. After a recovery, each iterate may be a certificate."""
    while True:
        found = advance(state, min(last - state.iterations, 1))
        if found == outcome.OPTIMAL or found == outcome.CROSSED or found == outcome.NONCONVEX:
            return found
        if (exchange.recoveries or found != outcome.RUNNING) and recovery.read_certificate(state):
            return outcome.INFEASIBLE
        if found == outcome.DIVERGING:
            recovery.tolerate_divergence(state, math.inf)
        elif found == outcome.STALLED and state.attempt == 0:
            recovery.restart_cautiously(state)
        elif found != outcome.RUNNING:
            return found
        if found != outcome.RUNNING:
            exchange.recoveries += 1
        if state.iterations >= last:
            return outcome.RUNNING


@kernel(entry=True, addressable=True)
def solve_interior(handle: InteriorHandle, limited: int, max_iter: int) -> int:
    state, exchange = handle.state, handle.exchange
    refusal = admit(exchange, max_iter)
    if refusal >= 0:
        return refusal
    if exchange.code == UPDATED:
        state.outcome = outcome.STARTING
        state.attempt = state.iterations = 0
        if exchange.new_P or exchange.new_A:
            state.outdated = VALUES_AND_CONVEXITY
        exchange.new_P = exchange.new_A = 0
    found = _run(state, exchange, state.iterations + steps_allowed(exchange, limited, max_iter))
    state.has_guess = found == outcome.OPTIMAL
    return leave(exchange, report(exchange, found, state.iterations))
