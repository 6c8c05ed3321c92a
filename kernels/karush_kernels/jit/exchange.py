"""What passes between a user's compiled function and a method: new data in, an answer out.

Users' cached functions outlive our releases, and hold all of this calling convention:

    update(exchange, an address and a length for each of q, l, u, lb, ub,
           then an address, a length, a width and an order for each of P, A) -> code
    solve(workspace, whether there is a limit, the limit) -> code

Every argument is 64 bits wide. The codes' values and the layout of `answer` are part of it too.
A change to any of these needs a new `CONVENTION`, which makes numba compile those functions again.
"""

from typing import Any

from karush_kernels.compiler import Block, FloatArray, Floats, Integer, Link, Size, kernel
from karush_kernels.compiler.numba_bridge import DOUBLE, INT, pack, primitive
from karush_kernels.dense.vectors import copy
from karush_kernels.model import matrices
from karush_kernels.model.problem import NO_FAULT, check_vectors, store_vectors
from karush_kernels.qp import outcome
from karush_kernels.qp.termination.optimality import take_origin
from karush_kernels.qp.termination.state import TerminationTest

CONVENTION = 2
OPTIMAL, INFEASIBLE, NONCONVEX, INACCURATE, ITERATION_LIMIT, UPDATED, BAD_DATA, BUSY = range(8)
OBJECTIVE, ITERATIONS, FEASIBLE, HEAD = range(4)  # Places in `answer`. Then come x, z and y.
NOT_GIVEN = -1  # As a length.

_ENDLESS = 1 << 60  # A count of iterations can be added to this without overflow.


class Exchange(Block):
    n = Size()
    m = Size()
    entries = Size()

    busy = Integer()  # Whether a thread is inside.
    test = Link(TerminationTest)
    code = Integer()  # How the last solve ended, or UPDATED.
    default_max_iter = Integer()
    recoveries = Integer()  # In this solve.
    new_P = Integer()  # Since the method last began a solve.
    new_A = Integer()

    answer = FloatArray(2 * n + m + HEAD)
    backup = FloatArray(entries)


@primitive(Exchange, int, returns=int)
def _swap(context: Any, builder: Any, exchange: Any, busy: Any) -> Any:
    """Set `busy` atomically, and return what it was."""
    word = builder.gep(exchange, [INT(Exchange.fields["busy"].offset)])  # type: ignore[union-attr]
    return builder.atomic_rmw("xchg", builder.bitcast(word, INT.as_pointer()), busy, "acq_rel")


@primitive(int, int, returns=Floats)
def _floats_at(context: Any, builder: Any, address: Any, length: Any) -> Any:
    return pack(builder, builder.inttoptr(address, DOUBLE.as_pointer()), length)


@kernel(inline=True)
def _enter(exchange: Exchange) -> bool:
    """False if another thread is inside. Two at once would tear the factors' indices."""
    return _swap(exchange, 1) == 0


@kernel(inline=True)
def leave(exchange: Exchange, code: int) -> int:
    _swap(exchange, 0)
    return code


@kernel(entry=True, addressable=True)
def update(
    exchange: Exchange,
    q: int,
    q_length: int,
    l: int,
    l_length: int,
    u: int,
    u_length: int,
    lb: int,
    lb_length: int,
    ub: int,
    ub_length: int,
    P: int,
    P_length: int,
    P_width: int,
    P_order: int,
    A: int,
    A_length: int,
    A_width: int,
    A_order: int,
) -> int:
    """Store the data at these addresses, if all are sound."""
    n, m = exchange.n, exchange.m
    for given, due in (q_length, n), (l_length, m), (u_length, m), (lb_length, n), (ub_length, n):
        if given != NOT_GIVEN and given != due:
            return BAD_DATA
    for width, order in (P_width, P_order), (A_width, A_order):
        if order in (matrices.BY_ROWS, matrices.BY_COLUMNS) and width != n:
            return BAD_DATA
    vectors = (
        _floats_at(q, max(q_length, 0)),
        _floats_at(lb, max(lb_length, 0)),
        _floats_at(ub, max(ub_length, 0)),
        _floats_at(l, max(l_length, 0)),
        _floats_at(u, max(u_length, 0)),
    )
    if check_vectors(*vectors)[0] != NO_FAULT:
        return BAD_DATA
    if not _enter(exchange):
        return BUSY
    new_P, new_A = P_order != matrices.NOT_GIVEN, A_order != matrices.NOT_GIVEN
    sources = (_floats_at(P, P_length), P_order), (_floats_at(A, A_length), A_order)
    problem = exchange.test.problem
    if (new_P or new_A) and not matrices.replace_values(problem, exchange.backup, *sources):
        return leave(exchange, BAD_DATA)
    store_vectors(problem, *vectors)
    exchange.new_P |= new_P
    exchange.new_A |= new_A
    exchange.code = UPDATED
    exchange.recoveries = 0
    return leave(exchange, UPDATED)


@kernel(inline=True)
def steps_allowed(exchange: Exchange, limited: int, max_iter: int) -> int:
    return min(max_iter, _ENDLESS) if limited else exchange.default_max_iter


@kernel
def admit(exchange: Exchange, max_iter: int) -> int:
    """Enter for a solve and return -1, or else return the code that the call ends with."""
    if max_iter < 0:
        return BAD_DATA
    if not _enter(exchange):
        return BUSY
    has_ended = exchange.code != UPDATED and exchange.code != ITERATION_LIMIT
    return leave(exchange, exchange.code) if has_ended else -1


@kernel
def _code_of(found: int) -> int:
    if found == outcome.OPTIMAL:
        return OPTIMAL
    if found == outcome.INFEASIBLE or found == outcome.CROSSED:
        return INFEASIBLE
    if found == outcome.NONCONVEX:
        return NONCONVEX
    return ITERATION_LIMIT if found == outcome.RUNNING else INACCURATE


@kernel
def report(exchange: Exchange, found: int, iterations: int) -> int:
    """Copy out the best point, as the method's own will change. Returns this outcome's code."""
    if found == outcome.CROSSED or found == outcome.NONCONVEX:
        take_origin(exchange.test)
    best, answer, n = exchange.test.best, exchange.answer, exchange.n
    code = exchange.code = _code_of(found)
    answer[OBJECTIVE], answer[ITERATIONS] = best.objective, iterations
    answer[FEASIBLE] = 1.0 if best.feasible and code != INFEASIBLE else 0.0
    copy(answer[HEAD : HEAD + n], best.x)
    copy(answer[HEAD + n :], best.multiplier)
    return code
