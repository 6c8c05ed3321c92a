"""The Cholesky factor of a positive semidefinite matrix, less its dependent rows and columns."""

import math

from karush_kernels.compiler import Floats, Ints, kernel
from karush_kernels.dense.plane_rotations import Cholesky, row_of
from karush_kernels.dense.products import PADDING, subtract_product
from karush_kernels.dense.vectors import add_multiple, fill

PANEL = 48
SCRATCH = PANEL * (PANEL + 1) + PADDING
_DEPENDENT = 1e-9  # A diagonal entry that falls to this share of its first size is rounding.


@kernel
def _eliminate_within(R: Cholesky, first: int, last: int) -> None:
    for k in range(first, last):
        row = row_of(R, k, k)
        for i in range(first, k):
            if R.value[i * R.room + k] != 0:
                add_multiple(row, -R.value[i * R.room + k], row_of(R, i, k))
        inverse = 1 / math.sqrt(row[0]) if row[0] > _DEPENDENT * R.spike[k] > 0 else 0.0
        for j in range(len(row)):
            row[j] = row[j] * inverse if inverse > 0 else 0.0


@kernel
def _is_zero(R: Cholesky, top: int, first: int, last: int) -> bool:
    for i in range(top, top + PANEL):
        for j in range(first, last):
            if R.value[i * R.room + j] != 0:
                return False
    return True


@kernel
def factorize_panel(R: Cholesky, first: int, scratch: Floats) -> None:
    """Turn the next `PANEL` rows of a matrix's upper triangle into those of its factor.

    A dependent row becomes zero. `scratch` takes `SCRATCH` entries, and R's area needs `PADDING`
    to spare.
    """
    room, ones, last = R.room, scratch[:PANEL], min(first + PANEL, R.order)
    fill(ones, 1.0)
    for k in range(first, last):
        R.spike[k] = R.value[k * room + k]
    for top in range(0, first, PANEL):
        if not _is_zero(R, top, first, last):
            panel, above = R.value[first * room + first :], R.value[top * room + first :]
            shape = R.order - first, last - first, PANEL
            subtract_product(panel, room, above, room, ones, shape, scratch[PANEL:], 0)
    _eliminate_within(R, first, last)


@kernel
def drop_dependent(R: Cholesky, kept: Ints) -> None:
    """Remove the zero rows and their columns. `kept[:R.order]` lists the others."""
    n, room, order = R.order, R.room, 0
    for k in range(n):
        kept[order] = k
        order += int(R.value[k * room + k] > 0)  # Branch-free.
    R.order = order
    for i in range(order if order < n else 0):
        for j in range(i, order):
            R.value[i * room + j] = R.value[kept[i] * room + kept[j]]
