"""A sparse matrix by columns, and a sparse vector that also has its values in full."""

from karush_kernels.compiler import Block, FloatArray, IntArray, Integer, Size, kernel


class Columns(Block):
    """Column j is `index` and `value` from `start[j]` to `start[j + 1]`, with rows in any order."""

    most_columns = Size()
    room = Size()

    rows = Integer()
    columns = Integer()
    start = IntArray(most_columns + 1)
    index = IntArray(room)
    value = FloatArray(room)


class SparseVector(Block):
    """`value` is zero except at `index[:count]`, where no place is listed twice."""

    n = Size()

    count = Integer()
    index = IntArray(n + 1)
    value = FloatArray(n)


@kernel(inline=True)
def add_entry(vector: SparseVector, i: int, amount: float) -> None:
    old = vector.value[i]
    vector.index[vector.count] = i
    vector.count += int(old == 0)  # Branch-free.
    # A listed place must stay nonzero, or it could be listed again.
    vector.value[i] = old + amount if old + amount != 0 else 1e-300


@kernel
def clear(vector: SparseVector) -> None:
    for k in range(vector.count):
        vector.value[vector.index[k]] = 0.0
    vector.count = 0
