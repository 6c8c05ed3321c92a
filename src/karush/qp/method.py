"""What `QPSolver` asks of a method."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from karush.model.arguments import as_finite_vector, as_vector
from karush.model.result import Details, Ending, Iterate, Result
from karush.qp.product_hessian import ProductHessian
from karush_kernels.compiler import Bytes, Floats
from karush_kernels.dual.state import OPTIMAL
from karush_kernels.model.point import Point
from karush_kernels.model.problem import Problem

SOLVED = OPTIMAL


class Start(NamedTuple):
    """A guess, any part of which may be missing. Vectors hold the variables and then the rows."""

    x: Floats | None
    multiplier: Floats | None
    side: Bytes | None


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


def _checked_sides(working_set: Any, m: int, n: int) -> Bytes:
    if not isinstance(working_set, tuple | list) or len(working_set) != 2:
        raise ValueError("working_set must be a pair, (rows, bounds)")
    parts = []
    for k, length in ((1, n), (0, m)):
        part = as_vector(working_set[k], f"working_set[{k}]", length)
        for i in np.flatnonzero(~np.isin(part, (-1, 0, 1)))[:1]:
            raise ValueError(f"working_set[{k}][{i}] is {part[i]}, but must be -1, 0 or 1")
        parts.append(part)
    return np.concatenate(parts).astype(np.int8)


def checked_start(result: Any, x: Any, y: Any, z: Any, working_set: Any, m: int, n: int) -> Start:
    """The guess that `warm_start` was given. A part that is named replaces the result's."""
    if result is not None:
        if not isinstance(result, Result | Iterate):
            raise TypeError("warm_start takes a result, or the keywords x, y, z and working_set")
        # A failed solve's point may have overflowed, and is still a fair guess elsewhere.
        own = (np.nan_to_num(part, posinf=0, neginf=0) for part in (result.x, result.y, result.z))
        x, y, z = (old if new is None else new for old, new in zip(own, (x, y, z), strict=True))
        if working_set is None and isinstance(result, Result):
            working_set = result.working_set
    multiplier = None
    if y is not None or z is not None:
        bounds = np.zeros(n) if z is None else as_finite_vector(z, "z", n)
        multiplier = np.r_[bounds, np.zeros(m) if y is None else as_finite_vector(y, "y", m)]
    point = None if x is None else as_finite_vector(x, "x", n)
    return Start(
        point, multiplier, None if working_set is None else _checked_sides(working_set, m, n)
    )
