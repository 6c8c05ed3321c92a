"""Iterative refinement against the unregularized matrix, accelerated by minimal residuals.

Plain refinement stalls on each direction whose curvature is below the regularization. Making the
corrections' images orthogonal (GCR) removes about one such direction a step.
"""

from karush_kernels.compiler import Block, FloatArray, Floats, Integer, Link, Real, Size, kernel
from karush_kernels.compiler.arithmetic import larger
from karush_kernels.dense.vectors import add_multiple, copy, dot, largest_size
from karush_kernels.sparse.low_rank import LowRank, add_product, correct_solution
from karush_kernels.sparse.system import System, multiply, solve

MEMORY = 6  # Corrections kept for orthogonalization.


class Refiner(Block):
    n = Size()

    system = Link(System)
    low_rank = Link(LowRank)
    extended = Integer()  # Whether the matrix is the system's plus that term.
    first_error = Real()  # The last call's largest weighted residual, before any refinement.

    weight = FloatArray(n)  # One over the residual that each row can afford.
    residual = FloatArray(n)  # Weighted.
    corrections = FloatArray(MEMORY * n)
    images = FloatArray(MEMORY * n)
    norms = FloatArray(MEMORY)


@kernel
def _solve(refiner: Refiner, x: Floats) -> None:
    solve(refiner.system, x)
    if refiner.extended:
        correct_solution(refiner.low_rank, x)


@kernel
def _multiply(refiner: Refiner, x: Floats, product: Floats) -> None:
    multiply(refiner.system, x, product)
    if refiner.extended:
        add_product(refiner.low_rank, x, product)


@kernel(elementwise=True)
def _weigh_residual(residual: Floats, product: Floats, weight: Floats) -> float:
    """residual = (residual - product) weight. Returns its largest entry."""
    error = 0.0
    for i in range(len(residual)):
        residual[i] = (residual[i] - product[i]) * weight[i]
        error = larger(error, abs(residual[i]))
    return error


@kernel(elementwise=True)
def _find_correction(refiner: Refiner, correction: Floats, image: Floats) -> None:
    for i in range(refiner.n):
        correction[i] = refiner.residual[i] / refiner.weight[i]
    _solve(refiner, correction)
    _multiply(refiner, correction, image)
    for i in range(refiner.n):
        image[i] *= refiner.weight[i]


@kernel(entry=True)
def solve_refined(refiner: Refiner, x: Floats, most_steps: int) -> int:
    """Overwrite x with K⁻¹x, to a weighted residual of 1 if that can be had. Returns the steps."""
    n, residual = refiner.n, refiner.residual
    copy(residual, x)
    _solve(refiner, x)
    _multiply(refiner, x, refiner.images[:n])
    error = refiner.first_error = _weigh_residual(residual, refiner.images, refiner.weight)
    steps = idle = 0
    while error > 1 and steps < most_steps and idle < 2:
        slot = steps % MEMORY
        correction = refiner.corrections[slot * n : (slot + 1) * n]
        image = refiner.images[slot * n : (slot + 1) * n]
        _find_correction(refiner, correction, image)
        for k in range(min(steps, MEMORY)):
            if k != slot:
                overlap = dot(image, refiner.images[k * n :]) / refiner.norms[k]
                add_multiple(image, -overlap, refiner.images[k * n :])
                add_multiple(correction, -overlap, refiner.corrections[k * n :])
        steps += 1
        norm = refiner.norms[slot] = dot(image, image)
        step = dot(image, residual) / norm
        gain = step * step * norm / dot(residual, residual)
        if not gain > 0.01:  # What is left is rounding, or lies outside K's range.
            break
        idle = idle + 1 if gain < 0.5 else 0
        add_multiple(x, step, correction)
        add_multiple(residual, -step, image)
        error = largest_size(residual)
    return steps
