"""The dense path's border: columns that do not touch one another, eliminated by one product."""

from karush_kernels.compiler import Floats, kernel
from karush_kernels.compiler.numba_bridge import LANES
from karush_kernels.dense.lanes import load, load_first, minus_product, store_first, times
from karush_kernels.dense.matrix_vector import add_columns
from karush_kernels.dense.products import subtract_dots, subtract_product
from karush_kernels.sparse.factor import Factor, accept_pivot
from karush_kernels.sparse.plan import WIDEST_PANEL
from karush_kernels.sparse.supernodal import panel_parts


@kernel
def eliminate_border(factor: Factor, shift: Floats) -> None:
    border, value, reach = factor.border, factor.value, factor.reach
    rest, magnitude = factor.rest, factor.magnitude[border:]
    for begin in range(0, border, WIDEST_PANEL):
        depth = min(WIDEST_PANEL, border - begin)
        for j in range(begin, begin + depth):
            inverse = accept_pivot(factor, j, value[border * rest + j], shift[j], 0.0)
            for i in range(0, reach, LANES):
                entries = load(value, i + j * rest)
                sizes = load_first(magnitude, i, reach - i)
                sizes = minus_product(sizes, entries, times(entries, -abs(inverse)))
                store_first(magnitude, i, reach - i, sizes)
                store_first(value, i + j * rest, reach - i, times(entries, inverse))
        for p in range(factor.panels):
            panel, rows, width = panel_parts(factor, p)
            height, pivots = len(rows), factor.pivot[begin:]
            reached = reach - (rest - height)
            if reached > 0:
                L, shape = (
                    value[rest - height + begin * rest :],
                    (reached, min(width, reached), depth),
                )
                subtract_product(
                    panel, height, L, rest, pivots, shape, factor.scratch, factor.dgemm
                )


@kernel
def forward_border(factor: Factor, x: Floats) -> None:
    border = factor.border
    add_columns(x[border : border + factor.reach], -1.0, factor.value, factor.rest, x[:border])


@kernel
def backward_border(factor: Factor, x: Floats) -> None:
    border = factor.border
    for j in range(border):
        x[j] *= factor.inverse[j]
    subtract_dots(x[:border], factor.value, factor.rest, x[border : border + factor.reach])
