"""Symbolic factorization: each panel's rows, and where every entry and update will go."""

from karush_kernels.compiler import kernel
from karush_kernels.sparse.factor import Factor
from karush_kernels.sparse.graph import Graph
from karush_kernels.sparse.plan import Plan
from karush_kernels.sparse.system import System, take_pattern
from karush_kernels.sparse.tree import Tree


@kernel
def _lay_out_panels(factor: Factor, plan: Plan, tree: Tree) -> None:
    """Set the panels' extents, give each its own columns as rows, and start the cursors."""
    rows = values = targets = 0
    for p in range(plan.panels):
        first, stop, height = plan.first[p], plan.first[p + 1], plan.height[p]
        factor.first[p + 1], factor.row_start[p], factor.value_start[p] = stop, rows, values
        for j in range(first, stop):
            factor.panel_of[j], factor.row[rows + j - first] = p, j
            factor.diagonal_slot[j] = values + (j - first) * (height + 1)
        tree.count[p], tree.mark[p], tree.rank[p] = rows + stop - first, -1, targets
        rows += height
        values += (stop - first) * height
        if p < plan.simple:
            targets += height * (height - 1) // 2
    factor.row_start[plan.panels], factor.value_start[plan.panels] = rows, values


@kernel(inline=True)
def _slot(factor: Factor, tree: Tree, i: int, j: int) -> int:
    """Where entry (i, j) is stored, when i is the last row to have been added to the panels."""
    return factor.diagonal_slot[j] + tree.size[factor.panel_of[j]] - j


@kernel(entry=True)
def find_structure(factor: Factor, system: System, graph: Graph, plan: Plan, tree: Tree) -> None:
    """Build the row lists, sorted, by climbing from each row's entries to its diagonal.

    The system gets its pattern from the graph first. `tree` serves as work space.
    """
    take_pattern(system, graph)
    _lay_out_panels(factor, plan, tree)
    row, row_start, panel_of = factor.row, factor.row_start, factor.panel_of
    row_end, mark, next_target, touched = tree.count, tree.mark, tree.rank, tree.sequence
    above = tree.parent
    alias = tree.size  # The row that i would be in a panel whose rows had no gaps.
    for i in range(factor.n):
        home, simple_touched = panel_of[i], 0
        mark[home], alias[home] = i, i
        # The diagonal starts a climb too: the panels of a supernode share all its later rows.
        for e in range(system.start[i], system.start[i + 1] + 1):
            j = system.index[e] if e < system.start[i + 1] else i
            p = plan.lead[panel_of[j]]
            while mark[p] != i:
                end, own_end = row_end[p], row_start[p] + factor.first[p + 1] - factor.first[p]
                row[end], row_end[p], mark[p] = i, end + 1, i
                alias[p] = factor.first[p] + end - row_start[p]
                touched[simple_touched] = p
                simple_touched += int(p < plan.simple)  # Branch-free.
                if end == own_end:
                    above[p] = home if plan.lead[home] <= p else plan.lead[home]
                p = above[p]
        for e in range(system.start[i], system.start[i + 1]):
            factor.destination[e] = _slot(factor, tree, i, system.index[e])
        for k in range(simple_touched):
            p = touched[k]
            at = next_target[p]
            for q in range(row_start[p] + 1, row_end[p]):
                factor.target[at] = _slot(factor, tree, i, row[q])
                at += 1
            next_target[p] = at
