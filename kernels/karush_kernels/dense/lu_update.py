"""A dense LU that follows its matrix as rows and columns come and go (Huynh, §6.5.4).

It keeps L C = U. L is a product of eliminations between two rows, each with a multiplier of at most
1, so it is well conditioned. The factors exist for a singular C too.
"""

import math

from karush_kernels.compiler import Block, FloatArray, Floats, Integer, Size, kernel
from karush_kernels.dense.vectors import add_multiple, copy, dot, fill


class DenseLU(Block):
    most = Size()
    area = Size()  # most squared

    order = Integer()
    L = FloatArray(area)  # By rows, `most` apart.
    U = FloatArray(area)
    work = FloatArray(most)


@kernel(elementwise=True)
def _exchange(upper: Floats, lower: Floats, multiplier: float) -> None:
    for j in range(len(upper)):
        upper[j], lower[j] = lower[j], upper[j] - multiplier * lower[j]


@kernel
def _eliminate(lu: DenseLU, a: int, b: int, keep: float, remove: float, first: int) -> None:
    """Combine rows a and b so that the entry `remove` of row b vanishes; `keep` is row a's.

    In U, both rows are zero before column `first`.
    """
    if remove == 0:
        return
    order, at_a, at_b = lu.order, a * lu.most, b * lu.most
    if abs(remove) <= abs(keep):
        add_multiple(lu.L[at_b : at_b + order], -remove / keep, lu.L[at_a:])
        add_multiple(lu.U[at_b + first : at_b + order], -remove / keep, lu.U[at_a + first :])
    else:
        _exchange(lu.L[at_a : at_a + order], lu.L[at_b:], keep / remove)
        _exchange(lu.U[at_a + first : at_a + order], lu.U[at_b + first :], keep / remove)


@kernel
def append(lu: DenseLU, column: Floats, row: Floats) -> None:
    """Border C with a column and a row. The row's last entry is the corner."""
    k, most = lu.order, lu.most
    for i in range(k):
        lu.U[i * most + k], lu.L[i * most + k] = dot(column[:k], lu.L[i * most :]), 0.0
    copy(lu.U[k * most : k * most + k + 1], row)
    fill(lu.L[k * most : k * most + k], 0.0)
    lu.L[k * most + k] = 1.0
    lu.order = k + 1
    for j in range(k):
        _eliminate(lu, j, k, lu.U[j * most + j], lu.U[k * most + j], j)
        lu.U[k * most + j] = 0.0


@kernel
def delete(lu: DenseLU, k: int) -> None:
    """Remove C's row k and column k. The later ones move up."""
    last, most, L, U = lu.order - 1, lu.most, lu.L, lu.U
    for i in range(last + 1):
        for j in range(max(k, i - 1), last):
            U[i * most + j] = U[i * most + j + 1]
    for j in range(k, last):
        _eliminate(lu, j, j + 1, U[j * most + j], U[(j + 1) * most + j], j)
        U[(j + 1) * most + j] = 0.0
    # Gather L's column k into row 0, from the bottom. The other rows then owe nothing to C's row
    # k, and in U each has gained just the entry that makes them a triangle without row 0.
    for i in range(last, 0, -1):
        _eliminate(lu, i - 1, i, L[(i - 1) * most + k], L[i * most + k], i - 1)
    for i in range(last):
        here, below = i * most, (i + 1) * most
        copy(U[here : here + last], U[below:])
        copy(L[here : here + k], L[below:])
        copy(L[here + k : here + last], L[below + k + 1 :])
    lu.order = last


@kernel
def solve_dense(lu: DenseLU, x: Floats) -> None:
    """Overwrite x with C⁻¹x."""
    order, most, work = lu.order, lu.most, lu.work
    for i in range(order):
        work[i] = dot(x[:order], lu.L[i * most :])
    for i in range(order - 1, -1, -1):
        row = lu.U[i * most + i :]
        x[i] = (work[i] - dot(x[i + 1 : order], row[1:])) / row[0]


@kernel
def condition_estimate(lu: DenseLU) -> float:
    """The ratio of U's largest diagonal entry to its smallest, with 1 counted among them."""
    least = greatest = 1.0
    for i in range(lu.order):
        size = abs(lu.U[i * lu.most + i])
        least, greatest = min(least, size), max(greatest, size if size == size else math.inf)
    return greatest / least
