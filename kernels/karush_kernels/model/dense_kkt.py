"""The dense path: whether it suits a KKT matrix, and its layout. Neither needs the graph's edges.

Its *border* is the inequalities, or else the variables that P couples to no other. Eliminating it
leaves the condensed system, which is treated as full.
"""

from karush_kernels.compiler import Ints, kernel
from karush_kernels.dense.vectors import count_up, fill_ints
from karush_kernels.model.kkt import number_members
from karush_kernels.model.problem import Problem
from karush_kernels.model.reduction import INEQUALITY, VARIABLE, Reduction
from karush_kernels.sparse.factor import Factor
from karush_kernels.sparse.graph import Graph
from karush_kernels.sparse.plan import Plan, plan_dense
from karush_kernels.sparse.system import System

ALWAYS_DENSE = 24  # Up to this many nodes, an ordering costs more than it could save.
_MOST_PADDING = 8  # What the dense path stores, over the matrix's entries.


@kernel
def _in_border(problem: Problem, reduction: Reduction, i: int, rows: bool) -> bool:
    if rows or reduction.role[i] != VARIABLE:
        return rows and reduction.role[i] == INEQUALITY
    for p in range(problem.P_start[i], problem.P_start[i + 1]):
        if problem.index[p] != i and reduction.member[problem.index[p]]:
            return False
    return True


@kernel
def _is_mostly_zeros(problem: Problem, reduction: Reduction, rows: bool, entries: float) -> bool:
    border = 0
    for i in range(reduction.nodes):
        border += int(_in_border(problem, reduction, i, rows))  # Branch-free.
    rest = float(reduction.members - border)
    return border * rest + 0.5 * rest * rest > _MOST_PADDING * entries


@kernel
def _count_degrees(degree: Ints, problem: Problem, reduction: Reduction) -> float:
    """Count each node's neighbours in A. Returns the entries of the matrix below its diagonal."""
    n, index, member, entries = problem.n, problem.index, reduction.member, 0.0
    fill_ints(degree, 0)
    for j in range(n):
        if member[j]:
            in_P = in_A = 0
            for p in range(problem.P_start[j], problem.P_start[j + 1]):
                in_P += member[index[p]] & int(index[p] != j)  # Branch-free.
            for p in range(problem.A_start[j], problem.A_start[j + 1]):
                in_A += member[n + index[p]]
                degree[n + index[p]] += 1
            degree[j] = in_A
            entries += 0.5 * in_P + in_A
    return entries


@kernel
def _saving(
    degree: Ints, problem: Problem, reduction: Reduction, rows: bool, entries: float
) -> float:
    """A lower estimate of a sparse iteration's cycles, over those of the dense path's."""
    if reduction.members > ALWAYS_DENSE and _is_mostly_zeros(problem, reduction, rows, entries):
        return 0.0
    border, edges, updates = 0, 0.0, 0.0
    for i in range(reduction.nodes):
        if _in_border(problem, reduction, i, rows):
            border += 1
            edges += degree[i]
            updates += 0.5 * degree[i] * degree[i]
    rest = float(reduction.members - border)
    filled = min(0.5 * rest * rest, entries - edges + updates / 4)
    sparse = 1.2 * updates + 12.0 * edges + filled * (3.0 + 0.04 * rest) + 3.0 * entries
    dense = border * (0.05 * rest * rest + 3.0 * rest + 20.0) + rest * rest * (1.5 + 0.02 * rest)
    return (sparse + 1) / (dense + 1)


@kernel(entry=True)
def plan_if_dense(graph: Graph, plan: Plan, problem: Problem, reduction: Reduction) -> bool:
    """If the dense path looks faster, number and order the graph's nodes, and plan the factor."""
    is_small, most = reduction.members <= ALWAYS_DENSE, float(problem.entries)
    by_rows_is_sparse = not is_small and _is_mostly_zeros(problem, reduction, True, most)
    if by_rows_is_sparse and _is_mostly_zeros(problem, reduction, False, most):
        return False
    degree = graph.number
    entries = _count_degrees(degree, problem, reduction)
    by_rows = _saving(degree, problem, reduction, True, entries)
    by_variables = _saving(degree, problem, reduction, False, entries)
    if max(by_rows, by_variables) < 1 and not is_small:
        return False
    number_members(graph, reduction)
    placed = border = 0
    for leading in (True, False):
        border = placed
        for node in range(graph.n):
            if _in_border(problem, reduction, graph.label[node], by_rows > by_variables) == leading:
                graph.order[placed] = node
                placed += 1
    plan_dense(plan, border)
    return True


@kernel
def _find_origins(system: System, row_of: Ints, problem: Problem, border: int) -> int:
    """Given each node's row in the system, or -1. Returns the last row that the border touches."""
    n, index, start, origin = problem.n, problem.index, system.start, system.origin
    last = border - 1
    fill_ints(origin, -1)
    for j in range(n):
        own = row_of[j]
        if own < 0:
            continue
        for p in range(problem.P_start[j], problem.P_start[j + 1]):
            if index[p] >= j:  # P couples no border, and the other variables keep their order.
                break
            if row_of[index[p]] >= 0:
                origin[start[own] + row_of[index[p]]] = p
        for p in range(problem.A_start[j], problem.A_start[j + 1]):
            other = row_of[n + index[p]]
            if other >= 0:
                row, column = max(own, other), min(own, other)
                origin[start[row] + column] = p
                last = max(last, row if column < border else 0)
    return last


@kernel(entry=True)
def lay_out(
    factor: Factor,
    system: System,
    graph: Graph,
    plan: Plan,
    problem: Problem,
) -> None:
    """Fill the system's pattern, after `plan_if_dense`."""
    row_of, start, border = graph.number, system.start, plan.border
    fill_ints(row_of, -1)
    for i in range(system.n):
        system.place[graph.order[i]] = i
        system.label[i] = graph.label[graph.order[i]]
        row_of[system.label[i]] = i
        start[i + 1] = start[i] + (i if i >= border else 0)
        count_up(system.index[start[i] : start[i + 1]])
    system.is_dense = 1
    factor.whole_border = border
    factor.whole_reach = max(_find_origins(system, row_of, problem, border) + 1 - border, 0)
