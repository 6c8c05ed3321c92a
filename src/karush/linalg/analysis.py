"""Choose the order of elimination, and with it the factor's plan."""

from importlib.util import find_spec
from typing import NamedTuple

import numpy as np

from karush.linalg import memory
from karush.model.extras import import_extra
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
# A mesh in three dimensions has separators of about n^(2/3) nodes. A clique this many times as
# large shows a graph with no small ones, on which dissection is slow and gains nothing.
_MESH_SEPARATOR = 5


class _Candidate(NamedTuple):
    cost: float
    plan: Plan
    order: Ints
    name: str


def _order_unless_hopeless(graph: Graph, edges: int, defer_hollow: bool) -> int:
    """Order by minimum degree and return 0, or return the size of a clique that cannot fit."""
    room = edges + edges // 4 + 2 * graph.n
    quotient = QuotientGraph(graph.n, min(room, 2**31 - 1))
    if graph.n > memory.TRIANGLE_ALWAYS_FITS:
        quotient.too_wide = memory.largest_triangle() + 1
    order_by_minimum_degree(graph, quotient, defer_hollow)
    return quotient.widest if 0 < quotient.too_wide <= quotient.widest else 0


def minimum_degree(graph: Graph, edges: int, defer_hollow: bool) -> None:
    if clique := _order_unless_hopeless(graph, edges, defer_hollow):
        raise memory.triangle_too_large(clique)


def nested_dissection(graph: Graph, edges: int) -> None:
    pymetis = import_extra("pymetis", "metis", 'ordering="metis"')
    if edges == 0:
        graph.order[:] = np.arange(graph.n)
        return
    index = pymetis.zero_copy_dtype()
    start, neighbour = graph.start[:-1].astype(index), graph.neighbour[:edges].astype(index)
    graph.order[:] = pymetis.nested_dissection(pymetis.CSRAdjacency(start, neighbour))[0]


def _planned(graph: Graph, name: str) -> _Candidate:
    plan = Plan(graph.n)
    plan_sparse(plan, Tree(graph.n), graph)
    return _Candidate(plan.factor_cost, plan, graph.order.copy(), name)


def order_sparse(
    graph: Graph, edges: int, ordering: str, plan: Plan, tree: Tree
) -> tuple[Plan, str]:
    """Order the graph. Returns its plan, perhaps the blank one given, and the ordering's name."""
    if ordering == "metis":
        nested_dissection(graph, edges)
        plan_sparse(plan, tree, graph)
        return plan, "metis"
    size = edges // 2 + graph.n
    candidates = []
    if not (clique := _order_unless_hopeless(graph, edges, True)):
        plan_sparse(plan, tree, graph)
        if plan.factor_cost < _WORTH_A_SECOND_DEGREE * size:
            return plan, "amd"
        premium = _STABILITY_PREMIUM if graph.hollow.any() else 1.0
        candidates.append(_Candidate(plan.factor_cost / premium, plan, graph.order.copy(), "amd"))
    if graph.hollow.any() and not _order_unless_hopeless(graph, edges, False):
        candidates.append(_planned(graph, "amd"))
    if candidates:
        promising = min(candidate.cost for candidate in candidates) > _WORTH_DISSECTION * size
    else:
        promising = clique < _MESH_SEPARATOR * graph.n ** (2 / 3)
    if promising and ordering == "auto" and find_spec("pymetis"):
        nested_dissection(graph, edges)
        candidates.append(_planned(graph, "metis"))
    if not candidates:
        raise memory.triangle_too_large(clique)
    _, plan, graph.order[:], name = min(candidates, key=lambda candidate: candidate.cost)
    return plan, name
