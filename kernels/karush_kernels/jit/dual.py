"""A whole solve by the dual method, with the recovery that needs no Python."""

from karush_kernels.compiler import Block, ByteArray, Integer, Link, Size, kernel
from karush_kernels.dense.vectors import fill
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
from karush_kernels.qp.dual import parameters
from karush_kernels.qp.dual.iteration import advance
from karush_kernels.qp.dual.rounds import publish
from karush_kernels.qp.dual.setup import outdate, restart_cold
from karush_kernels.qp.dual.state import HESSIAN, START, DualState
from karush_kernels.qp.outcome import (
    CONFLICT,
    LARGE_X,
    NONCONVEX,
    OPTIMAL,
    RAY,
    RUNNING,
    SINGULAR,
    STALLED,
)
from karush_kernels.qp.termination.optimality import is_optimal


class DualHandle(Block):
    n = Size()

    exchange = Link(Exchange)
    state = Link(DualState)
    convex = Integer()  # Whether P is, without the variables marked below.
    used = Integer()  # Whether any solve has begun.
    warm = Integer()  # Whether this run began where an earlier solve ended.
    earlier = Integer()  # The iterations of a warm run that this solve gave up.
    must_stay_fixed = ByteArray(n)


@kernel
def _is_convex(handle: DualHandle) -> bool:
    problem = handle.state.test.problem
    for j in range(handle.n):
        if handle.must_stay_fixed[j] and problem.lower[j] != problem.upper[j]:
            return False
    return handle.convex != 0


@kernel
def _run(handle: DualHandle, last: int) -> int:
    """Iterate until there is a verdict, or the state has counted `last` iterations."""
    s, exchange = handle.state, handle.exchange
    while True:
        outcome = advance(s, last - s.iterations)
        if outcome == SINGULAR:
            s.convex = _is_convex(handle)
            if not s.convex:
                return NONCONVEX
        elif outcome == CONFLICT or outcome == RAY:  # Only Python can clean a rough certificate.
            exchange.recoveries += 1
            if exchange.recoveries > parameters.MOST_FALSE_ALARMS:
                return STALLED
        elif outcome != RUNNING or s.iterations >= last:
            return STALLED if outcome == LARGE_X else outcome


@kernel(entry=True, addressable=True)
def solve_dual(handle: DualHandle, limited: int, max_iter: int) -> int:
    s, exchange = handle.state, handle.exchange
    if max_iter < 0:
        return BAD_DATA
    if not enter(exchange):
        return BUSY
    if has_ended(exchange):
        return leave(exchange, exchange.code)
    if exchange.code == UPDATED:
        handle.warm, handle.used = handle.used, 1
        handle.earlier = s.iterations = 0
        s.task = START
        if s.proximal and not s.test.optimal:
            fill(s.x, 0.0)  # It may have run far off.
    last = s.iterations + steps_allowed(exchange, limited, max_iter)
    outcome = _run(handle, last)
    if outcome == STALLED and handle.warm:  # Earlier data may have left a useless start.
        restart_cold(s)
        handle.earlier = s.iterations
        handle.warm = exchange.recoveries = s.iterations = 0
        outcome = _run(handle, last - handle.earlier)
    if outcome != OPTIMAL:
        publish(s)
        is_optimal(s.test)
        s.test.optimal = 0  # Only the iteration may say so.
    if outcome == STALLED:
        outdate(s, HESSIAN)  # The next solve shall not inherit these factors.
    return leave(exchange, report(exchange, outcome, handle.earlier + s.iterations))
