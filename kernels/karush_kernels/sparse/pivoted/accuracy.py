"""Measure a factorization's accuracy, which a loose pivot threshold does not assure."""

from karush_kernels.compiler import Floats, kernel
from karush_kernels.compiler.arithmetic import larger
from karush_kernels.dense.vectors import copy, fill_irregularly, largest_size
from karush_kernels.sparse.pivoted.factor import solve_pivoted
from karush_kernels.sparse.pivoted.multifrontal import Multifrontal


@kernel(entry=True)
def solve_errors(work: Multifrontal, scratch: Floats) -> tuple[float, float]:
    """Solve A x = b, for b = A v and an irregular v. Returns the backward and forward errors.

    They are max |A x - b|ᵢ / (‖Aᵢ‖₁ ‖x‖∞) and ‖x - v‖∞. The second is near 1 if rounding has
    passed for a pivot. `scratch` has three entries for each row.
    """
    A, n = work.matrix, work.matrix.columns
    v, b, x = scratch[:n], scratch[n : 2 * n], scratch[2 * n :]
    fill_irregularly(v, 1)
    for j in range(n):
        b[j] = 0.0
        for p in range(A.start[j], A.start[j + 1]):
            b[j] += A.value[p] * v[A.index[p]]
    copy(x, b)
    solve_pivoted(work.factor, x)
    backward = forward = 0.0
    for j in range(n):
        residual, norm = b[j], 1e-300
        for p in range(A.start[j], A.start[j + 1]):
            residual -= A.value[p] * x[A.index[p]]
            norm += abs(A.value[p])
        backward = larger(backward, abs(residual) / norm)
        forward = larger(forward, abs(x[j] - v[j]))
    return backward / (largest_size(x) + 1e-300), forward
