"""What `QPSolver` asks of a method."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from karush.model.result import Details, Ending
from karush.qp.product_hessian import ProductHessian
from karush.solving.start import Start
from karush_kernels.compiler import Floats
from karush_kernels.model.point import Point
from karush_kernels.model.problem import Problem
from karush_kernels.qp.dual.state import OPTIMAL

SOLVED = OPTIMAL


class Factors(NamedTuple):
    """What a method holds at a solution, from which derivatives can be had."""

    solve: Callable[[Floats], Floats] | None  # Of a system near the active set's KKT equations.
    product_form: ProductHessian | None = None  # P, if it is not the problem's.
    scale: Floats | None = None  # That which equilibrates the KKT matrix, if it is at hand.


class Shortcut(NamedTuple):
    """How a hot method takes new vectors and solves again, where that needs no decision.

    `update(state, ...)` takes the other arguments of `store_objects`, and says whether it stored
    them. `solve(state, most_steps)` returns SOLVED, or an outcome for `method.take_over`.
    """

    method: Any
    state: Any
    update: Callable[..., bool]
    solve: Callable[[Any, int], int]
    counter: Any  # It has `iterations`.
    best: Point
    most_steps: int


class Method(Protocol):
    default_max_iter: int

    @property
    def name(self) -> str:
        """Of the method whose point `solution` gives."""

    @property
    def local(self) -> bool:
        """Whether it is solving a problem that is not known to be convex."""

    @property
    def iterations(self) -> int: ...

    @property
    def iteration_cost(self) -> float:
        """The predicted cycles of one iteration."""

    def advance(self, most_steps: int, tracing: bool) -> Ending | None:
        """Take up to `most_steps` iterations. Returns the ending, if one was reached."""

    def last_iterate(self) -> tuple[Point, Details]:
        """The point after the last traced iteration, and how it was reached."""

    def solution(self) -> Point:
        """A copy of the point to report."""

    def factors(self) -> Factors:
        """At an optimal point. They serve until the next restart."""

    def restart(self, problem: Problem, new_P: bool, new_A: bool) -> None:
        """Take data with the same patterns, and start a new solve at the next `advance`."""

    def rebuilt(self, problem: Problem, new_P: bool) -> "Method":
        """A method for data with other patterns, which keeps what it can from this one."""

    def warm_start(self, start: Start) -> None:
        """Start a new solve from this guess at the next `advance`."""

    def tighten(self, factor: float) -> None:
        """Go on from an optimal point, to tolerances this much smaller."""
