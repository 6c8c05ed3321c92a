"""The iteration of the dual method. Steps are those of Goldfarb and Idnani, §3."""

from karush_kernels.compiler import kernel
from karush_kernels.compiler.objects import Object
from karush_kernels.model.objects import store_objects
from karush_kernels.qp.dual import parameters
from karush_kernels.qp.dual import state as codes
from karush_kernels.qp.dual.rounds import move_centre, newton_step, publish
from karush_kernels.qp.dual.setup import factorize_hessian, load_working_set, start_solve
from karush_kernels.qp.dual.state import DualState
from karush_kernels.qp.dual.steps import (
    abandon_if_stale,
    choose_entering,
    drop_constraint,
    step_toward_limit,
    worst_sign,
)
from karush_kernels.qp.outcome import LARGE_X, OPTIMAL, OUT_OF_STEPS, RAY, RUNNING, STALLED
from karush_kernels.qp.termination.optimality import is_optimal
from karush_kernels.qp.termination.tolerances import excess, holds_only_by_size

_SLICE = 30_000_000  # Multiplications between two returns.


@kernel(inline=True)
def _is_worth_refining(s: DualState) -> bool:
    violation = s.test.point.primal_residual
    return min(s.test.primal_excess, violation / s.test.eps_abs) > parameters.WORTH_REFINING


@kernel
def _end_round(s: DualState) -> int:
    """Test a point that violates no constraint. If it does not pass, prepare another round."""
    test, point = s.test, s.test.point
    publish(s)
    s.work += 6 * test.problem.entries + 30 * s.count
    s.task = codes.NEWTON
    if is_optimal(test) and s.rounds == 1 and _is_worth_refining(s):
        test.optimal = 0  # Steps from a far unconstrained minimum have left their rounding in x.
        return RUNNING
    if test.optimal:
        return LARGE_X if holds_only_by_size(test) else OPTIMAL
    error = point.dual_residual / test.dual_tolerance + point.gap / test.gap_tolerance
    error += 0.0 if point.feasible else point.primal_residual / (test.eps_abs + 1e-300)
    if test.within_bounds:  # Better than any point that is not.
        error = 1e-100 * excess(test)
        s.knows_sizes = 1
    fell = s.bounded and point.objective < s.least_objective - 1e-3 * abs(point.objective)
    # So long a descent may be along a ray that the search missed in the user's units.
    fell = fell and (s.rounds < parameters.LONGEST_DESCENT or s.reduction.scale_is_given != 0)
    s.idle = 0 if error < parameters.PROGRESS * s.least_error or fell else s.idle + 1
    s.least_objective = min(point.objective, s.least_objective)
    s.least_error = min(error, s.least_error)
    if s.idle > (parameters.PROXIMAL_PATIENCE if s.proximal else parameters.PATIENCE):
        return STALLED
    for node in range(s.count):
        s.redundant[node] = 0
    if s.changes > 0:
        s.last_descent = 0.0
    slopes = point.dual_residual > test.dual_tolerance or test.dual_excess > 1
    slopes = slopes or point.gap > test.gap_tolerance  # Beside a huge price, only the gap may tell.
    if s.proximal and slopes and not move_centre(s):
        return RAY
    may_be_unbounded = s.proximal and not s.bounded
    return RAY if may_be_unbounded and s.idle == parameters.ROUNDS_BEFORE_A_SEARCH else RUNNING


@kernel
def _minimize_on_working_set(s: DualState) -> None:
    newton_step(s)
    if s.rounds == 1 and not s.proximal and abandon_if_stale(s):
        s.rounds = 0
        newton_step(s)
    s.task = codes.RELEASE


@kernel
def _iterate(s: DualState, may_step: bool) -> int:
    """Do the next task. The paper starts with no constraint active, and we with the last set."""
    if s.task == codes.CHOLESKY:
        return factorize_hessian(s)  # Step 0
    if s.task == codes.LOAD:
        load_working_set(s)
        return RUNNING
    wrong = worst_sign(s) if s.task == codes.RELEASE else -1
    if s.task == codes.PRICE or (s.task == codes.RELEASE and wrong < 0):
        if not choose_entering(s):  # Step 1
            return _end_round(s)
        s.task = codes.ENTER
    if not may_step:
        return OUT_OF_STEPS
    s.iterations += 1
    s.added = s.dropped = -1
    if s.task == codes.ENTER:
        return step_toward_limit(s)  # Step 2
    if s.task == codes.NEWTON:
        _minimize_on_working_set(s)  # Step 0
    else:
        drop_constraint(s, wrong)  # Until the multipliers are feasible.
    return RUNNING


@kernel(entry=True, shared=True)
def advance(s: DualState, most_steps: int) -> int:
    """Iterate up to `most_steps` times, and then as far as needs no further step."""
    outcome = start_solve(s) if s.task == codes.START else RUNNING
    last, most_work = s.iterations + most_steps, s.work + _SLICE
    while outcome == RUNNING and s.work < most_work:
        outcome = _iterate(s, s.iterations < last)
        if s.changes > 100 + 4 * s.count:  # Rounding has made it cycle.
            s.leniency *= 10
            s.changes = 0
    return RUNNING if outcome == OUT_OF_STEPS else outcome


@kernel(entry=True)
def iterations_taken(s: DualState) -> int:
    return 0 if s.task == codes.START else s.iterations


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
    s.task = codes.START
    return True
