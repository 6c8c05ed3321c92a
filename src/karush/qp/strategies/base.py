"""A portfolio of QP methods, as one method."""

from typing import TypeVar

from karush.model.result import Details
from karush.qp.method import Factors, Method
from karush.qp.product_hessian import ProductHessian
from karush.solving.portfolio import Portfolio, rank
from karush_kernels.model.point import Point

AnyMethod = TypeVar("AnyMethod", bound=Method)


class Strategy(Portfolio[AnyMethod], Method):
    @property
    def local(self) -> bool:
        return self._tried[0].local

    @property
    def hessian(self) -> ProductHessian | None:
        return self._current.hessian

    def _rank(self, method: AnyMethod) -> tuple[float, float]:
        return rank(method.solution())

    def solution(self) -> Point:
        return self._reported().solution()

    def last_iterate(self) -> tuple[Point, Details]:
        return self._stepped.last_iterate()

    def factors(self) -> Factors:
        return self._current.factors()

    def tighten(self, factor: float) -> None:
        self._current.tighten(factor)
