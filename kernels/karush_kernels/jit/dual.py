"""A whole solve by the dual method, with the recovery that needs no Python."""

from karush_kernels.compiler import Block, Integer, Link, kernel
from karush_kernels.dense.vectors import copy
from karush_kernels.jit.exchange import UPDATED, Exchange, admit, leave, report, steps_allowed
from karush_kernels.model.reduction import ABSENT, VARIABLE, Reduction
from karush_kernels.qp import outcome
from karush_kernels.qp.dual import parameters
from karush_kernels.qp.dual.iteration import advance
from karush_kernels.qp.dual.rounds import publish
from karush_kernels.qp.dual.setup import follow_data, outdate, restart_cold
from karush_kernels.qp.dual.state import HESSIAN, DualState
from karush_kernels.qp.termination.convexity import is_convex
from karush_kernels.qp.termination.optimality import is_optimal
from karush_kernels.sparse.system import System


class DualHandle(Block):
    exchange = Link(Exchange)
    state = Link(DualState)
    system = Link(System)  # P alone, for the test of convexity,
    reduction = Link(Reduction)  # over the variables that it has entries for.
    used = Integer()  # Whether any solve has begun.
    warm = Integer()  # Whether this run began where an earlier solve ended.
    earlier = Integer()  # The iterations of a warm run that this solve gave up.


@kernel
def _is_convex(handle: DualHandle) -> bool:
    problem, own = handle.state.test.problem, handle.reduction
    for j in range(problem.n):
        own.role[j] = VARIABLE if own.member[j] and problem.lower[j] != problem.upper[j] else ABSENT
    if not is_convex(handle.system, problem, own):
        return False
    copy(handle.state.reduction.allowance, own.allowance)
    return True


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
        follow_data(s, exchange.new_P != 0, exchange.new_A != 0, s.test.optimal != 0)
        exchange.new_P = exchange.new_A = 0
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
