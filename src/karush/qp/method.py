"""What `QPSolver` asks of a method."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from karush.model.result import Details, Ending
from karush.qp.product_hessian import ProductHessian
from karush.solving.start import Start
from karush_kernels.compiler import Floats
from karush_kernels.model.point import Point
from karush_kernels.model.problem import Problem


class Factors(NamedTuple):
    """What a method holds at a solution, from which derivatives can be had."""

    solve: Callable[[Floats], Floats] | None  # Of a system near the active set's KKT equations.
    scale: Floats | None = None  # That which equilibrates the KKT matrix, if it is at hand.


class HotMethod(Protocol):
    """A method that takes new vectors and solves again, with none of the solver's usual loop."""

    name: str
    best: Point  # The solution, after `resolve` has returned True.
    iteration_cost: float

    @property
    def iterations(self) -> int: ...

    def update(self, q: object, lb: object, ub: object, l: object, u: object) -> bool:
        """Store these for a new solve, if each is None or a sound array of contiguous floats."""

    def update_matrices(self, P: object, A: object, *vectors: object) -> bool:
        """The same, with matrices that are None, or plain and within the stored patterns."""

    def resolve(self, most_steps: int) -> bool:
        """Whether so many iterations reach `optimal`. If not, `advance` goes on from there."""

    def move_to(self, copy: Problem) -> None:
        """Go on with a copy of the problem."""


# A hot method, its most steps, and whether it *leads*: whether it may also take a solve that is
# cold, or has new matrices.
Hot = tuple[HotMethod, int, bool]


class Method(Protocol):
    default_max_iter: int
    violation: Floats | None = None  # With soft constraints, that of the point that it last gave.

    @property
    def name(self) -> str:
        """Of the method whose point `solution` gives."""

    @property
    def local(self) -> bool:
        """Whether it is solving a problem that is not known to be convex."""

    @property
    def hessian(self) -> ProductHessian | None:
        """P, if `update_hessian` has made it differ from the problem's."""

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

    def update_hessian(self, u: Floats, v: Floats) -> None:
        """Replace P by (I + vu') P (I + uv')."""
        raise ValueError("update_hessian needs method='block-lu'")

    def hot_method(self) -> Hot | None:
        """Between solves: a method that can take the next alone."""
        return None
