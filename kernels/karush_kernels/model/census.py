"""Facts about a problem from which a method is chosen."""

from karush_kernels.compiler import kernel
from karush_kernels.model.problem import Problem


@kernel(entry=True)
def entries_if_definite(problem: Problem) -> int:
    """How many entries P has, or 0 if its diagonal shows that it is not definite."""
    for j in range(problem.n):
        if not problem.P_diagonal[j] > 0:
            return 0
    return problem.P_start[problem.n]
