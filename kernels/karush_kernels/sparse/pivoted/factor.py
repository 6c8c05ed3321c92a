"""A pivoted LDL' as a list of steps, and the solve with it."""

from karush_kernels.compiler import (
    Block,
    FloatArray,
    Floats,
    IntArray,
    Integer,
    Ints,
    Real,
    Size,
    kernel,
)
from karush_kernels.dense.vectors import add_multiple, dot

_LONG = 24  # A step with this many targets works on a dense copy of them.


class PivotedFactor(Block):
    """Steps that each subtract multiples of one row from others, and the same for the columns.

    Together they take the scaled matrix to D. Rows keep the caller's numbers, so no permutation is
    stored, and a row can be the source of a step before it is a pivot. Long steps of one front end
    in the same targets, so the solves treat them as a supernode.
    """

    n = Size()
    most_steps = Size()
    room = Size()

    order = Integer()
    steps = Integer()
    overflowed = Integer()  # Whether a step found no room.
    near_noise = Integer()  # Whether a pivot's column was barely above its noise.
    positive = Integer()
    negative = Integer()
    threshold = Real()
    zero_tolerance = Real()

    scale = FloatArray(n)
    updates = FloatArray(n)  # The magnitudes subtracted from each diagonal entry, summed.
    inverse = FloatArray(n)  # The diagonal of D's inverse; 0 for a zero pivot.
    partner = IntArray(n)  # The other row of a 2x2 pivot, or -1.
    coupling = FloatArray(n)  # The entry of D's inverse between a row and its partner.
    source = IntArray(most_steps)
    start = IntArray(most_steps + 1)
    shared = IntArray(most_steps)  # How many of a long step's last targets end the next one too.
    target = IntArray(room)
    multiplier = FloatArray(room)
    # Both end with the last target of the present step. The first is zero between solves.
    unscattered = FloatArray(n)
    gathered = FloatArray(n)


@kernel
def _link_to_previous(factor: PivotedFactor, step: int) -> None:
    start, target, count = factor.start, factor.target, 0
    most = min(start[step + 1] - start[step], start[step] - start[step - 1])
    if most < _LONG:
        return
    while count < most and target[start[step] - 1 - count] == target[start[step + 1] - 1 - count]:
        count += 1
    factor.shared[step - 1] = count


@kernel
def record_step(factor: PivotedFactor, source: int, targets: Ints, multipliers: Floats) -> None:
    first = end = factor.start[factor.steps]
    if factor.steps == factor.most_steps or end + len(targets) > factor.room:
        factor.overflowed = 1
        return
    target, multiplier = factor.target, factor.multiplier
    for i in range(len(targets)):
        target[end], multiplier[end] = targets[i], multipliers[i]
        end += int(multipliers[i] != 0)  # Branch-free.
    if end > first:
        factor.source[factor.steps], factor.shared[factor.steps] = source, 0
        factor.steps += 1
        factor.start[factor.steps] = end
        if factor.steps > 1:
            _link_to_previous(factor, factor.steps - 1)


@kernel
def solve_forward(factor: PivotedFactor, x: Floats) -> None:
    """Overwrite x with L⁻¹x, where L includes the scaling. A zero source costs one test."""
    start, target, multiplier = factor.start, factor.target, factor.multiplier
    for i in range(factor.order):
        x[i] *= factor.scale[i]
    waiting = 0  # How many targets have a sum that is not yet scattered.
    for step in range(factor.steps):
        value = x[factor.source[step]]
        if value == 0 and waiting == 0:
            continue
        first, stop = start[step], start[step + 1]
        if stop - first < _LONG:
            for p in range(first, stop):
                x[target[p]] -= multiplier[p] * value
            continue
        sums, waiting = factor.unscattered[factor.n - (stop - first) :], factor.shared[step]
        add_multiple(sums, value, multiplier[first:stop])
        for k in range(len(sums) - waiting):
            x[target[first + k]] -= sums[k]
            sums[k] = 0.0


@kernel
def solve_diagonal(factor: PivotedFactor, x: Floats) -> None:
    """Overwrite x with D⁻¹x."""
    for i in range(factor.order):
        j = factor.partner[i]
        if j < 0:
            x[i] *= factor.inverse[i]
        elif j > i:
            first, second, coupling = x[i], x[j], factor.coupling[i]
            x[i] = factor.inverse[i] * first + coupling * second
            x[j] = factor.inverse[j] * second + coupling * first


@kernel
def solve_backward(factor: PivotedFactor, x: Floats) -> None:
    """Overwrite x with L'⁻¹x."""
    start, target, multiplier = factor.start, factor.target, factor.multiplier
    for step in range(factor.steps - 1, -1, -1):
        first, stop, total = start[step], start[step + 1], 0.0
        if stop - first < _LONG:
            for p in range(first, stop):
                total += multiplier[p] * x[target[p]]
        else:
            values = factor.gathered[factor.n - (stop - first) :]
            for k in range(len(values) - factor.shared[step]):
                values[k] = x[target[first + k]]
            total = dot(values, multiplier[first:stop])
        x[factor.source[step]] -= total
    for i in range(factor.order):
        x[i] *= factor.scale[i]


@kernel(entry=True, addressable=True)
def solve_pivoted(factor: PivotedFactor, x: Floats) -> int:
    """Overwrite the right side `x[: factor.order]` with the solution. Returns 0: it cannot fail."""
    solve_forward(factor, x)
    solve_diagonal(factor, x)
    solve_backward(factor, x)
    return 0
