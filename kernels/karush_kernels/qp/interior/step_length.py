"""Ratio tests, on changes given as shares of the positive values that they change."""

from karush_kernels.compiler import Floats, kernel
from karush_kernels.compiler.arithmetic import add, larger
from karush_kernels.qp.interior import parameters


@kernel(elementwise=True)
def longest_step(changes: Floats, weight: float, corrections: Floats) -> float:
    """The largest α, up to 2, with 1 + α (changes + weight corrections) >= 0 throughout."""
    fastest = 0.5
    for k in range(len(changes)):
        fastest = larger(fastest, -(changes[k] + weight * corrections[k]))
    return 1 / fastest


@kernel(elementwise=True)
def mean_product(s: Floats, z: Floats, a: Floats, b: Floats, steps: tuple[float, float]) -> float:
    """The mean of s z after these steps, cut to 1, along the changes a in s and b in z."""
    primal, dual, total = min(steps[0], 1.0), min(steps[1], 1.0), 0.0
    for k in range(len(a)):
        total = add(total, s[k] * z[k] * (1 + primal * a[k]) * (1 + dual * b[k]))
    return total / len(a)


@kernel(elementwise=True)
def _blocking(changes: Floats, step: float) -> int:
    found = 0
    for k in range(len(changes)):
        found = max(found, k if changes[k] * step < -1 + 1e-12 else 0)
    return found


@kernel
def damped_step(
    s: Floats, z: Floats, a: Floats, b: Floats, steps: tuple[float, float], product: float
) -> float:
    """Mehrotra's rule: stop, at 1 or before, where the pair that blocks s still has this product.

    `steps` are the longest steps on s and on z. For z's step, exchange each pair of arguments.
    """
    own, other = steps
    if own * parameters.LEAST_SHARE >= 1:
        return 1.0
    k = _blocking(a, own)
    remaining = s[k] * z[k] * (1 + min(other, 1.0) * b[k])
    share = 1 - product / remaining if remaining > 0 else parameters.LEAST_SHARE
    return min(1.0, own * min(max(share, parameters.LEAST_SHARE), parameters.MOST_SHARE))
