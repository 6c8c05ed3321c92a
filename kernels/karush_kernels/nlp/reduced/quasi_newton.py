"""The BFGS update of a Cholesky factor, by plane rotations (Eldersveld, §4.3.4 and §4.3.5)."""

import math

from karush_kernels.compiler import Floats, kernel
from karush_kernels.dense.plane_rotations import Cholesky, add_rank_one, row_of
from karush_kernels.dense.vectors import add_multiple, copy, dot, scale_vector


@kernel(entry=True)
def multiply_by_square(R: Cholesky, x: Floats, image: Floats) -> float:
    """x becomes R'Rx, and `image` Rx. Returns x'R'Rx."""
    for i in range(R.order - 1, -1, -1):  # Upward, so that each row is read from memory once.
        R.spike[i] = 0.0
        image[i] = dot(row_of(R, i, i), x[i:])
        add_multiple(R.spike[i : R.order], image[i], row_of(R, i, i))
    copy(x[: R.order], R.spike)
    return dot(image[: R.order], image)


@kernel(entry=True)
def update_factor(R: Cholesky, s: Floats, y: Floats, gamma: float, image: Floats) -> None:
    """Make R'R the BFGS update of γR'R, for y's > 0. This overwrites s and y."""
    rise = dot(s[: R.order], y)
    for i in range(R.order if gamma != 1 else 0):
        scale_vector(row_of(R, i, i), math.sqrt(gamma))
    factor = math.sqrt(rise / multiply_by_square(R, s, image))
    add_multiple(y[: R.order], -factor, s)
    scale_vector(image[: R.order], factor / rise)
    add_rank_one(R, image[: R.order], y)


@kernel(entry=True)
def copy_factor(target: Cholesky, source: Cholesky) -> None:
    target.order = source.order
    for i in range(source.order):
        copy(row_of(target, i, i), row_of(source, i, i))
