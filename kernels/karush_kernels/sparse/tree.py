"""The elimination tree of an ordered graph, and the length of each column of its factor."""

from karush_kernels.compiler import Block, IntArray, Size, kernel
from karush_kernels.dense.vectors import fill_ints
from karush_kernels.sparse.graph import Graph


class Tree(Block):
    """An elimination tree, indexed by place in the order. Every root has the parent n."""

    n = Size()

    place = IntArray(n)  # The inverse of the order.
    parent = IntArray(n + 1)
    count = IntArray(n + 1)  # Entries in each column of L, the diagonal included.
    size = IntArray(n + 1)  # Nodes in each subtree.
    rank = IntArray(n + 1)  # Each node's number in a postorder.
    sequence = IntArray(n + 1)  # The inverse of `rank`.
    ancestor = IntArray(n + 1)
    mark = IntArray(n + 1)
    other_mark = IntArray(n + 1)


@kernel
def find_parents(tree: Tree, graph: Graph) -> None:
    """Liu's algorithm: each column adopts the roots of the subtrees that its row touches."""
    n, place, parent, ancestor = graph.n, tree.place, tree.parent, tree.ancestor
    for k in range(n):
        place[graph.order[k]] = k
    for k in range(n):
        parent[k] = ancestor[k] = n
        node = graph.order[k]
        for p in range(graph.start[node], graph.start[node + 1]):
            j = place[graph.neighbour[p]]
            while j < k:
                above = ancestor[j]
                ancestor[j] = k
                if above == n:
                    parent[j] = k
                j = above


@kernel
def postorder(tree: Tree) -> None:
    """Fill `size`, `rank` and `sequence`, with the child of greatest `count` last among its kin."""
    n, parent, size, rank = tree.n, tree.parent, tree.size, tree.rank
    favourite, cursor = tree.mark, tree.other_mark
    fill_ints(size, 1)
    fill_ints(favourite, -1)
    for j in range(n):
        above = parent[j]
        size[above] += size[j]
        if favourite[above] < 0 or tree.count[j] >= tree.count[favourite[above]]:
            favourite[above] = j
    rank[n], cursor[n] = n, 0
    for j in range(n - 1, -1, -1):
        above = parent[j]
        if favourite[above] == j:
            rank[j] = rank[above] - 1
        else:
            cursor[above] += size[j]
            rank[j] = cursor[above] - 1
        cursor[j] = rank[j] - size[j] + 1
        tree.sequence[rank[j]] = j


@kernel
def count_columns(tree: Tree, graph: Graph) -> None:
    """Gilbert, Ng and Peyton's counts, in time that follows the graph and not the factor.

    Row i of L is a subtree. It adds 1 at each of its leaves, and takes 1 off at i's parent and
    where neighbouring leaves' paths meet, so a column's count is the sum over its descendants.
    """
    n, parent, count, ancestor = tree.n, tree.parent, tree.count, tree.ancestor
    last_rank, last_leaf = tree.mark, tree.other_mark
    for j in range(n + 1):
        count[j], ancestor[j] = int(tree.size[j] == 1), j
        last_rank[j] = last_leaf[j] = -1
    for rank in range(n):
        j = tree.sequence[rank]
        count[parent[j]] -= 1
        first_descendant, node = rank - tree.size[j] + 1, graph.order[j]
        for p in range(graph.start[node], graph.start[node + 1]):
            i = tree.place[graph.neighbour[p]]
            if i < j:
                continue
            if last_rank[i] < first_descendant:
                count[j] += 1
                meeting = last_leaf[i]
                last_leaf[i] = j
                if meeting >= 0:
                    while ancestor[meeting] != meeting:
                        ancestor[meeting] = ancestor[ancestor[meeting]]
                        meeting = ancestor[meeting]
                    count[meeting] -= 1
            last_rank[i] = rank
        ancestor[j] = parent[j]
    for j in range(n):
        count[parent[j]] += count[j]
