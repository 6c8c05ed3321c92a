"""The iteration of the dual method."""

import math

from karush_kernels.compiler import kernel
from karush_kernels.compiler.objects import Object
from karush_kernels.dense.vectors import fill
from karush_kernels.model.objects import store_objects
from karush_kernels.model.reduction import assign_roles
from karush_kernels.qp.dual.factors import begin_factorization, factorize_next, load_rows, release
from karush_kernels.qp.dual.rounds import move_centre, newton_step, publish
from karush_kernels.qp.dual.state import (
    CROSSED,
    ENTER,
    FACTORIZE,
    HESSIAN,
    HUGE,
    LOAD,
    NEWTON,
    NOTHING,
    OPTIMAL,
    PRICE,
    RAY,
    RELEASE,
    ROWS,
    RUNNING,
    SINGULAR,
    STALLED,
    START,
    WORKING_SET,
    DualState,
    limit_of,
)
from karush_kernels.qp.dual.steps import (
    abandon_if_stale,
    choose_entering,
    hold_as_wanted,
    let_go,
    step_toward_limit,
    worst_sign,
)
from karush_kernels.qp.termination.optimality import is_optimal
from karush_kernels.qp.termination.tolerances import excess, holds_only_by_size

SLICE = 30_000_000  # Multiplications between two returns.
_PATIENCE, _PROXIMAL_PATIENCE = 6, 100  # Rounds that bring no smaller error.
_WORTH_REFINING = 1e-4  # A violation, as a share of its tolerances.
_SUSPICION = 8
_LONGEST_DESCENT = 300


@kernel
def _remember_sides(s: DualState) -> None:
    """Before R is given up. If that has happened already, `wanted` still has them."""
    for node in range(s.count if s.outdated == NOTHING else 0):
        s.wanted[node] = s.side[node]


@kernel(entry=True)
def outdate(s: DualState, level: int) -> None:
    _remember_sides(s)
    s.outdated, s.task = max(s.outdated, level), START


@kernel
def _follow_limits(s: DualState) -> None:
    """A held limit may have gone, and a fixed variable may have moved or come free."""
    problem = s.test.problem
    for j in range(s.n):
        s.x[j] = s.x[j] if abs(s.x[j]) < 1e100 else 0.0
        if problem.lower[j] == problem.upper[j]:
            s.x[j] = problem.lower[j]
        elif s.frozen[j]:
            outdate(s, HESSIAN)
            s.convex = 0
    for node in range(s.count):
        kept = s.side[node] != 0 and abs(s.multiplier[node]) < 1e100
        s.multiplier[node], s.excused[node] = s.multiplier[node] if kept else 0.0, 0
    for k in range(s.R.order - 1 if s.outdated == NOTHING else -1, -1, -1):
        if abs(limit_of(s, s.held[k], s.side[s.held[k]])) == math.inf:
            release(s, k)


@kernel
def _prepare(s: DualState) -> None:
    """Choose the first task that the outdated parts need."""
    if s.outdated >= ROWS:
        load_rows(s)
    if s.outdated == HESSIAN:
        begin_factorization(s)
    s.task, s.built = FACTORIZE if s.outdated == HESSIAN else LOAD if s.outdated else NEWTON, 0


@kernel
def _start(s: DualState) -> int:
    s.iterations = s.work = s.rounds = s.idle = s.test.has_best = s.test.optimal = 0
    s.leniency, s.last_descent, s.bounded = 1.0, 0.0, 0
    s.knows_sizes = 0
    s.least_error = s.least_objective = math.inf
    assign_roles(s.reduction, s.test.problem)
    if s.reduction.crossed >= 0:
        return CROSSED
    _follow_limits(s)
    _prepare(s)
    return RUNNING


@kernel
def _load_next(s: DualState) -> None:
    """Two passes over the nodes. The equalities come first, so that no later step touches them."""
    problem, node, first_pass = s.test.problem, s.built % s.count, s.built < s.count
    if s.built == 0:
        s.R.order, s.outdated = 0, WORKING_SET
        fill(s.multiplier, 0.0)
        for i in range(s.count):
            s.side[i] = 0
    equal = problem.lower[node] == problem.upper[node]
    if equal and s.wanted[node] == 0:
        s.wanted[node] = -1
    usable = s.wanted[node] != 0 and abs(limit_of(s, node, s.wanted[node])) < math.inf
    if usable and equal == first_pass and not (node < s.n and s.frozen[node]):
        hold_as_wanted(s, node)
    s.built += 1
    if s.built == 2 * s.count:
        s.task, s.outdated = NEWTON, NOTHING


@kernel(inline=True)
def _is_worth_refining(s: DualState) -> bool:
    violation = s.test.point.primal_residual
    return min(s.test.primal_excess, violation / s.test.eps_abs) > _WORTH_REFINING


@kernel
def _end_round(s: DualState) -> int:
    """No limit is violated. Ask the test, and if it is not content, prepare another round."""
    test, point = s.test, s.test.point
    publish(s)
    s.work += 6 * test.problem.entries + 30 * s.count
    s.task = NEWTON
    if is_optimal(test) and s.rounds == 1 and _is_worth_refining(s):
        test.optimal = 0  # Steps from a far unconstrained minimum have left their rounding in x.
        return RUNNING
    if test.optimal:
        return HUGE if holds_only_by_size(test) else OPTIMAL
    error = point.dual_residual / test.dual_tolerance + point.gap / test.gap_tolerance
    error += 0.0 if point.feasible else point.primal_residual / (test.eps_abs + 1e-300)
    if test.within_bounds:  # Better than any point that is not.
        error = 1e-100 * excess(test)
        s.knows_sizes = 1
    fell = s.bounded and point.objective < s.least_objective - 1e-3 * abs(point.objective)
    # So long a descent may be along a ray that the search missed in the user's units.
    fell = fell and (s.rounds < _LONGEST_DESCENT or s.reduction.scale_is_given != 0)
    s.idle = 0 if error < 0.9 * s.least_error or fell else s.idle + 1
    s.least_objective = min(point.objective, s.least_objective)
    s.least_error = min(error, s.least_error)
    if s.idle > (_PROXIMAL_PATIENCE if s.proximal else _PATIENCE):
        return STALLED
    for node in range(s.count):
        s.excused[node] = 0
    s.last_descent *= s.changes == 0
    slopes = point.dual_residual > test.dual_tolerance or test.dual_excess > 1
    slopes = slopes or point.gap > test.gap_tolerance  # Beside a huge price, only the gap may tell.
    if s.proximal and slopes and not move_centre(s):
        return RAY
    return RAY if s.proximal and s.idle == _SUSPICION and not s.bounded else RUNNING


@kernel(entry=True)
def advance(s: DualState, most_steps: int) -> int:
    """Iterate up to `most_steps` times, and then as far as needs no further step."""
    outcome = _start(s) if s.task == START else RUNNING
    last, most_work = s.iterations + most_steps, s.work + SLICE
    while outcome == RUNNING and s.work < most_work:
        if s.task == FACTORIZE and s.shift > 0 and not (s.convex and s.shift < 1e3):
            return STALLED if s.convex else SINGULAR
        if s.task == FACTORIZE and s.built < s.n:
            factorize_next(s)
            continue
        if s.task == FACTORIZE:
            s.task, s.built = LOAD, 0
        if s.task == LOAD:
            _load_next(s)
            continue
        wrong = worst_sign(s) if s.task == RELEASE else -1
        if s.task == PRICE or (s.task == RELEASE and wrong < 0):
            if not choose_entering(s):
                outcome = _end_round(s)
                continue
            s.task = ENTER
        if s.iterations >= last:
            break
        s.iterations, s.added, s.dropped = s.iterations + 1, -1, -1
        if s.task == NEWTON:
            newton_step(s)
            if s.rounds == 1 and not s.proximal and abandon_if_stale(s):
                s.rounds = 0
                newton_step(s)
            s.task = RELEASE
        elif s.task == RELEASE:
            let_go(s, wrong)
        else:
            outcome = step_toward_limit(s)
        if s.changes > 100 + 4 * s.count:  # Rounding has made it cycle.
            s.leniency, s.changes = 10 * s.leniency, 0
    return outcome


@kernel(entry=True)
def update_vectors(
    s: DualState,
    like: Object,
    none: Object,
    q: Object,
    lb: Object,
    ub: Object,
    l: Object,
    u: Object,
) -> bool:
    """`store_objects`, and then a new solve."""
    if not store_objects(s.test.problem, like, none, q, lb, ub, l, u):
        return False
    s.task = START
    return True
