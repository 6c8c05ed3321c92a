"""A symmetric quasi-definite system, and the two functions behind which its factorization sits."""

from typing import Any

from karush_kernels.compiler import (
    Block,
    ByteArray,
    FloatArray,
    Floats,
    Handle,
    IntArray,
    Integer,
    Size,
    kernel,
)
from karush_kernels.compiler.numba_bridge import INT, LANES, call_address, primitive
from karush_kernels.dense.lanes import lane_sum, load, minus_product, spread, store_first
from karush_kernels.sparse.graph import Graph


class System(Block):
    """The matrix K, in the order of elimination. What is factorized is K + diag(shift).

    Row i's entries left of the diagonal are `index` and `value` from `start[i]` to `start[i + 1]`.
    On the dense path each row past the border has all of those entries, in order, zeros included.
    """

    n = Size()
    entries = Size()

    is_dense = Integer()
    factors = Handle()
    factorize_function = Handle()  # int64 f(factors, System *): pivots with the wrong sign.
    solve_function = Handle()  # int64 f(factors, {double *, int64 n}): solves in place.

    start = IntArray(n + 1)
    index = IntArray(entries + 1)
    value = FloatArray(entries)
    diagonal = FloatArray(n)
    shift = FloatArray(n)  # Static regularization. Never 0: its sign is the pivot's.
    origin = IntArray(entries + 1)  # As in the graph, or -1 for an added zero.
    label = IntArray(n)
    # Rows that the dense path's next factorization takes as only their diagonal, and unmarks.
    omitted = ByteArray(n)
    place = IntArray(n)  # Each graph node's row.


@primitive(int, int, System, returns=int)
def _call_factorize(context: Any, builder: Any, function: Any, *arguments: Any) -> Any:
    return call_address(builder, function, INT, *arguments)


@primitive(int, int, Floats, returns=int)
def _call_solve(context: Any, builder: Any, function: Any, *arguments: Any) -> Any:
    return call_address(builder, function, INT, *arguments)


@kernel(entry=True, inline=True)
def factorize(system: System) -> int:
    """Factorize K + diag(shift). Returns how many pivots came with the wrong sign."""
    return _call_factorize(system.factorize_function, system.factors, system)


@kernel(inline=True)
def solve(system: System, vector: Floats) -> None:
    """Overwrite the vector with its solution from the last factorization."""
    _call_solve(system.solve_function, system.factors, vector)


@kernel
def take_pattern(system: System, graph: Graph) -> None:
    """Fill the system's pattern, labels and origins from an ordered graph."""
    place, index, origin = system.place, system.index, system.origin
    for i in range(graph.n):
        place[graph.order[i]] = i
    end = 0
    for i in range(graph.n):
        node = graph.order[i]
        system.label[i] = graph.label[node]
        for p in range(graph.start[node], graph.start[node + 1]):
            j = place[graph.neighbour[p]]
            index[end], origin[end] = j, graph.origin[p]
            end += int(j < i)  # Branch-free.
        system.start[i + 1] = end


@kernel(inline=True)
def _multiply_full_row(row: Floats, x: Floats, own: float, product: Floats) -> float:
    """Add `own` times the row to the product, and return the row times x."""
    sums, multiple, whole = spread(0.0), spread(-own), len(row) & -LANES
    for j in range(0, whole, LANES):
        entries = load(row, j)
        sums = minus_product(sums, entries, load(x, j))
        store_first(product, j, LANES, minus_product(load(product, j), entries, multiple))
    total = -lane_sum(sums)
    for j in range(whole, len(row)):
        total += row[j] * x[j]
        product[j] += row[j] * own
    return total


@kernel
def multiply_with(system: System, diagonal: Floats, x: Floats, product: Floats) -> None:
    """product = K x, with this diagonal, which may be stored in `product`."""
    start, index, value = system.start, system.index, system.value
    for i in range(system.n):
        own = x[i]
        total = diagonal[i] * own
        if system.is_dense:
            total += _multiply_full_row(value[start[i] : start[i + 1]], x, own, product)
        else:
            for p in range(start[i], start[i + 1]):
                total += value[p] * x[index[p]]
                product[index[p]] += value[p] * own
        product[i] = total


@kernel(inline=True)
def multiply(system: System, x: Floats, product: Floats) -> None:
    """product = K x, without the shift."""
    multiply_with(system, system.diagonal, x, product)
