"""A round starts with a Newton step on the working set, from the true residuals.

Where H is P, later rounds remove rounding. Otherwise they are proximal steps about the last x.
"""

import math

from karush_kernels.compiler import kernel
from karush_kernels.dense.vectors import add_multiple, copy, fill
from karush_kernels.model.kkt_product import multiply_kkt
from karush_kernels.qp.dual import parameters
from karush_kernels.qp.dual.factors import solve_working_set
from karush_kernels.qp.dual.state import DualState, limit_of, value_of


@kernel
def newton_step(s: DualState) -> None:
    problem, n, w = s.test.problem, s.n, s.stacked
    at_origin = s.rounds == 0 and not s.proximal and s.columns == n
    fill(s.dense, 0.0)
    if at_origin:  # It spares the products, and the answer owes nothing to the last one.
        fill(s.x, 0.0)
        fill(s.multiplier, 0.0)
        fill(s.image, 0.0)
    else:
        for node in range(s.count):
            w[node] = s.x[node] if node < n else s.multiplier[node]
        multiply_kkt(problem, w, s.image)
        s.work += 4 * problem.entries
    for j in range(n):
        s.dense[j] = -(s.image[j] + problem.q[j] + s.multiplier[j])
    for k in range(s.R.order):
        node = s.held[k]
        s.r[k] = limit_of(s, node, s.side[node]) - (s.x[node] if node < n else s.image[node])
    solve_working_set(s)
    add_multiple(s.x, 1.0, s.move)
    for k in range(s.R.order):
        s.multiplier[s.held[k]] += s.r[k]
    s.rounds += 1
    s.changes = 0
    s.step = 1.0


@kernel
def _longest_move(s: DualState) -> float:
    """Along the direction, within the bounds of the nodes that are not held."""
    longest, size = math.inf, 0.0
    for j in range(s.n):
        size = max(size, abs(s.direction[j]) * s.weight[j])
    least_rate = (1e-15 if s.bounded else 1e-11) * size
    for node in range(s.count):
        rate = s.direction[node] if node < s.n else s.image[node]
        if s.side[node] == 0 and abs(rate) * s.weight[node] > least_rate:
            room = (limit_of(s, node, rate) - value_of(s, node, s.x)) / rate
            longest = min(longest, max(room, 0.0))
    return longest


@kernel
def move_centre(s: DualState) -> bool:
    """Where proximal steps crawl along one face, take a step of conjugate gradients instead.

    The test must hold x's residuals. Returns False if nothing ends the direction.
    """
    problem, n, direction = s.test.problem, s.n, s.direction
    fill(s.dense, 0.0)
    add_multiple(s.dense[:n], -1.0, s.test.stationarity)
    fill(s.r, 0.0)
    solve_working_set(s)
    descent = slope = curvature = terms = noise = 0.0
    for j in range(n):
        descent += s.dense[j] * s.move[j]
    share = descent / s.last_descent if s.last_descent > 0 else 0.0
    fill(direction[n:], 0.0)
    for j in range(n):
        direction[j] = s.move[j] + (share * direction[j] if share > 0 else 0.0)
    multiply_kkt(problem, direction, s.image)
    for j in range(n):
        slope, curvature = slope + s.dense[j] * direction[j], curvature + s.image[j] * direction[j]
        terms += abs(problem.P_diagonal[j]) * direction[j] * direction[j]
        noise += parameters.LEVEL * (abs(problem.q[j]) + abs(s.test.Px[j])) * abs(direction[j])
    best = slope / curvature if curvature > parameters.FLAT * terms else math.inf
    step = min(best, _longest_move(s)) if slope > noise else 0.0
    s.last_descent = descent if 0 < step == best < math.inf else 0.0
    s.work += 8 * problem.entries
    if step == math.inf:
        return s.bounded == 1
    add_multiple(s.x[:n], step, direction)
    return True


@kernel(entry=True)
def publish(s: DualState) -> None:
    """Make the present point the test's candidate, less any wrongly signed multiplier."""
    point, problem = s.test.point, s.test.problem
    copy(point.x, s.x)
    for node in range(s.count):
        side, multiplier = s.side[node], s.multiplier[node]
        if side != 0 and problem.lower[node] == problem.upper[node]:
            side = 1 if multiplier > 0 else -1
        elif side * multiplier < 0:
            multiplier = 0.0
        point.side[node], point.multiplier[node] = side, multiplier
        if node < s.n and side != 0 and s.rounds > 0:
            point.x[node] = limit_of(s, node, side)
        elif node < s.n and not abs(point.x[node]) < math.inf:
            point.x[node] = 0.0
