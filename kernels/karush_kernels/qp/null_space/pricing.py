"""Partial and multiple pricing, and the weights' updates from a sparse pivot row.

Each chunk of nodes remembers its best, and is searched again only once one of them has changed. So
even full pricing costs little more than the changes do.
"""

import math

from karush_kernels.compiler import kernel
from karush_kernels.compiler.arithmetic import larger, tag_of
from karush_kernels.qp.active.pricing import best_merit, reset_weights
from karush_kernels.qp.active.state import LOCKED, TEMPORARY
from karush_kernels.qp.null_space.products import column_dot
from karush_kernels.qp.null_space.state import CHUNK_BITS, DANTZIG, STEEPEST, NullSpaceState
from karush_kernels.sparse.columns import clear
from karush_kernels.sparse.lu_replacement import solve_basis_transposed


@kernel(elementwise=True)
def outdate_merits(s: NullSpaceState) -> None:
    for chunk in range(s.pricer.chunks):
        s.pricer.stale[chunk] = 1


@kernel
def forget_prices(s: NullSpaceState) -> None:
    s.pricer.candidates = 0
    outdate_merits(s)


@kernel
def bar(s: NullSpaceState, node: int) -> None:
    """Keep pricing from choosing this node."""
    s.state.prices.weight[node] = math.inf
    s.pricer.stale[node >> CHUNK_BITS] = 1


@kernel
def _search_section(s: NullSpaceState) -> int:
    pricer, best = s.pricer, 0.0
    first = pricer.chunks * pricer.section // pricer.sections
    for chunk in range(first, pricer.chunks * (pricer.section + 1) // pricer.sections):
        if pricer.stale[chunk]:
            start, stop = chunk << CHUNK_BITS, min((chunk + 1) << CHUNK_BITS, s.count)
            pricer.best[chunk], pricer.stale[chunk] = best_merit(s.state.prices, start, stop), 0
        best = larger(best, pricer.best[chunk])
    return tag_of(best)


@kernel
def _list_candidates(s: NullSpaceState, node: int) -> None:
    """Keep this node and the section's next best."""
    pricer, weight, count = s.pricer, s.state.prices.weight, 0
    while node >= 0 and count < pricer.most_candidates:
        pricer.candidate[count], pricer.saved_weight[count], count = node, weight[node], count + 1
        pricer.least_merit = 0.5 * best_merit(s.state.prices, node, node + 1)
        bar(s, node)
        node = _search_section(s)
    for k in range(count):
        node = pricer.candidate[k]
        weight[node] = pricer.saved_weight[k]
        pricer.stale[node >> CHUNK_BITS] = 1
    pricer.candidates = count


@kernel
def choose_node(s: NullSpaceState) -> int:
    """The node to release: the best candidate left, or the next section's best, or -1 for none."""
    pricer, best = s.pricer, 0.0
    for k in range(pricer.candidates):
        node = pricer.candidate[k]
        best = larger(best, best_merit(s.state.prices, node, node + 1))
    if tag_of(best) >= 0 and best >= pricer.least_merit:
        return tag_of(best)
    pricer.candidates = 0
    for _ in range(pricer.sections):
        node = _search_section(s)
        if node >= 0:
            if pricer.most_candidates > 1:
                _list_candidates(s, node)
            return node
        pricer.section = (pricer.section + 1) % pricer.sections
    return -1


@kernel
def choose_temporary(s: NullSpaceState) -> int:
    """The best to release of the nodes that are held at no bound, or -1 for none."""
    prices, best = s.state.prices, 0.0
    for node in range(s.count):
        if prices.side[node] == TEMPORARY:
            best = larger(best, best_merit(prices, node, node + 1))
    return tag_of(best)


@kernel
def note_release(s: NullSpaceState, node: int) -> None:
    """Strike the node from the candidates. Once none is left, the next section has its turn."""
    pricer = s.pricer
    for k in range(pricer.candidates):
        if pricer.candidate[k] == node:
            pricer.candidates -= 1
            pricer.candidate[k] = pricer.candidate[pricer.candidates]
            break
    if pricer.candidates == 0:
        pricer.section = (pricer.section + 1) % pricer.sections
    pricer.stale[node >> CHUNK_BITS] = 1


@kernel
def _update_exactly(s: NullSpaceState, entering: int, pivot: float, own: float) -> None:
    """Goldfarb and Reid's recurrence, for lengths measured in the reference nodes."""
    prices, column, row, y = s.state.prices, s.column, s.row, s.combined
    weight, reference = prices.weight, prices.reference
    for k in range(column.count):
        slot = y.index[y.count] = column.index[k]
        y.value[slot] = column.value[slot] * reference[s.basic[slot]]
        y.count += int(y.value[slot] != 0)
    solve_basis_transposed(s.factors, y, False)
    inverse, share = 1 / pivot, reference[entering]
    for k in range(row.count):
        j = row.index[k]
        if prices.side[j] != LOCKED:
            ratio = row.value[j] * inverse
            exact = weight[j] + ratio * (ratio * own - 2 * column_dot(s, j, y.value))
            weight[j] = larger(max(reference[j] + share * ratio * ratio, 1e-4), exact)
    clear(y)


@kernel
def update_weights(s: NullSpaceState, entering: int, leaving: int, pivot: float) -> None:
    """Follow an exchange, from the entering node's `column` and the leaving one's `row`."""
    pricer, prices, column, row = s.pricer, s.state.prices, s.column, s.row
    if pricer.rule == DANTZIG:
        return
    weight, own = prices.weight, prices.reference[entering]
    for k in range(column.count):
        slot = column.index[k]
        own += prices.reference[s.basic[slot]] * column.value[slot] * column.value[slot]
    pricer.bad_weights += 1 if weight[entering] > 9 * max(own, 1.0) else 0
    if pricer.bad_weights > 3 or not own < 1e100:  # The estimates have drifted.
        reset_weights(prices)
        forget_prices(s)
        pricer.bad_weights = 0
    elif pricer.rule == STEEPEST:
        _update_exactly(s, entering, pivot, own)
        weight[leaving] = max(own / (pivot * pivot), 1e-4)
    else:
        factor = max(own, 1.0) / (pivot * pivot)
        for k in range(row.count):
            j = row.index[k]
            weight[j] = larger(weight[j], row.value[j] * row.value[j] * factor)
        weight[leaving] = max(factor, 1.0)
