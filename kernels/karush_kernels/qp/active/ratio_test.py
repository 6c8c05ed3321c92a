"""Harris's two-pass ratio test, with the EXPAND rule against cycling (Gill et al., 1989)."""

import math

from karush_kernels.compiler import Floats, kernel
from karush_kernels.compiler.arithmetic import larger, tag_of, tagged
from karush_kernels.qp.active.state import Direction, Limits


@kernel(inline=True)
def _distance(limits: Limits, i: int, move: float) -> float:
    value = limits.value[i]
    return limits.ceiling[i] - value if move > 0 else value - limits.floor[i]


@kernel(elementwise=True)
def _relaxed_step(limits: Limits, moves: Floats, least_move: float) -> float:
    """The longest step that keeps every value within the tolerance of its bounds."""
    fastest, tolerance, growth = 0.0, limits.tolerance, limits.growth
    for i in range(len(moves)):
        room, speed = _distance(limits, i, moves[i]) + tolerance, abs(moves[i])
        fastest = larger(fastest, (speed if speed > least_move else 0.0) / larger(growth, room))
    return 1 / fastest


@kernel(elementwise=True)
def _largest_blocker(limits: Limits, moves: Floats, least_move: float, step: float) -> int:
    best = 0.0
    for i in range(len(moves)):
        speed = abs(moves[i])
        blocks = (speed > least_move) & (_distance(limits, i, moves[i]) <= step * speed)
        best = larger(best, tagged(speed if blocks else 0.0, i))
    return tag_of(best)


@kernel
def longest_step(limits: Limits, direction: Direction) -> float:
    return _relaxed_step(limits, direction.move, limits.pivot_tolerance * direction.size)


@kernel
def ratio_test_on(limits: Limits, moves: Floats, size: float, longest: float) -> tuple[int, float]:
    """The node that blocks a step of this length, and the step to it; or -1 and that length.

    Of the nodes that block within the tolerance, the one that moves fastest is taken, which keeps
    the KKT matrix well conditioned. The tolerance grows with each call, so that every step can be
    positive and no working set comes back. `moves` are those of the first nodes, and `size` is
    the largest.
    """
    limits.tolerance += limits.growth
    least_move = limits.pivot_tolerance * size
    relaxed = _relaxed_step(limits, moves, least_move)
    if relaxed >= longest or relaxed == math.inf:
        return -1, longest
    blocker = _largest_blocker(limits, moves, least_move, relaxed * (1 + 1e-14))
    if blocker < 0:  # Only a NaN leads here.
        return -1, 0.0
    distance = max(_distance(limits, blocker, moves[blocker]), limits.growth)
    return blocker, min(distance / abs(moves[blocker]), relaxed)


@kernel(inline=True)
def ratio_test(limits: Limits, direction: Direction, longest: float) -> tuple[int, float]:
    return ratio_test_on(limits, direction.move, direction.size, longest)
