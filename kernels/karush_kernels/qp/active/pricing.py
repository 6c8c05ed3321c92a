"""Choose the constraint to release: by Dantzig's rule, or by Devex weights (Harris, 1973)."""

import math

from karush_kernels.compiler import kernel
from karush_kernels.compiler.arithmetic import add, larger, tag_of, tagged
from karush_kernels.qp.active import parameters
from karush_kernels.qp.active.state import AT_LOWER, AT_UPPER, FREE, TEMPORARY, Direction, Prices


@kernel(inline=True)
def wrongness(side: int, multiplier: float) -> float:
    """How far an active node's multiplier has the wrong sign."""
    other = abs(multiplier) if side == TEMPORARY else 0.0
    return multiplier if side == AT_LOWER else -multiplier if side == AT_UPPER else other


@kernel(elementwise=True)
def best_merit(prices: Prices, start: int, stop: int) -> float:
    """The greatest merit of a release in this range of nodes, tagged with its node."""
    best, tolerance = 0.0, prices.tolerance
    for i in range(start, stop):
        wrong = wrongness(prices.side[i], prices.multiplier[i])
        share = wrong / tolerance if wrong > tolerance else 0.0
        best = larger(best, tagged(share * share / prices.weight[i], i))
    return best


@kernel(inline=True)
def price(prices: Prices) -> int:
    """The node whose release lowers the objective fastest along its edge, or -1 for none."""
    return tag_of(best_merit(prices, 0, prices.count))


@kernel(elementwise=True)
def reset_weights(prices: Prices) -> None:
    for i in range(prices.count):
        prices.weight[i], prices.reference[i] = 1.0, 0.0 if prices.side[i] == FREE else 1.0


@kernel(elementwise=True)
def edge_weight(prices: Prices, edge: Direction) -> float:
    total = 0.0
    for i in range(prices.count):
        total = add(total, prices.reference[i] * edge.move[i] * edge.move[i])
    return max(total, 1.0)


@kernel(elementwise=True)
def _spread_weight(prices: Prices, response: Direction, factor: float) -> None:
    for i in range(prices.count):
        change, weight = response.change[i], prices.weight[i]
        prices.weight[i] = larger(0.0 if weight == math.inf else weight, change * change * factor)
        prices.weight[i] = larger(prices.weight[i], 1.0)


@kernel
def update_weights(
    prices: Prices, edge: Direction, response: Direction, released: int, blocker: int
) -> None:
    """Follow an exchange. The response's changes are the pivot row, and the edge is its column."""
    if not prices.devex:
        return
    weight, pivot = edge_weight(prices, edge), edge.move[blocker]
    if prices.weight[released] > parameters.DEVEX_DRIFT * weight:  # The estimates have drifted.
        reset_weights(prices)
        return
    _spread_weight(prices, response, weight / (pivot * pivot))
    prices.weight[blocker] = max(weight / (pivot * pivot), 1.0)
