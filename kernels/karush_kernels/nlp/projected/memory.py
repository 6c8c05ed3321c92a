"""Limited-memory BFGS on the free variables, and a diagonal metric on the others."""

import math

from karush_kernels.compiler import (
    Block,
    Bytes,
    FloatArray,
    Floats,
    Integer,
    Real,
    Size,
    kernel,
)
from karush_kernels.compiler.arithmetic import add
from karush_kernels.dense.vectors import scale_vector


class Memory(Block):
    """The latest steps s and changes y in the gradient, in a ring of `room` pairs.

    Each pair is scaled to s'y = 1. `entries` is n times `room`.
    """

    n = Size()
    room = Size()
    entries = Size()

    count = Integer()
    newest = Integer()
    least_curvature = Real()
    most_softening = Real()

    steps = FloatArray(entries)
    changes = FloatArray(entries)
    diagonal = FloatArray(n)  # D, the inverse Hessian before any pair.
    free = FloatArray(n)  # 1 or 0.
    direction = FloatArray(n)
    curvature = FloatArray(room)  # s'y over the free variables, by age.
    weight = FloatArray(room)


@kernel(inline=True)
def _pair(memory: Memory, age: int) -> tuple[Floats, Floats]:
    first = (memory.newest + memory.room - age) % memory.room * memory.n
    return memory.steps[first : first + memory.n], memory.changes[first : first + memory.n]


@kernel(elementwise=True)
def _choose_free(memory: Memory, x: Floats, gradient: Floats, lb: Floats, ub: Floats) -> None:
    """Those that the step -Dg does not take past a bound. The direction starts as -g."""
    free, diagonal, direction = memory.free, memory.diagonal, memory.direction
    for j in range(len(x)):
        slope, below, above = gradient[j], x[j] - lb[j], ub[j] - x[j]
        room = below if slope > 0 else above
        free[j] = 1.0 if (room >= diagonal[j] * abs(slope)) & (below + above > 0) else 0.0
        direction[j] = -slope


@kernel(elementwise=True)
def _backward_pass(
    q: Floats, factor: float, last: Floats, s: Floats, y: Floats, free: Floats
) -> tuple[float, float]:
    """q += factor last. Returns s'q and s'y, over the free variables."""
    sq = sy = 0.0
    for j in range(len(q)):
        q[j] = entry = q[j] + factor * last[j]
        step = s[j] * free[j]
        sq, sy = add(sq, step * entry), add(sy, step * y[j])
    return sq, sy


@kernel(elementwise=True)
def _turn(q: Floats, factor: float, last: Floats, diagonal: Floats, free: Floats) -> None:
    """q = D (q + factor last) on the free variables, and 0 elsewhere."""
    for j in range(len(q)):
        q[j] = free[j] * (q[j] + factor * last[j]) * diagonal[j]


@kernel(elementwise=True)
def _forward_pass(q: Floats, factor: float, last: Floats, y: Floats, free: Floats) -> float:
    """q += factor last, on the free variables. Returns y'q."""
    yq = 0.0
    for j in range(len(q)):
        q[j] = entry = q[j] + factor * last[j] * free[j]
        yq = add(yq, y[j] * entry)
    return yq


@kernel
def _two_loops(memory: Memory) -> None:
    """direction = H direction, on the free variables. Each pass ends the last pair's update."""
    q, free, weight, curvature = memory.direction, memory.free, memory.weight, memory.curvature
    factor, last = 0.0, free
    for age in range(memory.count):
        s, y = _pair(memory, age)
        sq, curvature[age] = _backward_pass(q, factor, last, s, y, free)
        weight[age] = sq / curvature[age] if curvature[age] > memory.least_curvature else 0.0
        factor, last = -weight[age], y
    _turn(q, factor, last, memory.diagonal, free)
    factor = 0.0
    for age in range(memory.count - 1, -1, -1):
        if curvature[age] > memory.least_curvature:
            s, y = _pair(memory, age)
            factor = weight[age] - _forward_pass(q, factor, last, y, free) / curvature[age]
            last = s
    _forward_pass(q, factor, last, free, free)


@kernel(elementwise=True)
def _aim_at_bounds(memory: Memory, x: Floats, gradient: Floats, lb: Floats, ub: Floats) -> None:
    """The other variables take the step -Dg, and none moves into a bound that it is on."""
    free, diagonal, direction = memory.free, memory.diagonal, memory.direction
    for j in range(len(x)):
        own, plain = direction[j], -diagonal[j] * gradient[j]
        step, below, above = own if free[j] > 0 else plain, x[j] - lb[j], ub[j] - x[j]
        room = above if step > 0 else below
        direction[j] = step if room > 0 else 0.0


@kernel(entry=True)
def find_direction(memory: Memory, x: Floats, gradient: Floats, lb: Floats, ub: Floats) -> None:
    """-Hg on the free variables, where H is built from their entries alone; elsewhere -Dg."""
    _choose_free(memory, x, gradient, lb, ub)
    _two_loops(memory)
    _aim_at_bounds(memory, x, gradient, lb, ub)


@kernel(elementwise=True)
def _update_diagonal(memory: Memory, s: Floats, y: Floats, yDy: float, sBs: float) -> None:
    """The inverse of D becomes the diagonal of its own BFGS update, for a pair with s'y = 1.

    D is scaled to y'Dy = 1 before and after. A variable that did not move counts as having y = 0.
    """
    diagonal, factor, total = memory.diagonal, 1 / yDy, 0.0
    for j in range(len(s)):
        old, change = diagonal[j], y[j]
        change = change if s[j] != 0 else 0.0
        stiffening = 1 + change * (factor * old) * change - s[j] / (old * sBs) * s[j]
        diagonal[j] = new = factor * old / max(stiffening, 1 / memory.most_softening)
        total = add(total, change * new * change)
    scale_vector(diagonal, 1 / total)


@kernel(entry=True, elementwise=True)
def remember(
    memory: Memory, x: Floats, gradient: Floats, new_x: Floats, new_gradient: Floats
) -> None:
    """Keep a step's pair and update D, if its curvature is positive."""
    diagonal, sy, terms, yDy, sBs = memory.diagonal, 0.0, 0.0, 0.0, 0.0
    for j in range(len(x)):
        step, change = new_x[j] - x[j], new_gradient[j] - gradient[j]
        change = change if step != 0 else 0.0
        sy, terms = add(sy, step * change), add(terms, abs(step * change))
        yDy, sBs = add(yDy, change * diagonal[j] * change), add(sBs, step / diagonal[j] * step)
    if sy > memory.least_curvature * terms and 0 < yDy / sy < math.inf and 0 < sBs / sy < math.inf:
        memory.newest = (memory.newest + 1) % memory.room
        memory.count = min(memory.count + 1, memory.room)
        (s, y), factor = _pair(memory, 0), 1 / math.sqrt(sy)
        for j in range(len(x)):
            s[j], y[j] = factor * (new_x[j] - x[j]), factor * (new_gradient[j] - gradient[j])
        _update_diagonal(memory, s, y, yDy / sy, sBs / sy)


@kernel(entry=True, elementwise=True)
def project_step(
    trial: Floats, x: Floats, length: float, direction: Floats, gradient: Floats, lb: Floats,
    ub: Floats,
) -> float:  # fmt: skip
    """trial = x + length direction, within the bounds. Returns g'(trial - x)."""
    change = 0.0
    for j in range(len(x)):
        trial[j] = min(max(x[j] + length * direction[j], lb[j]), ub[j])
        change = add(change, gradient[j] * (trial[j] - x[j]))
    return change


@kernel(entry=True, elementwise=True)
def find_active(
    side: Bytes, multiplier: Floats, x: Floats, gradient: Floats, lb: Floats, ub: Floats
) -> None:
    """The bounds that x is on, and their multipliers."""
    for j in range(len(x)):
        slope, below, above = gradient[j], x[j] - lb[j], ub[j] - x[j]
        room = below if slope > 0 else above
        multiplier[j] = -slope if room == 0 else 0.0
        side[j] = -1 if below == 0 else 1 if above == 0 else 0
