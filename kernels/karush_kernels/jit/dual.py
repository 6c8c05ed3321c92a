"""A whole solve by the dual method."""

from karush_kernels.compiler import Block, ByteArray, Integer, Link, Size, kernel
from karush_kernels.dense.vectors import fill
from karush_kernels.jit.exchange import (
    BAD_DATA,
    BUSY,
    INACCURATE,
    INFEASIBLE,
    ITERATION_LIMIT,
    NONCONVEX,
    OPTIMAL,
    UPDATED,
    Exchange,
    enter,
    has_ended,
    leave,
    report,
    steps_allowed,
)
from karush_kernels.jit.no_iterate import settle_for_origin
from karush_kernels.qp.dual.iteration import advance, outdate
from karush_kernels.qp.dual.rounds import publish
from karush_kernels.qp.dual.state import (
    CROSSED,
    HESSIAN,
    HUGE,
    RUNNING,
    SINGULAR,
    STALLED,
    START,
    DualState,
)
from karush_kernels.qp.dual.state import INFEASIBLE as PROVED
from karush_kernels.qp.dual.state import OPTIMAL as SOLVED
from karush_kernels.qp.termination.optimality import is_optimal

_MOST_REFUSALS = 25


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
def _is_convex(workspace: DualHandle) -> bool:
    problem = workspace.state.test.problem
    for j in range(workspace.n):
        if workspace.must_stay_fixed[j] and problem.lower[j] != problem.upper[j]:
            return False
    return workspace.convex != 0


@kernel
def _run(workspace: DualHandle, last: int) -> int:
    """Iterate until there is a verdict, or the state has counted `last` iterations."""
    s, exchange = workspace.state, workspace.exchange
    while True:
        outcome = advance(s, last - s.iterations)
        if outcome == SOLVED:
            return OPTIMAL
        if outcome == HUGE:
            return INACCURATE
        if outcome == PROVED or outcome == CROSSED:
            return INFEASIBLE
        if outcome == SINGULAR:
            s.convex = _is_convex(workspace)
            if not s.convex:
                return NONCONVEX
        elif outcome != RUNNING:  # A rough proof, which only Python can clean, proves nothing.
            exchange.refusals += 1
            if outcome == STALLED or exchange.refusals > _MOST_REFUSALS:
                return INACCURATE
        elif s.iterations >= last:
            return ITERATION_LIMIT


@kernel
def _start_cold(workspace: DualHandle) -> None:
    s = workspace.state
    outdate(s, HESSIAN)
    fill(s.x, 0.0)
    fill(s.multiplier, 0.0)
    for node in range(s.count):
        s.wanted[node] = 0
    workspace.earlier += s.iterations
    workspace.warm = workspace.exchange.refusals = s.iterations = 0


@kernel(entry=True, addressable=True)
def solve_dual(workspace: DualHandle, limited: int, max_iter: int) -> int:
    s, exchange = workspace.state, workspace.exchange
    if max_iter < 0:
        return BAD_DATA
    if not enter(exchange):
        return BUSY
    if has_ended(exchange):
        return leave(exchange, exchange.code)
    if exchange.code == UPDATED:
        workspace.warm, workspace.earlier = workspace.used, 0
        s.task, s.iterations, workspace.used = START, 0, 1
        if s.proximal and not s.test.optimal:
            fill(s.x, 0.0)  # It may have run far off.
    last = s.iterations + steps_allowed(exchange, limited, max_iter)
    code = _run(workspace, last)
    if code == INACCURATE and workspace.warm:  # Earlier data may have left a useless start.
        _start_cold(workspace)
        code = _run(workspace, last - workspace.earlier)
    if s.reduction.crossed >= 0:
        settle_for_origin(s.test)
    elif code != OPTIMAL:
        publish(s)
        is_optimal(s.test)
    s.test.optimal = code == OPTIMAL  # Only the iteration may say so.
    report(exchange, code, workspace.earlier + s.iterations)
    if code == INACCURATE:
        outdate(s, HESSIAN)  # The next solve shall not inherit these factors.
    return leave(exchange, code)
