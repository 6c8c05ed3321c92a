"""Storage for a dense Cholesky factor that grows and shrinks."""

from contextlib import suppress

import numpy as np

from karush.linalg import memory
from karush_kernels.compiler import Floats
from karush_kernels.dense.plane_rotations import Cholesky, factor_sizes


def _square(R: Cholesky) -> Floats:
    return R.value[: R.room**2].reshape(R.room, R.room)[: R.order, : R.order]


def new_factor(order: int, spare: int = 0) -> Cholesky:
    """An empty factor with room for more than this order, and for `spare` beyond if that fits."""
    sizes = factor_sizes(order + spare)
    if memory.fits(size := Cholesky.bytes_for(*sizes)):
        with suppress(MemoryError):
            return Cholesky(*sizes)
    if spare > 0:
        return new_factor(order, spare // 4)
    raise MemoryError(
        f"the reduced Hessian's factor needs {size / 1e9:.3g} GB of memory for {order:,} degrees "
        "of freedom, which this process cannot have. The methods 'block-lu' and 'interior-point' "
        "need no such factor"
    )


def grown_factor(R: Cholesky, needed: int = 0) -> Cholesky:
    twin = new_factor(R.order + needed, R.order // 2)
    twin.order = R.order
    _square(twin)[:] = _square(R)
    return twin


def scale_columns(R: Cholesky, factors: Floats) -> None:
    for k in np.flatnonzero(factors != 1):
        _square(R)[: k + 1, k] *= factors[k]


def from_factor(R: Cholesky) -> Floats:
    """A copy of the upper triangle, with a diagonal that is not negative."""
    square = _square(R)
    return np.triu(square) * np.where(square.diagonal() < 0, -1.0, 1.0)[:, None] + 0.0
