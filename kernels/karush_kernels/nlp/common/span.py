"""Whether an NLP's iterates have moved in every direction that its active constraints leave."""

import math

from karush_kernels.compiler import Bytes, Floats, Ints, kernel
from karush_kernels.dense.vectors import add_multiple, dot, largest_size, scale_vector
from karush_kernels.nlp.common.verdict import STRONGLY_ACTIVE

_DEPENDENT = 1e-9  # What is left of a constraint's gradient, whose largest entry was 1.


@kernel
def _extend(basis: Floats, rank: int, vector: Floats, size: float, least: float) -> int:
    """Gram–Schmidt: add what is new in vector / size if its norm is above `least`."""
    n = len(vector)
    if not 0 < size < math.inf:
        return rank
    scale_vector(vector, 1 / size)
    for _ in range(2):  # The second pass restores orthogonality.
        for k in range(0, rank * n, n):
            add_multiple(vector, -dot(basis[k : k + n], vector), basis[k : k + n])
    norm = math.sqrt(dot(vector, vector))
    if not norm > least:
        return rank
    for j in range(n):
        basis[rank * n + j] = vector[j] / norm
    return rank + 1


@kernel(entry=True)
def span_explored(
    rows: Floats, moves: Floats, sizes: Floats, state: Bytes, least: float, most: float,
    start: Ints, row: Ints, value: Floats,
) -> tuple[int, int]:  # fmt: skip
    """Orthonormalize the gradients of the strongly active constraints, and the moves, into `rows`.

    `moves` holds vectors of length n end to end, and is overwritten. `rows` is zero, with room for
    those and m more. A move of up to `most` of the typical `sizes` counts by what is new in it,
    if that is above `least`. Returns the rank, and the free variables.
    """
    n, m = len(sizes), len(state) - len(sizes)
    free = rank = 0
    for j in range(n):
        is_free = state[j] != STRONGLY_ACTIVE
        if is_free:
            free += 1
            for p in range(start[j], start[j + 1]):
                rows[row[p] * n + j] = value[p] * sizes[j]
        for k in range(j, len(moves), n):
            moves[k] = moves[k] / sizes[j] if is_free else 0.0
    for i in range(m):
        if state[n + i] == STRONGLY_ACTIVE:
            gradient = rows[i * n : i * n + n]
            rank = _extend(rows, rank, gradient, largest_size(gradient), _DEPENDENT)
    for k in range(0, len(moves), n):
        if largest_size(moves[k : k + n]) <= most:
            rank = _extend(rows, rank, moves[k : k + n], 1.0, least)
    return rank, free
