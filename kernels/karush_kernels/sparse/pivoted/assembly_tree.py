"""Group the ordered columns of a symmetric matrix into fronts."""

from karush_kernels.compiler import Block, IntArray, Integer, Real, Size, kernel
from karush_kernels.sparse.columns import Columns
from karush_kernels.sparse.graph import Graph
from karush_kernels.sparse.tree import Tree, count_columns, find_parents, postorder

# A front takes in its parent column while its zeros stay below this many plus this share.
_FREE_ZEROS = 12
_ZERO_SHARE = 0.1


class AssemblyTree(Block):
    """Fronts are in postorder, and front f owns the nodes `order[first[f] : first[f + 1]]`."""

    n = Size()

    fronts = Integer()
    entries = Integer()  # Of L. Like the heights, this supposes that no pivot is delayed.
    tallest = Integer()
    cycles = Real()

    order = IntArray(n)
    place = IntArray(n)  # The inverse of the order.
    first = IntArray(n + 2)
    parent = IntArray(n + 1)  # -1 for a root.
    height = IntArray(n + 1)


@kernel(inline=True)
def front_cycles(rows: int, pivots: int) -> float:
    """What it costs to assemble a front, and to take so many pivots in it."""
    mean = rows - 0.5 * pivots
    return 300.0 + 3.0 * rows * rows + pivots * (150.0 + 10.0 * mean + 0.08 * mean * mean)


@kernel(entry=True)
def load_graph(graph: Graph, A: Columns) -> None:
    edges = 0
    for j in range(graph.n):
        graph.hollow[j] = 1
        for p in range(A.start[j], A.start[j + 1]):
            if A.index[p] != j:
                graph.neighbour[edges] = A.index[p]
                edges += 1
            elif A.value[p] != 0:
                graph.hollow[j] = 0
        graph.start[j + 1] = edges
    graph.edges = edges


@kernel
def plan_one_front(plan: AssemblyTree, n: int) -> None:
    for j in range(n):
        plan.order[j] = plan.place[j] = j
    plan.fronts, plan.first[1], plan.parent[0] = 1, n, -1


@kernel(entry=True)
def plan_fronts(plan: AssemblyTree, tree: Tree, graph: Graph) -> None:
    """Merge chains of the elimination tree of `graph.order`. `tree` must be newly made."""
    find_parents(tree, graph)
    postorder(tree)
    count_columns(tree, graph)
    postorder(tree)
    front_of = tree.mark
    fronts = width = height = zeros = plan.entries = plan.tallest = 0
    for k in range(graph.n):
        j = tree.sequence[k]
        plan.order[k], plan.place[graph.order[j]] = graph.order[j], k
        merged = width + tree.count[j]
        zeros += width * (merged - height)
        chained = k > 0 and tree.parent[tree.sequence[k - 1]] == j
        if chained and zeros <= _FREE_ZEROS + _ZERO_SHARE * width * (merged - 0.5 * width):
            width, height = width + 1, merged
        else:
            fronts, width, height, zeros = fronts + 1, 1, tree.count[j], 0
        front_of[j], plan.first[fronts], plan.height[fronts - 1] = fronts - 1, k + 1, height
        plan.entries += tree.count[j] - 1
        plan.tallest = max(plan.tallest, height)
    plan.fronts = fronts
    front_of[graph.n] = -1
    plan.cycles = 0.0
    for f in range(fronts):
        plan.cycles += front_cycles(plan.height[f], plan.first[f + 1] - plan.first[f])
        plan.parent[f] = front_of[tree.parent[tree.sequence[plan.first[f + 1] - 1]]]
