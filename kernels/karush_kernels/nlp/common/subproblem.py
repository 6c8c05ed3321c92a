"""Write a quadratic model of an NLP into a QP of the same pattern."""

from karush_kernels.compiler import Floats, kernel
from karush_kernels.compiler.arithmetic import larger
from karush_kernels.model.point import Point
from karush_kernels.model.problem import Problem


@kernel(entry=True)
def load_matrices(
    problem: Problem, hessian: Floats, jacobian: Floats, shift: float, scale: Floats
) -> None:
    """P is the Hessian plus shift / scale² on its diagonal, which the pattern must have."""
    peak = 0.0
    for j in range(problem.n):
        for p in range(problem.P_start[j], problem.P_start[j + 1]):
            problem.value[p] = hessian[p]
            if problem.index[p] == j:
                problem.value[p] += shift / (scale[j] * scale[j])
                problem.P_diagonal[j] = problem.value[p]
            peak = larger(peak, abs(problem.value[p]))
    problem.P_peak, peak = peak, 0.0
    for p in range(len(jacobian)):
        problem.value[len(hessian) + p] = jacobian[p]
        peak = larger(peak, abs(jacobian[p]))
    problem.A_peak = peak


@kernel(entry=True)
def load_model(
    problem: Problem,
    unit: float,
    gradient: Floats,
    x: Floats,
    c: Floats,
    lower: Floats,
    upper: Floats,
) -> None:
    """The QP's variables are the step over `unit`, so that its tolerances follow the step."""
    n, peak = problem.n, 0.0
    for j in range(n):
        problem.q[j] = gradient[j] / unit
        peak = larger(peak, abs(problem.q[j]))
    problem.q_peak = peak
    for i in range(n + problem.m):
        value = x[i] if i < n else c[i - n]
        problem.lower[i], problem.upper[i] = (lower[i] - value) / unit, (upper[i] - value) / unit


@kernel(entry=True)
def read_step(step: Point, start: Point, problem: Problem, unit: float) -> tuple[float, float]:
    """Put a solution into the NLP's units, and keep its working set in `start`.

    Returns the slope and the curvature of the model along it.
    """
    slope = curvature = 0.0
    for j in range(step.n):
        image = problem.q[j] + step.multiplier[j]  # Less P p, however P is stored.
        for p in range(problem.A_start[j], problem.A_start[j + 1]):
            image += problem.value[p] * step.multiplier[step.n + problem.index[p]]
        slope, curvature = slope + problem.q[j] * step.x[j], curvature - image * step.x[j]
        step.x[j] *= unit
    for i in range(step.n + step.m):
        step.multiplier[i] *= unit
        start.side[i] = step.side[i]
    return unit * unit * slope, unit * unit * curvature
