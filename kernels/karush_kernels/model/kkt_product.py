"""Products with a problem's KKT matrix."""

from karush_kernels.compiler import Floats, kernel
from karush_kernels.dense.matrix_vector import add_sizes, dot_of_sizes
from karush_kernels.dense.vectors import add_multiple, dot, fill
from karush_kernels.model.problem import Problem, is_run


@kernel(inline=True)
def column_of_P(problem: Problem, j: int, x: Floats) -> float:
    """The product of P's column j with x."""
    start, stop, total = problem.P_start[j], problem.P_start[j + 1], 0.0
    if is_run(problem, start, stop):
        return dot(problem.value[start:stop], x[problem.index[start] :])
    for p in range(start, stop):
        total += problem.value[p] * x[problem.index[p]]
    return total


@kernel(inline=True)
def column_of_A(problem: Problem, j: int, y: Floats, factor: float, Ax: Floats) -> float:
    """Add a multiple of A's column j to Ax, and return the column's product with y."""
    start, stop, total = problem.A_start[j], problem.A_start[j + 1], 0.0
    if is_run(problem, start, stop):
        first, column = problem.index[start], problem.value[start:stop]
        add_multiple(Ax[first : first + stop - start], factor, column)
        return dot(column, y[first:])
    for p in range(start, stop):
        i, entry = problem.index[p], problem.value[p]
        total += entry * y[i]
        Ax[i] += entry * factor
    return total


@kernel(inline=True)
def terms_of_P(problem: Problem, j: int, x: Floats) -> float:
    """As `column_of_P`, with every term taken by its size."""
    start, stop, total = problem.P_start[j], problem.P_start[j + 1], 0.0
    if is_run(problem, start, stop):
        return dot_of_sizes(problem.value[start:stop], x[problem.index[start] :])
    for p in range(start, stop):
        total += abs(problem.value[p] * x[problem.index[p]])
    return total


@kernel(inline=True)
def terms_of_A(problem: Problem, j: int, y: Floats, factor: float, row_terms: Floats) -> float:
    """As `column_of_A`, with every term taken by its size."""
    start, stop, total = problem.A_start[j], problem.A_start[j + 1], 0.0
    if is_run(problem, start, stop):
        first, column = problem.index[start], problem.value[start:stop]
        add_sizes(row_terms[first:], factor, column)
        return dot_of_sizes(column, y[first:])
    for p in range(start, stop):
        i, entry = problem.index[p], problem.value[p]
        total += abs(entry * y[i])
        row_terms[i] += abs(entry * factor)
    return total


@kernel(entry=True)
def multiply_kkt(problem: Problem, w: Floats, product: Floats) -> None:
    """product = [P A'; A 0] w."""
    y, Ax = w[problem.n :], product[problem.n :]
    fill(Ax, 0.0)
    for j in range(problem.n):
        product[j] = column_of_P(problem, j, w) + column_of_A(problem, j, y, w[j], Ax)


@kernel(elementwise=True)
def _weigh(target: Floats, weight: Floats, source: Floats) -> None:
    for i in range(len(target)):
        target[i] = weight[i] * source[i]


@kernel(entry=True)
def multiply_scaled(
    problem: Problem, weight: Floats, vector: Floats, work: Floats, product: Floats
) -> None:
    """product = W [P A'; A 0] W vector, where W = diag(weight)."""
    _weigh(work, weight, vector)
    multiply_kkt(problem, work, product)
    _weigh(product, weight, product)
