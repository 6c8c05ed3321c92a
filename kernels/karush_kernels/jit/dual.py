"""A whole solve by the dual method, with the recovery that needs no Python."""

from karush_kernels.compiler import Block, ByteArray, Integer, Link, Size, kernel
from karush_kernels.dense.vectors import fill
from karush_kernels.jit.exchange import UPDATED, Exchange, admit, leave, report, steps_allowed
from karush_kernels.qp import outcome
from karush_kernels.qp.dual import parameters
from karush_kernels.qp.dual.iteration import advance
from karush_kernels.qp.dual.rounds import publish
from karush_kernels.qp.dual.setup import outdate, restart_cold
from karush_kernels.qp.dual.state import HESSIAN, START, DualState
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
        found = advance(s, last - s.iterations)
        if found == outcome.SINGULAR:
            s.convex = _is_convex(handle)
            if not s.convex:
                return outcome.NONCONVEX
        elif found == outcome.CONFLICT or found == outcome.RAY:
            exchange.recoveries += 1  # Only Python can clean a rough certificate.
            if exchange.recoveries > parameters.MOST_FALSE_ALARMS:
                return outcome.STALLED
        elif found != outcome.RUNNING or s.iterations >= last:
            return outcome.STALLED if found == outcome.LARGE_X else found


@kernel(entry=True, addressable=True)
def solve_dual(handle: DualHandle, limited: int, max_iter: int) -> int:
    s, exchange = handle.state, handle.exchange
    refusal = admit(exchange, max_iter)
    if refusal >= 0:
        return refusal
    if exchange.code == UPDATED:
        handle.warm, handle.used = handle.used, 1
        handle.earlier = s.iterations = 0
        s.task = START
        if s.proximal and not s.test.optimal:
            fill(s.x, 0.0)  # It may have run far off.
    last = s.iterations + steps_allowed(exchange, limited, max_iter)
    found = _run(handle, last)
    if found == outcome.STALLED and handle.warm:  # Earlier data may have left a useless start.
        restart_cold(s)
        handle.earlier = s.iterations
        handle.warm = exchange.recoveries = s.iterations = 0
        found = _run(handle, last - handle.earlier)
    if found != outcome.OPTIMAL:
        publish(s)
        is_optimal(s.test)
        s.test.optimal = 0  # Only the iteration may say so.
    if found == outcome.STALLED:
        outdate(s, HESSIAN)  # The next solve shall not inherit these factors.
    return leave(exchange, report(exchange, found, handle.earlier + s.iterations))
