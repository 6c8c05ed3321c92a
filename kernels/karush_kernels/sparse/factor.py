"""The storage of an LDL' factor, and the rule that accepts or repairs each pivot."""

import math

from karush_kernels.compiler import Block, FloatArray, Handle, IntArray, Integer, Size, kernel
from karush_kernels.dense.products import PADDING

# A pivot below this share of the terms summed into it is rounding error.
NOISE = 4e-16
# Such a pivot is raised to this share of them, which bounds the growth in its column.
REPAIRED = 1e-14


class Factor(Block):
    """L and D, laid out as a `Plan` says.

    Panel p has the columns `first[p]` to `first[p + 1]`. Its rows, its own columns among them, are
    `row[row_start[p] : row_start[p + 1]]`, and its entries start at `value_start[p]`, by columns.
    The border's block comes first in `value`, followed by its diagonal.
    """

    n = Size()
    entries = Size()  # The system's, or 0 on the dense path.
    panels = Size()
    supernodes = Size()
    rows = Size()
    values = Size()
    targets = Size()
    tallest = Size()
    tallest_block = Size()  # tallest times widest
    widest_block = Size()  # widest squared
    dense = Size()  # n on the dense path, and otherwise 0.

    whole_border = Integer()
    whole_reach = Integer()  # The border's entries lie in so many of the other rows, the first.
    # The dense path lays out only the rows that are not omitted. These are the sizes without them.
    border = Integer()
    rest = Integer()
    reach = Integer()
    dgemm = Handle()  # Left unset where no front is large.
    any_sign = Integer()  # Whether a pivot may have either sign, as in an indefinite matrix.
    negative = Integer()  # Pivots that were negative, before any repair.
    wrong_signs = Integer()
    repaired = Integer()

    first = IntArray(panels + 1)
    row_start = IntArray(panels + 1)
    value_start = IntArray(panels + 1)
    row = IntArray(rows)
    value = FloatArray(values + PADDING)
    pivot = FloatArray(n)
    inverse = FloatArray(n)
    magnitude = FloatArray(n)  # The sum of the sizes of the terms in each pivot.

    destination = IntArray(entries)  # Where each entry of the system goes in `value`.
    diagonal_slot = IntArray(n)
    target = IntArray(targets)  # Where each update by a simple column goes, in the order made.
    panel_of = IntArray(n)
    kept = IntArray(dense)  # The system's row for each of the factor's, and then the omitted ones.
    compact = FloatArray(dense)  # A vector in that order.

    position = IntArray(n)  # Each row's place in the supernode being computed.
    waiting = IntArray(supernodes)  # Lists of the supernodes that update each supernode next.
    next_waiting = IntArray(supernodes)
    cursor = IntArray(supernodes)  # How many of its rows a supernode has dealt with.
    relative = IntArray(tallest)
    gathered = FloatArray(tallest)
    update = FloatArray(tallest_block + PADDING)
    scratch = FloatArray(widest_block + PADDING)


@kernel(inline=True)
def accept_pivot(factor: Factor, j: int, pivot: float, shift: float, magnitude: float) -> float:
    """Record column j's pivot, repaired if it is noise or has the wrong sign. Returns 1/pivot."""
    keeps_sign = factor.any_sign != 0 and abs(pivot) > NOISE * magnitude
    sign = math.copysign(1.0, pivot if keeps_sign else shift)
    factor.negative += int(pivot < 0)  # Branch-free.
    if not sign * pivot > NOISE * magnitude:
        factor.wrong_signs += 0 if sign * pivot > 0 else 1
        factor.repaired += 1
        pivot = sign * max(abs(shift), REPAIRED * magnitude, abs(pivot))
    inverse = 1 / pivot
    factor.pivot[j], factor.inverse[j] = pivot, inverse
    return inverse
