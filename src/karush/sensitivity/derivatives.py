"""The implicit function theorem at a solution, forward and in reverse (Jacobse and Büskens, §5)."""

from typing import Any

import numpy as np

from karush.model.arguments import real_array
from karush.sensitivity.perturbations import Perturbations
from karush.sensitivity.results import Gradient, Sensitivity
from karush.sensitivity.solution import ExactSolution
from karush_kernels.compiler import Floats


@np.errstate(all="ignore")
def forward(
    solution: ExactSolution,
    count: int | None,
    slope: Floats,
    shift: Floats,
    cost: Any,
    limits: list[Floats],
) -> Sensitivity:
    """The solution's derivatives along `count` perturbations, or along one if that is None.

    At a fixed x and y, each changes the Lagrangian's gradient by `slope`, the constraints by
    `shift`, and the objective by `cost`. `limits` are the changes in lb, ub, l and u.
    """
    n, equal = solution.n, solution.equal
    cases = 1 if count is None else count
    slopes, shifts, dlb, dub, dl, du = (
        part if part.ndim == 2 else [part] * cases for part in (slope, shift, *limits)
    )
    dx, dmultiplier = np.empty((cases, n)), np.empty((cases, len(equal)))
    reach = np.empty((cases, 2))
    dobjective = np.zeros(cases) + cost
    parted = np.zeros(len(equal), bool)
    solution.equations.expect(cases)
    for k in range(cases):
        lower = np.concatenate([dlb[k], dl[k] - shifts[k]])
        upper = np.concatenate([dub[k], du[k] - shifts[k]])
        moves = np.where(solution.side > 0, upper, lower)
        dvalue, dmultiplier[k] = solution.equations.solve(-slopes[k], moves)
        dx[k], reach[k] = dvalue[:n], solution.reach(dvalue, dmultiplier[k], lower, upper)
        dobjective[k] -= solution.multiplier @ moves
        parted |= equal & (lower != upper)
    degeneracy = solution.degeneracy._replace(parted=np.flatnonzero(parted))
    if count is None:
        return Sensitivity(dx[0], dmultiplier[0], float(dobjective[0]), reach[0], degeneracy)
    return Sensitivity(dx, dmultiplier, dobjective, reach, degeneracy)


@np.errstate(all="ignore")
def of_qp(solution: ExactSolution, dq: Any, dP: Any, dA: Any, *limits: Any) -> Sensitivity:
    n, given = solution.n, Perturbations(solution.n, solution.m, solution.names)
    x, y = solution.value[:n], solution.multiplier[n:]
    dq, changes = given.vector(dq, "dq", n, "q"), given.limits(*limits)
    dPx = given.times(dP, "dP", x, y)[0]
    shift, force = given.times(dA, "dA", x, y)
    return forward(solution, given.count, dq + dPx + force, shift, (dq + dPx / 2) @ x, changes)


@np.errstate(all="ignore")
def reverse(solution: ExactSolution, dx: Any, dy: Any, dz: Any, dobjective: Any) -> Gradient:
    """A loss's gradient in the QP's data. The equations are symmetric, so are their own adjoint."""
    n, equations = solution.n, solution.equations
    given = Perturbations(n, solution.m, solution.names)
    by_x, by_z = given.vector(dx, "dx", n, "q"), given.vector(dz, "dz", n, "q")
    by_y = given.vector(dy, "dy", solution.m, "l")
    weight = real_array(dobjective, "dobjective")
    if given.count is not None:
        raise ValueError("adjoint takes one loss, so dx, dy and dz must be vectors")
    if weight.ndim > 0 or not np.isfinite(weight):
        raise ValueError(f"dobjective must be a finite number, not {dobjective!r}")
    value, multiplier = equations.solve(by_x, np.concatenate([by_z, by_y]))
    x, y, a = solution.value[:n], solution.multiplier[n:], value[:n]
    by_limit = multiplier - weight * solution.multiplier
    half = (weight * x / 2 - a) / 2
    factors = {
        "P": (np.array([half, x]), np.array([x, half])),
        "A": (np.array([y, by_limit[n:]]), -np.array([a, x])),
    }
    limits = np.where(solution.side < 0, by_limit, 0.0), np.where(solution.side > 0, by_limit, 0.0)
    matrices = {name: equations.matrix(name) for name in factors}
    return Gradient(weight * x - a, limits, factors, matrices, solution.degeneracy)
