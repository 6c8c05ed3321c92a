"""A whole solve by the interior-point method, with the rescues that need no second problem."""

import math

from karush_kernels.compiler import Block, FloatArray, Floats, Integer, Link, Size, kernel
from karush_kernels.dense.vectors import fill, largest_size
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
from karush_kernels.qp.interior.iteration import advance
from karush_kernels.qp.interior.state import (
    CROSSED,
    DIVERGING,
    RUNNING,
    STALLED,
    STARTING,
    InteriorState,
)
from karush_kernels.qp.interior.state import NONCONVEX as INDEFINITE
from karush_kernels.qp.interior.state import OPTIMAL as SOLVED
from karush_kernels.qp.termination.certificate import proves_infeasible
from karush_kernels.qp.termination.tolerances import find_row_tolerances, holds_only_by_size

_NOISE = 0.0, 1e-13, 1e-9, 1e-5  # Shares of the largest multiplier, below which a try drops them.


class InteriorHandle(Block):
    n = Size()
    m = Size()

    exchange = Link(Exchange)
    state = Link(InteriorState)
    suspected = Integer()  # Whether this solve has diverged, so that each iterate may be a proof.
    proof = FloatArray(n + m)
    move = FloatArray(m)  # The last direction's part for the rows' multipliers.


@kernel
def _proves(workspace: InteriorHandle, y: Floats) -> bool:
    test, proof = workspace.state.test, workspace.proof
    problem, peak = test.problem, largest_size(y)
    arrays = problem.A_start, problem.index, problem.value, problem.lower, problem.upper
    for noise in _NOISE:
        for i in range(workspace.m):
            proof[workspace.n + i] = y[i] if abs(y[i]) > noise * peak else 0.0
        if proves_infeasible(proof, test.row_tolerance, *arrays):
            return True
    return False


@kernel
def _is_infeasible(workspace: InteriorHandle) -> bool:
    """Whether the multipliers prove it, or their last move, in which the cost has less part."""
    state, test, n = workspace.state, workspace.state.test, workspace.n
    if test.best.feasible and test.best.primal_residual <= test.eps_abs:
        return False
    find_row_tolerances(test)
    fill(workspace.move, 0.0)
    for i in range(state.nodes):
        if state.system.label[i] >= n:
            workspace.move[state.system.label[i] - n] = state.direction[i]
    return _proves(workspace, test.point.multiplier[n:]) or _proves(workspace, workspace.move)


@kernel
def _run(workspace: InteriorHandle, most_steps: int) -> int:
    state, test = workspace.state, workspace.state.test
    last = state.iterations + most_steps
    while True:
        advance(state, min(last - state.iterations, 1))
        if state.phase == CROSSED or state.phase == INDEFINITE:
            settle_for_origin(test)
            return INFEASIBLE if state.phase == CROSSED else NONCONVEX
        if state.phase == SOLVED:
            if not holds_only_by_size(test):
                return OPTIMAL
            return INFEASIBLE if _is_infeasible(workspace) else INACCURATE
        if (workspace.suspected or state.phase != RUNNING) and _is_infeasible(workspace):
            return INFEASIBLE
        if state.phase == DIVERGING:
            state.suspicion, state.phase, workspace.suspected = math.inf, RUNNING, 1
        elif state.phase == STALLED and state.attempt == 0:
            state.attempt, state.phase, workspace.suspected = 1, STARTING, 1
        elif state.phase != RUNNING:
            return INACCURATE
        if state.iterations >= last:
            return ITERATION_LIMIT


@kernel(entry=True, addressable=True)
def solve_interior(workspace: InteriorHandle, limited: int, max_iter: int) -> int:
    state, exchange = workspace.state, workspace.exchange
    if max_iter < 0:
        return BAD_DATA
    if not enter(exchange):
        return BUSY
    if has_ended(exchange):
        return leave(exchange, exchange.code)
    if exchange.code == UPDATED:
        state.phase, state.attempt, state.iterations, workspace.suspected = STARTING, 0, 0, 0
    code = _run(workspace, steps_allowed(exchange, limited, max_iter))
    state.has_guess = code == OPTIMAL
    report(exchange, code, state.iterations)
    return leave(exchange, code)
