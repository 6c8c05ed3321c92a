"""A term N M N' of low rank beside a factorized matrix K, by Sherman, Morrison and Woodbury."""

from karush_kernels.compiler import Block, FloatArray, Floats, Integer, Size, kernel
from karush_kernels.dense.vectors import add_multiple, dot


class LowRank(Block):
    """N's columns lie one after another, and so do those of K⁻¹N. The small matrices are packed."""

    room = Size()  # The largest rank times the order.
    most_rank = Size()
    square = Size()

    rank = Integer()
    N = FloatArray(room)
    images = FloatArray(room)  # K⁻¹N
    M = FloatArray(square)
    core = FloatArray(square)  # -(M⁻¹ + N'K⁻¹N)⁻¹
    shares = FloatArray(most_rank)


@kernel
def _add_term(total: Floats, left: Floats, middle: Floats, term: LowRank, x: Floats) -> None:
    """total += left middle N'x."""
    n, rank = len(x), term.rank
    for k in range(rank):
        term.shares[k] = dot(x, term.N[k * n :])
    for k in range(rank):
        add_multiple(total, dot(term.shares[:rank], middle[k * rank :]), left[k * n :])


@kernel(inline=True)
def add_product(term: LowRank, x: Floats, product: Floats) -> None:
    _add_term(product, term.N, term.M, term, x)


@kernel(inline=True)
def correct_solution(term: LowRank, x: Floats) -> None:
    """Turn K⁻¹b into (K + N M N')⁻¹b."""
    _add_term(x, term.images, term.core, term, x)
