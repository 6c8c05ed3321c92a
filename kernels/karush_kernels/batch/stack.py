"""QPs of one shape in one block, and the loading of one of them into the dual method."""

from karush_kernels.compiler import (
    Block,
    ByteArray,
    FloatArray,
    Floats,
    IntArray,
    Link,
    LongArray,
    Size,
    kernel,
)
from karush_kernels.model.matrices import store_matrices
from karush_kernels.model.problem import NO_FAULT, store_vectors
from karush_kernels.qp.dual.setup import follow_data, restart_cold
from karush_kernels.qp.dual.state import DualState

ARGUMENTS = "P", "A", "q", "lb", "ub", "l", "u"


class Pattern(Block):
    """Where any of the QPs has an entry in P, and in A, by columns."""

    n = Size()
    in_P = Size()
    in_A = Size()

    P_start = IntArray(n + 1)
    P_index = IntArray(in_P)
    A_start = IntArray(n + 1)
    A_index = IntArray(in_A)


class Stack(Block):
    """The data and the solutions, one QP after another. Matrices are dense, by rows."""

    n = Size()
    m = Size()
    count = Size()
    values = Size()
    variables = Size()  # count times n
    nodes = Size()  # count times (n + m)

    pattern = Link(Pattern)

    data = FloatArray(values)
    # For each of `ARGUMENTS`: where it starts, one QP's length, and the step from QP to QP.
    start = LongArray(len(ARGUMENTS))
    length = LongArray(len(ARGUMENTS))  # 0 if it was left out.
    stride = LongArray(len(ARGUMENTS))  # 0 if all the QPs share it.

    solved = ByteArray(count)  # Whether `solve_stack` found it optimal.
    x = FloatArray(variables)
    multiplier = FloatArray(nodes)  # As in a `Point`.
    side = ByteArray(nodes)


@kernel(inline=True)
def _argument(stack: Stack, argument: int, k: int) -> Floats:
    first = stack.start[argument] + k * stack.stride[argument]
    return stack.data[first : first + stack.length[argument]]


@kernel
def load_entry(stack: Stack, k: int, s: DualState, work: Floats) -> bool:
    """Store QP k, with P's symmetric part, for a cold start. The problem has the stack's pattern.

    `work` has room for the pattern's entries. Returns whether the data are sound.
    """
    follow_data(s, True, True, False)  # Nothing that is known of the last entry holds for this.
    restart_cold(s)
    problem, pattern, n = s.test.problem, stack.pattern, stack.n
    P, A = _argument(stack, 0, k), _argument(stack, 1, k)
    in_P, in_A = work[: pattern.in_P], work[pattern.in_P : pattern.in_P + pattern.in_A]
    P_start, P_index = pattern.P_start, pattern.P_index
    A_start, A_index = pattern.A_start, pattern.A_index
    for j in range(n):
        for p in range(P_start[j], P_start[j + 1]):
            in_P[p] = 0.5 * P[P_index[p] * n + j] + 0.5 * P[j * n + P_index[p]]
        for p in range(A_start[j], A_start[j + 1]):
            in_A[p] = A[A_index[p] * n + j]
    if store_matrices(problem, P_start, P_index, in_P, A_start, A_index, in_A)[0] != NO_FAULT:
        return False
    q, lb, ub = _argument(stack, 2, k), _argument(stack, 3, k), _argument(stack, 4, k)
    l, u = _argument(stack, 5, k), _argument(stack, 6, k)
    return store_vectors(problem, q, lb, ub, l, u)[0] == NO_FAULT
