"""Damped BFGS and SR1 updates of a block-diagonal matrix (Rose, §3.2.5)."""

import math

from karush_kernels.compiler import Block, FloatArray, Floats, IntArray, Size, kernel

_LEAST_COSINE = 0.05


class Blocks(Block):
    """The matrix's values are by columns, each of which holds its block's rows in rising order."""

    n = Size()
    count = Size()

    first = IntArray(count + 1)  # Where each block starts in `member`.
    member = IntArray(n)
    column = IntArray(n + 1)  # Where each variable's column starts in the values.
    updates = IntArray(count)  # How many each block has taken since its reset.
    scale = FloatArray(n)
    image = FloatArray(n)
    other = FloatArray(n)


@kernel
def _make_diagonal(blocks: Blocks, b: int, values: Floats, size: float) -> None:
    members = blocks.member[blocks.first[b] : blocks.first[b + 1]]
    for k in range(len(members)):
        j = members[k]
        for i in range(len(members)):
            values[blocks.column[j] + i] = size / blocks.scale[j] ** 2 if i == k else 0.0


@kernel(entry=True)
def reset_blocks(blocks: Blocks, values: Floats, size: float) -> None:
    for b in range(blocks.count):
        _make_diagonal(blocks, b, values, size)
        blocks.updates[b] = 0


@kernel
def _multiply(blocks: Blocks, b: int, values: Floats, s: Floats) -> float:
    """Put B s into `image`, in the block's own order. Returns s'B s."""
    members, total = blocks.member[blocks.first[b] : blocks.first[b + 1]], 0.0
    for k in range(len(members)):
        entry, start = 0.0, blocks.column[members[k]]
        for i in range(len(members)):
            entry += values[start + i] * s[members[i]]
        blocks.image[k], total = entry, total + entry * s[members[k]]
    return total


@kernel(elementwise=True, fused=False)
def _combine(column: Floats, keep: float, u: Floats, a: float, v: Floats, b: float) -> None:
    for i in range(len(column)):
        column[i] = keep * column[i] + a * u[i] + b * v[i]


@kernel
def _add_two_squares(blocks: Blocks, b: int, values: Floats, keep: float, sign: float) -> None:
    """B = keep B - image image' + sign other other', which leaves B exactly symmetric."""
    members = blocks.member[blocks.first[b] : blocks.first[b + 1]]
    for k in range(len(members)):
        column = values[blocks.column[members[k]] :][: len(members)]
        _combine(column, keep, blocks.image, -blocks.image[k], blocks.other, sign * blocks.other[k])


@kernel
def _bfgs(
    blocks: Blocks, b: int, values: Floats, y: Floats, ss: float, sBs: float, sy: float
) -> None:
    """Damped BFGS. A model with far too much curvature is first scaled down (Oren, Luenberger).

    A block of the true Hessian may well be indefinite. Damped changes that stand nearly at right
    angles to the step would then blow the block up, and are skipped.
    """
    members = blocks.member[blocks.first[b] : blocks.first[b + 1]]
    keep = max(sy / sBs, 0.1) if 0 < sy < 0.5 * sBs else 1.0
    sBs *= keep
    share = 1.0 if sy >= 0.2 * sBs else 0.8 * sBs / (sBs - sy)
    sr, rr = share * sy + (1 - share) * sBs, 0.0
    if not (1e-280 < sr < math.inf and 1e-280 < sBs < math.inf):
        return
    for k in range(len(members)):
        r = share * y[members[k]] + (1 - share) * keep * blocks.image[k]
        blocks.other[k], rr = r / math.sqrt(sr), rr + (r * blocks.scale[members[k]]) ** 2
        blocks.image[k] *= keep / math.sqrt(sBs)
    if blocks.count == 1 or sr >= _LEAST_COSINE * math.sqrt(ss * rr):
        _add_two_squares(blocks, b, values, keep, 1.0)


@kernel
def _sr1(blocks: Blocks, b: int, values: Floats, y: Floats, along: float, ss: float) -> None:
    members, rr = blocks.member[blocks.first[b] : blocks.first[b + 1]], 0.0
    for k in range(len(members)):
        miss = y[members[k]] - blocks.image[k]
        blocks.other[k], blocks.image[k] = miss / math.sqrt(abs(along)), 0.0
        rr += (miss * blocks.scale[members[k]]) ** 2
    if abs(along) > 1e-6 * math.sqrt(rr * ss) > 0:
        _add_two_squares(blocks, b, values, 1.0, math.copysign(1.0, along))


@kernel(entry=True)
def update_blocks(blocks: Blocks, values: Floats, s: Floats, y: Floats, sr1: bool) -> None:
    """Follow a step s, over which the Lagrangian's gradient changed by y."""
    longest = 0.0
    for j in range(blocks.n):
        longest = max(longest, abs(s[j] / blocks.scale[j]))
    for b in range(blocks.count):
        ss = sy = 0.0
        for k in range(blocks.first[b], blocks.first[b + 1]):
            j = blocks.member[k]
            ss, sy = ss + (s[j] / blocks.scale[j]) ** 2, sy + s[j] * y[j]
        if not (math.sqrt(ss) > 1e-8 * longest and math.isfinite(sy)):
            continue
        if blocks.updates[b] == 0 and 1e-280 < sy / ss < math.inf:
            _make_diagonal(blocks, b, values, sy / ss)
        blocks.updates[b] += 1
        sBs = _multiply(blocks, b, values, s)
        if sr1:
            _sr1(blocks, b, values, y, sy - sBs, ss)
        else:
            _bfgs(blocks, b, values, y, ss, sBs, sy)
