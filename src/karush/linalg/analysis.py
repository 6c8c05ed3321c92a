"""Choose the order of elimination, and with it the factor's plan."""

from importlib.util import find_spec

import numpy as np

from karush_kernels.compiler import Ints
from karush_kernels.sparse.graph import Graph
from karush_kernels.sparse.ordering import QuotientGraph, order_by_minimum_degree
from karush_kernels.sparse.plan import Plan, plan_sparse
from karush_kernels.sparse.tree import Tree

# Another ordering is tried when one factorization takes this many cycles for each entry and row.
_WORTH_A_SECOND_DEGREE = 600
_WORTH_DISSECTION = 1000
# An order that defers hollow nodes needs less refinement, so a rival must win by this factor.
_STABILITY_PREMIUM = 1.4


def minimum_degree(graph: Graph, edges: int, defer_hollow: bool) -> None:
    room = edges + edges // 4 + 2 * graph.n
    order_by_minimum_degree(graph, QuotientGraph(graph.n, min(room, 2**31 - 1)), defer_hollow)


def nested_dissection(graph: Graph, edges: int) -> None:
    try:
        import pymetis
    except ImportError:
        raise ImportError('ordering="metis" needs pymetis: pip install pymetis') from None
    if edges == 0:
        graph.order[:] = np.arange(graph.n)
        return
    index = pymetis.zero_copy_dtype()
    start, neighbour = graph.start[:-1].astype(index), graph.neighbour[:edges].astype(index)
    graph.order[:] = pymetis.nested_dissection(pymetis.CSRAdjacency(start, neighbour))[0]


def _planned(graph: Graph) -> tuple[Plan, Ints]:
    plan = Plan(graph.n)
    plan_sparse(plan, Tree(graph.n), graph)
    return plan, graph.order.copy()


def order_sparse(
    graph: Graph, edges: int, ordering: str, plan: Plan, tree: Tree
) -> tuple[Plan, str]:
    """Order the graph. Returns its plan, perhaps the blank one given, and the ordering's name."""
    if ordering == "metis":
        nested_dissection(graph, edges)
        plan_sparse(plan, tree, graph)
        return plan, "metis"
    minimum_degree(graph, edges, True)
    plan_sparse(plan, tree, graph)
    cost, size = plan.factor_cost, edges // 2 + graph.n
    if cost < _WORTH_A_SECOND_DEGREE * size:
        return plan, "amd"
    deferred = graph.hollow.any()
    candidates = [
        (cost / _STABILITY_PREMIUM if deferred else cost, plan, graph.order.copy(), "amd")
    ]
    if deferred:
        minimum_degree(graph, edges, False)
        rival, order = _planned(graph)
        candidates.append((rival.factor_cost, rival, order, "amd"))
    cost = min(candidate[0] for candidate in candidates)
    if ordering == "auto" and cost > _WORTH_DISSECTION * size and find_spec("pymetis"):
        nested_dissection(graph, edges)
        rival, order = _planned(graph)
        candidates.append((rival.factor_cost, rival, order, "metis"))
    _, plan, graph.order[:], name = min(candidates, key=lambda candidate: candidate[0])
    return plan, name
