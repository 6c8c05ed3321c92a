"""Solve with an LDL' for many right sides, a vector register's worth in each pass over it."""

from karush_kernels.compiler import Floats, kernel
from karush_kernels.compiler.numba_bridge import LANES
from karush_kernels.dense.lanes import load, minus_product, plus, spread, store_first, times
from karush_kernels.sparse.factor import Factor
from karush_kernels.sparse.supernodal import panel_parts


@kernel
def _forward(factor: Factor, x: Floats) -> None:
    for p in range(factor.panels):
        L, rows, width = panel_parts(factor, p)
        height, first = len(rows), factor.first[p]
        for i in range(1, height):
            even, odd = load(x, LANES * rows[i]), spread(0.0)
            count = min(i, width)
            for j in range(0, count - 1, 2):
                even = minus_product(even, spread(L[i + j * height]), load(x, LANES * (first + j)))
                odd = minus_product(
                    odd, spread(L[i + (j + 1) * height]), load(x, LANES * (first + j + 1))
                )
            if count & 1:
                j = count - 1
                even = minus_product(even, spread(L[i + j * height]), load(x, LANES * (first + j)))
            store_first(x, LANES * rows[i], LANES, plus(even, odd))


@kernel
def _backward(factor: Factor, x: Floats) -> None:
    for p in range(factor.panels - 1, -1, -1):
        L, rows, width = panel_parts(factor, p)
        height, first = len(rows), factor.first[p]
        for j in range(width - 1, -1, -1):
            column = L[j * height :]
            even, odd = times(load(x, LANES * (first + j)), factor.inverse[first + j]), spread(0.0)
            for i in range(j + 1, height - 1, 2):
                even = minus_product(even, spread(column[i]), load(x, LANES * rows[i]))
                odd = minus_product(odd, spread(column[i + 1]), load(x, LANES * rows[i + 1]))
            if (height - j - 1) & 1:
                last = height - 1
                even = minus_product(even, spread(column[last]), load(x, LANES * rows[last]))
            store_first(x, LANES * (first + j), LANES, plus(even, odd))


@kernel(entry=True)
def solve_block(factor: Factor, vectors: Floats, work: Floats) -> None:
    """Overwrite vectors, which lie one after another, with their solutions.

    `work` has LANES entries for each row. The factor must have no border.
    """
    n = factor.n
    for begin in range(0, len(vectors), LANES * n):
        count = min(LANES, (len(vectors) - begin) // n)
        for i in range(n):
            for k in range(LANES):
                work[LANES * i + k] = vectors[begin + k * n + i] if k < count else 0.0
        _forward(factor, work)
        _backward(factor, work)
        for i in range(n):
            for k in range(count):
                vectors[begin + k * n + i] = work[LANES * i + k]
