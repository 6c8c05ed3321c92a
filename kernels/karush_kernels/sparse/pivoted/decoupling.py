"""Keep delayed columns from piling up.

A column is delayed because of its entries in the outer rows. With c outer rows, all but c delayed
columns can be rid of those entries by subtracting multiples of the others, as in a null-space
method. That is a congruence with multipliers of at most 1, so it is stable and keeps the inertia.
"""

from karush_kernels.compiler import kernel
from karush_kernels.dense.vectors import largest_place
from karush_kernels.sparse.pivoted.factor import PivotedFactor, record_step
from karush_kernels.sparse.pivoted.front import Front, fetch_column, panel_column, swap_rows


@kernel(inline=True)
def is_congested(front: Front) -> bool:
    outer = front.rows - front.summed
    return front.summed - front.done > outer + outer // 2 + 4


@kernel
def decouple(front: Front, factor: PivotedFactor) -> None:
    """For each outer row, set aside one delayed column, and clear that row in those that remain."""
    m, done, matrix, end = front.rows, front.done, front.matrix, front.summed
    multiplier, column = panel_column(front.W, 0, m), panel_column(front.W, 1, m)
    for row in range(front.summed, m):
        for j in range(done, end):
            multiplier[j] = matrix[row + j * m]
        source = done + largest_place(multiplier[done:end])
        if source < done:
            continue
        end -= 1
        swap_rows(front, source, end)
        diagonal = fetch_column(front, end, column)
        column[end] = diagonal
        for j in range(done, end):
            multiplier[j] /= column[row]
            column[j] -= 0.5 * diagonal * multiplier[j]  # Makes the update a symmetric rank two.
        for j in range(done, end):
            target = panel_column(matrix, j, m)
            for i in range(j, end):
                target[i] -= multiplier[j] * column[i] + multiplier[i] * column[j]
            for i in range(end, m):
                target[i] -= multiplier[j] * column[i]
            target[row] = 0.0
        record_step(factor, front.node[end], front.node[done:end], multiplier[done:end])
