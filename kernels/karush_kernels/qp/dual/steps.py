"""The steps that change the working set. Each keeps x the minimizer on it."""

import math

from karush_kernels.compiler import kernel
from karush_kernels.compiler.arithmetic import larger
from karush_kernels.dense.matrix_vector import add_columns
from karush_kernels.dense.vectors import add_multiple, copy, fill
from karush_kernels.qp.dual import parameters
from karush_kernels.qp.dual.factors import find_changes, find_move, hold, release, transform_normal
from karush_kernels.qp.dual.rounds import publish
from karush_kernels.qp.dual.state import NEWTON, PRICE, DualState, limit_of, value_of
from karush_kernels.qp.outcome import CONFLICT, INFEASIBLE, OPTIMAL, RUNNING
from karush_kernels.qp.termination import tolerances
from karush_kernels.qp.termination.certificate import holds_certificate
from karush_kernels.qp.termination.optimality import is_optimal


@kernel
def add_wanted(s: DualState, node: int) -> None:
    """Add a node without a step, unless it depends on those before it."""
    outside, whole = transform_normal(s, node)
    if outside > parameters.DEPENDENT_GUESS * whole:
        find_move(s)
        hold(s, node, s.wanted[node], outside)


@kernel
def _raise_multiplier(s: DualState, amount: float) -> None:
    add_multiple(s.x, -amount, s.move)
    for k in range(s.R.order):
        s.multiplier[s.held[k]] -= amount * s.r[k]
    s.step = abs(amount)


@kernel
def worst_sign(s: DualState) -> int:
    """The column of R whose multiplier has the wrong sign by most, or -1."""
    problem, worst, choice = s.test.problem, 0.0, -1
    for k in range(s.R.order):
        node = s.held[k]
        wrong = -s.side[node] * s.multiplier[node]
        if wrong > worst * s.weight[node] and problem.lower[node] != problem.upper[node]:
            worst, choice = wrong / s.weight[node], k
    return choice


@kernel
def abandon_if_stale(s: DualState) -> bool:
    """Drop all inequalities if many have wrong signs, which is quicker than one at a time."""
    problem, first, wrong = s.test.problem, s.R.order, 0
    while first > 0 and problem.lower[s.held[first - 1]] != problem.upper[s.held[first - 1]]:
        first -= 1
        if s.side[s.held[first]] * s.multiplier[s.held[first]] < 0:
            wrong += 1
    if wrong == 0 or wrong < parameters.STALE * (s.R.order - first):
        return False
    while s.R.order > first:
        release(s, s.R.order - 1)
    s.dropped = -1
    return True


@kernel
def drop_constraint(s: DualState, k: int) -> None:
    """Release a node, and bring its multiplier to 0."""
    node = s.held[k]
    multiplier = s.multiplier[node]
    release(s, k)
    transform_normal(s, node)
    find_move(s)
    find_changes(s)
    _raise_multiplier(s, -multiplier)


@kernel(elementwise=True)
def _scaled_size(s: DualState) -> float:
    size = 0.0
    for j in range(s.n):
        size = larger(size, abs(s.x[j]) * s.weight[j])
    return size


@kernel
def _matters(s: DualState, node: int, excess: float, visible: bool, distinct: bool) -> bool:
    """Whether the termination test would refuse this violation, whatever the other variables.

    The excess may be `visible` beside eps_abs, and `distinct` from the rounding of the largest x.
    """
    if s.knows_sizes and excess > 0.1 * s.leniency * tolerances.violation_tolerance(s.test, node):
        return True
    if distinct or not visible:
        return visible
    rows, terms = s.rows, abs(s.x[node]) if node < s.n else 0.0
    if node >= s.n:
        for p in range(rows.start[node - s.n], rows.start[node - s.n + 1]):
            terms += abs(rows.value[p] * s.x[rows.index[p]])
    tolerance = s.test.eps_abs + max(s.test.eps_rel, 1e-14) * terms
    limit = limit_of(s, node, value_of(s, node, s.x) - s.test.problem.lower[node])
    plain = max(tolerances.PLAIN_MISS * (1 + abs(limit)), parameters.LAST_BITS * terms)
    return excess > s.leniency * min(0.1 * tolerance, plain)


@kernel
def _find_values(s: DualState) -> None:
    """Put into `image` the value of each node that is not active."""
    problem, n, x = s.test.problem, s.n, s.x[: s.n]
    first, m = problem.A_start[0], s.count - n
    copy(s.image[:n], x)
    if problem.entries - first == m * n:
        fill(s.image[n:], 0.0)
        add_columns(s.image[n:], 1.0, problem.value[first:], m, x)
        s.work += m * n + 4 * s.count
        return
    for node in range(n, s.count):
        if s.side[node] == 0:
            s.image[node] = value_of(s, node, x)
    s.work += 4 * s.rows.start[m] + 8 * s.count


@kernel(elementwise=True)
def _find_violations(s: DualState) -> float:
    """Put them into `stacked`, scaled, with 0 for nodes that cannot enter. Returns the largest."""
    lower, upper, peak = s.test.problem.lower, s.test.problem.upper, 0.0
    for node in range(s.count):
        above, below = s.image[node] - upper[node], lower[node] - s.image[node]
        far = (above if above > below else below) * s.weight[node]
        far = far if (far > 0) & ((s.side[node] | s.redundant[node]) == 0) else 0.0
        s.stacked[node], peak = far, larger(peak, far)
    return peak


@kernel
def choose_entering(s: DualState) -> bool:
    """The node that is farthest outside its bounds, if any."""
    _find_values(s)
    s.entering = -1
    peak = _find_violations(s)
    if peak == 0:
        return False
    lower, upper = s.test.problem.lower, s.test.problem.upper
    rounding = parameters.ROUNDING * s.leniency * _scaled_size(s)
    least = 1e-4 * min(s.test.eps_abs, 1e-8) * min(s.cost, 1.0)
    # The test puts x within its bounds, and a large entry of A magnifies that move.
    gain = max(s.test.problem.A_peak, 1.0) if s.idle > 1 and not s.test.point.feasible else 1.0
    for threshold in (0.999 * peak, 0.0):  # The farthest node nearly always matters.
        worst = threshold
        for node in range(s.count):
            far = s.stacked[node]
            if far > worst:
                value = s.image[node]
                excess = max(value - upper[node], lower[node] - value) * (
                    gain if node < s.n else 1.0
                )
                if _matters(s, node, excess, excess > least, far > rounding):
                    worst, s.entering = far, node
                    s.sense = 1.0 if value > upper[node] else -1.0
        if s.entering >= 0:
            return True
    return False


@kernel
def _largest_change(s: DualState) -> float:
    """Of an active multiplier, after scaling."""
    largest = 0.0
    for k in range(s.R.order):
        largest = larger(largest, abs(s.r[k]) / s.weight[s.held[k]])
    return largest


@kernel
def _first_to_vanish(s: DualState) -> tuple[int, float]:
    """The column whose multiplier reaches 0 first as the entering one grows, and that growth."""
    problem, choice, step = s.test.problem, -1, math.inf
    least = parameters.NO_CHANGE * _largest_change(s)
    for k in range(s.R.order):
        node = s.held[k]
        fall = s.sense * s.side[node] * s.r[k]
        counts = (problem.lower[node] != problem.upper[node]) & (fall > least * s.weight[node])
        own = max(s.side[node] * s.multiplier[node], 0.0) / fall
        own = own if counts else math.inf  # No branch could guess the sign of a fall.
        choice = k if own < step else choice
        step = own if own < step else step
    return choice, step


@kernel
def _at_conflict(s: DualState) -> int:
    """Form the certificate, when the entering normal depends on active ones that cannot leave."""
    farkas, largest = s.test.certificate, _largest_change(s)
    fill(farkas, 0.0)
    for k in range(s.R.order):
        if abs(s.r[k]) > parameters.NO_CHANGE * largest * s.weight[s.held[k]]:
            farkas[s.held[k]] = -s.sense * s.r[k]
    farkas[s.entering] = s.sense
    s.redundant[s.entering] = 1
    s.task = PRICE if s.multiplier[s.entering] == 0 else NEWTON
    s.multiplier[s.entering] = 0.0
    publish(s)
    if is_optimal(s.test) and not tolerances.holds_only_by_size(s.test):
        return OPTIMAL
    s.test.optimal = 0
    tolerances.find_row_tolerances(s.test)
    if holds_certificate(s.test):
        return INFEASIBLE
    value = value_of(s, s.entering, s.x)
    excess = abs(value - limit_of(s, s.entering, s.sense))
    harmless = excess <= s.test.eps_abs + s.test.eps_rel * abs(value)
    return RUNNING if harmless or (s.rounds < 2 and excess < 1e-6 * abs(value)) else CONFLICT


@kernel
def _is_only_drift(s: DualState, excess: float) -> bool:
    """Whether a dependent node is outside only because the active ones have left their bounds."""
    if not 0 < excess * s.weight[s.entering] < parameters.MOST_DRIFT * _scaled_size(s):
        return False
    drift = 0.0
    for k in range(s.R.order):
        node = s.held[k]
        drift += s.r[k] * (value_of(s, node, s.x) - limit_of(s, node, s.side[node]))
    return s.sense * drift > 0.9 * excess


@kernel
def step_toward_limit(s: DualState) -> int:
    """Raise the entering multiplier until its bound is met, or until an active one vanishes."""
    node = s.entering
    outside, whole = transform_normal(s, node)
    find_changes(s)
    k, step = _first_to_vanish(s)
    excess, full = s.sense * (value_of(s, node, s.x) - limit_of(s, node, s.sense)), math.inf
    nearly_dependent = outside <= parameters.NEARLY_DEPENDENT * whole
    if nearly_dependent and s.multiplier[node] == 0 and _is_only_drift(s, excess):
        s.redundant[node] = 1  # Such as an active constraint's duplicate.
        s.task = PRICE
        s.step = 0.0
        return RUNNING
    if outside > (parameters.SURELY_DEPENDENT if s.bounded else parameters.DEPENDENT) * whole:
        find_move(s)
        full = max(excess, 0.0) / outside
    else:
        fill(s.move, 0.0)
    if not min(full, step) < math.inf:
        return _at_conflict(s)
    _raise_multiplier(s, s.sense * min(full, step))
    s.multiplier[node] += s.sense * min(full, step)
    if full <= step:
        hold(s, node, int(s.sense), outside)
        s.task = PRICE
    else:
        release(s, k)
    return RUNNING
