"""What a solve, and each of its iterations, gives back."""

import numbers
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

from karush.model import display
from karush.model.explanation import DEFAULT_TIME_LIMIT, Explanation
from karush.model.names import Names
from karush.model.status import MESSAGES, Status
from karush_kernels.compiler import Bytes, Floats
from karush_kernels.model.point import Point


class Ending(NamedTuple):
    """Why a solve stopped, with its certificate. `message` replaces the status's usual one."""

    status: Status
    certificate: tuple[Floats, Floats] | None = None
    ray: Floats | None = None
    message: str | None = None
    local: bool = False


class _Measured:
    """A point and its measures, read from one buffer that the object owns."""

    _point: Point
    _names: tuple[Names, Names]

    violation: Floats | None = None
    """With `soft=`, how far each constraint is above u (+) or below l (-), and 0 where it holds."""

    @cached_property
    def x(self) -> Floats:
        """The variables, always within their bounds."""
        return self._point.x

    @cached_property
    def y(self) -> Floats:
        """The constraints' multipliers: positive at an upper bound, negative at a lower one."""
        return self._point.multiplier[self._point.n :]

    @cached_property
    def z(self) -> Floats:
        """The bounds' multipliers, such that Px + q + A'y + z = 0."""
        return self._point.multiplier[: self._point.n]

    @property
    def objective(self) -> float:
        return self._point.objective

    @property
    def feasible(self) -> bool:
        """Whether x meets the hard constraints, within tolerance."""
        return bool(self._point.feasible)

    @property
    def primal_residual(self) -> float:
        """The largest violation of a hard constraint."""
        return self._point.primal_residual

    @property
    def dual_residual(self) -> float:
        """The largest entry of Px + q + A'y + z, in size."""
        return self._point.dual_residual

    @property
    def gap(self) -> float:
        """The difference between the primal and dual objectives, in size."""
        return self._point.gap

    def _summary(self) -> dict[str, Any]:
        names = "objective", "feasible", "primal_residual", "dual_residual", "gap"
        return {name: getattr(self, name) for name in names}

    def _violations(self) -> dict[str, Floats]:
        return {} if self.violation is None else {"violation": self.violation}

    def __repr__(self) -> str:
        vectors = {"x": self.x, "y": self.y, "z": self.z} | self._violations()
        return display.as_text(self._summary() | vectors)

    def _repr_html_(self) -> str:
        rows, columns = self._names
        tables = [
            display.fields_table(self._summary()),
            display.vectors_table("variable", columns, {"x": self.x, "z": self.z}),
            display.vectors_table("row", rows, {"y": self.y} | self._violations()),
        ]
        return "".join(tables)

    def __getstate__(self) -> dict[str, Any]:
        state = vars(self) | {"_point": self._point}
        return {name: state[name] for name in state.keys() - {"x", "y", "z", "_packed"}}


class Result(_Measured):
    """The outcome of a solve: the solution, or else the best point seen.

    Attributes
    ----------
    status : Status
    method : str
        The method that ran.
    iterations : int
        Since the solver was made or last updated.
    setup_time, solve_time : float
        In seconds. After an update, the set-up time is the update's.
    """

    error: BaseException | None = None  # What the solve raised, where the status is `error`.
    # The solver sets this, with what it must keep of the problem. An optimal result may have none.
    _explainer: "Callable[[Result, float], Explanation] | None" = None

    _packed: tuple[tuple[int, ...], bytes]

    def __init__(
        self,
        point: Point,
        ending: Ending,
        method: str,
        iterations: int,
        times: tuple[float, float],
        names: tuple[Names, Names],
    ) -> None:
        self._point, self._ending, self._names = point, ending, names
        self.status, self.method, self.iterations = ending.status, method, iterations
        self.setup_time, self.solve_time = times

    @cached_property
    def _point(self) -> Point:  # type: ignore[override]
        """The point, unpacked from the sizes and bytes that a quick solve leaves in `_packed`."""
        return Point.holding(*self._packed)

    @property
    def success(self) -> bool:
        """Whether the status is `optimal`."""
        return self.status is Status.OPTIMAL

    @property
    def message(self) -> str:
        """What happened, and what to try."""
        return self._ending.message or MESSAGES[self.status]

    @cached_property
    def certificate(self) -> tuple[Floats, Floats] | None:
        """For `infeasible`, Farkas's (y, z): A'y + z = 0, and entries times bounds sum to < 0."""
        certificate = self._ending.certificate
        return None if certificate is None else (certificate[0].copy(), certificate[1].copy())

    @cached_property
    def ray(self) -> Floats | None:
        """For `unbounded`, a direction from x that no bound stops.

        Either P ray = 0 and q'ray < 0, or ray'P ray < 0.
        """
        return None if self._ending.ray is None else self._ending.ray.copy()

    @property
    def local(self) -> bool:
        """True when the problem is not known to be convex."""
        return self._ending.local or self.status is Status.NONCONVEX

    @property
    def working_set(self) -> tuple[Bytes, Bytes]:
        """(rows, bounds) as int8: -1 at the lower bound, +1 at the upper, 0 free."""
        side, n = self._point.side, self._point.n
        return side[n:], side[:n]

    def explain(self, *, time_limit: float = DEFAULT_TIME_LIMIT) -> Explanation:
        """Which few bounds conflict, which variables run away, or which data are badly scaled.

        It describes the problem as it was solved, whatever updates followed. After `time_limit`
        seconds it gives what it has shown so far, and says what is undecided.
        """
        is_number = isinstance(time_limit, numbers.Real) and not isinstance(time_limit, bool)
        if not (is_number and time_limit >= 0):
            raise ValueError(f"time_limit must be a number of at least 0, not {time_limit!r}")
        if self._explainer is None:
            plain = "The solve succeeded, so there is nothing to explain."
            return Explanation(self.status, plain if self.success else self.message)
        return self._explainer(self, float(time_limit))

    def _summary(self) -> dict[str, Any]:
        opening = {"status": str(self.status), "message": self.message, "method": self.method}
        times = {"setup_time": self.setup_time, "solve_time": self.solve_time}
        return opening | super()._summary() | {"iterations": self.iterations} | times


class Details(dict[str, Any]):
    """A method's own account of an iteration. Read `details["mu"]` or `details.mu`."""

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(name) from None


class Iterate(_Measured):
    """The point after one iteration.

    Attributes
    ----------
    iteration : int
        Counted from 1.
    details : dict
        What the method did. Its keys may change between releases.
    """

    def __init__(
        self, point: Point, iteration: int, details: Details, names: tuple[Names, Names]
    ) -> None:
        self._point, self._names = point, names
        self.iteration, self.details = iteration, details

    def _summary(self) -> dict[str, Any]:
        brief = {name: value for name, value in self.details.items() if display.is_brief(value)}
        return {"iteration": self.iteration} | super()._summary() | brief
