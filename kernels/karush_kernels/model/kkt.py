"""The KKT matrix [P A'; A 0] over a reduction's members: its graph, its values, its dense path."""

from karush_kernels.compiler import Floats, kernel
from karush_kernels.dense.vectors import counts_to_starts
from karush_kernels.model.problem import Problem
from karush_kernels.model.reduction import ABSENT, EQUALITY, INEQUALITY, VARIABLE, Reduction
from karush_kernels.sparse.graph import Graph
from karush_kernels.sparse.plan import Plan, plan_dense
from karush_kernels.sparse.system import System

ALWAYS_DENSE = 24  # Up to this many nodes, an ordering costs more than it could save.


@kernel
def _build_graph(graph: Graph, problem: Problem, reduction: Reduction) -> None:
    n, index, member, number = problem.n, problem.index, reduction.member, graph.number
    start, neighbour, origin = graph.start, graph.neighbour, graph.origin
    count = 0
    for i in range(reduction.nodes):
        number[i] = count
        if member[i]:
            graph.label[count], graph.hollow[count] = i, int(reduction.role[i] == EQUALITY)
            count += 1
    end = 0  # The variables' lists come first; start[node + 1] counts each row's entries.
    for j in range(n):
        if not member[j]:
            continue
        for p in range(problem.P_start[j], problem.P_start[j + 1]):
            neighbour[end], origin[end] = number[index[p]], p
            end += member[index[p]] & int(index[p] != j)  # Branch-free.
        for p in range(problem.A_start[j], problem.A_start[j + 1]):
            i = n + index[p]
            neighbour[end], origin[end] = number[i], p
            start[number[i] + 1] += member[i]
            end += member[i]
        start[number[j] + 1] = end
    variables = number[n] if problem.m > 0 else count
    counts_to_starts(start[variables + 1 :])
    for node in range(variables, count):
        start[node + 1] += end
    for node in range(variables):
        for p in range(start[node], start[node + 1]):
            if neighbour[p] >= variables:
                at = start[neighbour[p] + 1]
                neighbour[at], origin[at] = node, origin[p]
                start[neighbour[p] + 1] = at + 1


@kernel(inline=True)
def _in_border(graph: Graph, problem: Problem, reduction: Reduction, node: int, rows: bool) -> bool:
    """Whether the node is an inequality, or without `rows` a variable with a diagonal P."""
    role, first = reduction.role[graph.label[node]], graph.start[node]
    if rows or role != VARIABLE:
        return rows and role == INEQUALITY
    return first == graph.start[node + 1] or graph.label[graph.neighbour[first]] >= problem.n


@kernel
def _dense_saving(graph: Graph, problem: Problem, reduction: Reduction, rows: bool) -> float:
    """A lower estimate of a sparse iteration's cycles, over those of the dense path's."""
    border, edges, updates = 0, 0.0, 0.0
    for node in range(graph.n):
        if _in_border(graph, problem, reduction, node, rows):
            degree = graph.start[node + 1] - graph.start[node]
            border, edges, updates = border + 1, edges + degree, updates + 0.5 * degree * degree
    rest, entries = float(graph.n - border), 0.5 * graph.edges
    if border * rest + 0.5 * rest * rest > 8 * entries and graph.n > ALWAYS_DENSE:
        return 0.0
    filled = min(0.5 * rest * rest, entries - edges + updates / 4)
    sparse = 1.2 * updates + 12.0 * edges + filled * (3.0 + 0.04 * rest) + 3.0 * entries
    dense = border * (0.05 * rest * rest + 3.0 * rest + 20.0) + rest * rest * (1.5 + 0.02 * rest)
    return (sparse + 1) / (dense + 1)


@kernel(entry=True)
def begin_analysis(
    graph: Graph, plan: Plan, problem: Problem, reduction: Reduction, may_be_dense: bool
) -> bool:
    """Build the graph. If the dense path looks faster, order and plan it too, and return True."""
    _build_graph(graph, problem, reduction)
    graph.edges = graph.start[graph.n]
    if not may_be_dense:
        return False
    by_rows = _dense_saving(graph, problem, reduction, True)
    by_variables = _dense_saving(graph, problem, reduction, False)
    if max(by_rows, by_variables) < 1 and graph.n > ALWAYS_DENSE:
        return False
    placed = border = 0
    for leading in (True, False):
        border = placed
        for node in range(graph.n):
            if _in_border(graph, problem, reduction, node, by_rows > by_variables) == leading:
                graph.order[placed] = node
                placed += 1
    plan_dense(plan, border)
    return True


@kernel(entry=True)
def load_values(system: System, problem: Problem, weight: Floats) -> None:
    """Copy the entries off the diagonal, each times the weights of its two rows of the system."""
    start, index, origin, value = system.start, system.index, system.origin, system.value
    for i in range(system.n):
        for e in range(start[i], start[i + 1]):
            value[e] = problem.value[origin[e]] * weight[i] * weight[index[e]]


@kernel
def load_present(system: System, problem: Problem, reduction: Reduction) -> None:
    """Copy the entries off the diagonal, with zeros for absent nodes. Overwrites the diagonal."""
    for i in range(system.n):
        system.diagonal[i] = reduction.role[system.label[i]] != ABSENT
    load_values(system, problem, system.diagonal)
