"""A Hessian in product form (Huynh, §3.5.1), which is never multiplied out.

With ū = H u and γ = u'H u, the update (I + vu') H (I + uv') is H + ūv' + vū' + γvv'. In a KKT
matrix, that is what eliminating two more nodes leaves, whose columns are (ū, γ, -1) and (v, -1, 0).
"""

from typing import Any, NamedTuple

import numpy as np

from karush_kernels.compiler import Floats


class Term(NamedTuple):
    image: Floats  # ū
    v: Floats
    gamma: float

    def scaled(self, scale: Floats, cost: float) -> "Term":
        """The term of cost S H S, with the largest entry of its v made 1."""
        size = np.abs(scale * self.v).max() or 1.0
        image = cost * size * scale * self.image
        return Term(image, scale * self.v / size, cost * size**2 * self.gamma)

    def diagonal(self) -> Floats:
        return self.v * (2 * self.image + self.gamma * self.v)


class ProductHessian(NamedTuple):
    base: Any
    terms: tuple[Term, ...]

    def low_rank_product(self, x: Floats) -> Floats:
        product = np.zeros_like(x)
        for image, v, gamma in self.terms:
            along = v @ x
            product += along * image + (image @ x + gamma * along) * v
        return product

    def __matmul__(self, x: Floats) -> Floats:
        return self.base @ x + self.low_rank_product(x)

    def __abs__(self) -> "ProductHessian":
        """The same sum with each entry's size, which bounds the terms of any product."""
        terms = tuple(Term(abs(image), abs(v), abs(gamma)) for image, v, gamma in self.terms)
        return ProductHessian(abs(self.base), terms)

    def updated(self, u: Floats, v: Floats) -> "ProductHessian":
        with np.errstate(all="ignore"):
            image = self @ u
            term = Term(image, v, float(u @ image))
            if not np.isfinite(term.diagonal()).all():
                raise ValueError("u and v are so large that the updated Hessian overflows")
        return ProductHessian(self.base, (*self.terms, term))
