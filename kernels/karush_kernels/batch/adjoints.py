"""Solve the adjoint equations of a stack's QPs, where each plainly has a derivative.

The equations are those of `karush.sensitivity`. With a loss's slopes in x, z and y,

    P a + A'b + c = slope in x,    a = slope in z at an active bound,    A a = slope in y likewise,

and b and c are 0 off the active set. The dual method's factors are made again from that set, which
costs less than the solve did, and spares a dense matrix or two for each QP.
"""

import math

from karush_kernels.batch import parameters
from karush_kernels.batch.stack import Stack, load_entry
from karush_kernels.compiler import Block, ByteArray, Bytes, FloatArray, Floats, Size, kernel
from karush_kernels.dense.vectors import copy, fill
from karush_kernels.model.kkt_product import multiply_kkt
from karush_kernels.model.problem import Problem
from karush_kernels.qp.dual.factors import solve_for_nodes
from karush_kernels.qp.dual.iteration import advance
from karush_kernels.qp.dual.state import NOTHING, DualState
from karush_kernels.qp.outcome import RUNNING


class Adjoints(Block):
    """One backward pass. Its arrays are laid out as the stack's."""

    count = Size()
    variables = Size()
    nodes = Size()

    pending = ByteArray(count)  # Whether a QP's adjoint is yet to be found.
    by_x = FloatArray(variables)  # The loss's slopes.
    by_multiplier = FloatArray(nodes)
    move = FloatArray(variables)  # a
    by_limit = FloatArray(nodes)  # c and then b: the gradient in each active bound.


class AdjointWorkspace(Block):
    nodes = Size()

    unit = FloatArray(nodes)  # With these on both sides, the KKT matrix is equilibrated.
    w = FloatArray(nodes)  # Variables, and then the rows' multipliers.
    image = FloatArray(nodes)
    residual = FloatArray(nodes)


@kernel
def _factorize(s: DualState, side: Bytes) -> bool:
    """Returns whether P is definite, and the active constraints are independent."""
    for node in range(len(side)):
        s.wanted[node] = side[node]
    while s.outdated != NOTHING:
        if advance(s, 0) != RUNNING:
            return False
    for node in range(len(side)):
        if side[node] != 0 and s.side[node] == 0 and not (node < s.n and s.fixed[node]):
            return False
    return not s.proximal


@kernel
def _find_units(unit: Floats, problem: Problem, scale: Floats) -> None:
    total = 0.0
    for j in range(problem.n):
        total += problem.P_diagonal[j]
    root = math.sqrt(total / problem.n)
    for node in range(len(unit)):
        unit[node] = scale[node] / root if node < problem.n else scale[node] * root


@kernel
def _is_strictly_complementary(
    space: AdjointWorkspace, problem: Problem, x: Floats, multiplier: Floats, side: Bytes
) -> bool:
    """Whether each active inequality plainly has a multiplier, and each other one plainly room."""
    n, unit, image = problem.n, space.unit, space.image
    fill(space.w, 0.0)
    copy(space.w[:n], x)
    multiply_kkt(problem, space.w, image)
    usual = 0.0
    for j in range(n):
        usual = max(usual, max(abs(image[j]), abs(problem.q[j])) * unit[j], abs(x[j]) / unit[j])
    for node in range(space.nodes):
        lower, upper = problem.lower[node], problem.upper[node]
        value, size = (x[node], unit[node]) if node < n else (image[node], 1 / unit[node])
        if side[node] == 0:
            margin = min(value - lower, upper - value) / size
        else:
            margin = side[node] * multiplier[node] * size
        if lower != upper and not margin > parameters.CLEAR * usual:
            return False
    return True


@kernel
def _find_residual(
    space: AdjointWorkspace, problem: Problem, by_x: Floats, by_multiplier: Floats, side: Bytes
) -> tuple[float, float]:
    """That of the free variables and the active rows. Returns its scaled size, and w's."""
    multiply_kkt(problem, space.w, space.image)
    error = size = 0.0
    for node in range(space.nodes):
        wanted = by_x[node] if node < problem.n else by_multiplier[node]
        is_unknown = (side[node] == 0) == (node < problem.n)
        residual = space.residual[node] = wanted - space.image[node] if is_unknown else 0.0
        error += abs(residual) * space.unit[node]
        size += abs(space.w[node]) / space.unit[node] if is_unknown else 0.0
    return error, size


@kernel
def _solve(
    space: AdjointWorkspace, s: DualState, by_x: Floats, by_multiplier: Floats, side: Bytes
) -> bool:
    """Find w by iterative refinement. Returns whether it is accurate, and of a sound size."""
    problem, n, w = s.test.problem, s.n, space.w
    for node in range(space.nodes):
        w[node] = by_multiplier[node] if node < n and side[node] != 0 else 0.0
    right_side = _find_residual(space, problem, by_x, by_multiplier, side)[0]
    for _ in range(parameters.MOST_SOLVES):
        solve_for_nodes(s, space.residual)
        for node in range(space.nodes):
            if (side[node] == 0) == (node < n):
                w[node] += space.residual[node]
        error, size = _find_residual(space, problem, by_x, by_multiplier, side)
        if error <= parameters.RESIDUAL * (right_side + size):
            return size <= parameters.MOST_GROWTH * right_side < math.inf
    return False


@kernel
def _find_adjoint(
    stack: Stack, k: int, s: DualState, adjoints: Adjoints, space: AdjointWorkspace
) -> bool:
    problem, n, nodes = s.test.problem, stack.n, space.nodes
    side = stack.side[k * nodes : (k + 1) * nodes]
    by_x, by_multiplier = adjoints.by_x[k * n :], adjoints.by_multiplier[k * nodes :]
    if not _factorize(s, side):
        return False
    _find_units(space.unit, problem, s.reduction.scale)
    x, multiplier = stack.x[k * n :], stack.multiplier[k * nodes :]
    if not _is_strictly_complementary(space, problem, x, multiplier, side):
        return False
    if not _solve(space, s, by_x, by_multiplier, side):
        return False
    copy(adjoints.move[k * n : (k + 1) * n], space.w)
    for node in range(nodes):
        if side[node] != 0:
            found = by_x[node] - space.image[node] if node < n else space.w[node]
            adjoints.by_limit[k * nodes + node] = found
    return True


@kernel(entry=True)
def find_adjoints(
    stack: Stack,
    first: int,
    stop: int,
    s: DualState,
    work: Floats,
    adjoints: Adjoints,
    space: AdjointWorkspace,
) -> None:
    """For those of these QPs that are pending, and that `solve_stack` solved."""
    for k in range(first, stop):
        if stack.solved[k] and adjoints.pending[k]:
            load_entry(stack, k, s, work)
            adjoints.pending[k] = int(not _find_adjoint(stack, k, s, adjoints, space))
