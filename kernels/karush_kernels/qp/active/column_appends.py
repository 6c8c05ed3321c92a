"""The block factors Y and Z: sparse columns that are appended, and never moved.

A deleted column stays where it is. The caller's list of columns in use marks it by leaving it out.
"""

from karush_kernels.compiler import Floats, Ints, kernel
from karush_kernels.sparse.columns import Columns, SparseVector, add_entry


@kernel
def append_column(store: Columns, vector: SparseVector) -> None:
    """The store must have room."""
    end = store.start[store.columns]
    for k in range(vector.count):
        store.index[end + k], store.value[end + k] = vector.index[k], vector.value[vector.index[k]]
    store.columns += 1
    store.start[store.columns] = end + vector.count


@kernel
def subtract_dots(result: Floats, store: Columns, in_use: Ints, vector: SparseVector) -> int:
    """result[k] -= column in_use[k] times the vector. Returns how many entries were read."""
    index, value, x, work = store.index, store.value, vector.value, 0
    for k in range(len(in_use) if vector.count > 0 else 0):
        first, stop = store.start[in_use[k]], store.start[in_use[k] + 1]
        even = odd = 0.0  # Two sums, since each waits for its last addition.
        for p in range(first, stop - 1, 2):
            even += value[p] * x[index[p]]
            odd += value[p + 1] * x[index[p + 1]]
        if (stop - first) & 1:
            even += value[stop - 1] * x[index[stop - 1]]
        result[k] -= even + odd
        work += stop - first
    return work


@kernel
def subtract_combination(
    vector: SparseVector, store: Columns, in_use: Ints, weights: Floats
) -> int:
    """vector -= the sum of weights[k] times column in_use[k]. Returns the entries read."""
    index, value, x, work = store.index, store.value, vector.value, 0
    for k in range(len(in_use)):
        if weights[k] != 0:
            work += store.start[in_use[k] + 1] - store.start[in_use[k]]
    crowded = work > store.rows  # Then it is quicker to list the nonzeros afterwards.
    for k in range(len(in_use)):
        weight = weights[k]
        if weight == 0:
            continue
        for p in range(store.start[in_use[k]], store.start[in_use[k] + 1]):
            if crowded:
                x[index[p]] -= weight * value[p]
            else:
                add_entry(vector, index[p], -weight * value[p])
    if crowded:
        count = 0
        for i in range(store.rows):
            vector.index[count] = i
            count += int(x[i] != 0)
        vector.count = count
    return work
