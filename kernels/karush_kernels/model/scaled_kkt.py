"""The product with a scaled principal submatrix of a problem's KKT matrix."""

from karush_kernels.compiler import Floats, kernel
from karush_kernels.model.kkt_product import multiply_kkt
from karush_kernels.model.problem import Problem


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
