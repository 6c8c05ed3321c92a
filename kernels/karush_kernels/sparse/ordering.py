"""Approximate minimum degree ordering (Amestoy, Davis and Duff, 1996).

Elimination is simulated on a quotient graph. An eliminated node becomes an *element*, which stands
for the clique of its neighbours. Each remaining *variable* lists its elements first, and then the
variables that it still touches directly. Variables with equal lists merge into a supervariable.

The pivot is the variable of least mean fill by those approximate degrees (Rothberg and Eisenstat,
1998), which on grids takes a third less work than the variable of least degree.

Dense rows are left out of the graph, and go last. A node's `tail` counts those that it touches, as
its neighbours will touch them too once it is eliminated.
"""

import math

from karush_kernels.compiler import Block, IntArray, Integer, LongArray, Size, kernel
from karush_kernels.dense.vectors import fill_ints
from karush_kernels.sparse.graph import Graph

NONE = -1


class QuotientGraph(Block):
    """The graph under elimination. `room` must be at least the edge entries plus n."""

    n = Size()
    room = Size()

    free = Integer()  # The first unused entry of `lists`.
    placed = Integer()  # How many nodes have their place in the order.
    lowest = Integer()  # No bucket below this one holds a variable.
    clock = Integer()  # Stamps below this are old.
    widest = Integer()  # The size of the largest element so far.
    too_wide = Integer()  # Unless 0, an element of this size ends the work with no order.

    lists = IntArray(room)
    start = IntArray(n)  # NONE once the list is dead.
    length = IntArray(n)
    elements = IntArray(n)  # How many entries of a variable's list are elements.
    weight = IntArray(n)  # Nodes in a supervariable; negated while it is in the new element.
    degree = IntArray(n)  # A variable's bound on its external degree; an element's size.
    tail = IntArray(n)  # A lower bound: of two sets of dense rows, the larger stands for both.
    stamp = LongArray(n)  # 0 for an absorbed element.
    head = IntArray(n + 1)  # Variables by score, in doubly linked buckets.
    following = IntArray(n)
    previous = IntArray(n)  # -2 - bucket for a bucket's first variable.
    hash_head = IntArray(2 * n)
    member = IntArray(n)  # The nodes of each supervariable, as a ring.


@kernel(inline=True)
def _enqueue(g: QuotientGraph, i: int, bucket: int) -> None:
    first = g.head[bucket]
    g.following[i], g.previous[i], g.head[bucket] = first, -2 - bucket, i
    if first != NONE:
        g.previous[first] = i
    g.lowest = min(g.lowest, bucket)


@kernel(inline=True)
def _dequeue(g: QuotientGraph, i: int) -> None:
    before, after = g.previous[i], g.following[i]
    if after != NONE:
        g.previous[after] = before
    if before >= 0:
        g.following[before] = after
    else:
        g.head[-2 - before] = after


@kernel
def _place(g: QuotientGraph, graph: Graph, i: int) -> None:
    """Give the nodes of a supervariable the next places in the order."""
    node = i
    while True:
        graph.order[g.placed] = node
        g.placed += 1
        node = g.member[node]
        if node == i:
            return


@kernel(inline=True)
def _is_deferred(g: QuotientGraph, graph: Graph, i: int, defer_hollow: bool) -> bool:
    return defer_hollow and graph.hollow[i] == 1 and g.elements[i] == 0


@kernel
def _load(g: QuotientGraph, graph: Graph, defer_hollow: bool) -> int:
    """Copy the graph, less its dense rows, which go last. Returns how many other nodes there are.

    A node with one neighbour, such as a slack, makes no fill and goes first. That neighbour may
    then be a leaf, and is marked in `elements` as having had one eliminated.
    """
    n, start, neighbour, weight, lists = graph.n, graph.start, graph.neighbour, g.weight, g.lists
    dense = max(16.0, 10 * math.sqrt(n))
    remaining = n
    for i in range(n):
        g.member[i], degree = i, start[i + 1] - start[i]
        if degree > dense:
            remaining -= 1
            graph.order[remaining], g.degree[i] = i, NONE
        elif degree == 1 and not _is_deferred(g, graph, i, defer_hollow):
            _place(g, graph, i)
            g.elements[neighbour[start[i]]] = 1
        else:
            weight[i] = 1
    fill_ints(g.head, NONE)
    fill_ints(g.hash_head, NONE)
    free = 0
    for i in range(n):
        g.start[i], g.stamp[i] = NONE, 1
        if weight[i] == 0:
            continue
        first = free
        for p in range(start[i], start[i + 1]):
            lists[free] = neighbour[p]
            free += weight[neighbour[p]]
            g.tail[i] += int(g.degree[neighbour[p]] == NONE)
        g.start[i], g.length[i], g.degree[i] = first, free - first, free - first
    g.free, g.clock = free, 2
    return remaining


@kernel(inline=True)
def _score(degree: int, clique: int, weight: int) -> int:
    """The root of the mean fill, where `clique` of the neighbours are joined already."""
    fill = (degree * (degree - 1.0) - clique * (clique - 1.0)) / weight
    return int(math.sqrt(max(fill, 0.0)) + 0.99)


@kernel
def _eliminate_leaves(g: QuotientGraph, graph: Graph, defer_hollow: bool) -> None:
    """Turn into elements, all at once, the nodes with at most half the degree of each neighbour.

    One at a time, each would scan the long lists of all its neighbours, which is quadratic.
    """
    for i in range(g.n):
        if g.weight[i] == 0 or _is_deferred(g, graph, i, defer_hollow):
            continue
        p, stop = g.start[i], g.start[i] + g.length[i]
        least = 2 * (g.length[i] + g.tail[i])
        while p < stop and g.length[g.lists[p]] + g.tail[g.lists[p]] >= least:
            p += 1
        if p == stop:
            _place(g, graph, i)
            g.weight[i] = 0


@kernel
def _fill_queue(g: QuotientGraph, graph: Graph, defer_hollow: bool) -> None:
    """Move each variable's elements to the front of its list, and queue it by its exact degree."""
    lists, stamp = g.lists, g.stamp
    for i in range(g.n - 1, -1, -1):  # Ties then go to the first node.
        if g.weight[i] == 0:
            continue
        first = split = g.start[i]
        stamp[i] = g.clock = g.clock + 1
        degree = clique = joined = 0
        for p in range(first, first + g.length[i]):
            e = lists[p]
            if g.weight[e] > 0:
                degree += int(stamp[e] != g.clock)  # Branch-free, here and below.
                stamp[e] = g.clock
                continue
            lists[p], lists[split], split = lists[split], e, split + 1
            clique, joined = max(clique, g.length[e] - 1), max(joined, g.tail[e])
            for q in range(g.start[e], g.start[e] + g.length[e]):
                degree += int(stamp[lists[q]] != g.clock)
                stamp[lists[q]] = g.clock
        waits = split == first and _is_deferred(g, graph, i, defer_hollow)
        g.elements[i], g.degree[i] = split - first, degree
        g.widest = max(g.widest, clique + 1)
        tail = g.tail[i] = max(g.tail[i], joined)
        _enqueue(g, i, g.n if waits else _score(degree + tail, clique + joined, 1))
    g.clock += 1


@kernel
def _compact(g: QuotientGraph) -> None:
    """Close the gaps that dead lists left. A list's first entry is swapped for its owner's mark."""
    lists, start, length = g.lists, g.start, g.length
    for i in range(g.n):
        first = start[i]
        if first != NONE and length[i] > 0:
            start[i], lists[first] = lists[first], -1 - i
    source = target = 0
    while source < g.free:
        if lists[source] >= 0:
            source += 1
            continue
        i = -1 - lists[source]
        lists[source], start[i] = start[i], target
        for k in range(length[i]):
            lists[target + k] = lists[source + k]
        source += length[i]
        target += length[i]
    g.free = target


@kernel(inline=True)
def _collect(g: QuotientGraph, first: int, stop: int, end: int) -> int:
    """Append the live variables of lists[first:stop] to the new element, which ends at `end`."""
    lists, weight = g.lists, g.weight
    for p in range(first, stop):
        i = lists[p]
        if weight[i] > 0:
            weight[i] = -weight[i]
            lists[end] = i
            end += 1
            _dequeue(g, i)
    return end


@kernel
def _form_element(g: QuotientGraph, pivot: int) -> None:
    """Replace the pivot's list by the union of its variables and those of its elements."""
    count = g.elements[pivot]
    if count > 0 and g.free + g.degree[pivot] > g.room:
        _compact(g)
    own = g.start[pivot]
    first = end = own if count == 0 else g.free
    g.weight[pivot] = 0
    for p in range(own, own + count):
        e = g.lists[p]
        if g.stamp[e] != 0:
            end = _collect(g, g.start[e], g.start[e] + g.length[e], end)
            g.start[e], g.stamp[e] = NONE, 0
    end = _collect(g, own + count, own + g.length[pivot], end)
    g.start[pivot], g.length[pivot] = first, end - first
    if count > 0:
        g.free = end


@kernel
def _measure_elements(g: QuotientGraph, pivot: int) -> None:
    """For each element that meets the new one, set stamp - clock to its size outside it."""
    lists, stamp, degree, clock = g.lists, g.stamp, g.degree, g.clock
    for p in range(g.start[pivot], g.start[pivot] + g.length[pivot]):
        i = lists[p]
        weight = -g.weight[i]
        for q in range(g.start[i], g.start[i] + g.elements[i]):
            e = lists[q]
            seen = stamp[e]
            fresh = degree[e] + clock if seen != 0 else weight
            stamp[e] = (seen if seen >= clock else fresh) - weight


@kernel
def _update_variables(g: QuotientGraph, graph: Graph, pivot: int, mask: int) -> int:
    """Prune, measure and hash the lists of the new element's variables. Returns its size."""
    lists, stamp, weight, clock = g.lists, g.stamp, g.weight, g.clock
    size = 0
    for p in range(g.start[pivot], g.start[pivot] + g.length[pivot]):
        i = lists[p]
        first = end = g.start[i]
        outside = code = 0
        for q in range(first, first + g.elements[i]):
            e = lists[q]
            if stamp[e] > clock:
                outside += stamp[e] - clock
                code += e
                lists[end] = e
                end += 1
            else:  # Dead, or inside the new element, which absorbs it.
                g.start[e], stamp[e] = NONE, 0
        split = end
        for q in range(first + g.elements[i], first + g.length[i]):
            j = lists[q]
            live = int(weight[j] > 0)  # Branch-free.
            lists[end] = j
            outside += live * weight[j]
            code += live * j
            end += live
        g.tail[i] = max(g.tail[i], g.tail[pivot])
        if end == first and g.tail[i] == g.tail[pivot]:  # So i goes with the pivot at no cost.
            _place(g, graph, i)
            g.start[i], weight[i] = NONE, 0
            continue
        size -= weight[i]
        lists[end] = lists[split]
        lists[split] = lists[first]
        lists[first] = pivot
        g.elements[i], g.length[i] = split - first + 1, end - first + 1
        g.degree[i] = min(g.degree[i], outside)
        code &= mask
        g.following[i], g.previous[i], g.hash_head[code] = g.hash_head[code], code, i
    return size


@kernel
def _absorb_twins(g: QuotientGraph, i: int) -> None:
    """Merge into i each later variable of its hash chain that has the same list."""
    lists, stamp, length = g.lists, g.stamp, g.length[i]
    g.clock += 1
    for q in range(g.start[i] + 1, g.start[i] + length):
        stamp[lists[q]] = g.clock
    before, j = i, g.following[i]
    while j != NONE:
        q, stop = g.start[j] + 1, g.start[j] + length
        same = g.length[j] == length and g.elements[j] == g.elements[i] and g.tail[j] == g.tail[i]
        while same and q < stop:
            same = stamp[lists[q]] == g.clock
            q += 1
        if same:
            g.weight[i] += g.weight[j]
            g.start[j], g.weight[j] = NONE, 0
            g.member[i], g.member[j] = g.member[j], g.member[i]
            g.following[before] = g.following[j]
        else:
            before = j
        j = g.following[j]


@kernel
def _merge_supervariables(g: QuotientGraph, pivot: int) -> None:
    for p in range(g.start[pivot], g.start[pivot] + g.length[pivot]):
        member = g.lists[p]
        if g.weight[member] == 0:
            continue
        i = g.hash_head[g.previous[member]]
        g.hash_head[g.previous[member]] = NONE
        while i != NONE and g.following[i] != NONE:
            _absorb_twins(g, i)
            i = g.following[i]


@kernel
def _requeue(g: QuotientGraph, pivot: int, size: int, remaining: int) -> None:
    """Give the new element's variables their degrees, and drop the merged ones from it."""
    first = end = g.start[pivot]
    for p in range(first, first + g.length[pivot]):
        i = g.lists[p]
        weight = -g.weight[i]
        if weight > 0:
            degree = min(g.degree[i] + size, remaining) - weight
            g.weight[i], g.degree[i] = weight, degree
            _enqueue(g, i, _score(degree + g.tail[i], size - weight + g.tail[pivot], weight))
            g.lists[end] = i
            end += 1
    g.length[pivot], g.degree[pivot] = end - first, size


@kernel(entry=True)
def order_by_minimum_degree(graph: Graph, g: QuotientGraph, defer_hollow: bool) -> None:
    """Write a fill-reducing order into `graph.order`. `g` must be newly made.

    With `defer_hollow`, a hollow node waits until one of its neighbours has been eliminated. Its
    pivot would otherwise be the regularization alone, whose inverse swamps those neighbours.
    """
    count = _load(g, graph, defer_hollow)
    _eliminate_leaves(g, graph, defer_hollow)
    _fill_queue(g, graph, defer_hollow)
    mask = 0
    while mask < g.n - 1:
        mask = 2 * mask + 1
    while g.placed < count:
        while g.head[g.lowest] == NONE:
            g.lowest += 1
        pivot = g.head[g.lowest]
        _dequeue(g, pivot)
        _place(g, graph, pivot)
        _form_element(g, pivot)
        _measure_elements(g, pivot)
        size = _update_variables(g, graph, pivot, mask)
        g.widest = max(g.widest, size)
        if 0 < g.too_wide <= size:
            return
        g.clock += g.widest
        _merge_supervariables(g, pivot)
        g.clock += 1
        _requeue(g, pivot, size, count - g.placed)
