"""The dual method's whole workspace in one allocation."""

from karush_kernels.compiler import Floats, kernel
from karush_kernels.compiler.arena import placer
from karush_kernels.dense.plane_rotations import Cholesky, factor_sizes
from karush_kernels.model.point import Point
from karush_kernels.model.problem import Problem
from karush_kernels.model.reduction import Reduction
from karush_kernels.qp.dual.state import HESSIAN, DualState
from karush_kernels.qp.termination.state import TerminationTest, set_tolerances
from karush_kernels.sparse.columns import Columns

Parts = tuple[Reduction, Columns, Cholesky, TerminationTest, Point]

_reduction, _columns, _cholesky = placer(Reduction), placer(Columns), placer(Cholesky)
_test, _point = placer(TerminationTest), placer(Point)


@kernel
def _place_parts(arena: Floats, problem: Problem) -> tuple[Parts, int]:
    n, m = problem.n, problem.m
    reduction, end = _reduction(arena, 0, n + m)
    rows, end = _columns(arena, end, m, problem.entries - problem.A_start[0])
    R, end = _cholesky(arena, end, *factor_sizes(n))
    test, end = _test(arena, end, n, m)
    point, end = _point(arena, end, n, m)
    return (reduction, rows, R, test, point), end


@kernel(entry=True)
def state_sizes(problem: Problem) -> tuple[int, int, int, int, int]:
    n, stride = problem.n, (problem.n + 7) // 8 * 8
    return n, n + problem.m, stride, n * stride, _place_parts(problem.q[:0], problem)[1]


@kernel(entry=True)
def link_parts(
    s: DualState,
    problem: Problem,
    best: Point,
    eps_abs: float,
    eps_rel: float,
    is_default: bool,
    admits_indefinite: bool,
) -> None:
    """Furnish a new state of the sizes above."""
    reduction, s.rows, s.R, test, point = _place_parts(s.arena, problem)[0]
    test.problem = problem
    test.point, test.best = point, best
    s.reduction = test.reduction = reduction
    s.test = test
    s.outdated = HESSIAN
    reduction.admits_indefinite = admits_indefinite
    set_tolerances(test, eps_abs, eps_rel, is_default)


@kernel(entry=True)
def link_problem(s: DualState, problem: Problem) -> None:
    s.test.problem = problem


@kernel(entry=True)
def is_slightly_indefinite(s: DualState) -> bool:
    return s.reduction.is_slightly_indefinite != 0
