"""Begin a solve: follow the problem's data, and rebuild the factors that are out of date."""

import math

from karush_kernels.compiler import kernel
from karush_kernels.dense.vectors import fill
from karush_kernels.model.reduction import assign_roles
from karush_kernels.qp.dual import parameters
from karush_kernels.qp.dual import state as codes
from karush_kernels.qp.dual.factors import begin_factorization, factorize_next, load_rows, release
from karush_kernels.qp.dual.state import DualState, limit_of
from karush_kernels.qp.dual.steps import add_wanted
from karush_kernels.qp.outcome import CROSSED, RUNNING, SINGULAR, STALLED
from karush_kernels.qp.termination.convexity import is_plainly_convex


@kernel(entry=True)
def outdate(s: DualState, level: int) -> None:
    """Have the next solve rebuild this much. `wanted` keeps the working set meanwhile."""
    for node in range(s.count if s.outdated == codes.NOTHING else 0):
        s.wanted[node] = s.side[node]
    s.outdated = max(s.outdated, level)
    s.task = codes.START


@kernel(entry=True)
def follow_data(s: DualState, new_P: bool, new_A: bool, was_solved: bool) -> None:
    """Begin a new solve from the last working set, once the problem's data have changed."""
    if new_P or new_A:
        outdate(s, codes.HESSIAN if new_P else codes.ROWS)
    if new_P:
        s.convex = s.reduction.is_slightly_indefinite = 0
        fill(s.reduction.allowance, 0.0)
    if s.proximal and not was_solved:
        fill(s.x, 0.0)  # It may have run far off.
    s.task = codes.START


@kernel(entry=True)
def restart_cold(s: DualState) -> None:
    """Forget the factors, the working set and x. This is `karush.jit`'s recovery too."""
    outdate(s, codes.HESSIAN)
    fill(s.x, 0.0)
    for node in range(s.count):
        s.wanted[node] = 0


@kernel
def _follow_limits(s: DualState) -> None:
    """An active bound may have gone, and a fixed variable may have moved or come free."""
    problem = s.test.problem
    for j in range(s.n):
        s.x[j] = s.x[j] if abs(s.x[j]) < 1e100 else 0.0
        if problem.lower[j] == problem.upper[j]:
            s.x[j] = problem.lower[j]
        elif s.fixed[j]:
            outdate(s, codes.HESSIAN)
            s.convex = 0
    for node in range(s.count):
        kept = s.side[node] != 0 and abs(s.multiplier[node]) < 1e100
        s.multiplier[node] = s.multiplier[node] if kept else 0.0
        s.redundant[node] = 0
    for k in range(s.R.order - 1 if s.outdated == codes.NOTHING else -1, -1, -1):
        if abs(limit_of(s, s.held[k], s.side[s.held[k]])) == math.inf:
            release(s, k)


@kernel
def _prepare(s: DualState) -> None:
    """Choose the first task that the outdated parts need."""
    if s.outdated >= codes.ROWS:
        load_rows(s)
    if s.outdated == codes.HESSIAN:
        begin_factorization(s)
        s.task = codes.CHOLESKY
    else:
        s.task = codes.LOAD if s.outdated else codes.NEWTON
    s.built = 0


@kernel
def start_solve(s: DualState) -> int:
    s.iterations = s.work = s.rounds = s.idle = s.test.has_best = s.test.optimal = 0
    s.bounded = s.knows_sizes = 0
    s.leniency = 1.0
    s.last_descent = 0.0
    s.least_error = s.least_objective = math.inf
    assign_roles(s.reduction, s.test.problem)
    if s.reduction.crossed >= 0:
        return CROSSED
    _follow_limits(s)
    _prepare(s)
    return RUNNING


@kernel
def load_working_set(s: DualState) -> None:
    """Take in the next node. Of two passes, the first has the equalities, which then never move."""
    problem = s.test.problem
    if s.built == 0:
        s.R.order = 0
        s.outdated = codes.WORKING_SET
        fill(s.multiplier, 0.0)
        for i in range(s.count):
            s.side[i] = 0
    taken = False
    while not taken and s.built < 2 * s.count:
        first_pass = s.built < s.count
        node = s.built if first_pass else s.built - s.count
        equal = problem.lower[node] == problem.upper[node]
        if equal and s.wanted[node] == 0:
            s.wanted[node] = -1
        usable = s.wanted[node] != 0 and abs(limit_of(s, node, s.wanted[node])) < math.inf
        taken = usable and equal == first_pass and not (node < s.n and s.fixed[node])
        if taken:
            add_wanted(s, node)
        s.built += 1
    if s.built == 2 * s.count:
        s.task = codes.NEWTON
        s.outdated = codes.NOTHING


@kernel
def factorize_hessian(s: DualState) -> int:
    """Compute one more column of J, unless the shift on P has grown suspicious."""
    if s.shift > 0 and not s.convex:
        s.convex = is_plainly_convex(s.test.problem)
    if s.shift > 0 and not (s.convex and s.shift < parameters.MOST_SHIFT):
        return STALLED if s.convex else SINGULAR
    if s.built < s.n:
        factorize_next(s)
    else:
        s.task = codes.LOAD
        s.built = 0
    return RUNNING
