"""Divide the columns of a factor among the kernels that will compute them.

In the final order, the columns of L fall into *panels*, each a dense block with one list of rows.

- The first `simple` panels are short single columns, for the simplicial kernel.
- The others are supernodes, which may store some zeros to be wider.
- The dense path has no simple panels. It starts with a *border* of columns that do not touch one
  another, stored as one block, and treats all the rest as full.
"""

from karush_kernels.compiler import Block, IntArray, Integer, Real, Size, kernel
from karush_kernels.dense.vectors import counts_to_starts, fill_ints
from karush_kernels.sparse.graph import Graph
from karush_kernels.sparse.tree import Tree, count_columns, find_parents, postorder

# A column of c entries costs the simplicial kernel c²/2 scalar updates. Past this length, that is
# more than its share of a panel's bookkeeping and vector work.
LONGEST_SIMPLE = 16
WIDEST_PANEL = 128


class Plan(Block):
    n = Size()

    border = Integer()
    simple = Integer()
    panels = Integer()
    rows = Integer()  # The lengths of all the panels' row lists.
    values = Integer()  # Stored entries of L.
    targets = Integer()  # Updates made by the simple columns.
    tallest = Integer()  # The most rows, and the most columns, of a supernode.
    widest = Integer()
    factor_cost = Real()  # Predicted cycles for a factorization, and for a solve.
    solve_cost = Real()

    first = IntArray(n + 1)  # Each panel's first column.
    height = IntArray(n)
    lead = IntArray(n)  # The first panel of the supernode that each panel was cut from.


@kernel
def _add_supernode(plan: Plan, width: int, height: int) -> None:
    """Append a supernode, cut into panels of equal width if it is too wide for one."""
    pieces, lead = (width + WIDEST_PANEL - 1) // WIDEST_PANEL, plan.panels
    for left in range(pieces, 0, -1):
        piece = width // left
        plan.height[plan.panels], plan.lead[plan.panels] = height, lead
        plan.first[plan.panels + 1] = plan.first[plan.panels] + piece
        plan.panels += 1
        plan.rows += height
        plan.values += piece * height
        plan.tallest, plan.widest = max(plan.tallest, height), max(plan.widest, piece)
        mean = height - 0.5 * piece
        plan.factor_cost += 0.05 * piece * mean * mean + 0.7 * mean * mean + 60.0 * piece + 100.0
        plan.solve_cost += 0.6 * piece * mean + 3.0 * height + 25.0 * piece
        width, height = width - piece, height - piece


@kernel
def plan_dense(plan: Plan, border: int) -> None:
    """Plan the dense path, for an order whose first `border` nodes are not neighbours."""
    rest = plan.n - border
    plan.border = plan.first[0] = border
    plan.widest = min(border, WIDEST_PANEL)
    plan.values = border * (rest + 1)
    plan.factor_cost = border * (0.05 * rest * rest + 2.0 * rest + 15.0)
    plan.solve_cost = border * (0.4 * rest + 8.0)
    _add_supernode(plan, rest, rest)


@kernel
def _place_simple_columns(plan: Plan, tree: Tree) -> None:
    """Give the first ranks to the short columns whose descendants are all short.

    They are sorted by height in the tree and then by length. Neighbours then do not wait for each
    other, and their loops have the same trip count. Leaves `tree.ancestor` negative elsewhere.
    """
    n, count, level = tree.n, tree.count, tree.ancestor
    starts, by_length = tree.mark, tree.other_mark
    fill_ints(level, 0)
    fill_ints(starts, 0)
    for j in range(n):
        above = tree.parent[j]
        if level[j] < 0 or count[j] > LONGEST_SIMPLE:
            level[j] = level[above] = -1
            continue
        starts[count[j]] += 1
        if level[above] >= 0:
            level[above] = max(level[above], level[j] + 1)
    counts_to_starts(starts)
    simple = 0
    for rank in range(n):
        j = tree.sequence[rank]
        if level[j] >= 0:
            by_length[starts[count[j]]] = j
            starts[count[j]] += 1
            simple += 1
    fill_ints(starts, 0)
    for k in range(simple):
        starts[level[by_length[k]]] += 1
    counts_to_starts(starts)
    for k in range(simple):
        j = by_length[k]
        rank = tree.rank[j] = starts[level[j]]
        starts[level[j]] += 1
        plan.height[rank], plan.first[k + 1], plan.lead[k] = count[j], k + 1, k
        plan.rows += count[j]
        plan.targets += count[j] * (count[j] - 1) // 2
    plan.simple = plan.panels = simple
    plan.values = plan.rows
    plan.factor_cost = 1.5 * plan.targets + 4.0 * plan.rows + 8.0 * simple
    plan.solve_cost = 2.5 * plan.rows + 3.0 * simple


@kernel(inline=True)
def _worth_merging(width: int, height: int, zeros: int) -> bool:
    """Whether a supernode of this shape, with so many stored zeros, beats its two parts."""
    share = zeros / (width * (height - 0.5 * width))
    return share < (0.6 if width <= 4 else 0.4 if width <= 16 else 0.15 if width <= 48 else 0.05)


@kernel
def _place_supernodes(plan: Plan, tree: Tree) -> None:
    """Rank the other columns in postorder, and merge chains of them into supernodes."""
    count, parent, columns = tree.count, tree.parent, tree.other_mark
    total = 0
    for rank in range(tree.n):
        j = tree.sequence[rank]
        if tree.ancestor[j] < 0:
            tree.rank[j], columns[total] = plan.simple + total, j
            total += 1
    k = width = height = zeros = 0
    while k < total:
        end = k + 1  # Columns k to end have nested patterns, and so merge with no zeros.
        while end < total and parent[columns[end - 1]] == columns[end]:
            if count[columns[end]] != count[columns[end - 1]] - 1:
                break
            end += 1
        merged_height = width + count[columns[k]]
        merged_zeros = zeros + width * (merged_height - height)
        chained = k > 0 and parent[columns[k - 1]] == columns[k]
        if chained and _worth_merging(width + end - k, merged_height, merged_zeros):
            width, height, zeros = width + end - k, merged_height, merged_zeros
        else:
            _add_supernode(plan, width, height)
            width, height, zeros = end - k, count[columns[k]], 0
        k = end
    _add_supernode(plan, width, height)


@kernel(entry=True)
def plan_sparse(plan: Plan, tree: Tree, graph: Graph) -> None:
    """Plan the factor for `graph.order`, which is replaced by a final order of equal fill.

    `plan` and `tree` must be newly made.
    """
    find_parents(tree, graph)
    postorder(tree)
    count_columns(tree, graph)
    postorder(tree)
    _place_simple_columns(plan, tree)
    _place_supernodes(plan, tree)
    for node in range(graph.n):
        graph.order[tree.rank[tree.place[node]]] = node
