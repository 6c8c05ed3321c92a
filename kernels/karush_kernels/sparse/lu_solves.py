"""Solves with L, U, L' and U', whose work follows the nonzeros that they touch.

Each of the four is stored as a lower triangle of its own, numbered backward if need be, so one
kernel serves all. A column replacement can add its transformations between the solves with L and
with U, since the vector that passes between them is the new column's spike.
"""

from karush_kernels.compiler import Block, FloatArray, IntArray, Integer, LongArray, Size, kernel
from karush_kernels.compiler.arithmetic import larger, lowest_bit
from karush_kernels.sparse.columns import SparseVector

_DROP = 1e-16  # Entries below this share of the right side's largest are rounding.
_DENSE = 16  # Past one nonzero in this many, a plain sweep is faster than keeping marks.


class Triangle(Block):
    n = Size()
    room = Size()
    words = Size()  # n / 64, rounded up.

    size = Integer()  # How much of n is in use.
    enter = IntArray(n)  # The step at which each entry of the right side is eliminated.
    leave = IntArray(n)  # Where each step's unknown goes in the solution.
    inverse = FloatArray(n)  # One over each step's pivot, or 0 past the rank.
    start = IntArray(n + 2)
    index = IntArray(room)
    value = FloatArray(room)
    work = FloatArray(n)  # All zero between solves, as is `pending`.
    pending = LongArray(words)  # A bit for each step whose entry of `work` may be nonzero.


@kernel(entry=True)
def solve_triangle(triangle: Triangle, vector: SparseVector) -> None:
    """Solve in place. Besides the nonzeros, this reads one word for every 64 rows."""
    start, index, value = triangle.start, triangle.index, triangle.value
    work, pending = triangle.work, triangle.pending
    n, words = triangle.size, (triangle.size + 63) >> 6
    step, size, count = n, 0.0, 0
    for k in range(vector.count):
        i = vector.index[k]
        j = triangle.enter[i]
        work[j], vector.value[i] = vector.value[i], 0.0
        pending[j >> 6] |= 1 << (j & 63)
        step, size = min(step, j), larger(size, abs(work[j]))
    tiny, word = _DROP * size, step >> 6
    while word < words and _DENSE * max(count, vector.count) <= n:
        if pending[word] == 0:
            word += 1
            continue
        j = 64 * word + lowest_bit(pending[word])
        pending[word] &= pending[word] - 1
        x = 0.0 if abs(work[j]) <= tiny else work[j] * triangle.inverse[j]
        work[j] = 0.0
        if x != 0:
            vector.index[count], vector.value[triangle.leave[j]] = triangle.leave[j], x
            count += 1
            for p in range(start[j], start[j + 1]):
                work[index[p]] -= value[p] * x
                pending[index[p] >> 6] |= 1 << (index[p] & 63)
    for j in range(64 * word, n):
        x = work[j]
        if x == 0:
            continue
        work[j] = 0.0
        x = 0.0 if abs(x) <= tiny else x * triangle.inverse[j]
        if x != 0:
            vector.index[count], vector.value[triangle.leave[j]] = triangle.leave[j], x
            count += 1
            for p in range(start[j], start[j + 1]):
                work[index[p]] -= value[p] * x
    for k in range(word, words):
        pending[k] = 0
    vector.count = count
