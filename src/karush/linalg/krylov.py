"""Solve one system with the factors of a nearby one, by generalized conjugate residuals."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from karush_kernels.compiler import Floats
from karush_kernels.sparse.conjugate_residuals import orthogonalize, take_move

Linear = Callable[[Floats], Floats]  # It returns a new array.

_MOST_STEPS = 30
_ROUNDING = 1e-15  # Of the product of an equilibrated matrix with the solution.


class Refined(NamedTuple):
    solution: Floats
    residual: float
    steps: int


def norm(vector: Floats) -> float:
    return float(vector @ vector) ** 0.5


def refine(multiply: Linear, approximate: Linear, right_side: Floats, goal: float) -> Refined:
    """Solve to a residual of norm `goal`, or to its rounding, or until the steps stop helping."""
    best = Refined(np.zeros(len(right_side)), norm(right_side), 0)
    residual, steps = right_side, 0
    while best.residual > goal + _ROUNDING * norm(best.solution) and steps < _MOST_STEPS:
        solution, taken = _cycle(multiply, approximate, residual, goal, _MOST_STEPS - steps)
        solution = solution + best.solution if steps else solution
        steps += taken
        residual = right_side - multiply(solution)
        if not (size := norm(residual)) < best.residual:
            break
        helped = size < 0.1 * best.residual
        best = Refined(solution, size, steps)
        if not helped:
            break
    return best._replace(steps=steps)


def _cycle(
    multiply: Linear, approximate: Linear, residual: Floats, goal: float, most: int
) -> tuple[Floats, int]:
    """One cycle's solution and steps. It ends before its residual drifts from the true one."""
    solution, residual, size = np.zeros(len(residual)), residual.copy(), norm(residual)
    goal = max(goal, 1e-14 * size)
    idle, length = 0, 0.0
    earlier: list[tuple[Floats, Floats]] = []
    while size > goal and size > _ROUNDING * length and idle < 4 and len(earlier) < most:
        image = multiply(move := approximate(residual))
        for old in earlier:
            orthogonalize(move, image, *old)
        earlier.append((move, image))
        before = size
        size, length = take_move(move, image, solution, residual)
        idle = idle + 1 if size > 0.9 * before else 0
    return solution, len(earlier)
