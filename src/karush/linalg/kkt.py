"""The KKT matrix of a problem, analysed once and ready to be factorized many times."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import scipy.sparse as sp

from karush.linalg import memory
from karush.linalg.analysis import order_sparse
from karush_kernels.compiler import Floats
from karush_kernels.dense.blas import DGEMM
from karush_kernels.dense.products import BLAS_WORK
from karush_kernels.model.dense_kkt import lay_out, plan_if_dense
from karush_kernels.model.kkt import build_graph, load_values
from karush_kernels.model.problem import Problem
from karush_kernels.model.reduction import Reduction, assign_roles
from karush_kernels.sparse.conjugate_residuals import solve_labelled
from karush_kernels.sparse.factor import Factor
from karush_kernels.sparse.graph import Graph
from karush_kernels.sparse.ldl import factorize_ldl, solve_ldl
from karush_kernels.sparse.plan import Plan
from karush_kernels.sparse.refinement import Refiner, solve_refined
from karush_kernels.sparse.structure import find_structure
from karush_kernels.sparse.system import System, factorize
from karush_kernels.sparse.tree import Tree

_MOST_SHARED = 8


def reduce(problem: Problem) -> Reduction:
    reduction = Reduction(problem.n + problem.m)
    assign_roles(reduction, problem)
    return reduction


class KKT:
    """[P A'; A 0] over a reduction's members, with any diagonal, and its LDL'.

    A method's kernels work on `system` and `refiner`. The methods here do the same from Python,
    with vectors over all the problem's nodes, in the user's order.
    """

    def __init__(self, problem: Problem, reduction: Reduction, ordering: str = "auto") -> None:
        nodes = reduction.members
        graph, plan = Graph(nodes, reduction.nodes, 0), Plan(nodes)
        if (ordering == "auto" or nodes == 0) and plan_if_dense(graph, plan, problem, reduction):
            self.ordering, border = "dense", plan.border
            entries = (nodes * (nodes - 1) - border * (border - 1)) // 2
            factor, system = _allocate_factor(plan, 0, nodes), System(nodes, entries)
            lay_out(factor, system, graph, plan, problem)
        else:
            graph, tree = Graph(nodes, reduction.nodes, 2 * problem.entries + 1), Tree(nodes)
            build_graph(graph, problem, reduction)
            plan, self.ordering = order_sparse(graph, graph.edges, ordering, plan, tree)
            entries = graph.edges // 2
            factor, system = _allocate_factor(plan, entries, 0), System(nodes, entries)
            find_structure(factor, system, graph, plan, tree)
        self.factor_cost, self.solve_cost = plan.factor_cost, plan.solve_cost
        self.system, self.factor = system, factor
        system.factors = factor
        system.factorize_function, system.solve_function = factorize_ldl, solve_ldl
        self.refiner = Refiner(nodes)
        self.refiner.system = system

    def twin(self) -> "KKT":
        """A copy with the same analysis, and storage of its own."""
        twin = copy.copy(self)
        twin.system = self.system.copy()
        twin.factor = self.factor.copy()
        twin.refiner = self.refiner.copy()
        twin.system.factors, twin.refiner.system = twin.factor, twin.system
        return twin

    def factorize(self, problem: Problem, weight: Floats, diagonal: Floats, shift: Floats) -> int:
        """Factorize W K W + diag(diagonal + shift), where K has no diagonal and W = diag(weight).

        The shift's signs are the pivots' expected signs. Returns how many had the other sign.
        """
        system, label = self.system, self.system.label
        load_values(system, problem, weight[label])
        system.diagonal[:], system.shift[:] = diagonal[label], shift[label]
        return factorize(system)

    def solve(self, right_side: Floats, accuracy: float = 1e-15) -> Floats:
        """Solve without the shift, refining to this share of the right side's largest entry."""
        label = self.system.label
        solution = np.zeros_like(right_side)
        vector = right_side[label]
        if (size := np.abs(vector).max(initial=0.0)) > 0:
            vector /= size
            self.refiner.weight[:] = 1 / accuracy
            solve_refined(self.refiner, vector, 20)
            solution[label] = size * vector
        return solution

    def solve_once(self, right_side: Floats) -> Floats:
        """Solve with the last factors as they are, shift included."""
        solution = np.zeros(len(right_side))
        solve_labelled(self.system, right_side, self.refiner.residual, solution)
        return solution

    def pattern(self) -> Any:
        """The matrix's pattern, in the order of elimination."""
        system = self.system
        arrays = 1.0 * (system.origin[:-1] >= 0), system.index[:-1], system.start
        lower = sp.csr_array(arrays, shape=(system.n, system.n), copy=True)
        return lower + lower.T + sp.eye_array(system.n)

    def factor_pattern(self) -> Any:
        """The entries of L that are stored, including the zeros that widen its supernodes."""
        factor, n = self.factor, self.factor.n
        if factor.dense:
            full = np.tril(np.ones((n, n)))
            full[: factor.whole_border, : factor.whole_border] = np.eye(factor.whole_border)
            return sp.csc_array(full)
        first, row_start, row = factor.first, factor.row_start, factor.row
        columns = []
        for p in range(factor.panels):
            width = first[p + 1] - first[p]
            columns += [row[row_start[p] + k : row_start[p + 1]] for k in range(width)]
        pointers = np.cumsum([0, *map(len, columns)])
        indices = np.concatenate([*columns, row[:0]])
        return sp.csc_array((np.ones(len(indices)), indices, pointers), shape=(n, n))


class Analyses(dict[tuple[Any, ...], KKT]):
    """The last few analyses, never factorized, by all that they depend on."""


_shared: ContextVar[Analyses | None] = ContextVar("analyses", default=None)


@contextmanager
def sharing(analyses: Analyses) -> Iterator[None]:
    """Within this, and in this thread, problems of one pattern are analysed once."""
    token = _shared.set(analyses)
    try:
        yield
    finally:
        _shared.reset(token)


def analyse(problem: Problem, reduction: Reduction, ordering: str = "auto") -> KKT:
    if (analyses := _shared.get()) is None:
        return KKT(problem, reduction, ordering)
    arrays = problem.P_start, problem.A_start, problem.index, reduction.role, reduction.member
    key = ordering, *(array.tobytes() for array in arrays)
    if (found := analyses.get(key)) is None:
        if len(analyses) >= _MOST_SHARED:
            analyses.clear()
        found = analyses[key] = KKT(problem, reduction, ordering)
    return found.twin()


def _allocate_factor(plan: Plan, entries: int, dense: int) -> Factor:
    panels, values, targets = plan.panels, plan.values, plan.targets
    tallest, widest = plan.tallest, plan.widest
    counts = panels, panels - plan.simple, plan.rows, values, targets
    sizes = plan.n, entries, *counts, tallest, tallest * widest, widest * widest, dense
    if values > 100_000:
        memory.check_factor_fits(values, max(values, targets), Factor.bytes_for(*sizes))
    try:
        factor = Factor(*sizes)
    except MemoryError:
        raise memory.factor_too_large(values, Factor.bytes_for(*sizes), "less is free") from None
    if tallest * widest * widest >= BLAS_WORK:
        factor.dgemm = DGEMM
    return factor
