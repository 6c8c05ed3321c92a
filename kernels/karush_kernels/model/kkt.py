"""The KKT matrix [P A'; A 0] over a reduction's members: its graph and its values."""

from karush_kernels.compiler import Floats, kernel
from karush_kernels.dense.vectors import counts_to_starts
from karush_kernels.model.problem import Problem
from karush_kernels.model.reduction import ABSENT, EQUALITY, Reduction
from karush_kernels.sparse.graph import Graph
from karush_kernels.sparse.system import System


@kernel
def number_members(graph: Graph, reduction: Reduction) -> None:
    count = 0
    for i in range(reduction.nodes):
        graph.number[i] = count
        if reduction.member[i]:
            graph.label[count], graph.hollow[count] = i, int(reduction.role[i] == EQUALITY)
            count += 1


@kernel(entry=True)
def build_graph(graph: Graph, problem: Problem, reduction: Reduction) -> None:
    number_members(graph, reduction)
    n, index, member, number = problem.n, problem.index, reduction.member, graph.number
    start, neighbour, origin = graph.start, graph.neighbour, graph.origin
    count = graph.n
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
    graph.edges = start[count]


@kernel(entry=True)
def load_values(system: System, problem: Problem, weight: Floats) -> None:
    """Copy the entries off the diagonal, each times the weights of its two rows of the system."""
    start, index, origin, value = system.start, system.index, system.origin, system.value
    for i in range(system.n):
        own = weight[i]
        for e in range(start[i], start[i + 1]):
            other = weight[index[e]]  # A weight of 0 gives 0, even where the rest overflows.
            is_present = origin[e] >= 0 and other != 0
            value[e] = problem.value[origin[e]] * own * other if is_present else 0.0


@kernel
def load_present(system: System, problem: Problem, reduction: Reduction) -> None:
    """Copy the entries off the diagonal, with zeros for absent nodes. Overwrites the diagonal."""
    for i in range(system.n):
        system.diagonal[i] = reduction.role[system.label[i]] != ABSENT
    load_values(system, problem, system.diagonal)
