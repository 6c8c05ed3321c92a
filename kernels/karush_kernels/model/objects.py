"""Store an update straight from Python's own arrays, with no checks or conversions in Python."""

from karush_kernels.compiler import kernel
from karush_kernels.compiler.objects import Object, floats_of, is_same
from karush_kernels.model.problem import NO_FAULT, Problem, store_vectors


@kernel(entry=True)
def store_objects(
    problem: Problem,
    like: Object,
    none: Object,
    q: Object,
    lb: Object,
    ub: Object,
    l: Object,
    u: Object,
) -> bool:
    """Store the vectors, each `none` or of the same kind as `like`. Returns whether it did.

    If any is not, or is unsound, nothing changes.
    """
    n, m, fits = problem.n, problem.m, True
    for given, length in (q, n), (lb, n), (ub, n), (l, m), (u, m):
        fits &= is_same(given, none) or len(floats_of(given, like)) == length > 0
    limits = floats_of(lb, like), floats_of(ub, like), floats_of(l, like), floats_of(u, like)
    return fits and store_vectors(problem, floats_of(q, like), *limits)[0] == NO_FAULT
