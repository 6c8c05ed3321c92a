"""What each method would cost, in cycles, from a problem's structure and from counts alone."""

from typing import NamedTuple

import numpy as np

from karush.linalg.symmetric import race_cycles
from karush.qp.methods.active_set.block_lu.method import BlockLU
from karush.qp.methods.dual.method import Dual
from karush.qp.methods.interior_point.method import InteriorPoint
from karush_kernels.compiler import Bytes
from karush_kernels.model.problem import Problem, entries_if_definite

_COLD_DUAL = 1.2e6  # Up to here, n of its iterations beat the interior-point method's set-up.
_DENSE_ORDER = 300
_BOXED_ORDER = 160  # With few constraints, nearly every variable may cost it an iteration.
_INTERIOR_CALLS = 40_000  # Python's part in a solve.


class HotCost(NamedTuple):
    kind: type[Dual] | type[BlockLU]
    factors: float
    fixed: float  # Of any solve.
    step: float

    def of(self, changes: float) -> float:
        """A solve in which so many bounds change sides. Some of them change twice."""
        return self.fixed + 1.5 * changes * self.step


def suits_dual(problem: Problem) -> bool:
    """Whether it is the fastest from cold: P may be definite, and is small, or else dense."""
    n, m, entries = problem.sizes
    if (
        n > (_DENSE_ORDER if 2 * m >= n else _BOXED_ORDER)
        or (in_P := entries_if_definite(problem)) == 0
    ):
        return False
    small = n * (n * n + 2 * (entries - in_P)) <= _COLD_DUAL
    return small or in_P >= max(n * n // 2, entries // 4)


def first_turn(n: int, m: int) -> int:
    """The dual method's most iterations, if it goes first."""
    return 50 + 3 * (n + m)


def interior_work(method: InteriorPoint) -> float:
    return _INTERIOR_CALLS + (method.iterations + 1) * method.iteration_cost


def setup_work(problem: Problem) -> float:
    """What a cold interior-point solve costs before it iterates."""
    return 1e6 + 100.0 * problem.sizes[2]


def hot_costs(problem: Problem, interior: InteriorPoint, side: Bytes) -> tuple[HotCost, HotCost]:
    """For starts from this working set. An LU fills far more than an LDL' if many x are free."""
    (n, m, entries), kkt = problem.sizes, interior.workspace.kkt
    free = (1 - int(np.count_nonzero(side[:n])) / n) ** 2
    sparse = kkt.solve_cost * (1 + 8 * free) + 15 * (n + m) + 2 * entries
    factors = min(kkt.factor_cost * (2 + 100 * free), race_cycles(2 * entries, kkt.factor_cost))
    dense = 0.4 * n * n + 3 * entries + 600
    return (
        HotCost(BlockLU, 3e5 + factors, 60_000 + 3 * sparse, sparse),
        HotCost(Dual, 1e5 + 0.3 * n**3, 10_000 + 3 * dense, dense),
    )
