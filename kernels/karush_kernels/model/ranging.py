"""How far a solution can move along a line before its active set changes."""

import math

from karush_kernels.compiler import Bytes, Floats, kernel
from karush_kernels.compiler.arithmetic import larger


@kernel(elementwise=True)
def rounding_in(values: Floats, multipliers: Floats, size: Floats) -> float:
    """The scaled change that counts as none. `size` is each value's unit."""
    peak = 0.0
    for i in range(len(size)):
        peak = larger(peak, larger(abs(values[i]) / size[i], abs(multipliers[i]) * size[i]))
    return 1e-13 * peak


@kernel(inline=True)
def _narrowed(least: float, most: float, room: float, rate: float) -> tuple[float, float]:
    if rate > 0:
        return max(least, -max(room, 0.0) / rate), most
    return least, min(most, -max(room, 0.0) / rate) if rate < 0 else most


@kernel(entry=True)
def find_range(
    side: Bytes, size: Floats, at: Floats, limits: Floats, rates: Floats, limit_rates: Floats
) -> tuple[float, float]:
    """The least and the greatest step along the rates that keeps the active set.

    `at` and `rates` hold values and then multipliers, and the others lower and then upper bounds.
    """
    count, least, most = len(side), -math.inf, math.inf
    noise = rounding_in(rates, rates[count:], size)
    for i in range(count):
        k = count + i
        if limits[i] == limits[k]:
            continue
        move = rates[i] if abs(rates[i]) > noise * size[i] else 0.0
        if side[i] != 0 and abs(rates[k]) * size[i] > noise:
            least, most = _narrowed(least, most, side[i] * at[k], side[i] * rates[k])
        if side[i] <= 0:
            least, most = _narrowed(least, most, limits[k] - at[i], limit_rates[k] - move)
        if side[i] >= 0:
            least, most = _narrowed(least, most, at[i] - limits[i], move - limit_rates[i])
    return least, most
