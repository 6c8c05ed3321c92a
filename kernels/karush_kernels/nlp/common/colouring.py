"""Group a Jacobian's columns so that no two in a group share a row (Curtis, Powell and Reid)."""

from karush_kernels.compiler import Ints, kernel
from karush_kernels.dense.vectors import fill_ints


@kernel
def colour_columns(
    colour: Ints, column_start: Ints, row: Ints, row_start: Ints, column: Ints, taken: Ints
) -> int:
    """Colour each column in turn with the least that no neighbour has. Returns the count.

    The pattern comes by columns and by rows. `taken` is work space, as long as `colour`.
    """
    fill_ints(taken, -1)
    colours = 0
    for j in range(len(colour)):
        for p in range(column_start[j], column_start[j + 1]):
            for q in range(row_start[row[p]], row_start[row[p] + 1]):
                if column[q] >= j:
                    break
                taken[colour[column[q]]] = j
        least = 0
        while least < colours and taken[least] == j:
            least += 1
        colour[j] = least
        colours = max(colours, least + 1)
    return colours
