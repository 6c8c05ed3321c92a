"""A solution as a function of time, and what is known of its error."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Protocol

import numpy as np

from karush.model.arguments import finite_array
from karush.model.types import VectorLike
from karush.multistage.curves import Curve, lines, steps
from karush_kernels.compiler import Floats

_ROUNDING = 1e-9  # How far a time may lie outside its phase, as a share of the final time.


@dataclass(frozen=True, eq=False)
class ErrorEstimate:
    """How far a trajectory lies from the optimum in continuous time, in the model's own units.

    Attributes
    ----------
    times : ndarray
        The trajectory's nodes.
    states : ndarray
        The largest error of each state, with a row for each stage.
    controls : ndarray
        The mean size of each control's error, with a row for each stage.
    parameters : ndarray
    final_time : float
    objective : float
        That of the whole problem, with all its phases.
    """

    times: Floats
    states: Floats
    controls: Floats
    parameters: Floats
    final_time: float
    objective: float


class Source(Protocol):
    """The solution that a trajectory is a phase of."""

    def curves(self, phase: int) -> tuple[Curve, Curve]: ...

    def estimate_errors(self, options: dict[str, Any]) -> list[ErrorEstimate]: ...


@dataclass(frozen=True, eq=False)
class Trajectory:
    """A solution, or one phase of it.

    Attributes
    ----------
    times, states : ndarray
        With a row for each node.
    controls : ndarray
        With a row for each stage: the control at its start.
    parameters : ndarray
    final_time : float
    """

    times: Floats
    states: Floats
    controls: Floats
    parameters: Floats

    _source: ClassVar[tuple[Source, int] | None] = None  # No field, so that copies leave it out.

    @property
    def final_time(self) -> float:
        return float(self.times[-1])

    def state_at(self, time: VectorLike) -> Floats:
        """The state at any time, from the polynomials of the transcription.

        Parameters
        ----------
        time
            A number or an array, from `times[0]` to `final_time`.

        Returns
        -------
        ndarray
            Of the shape of `time`, with one more axis for the states.
        """
        return self._curves[0](self._checked_shares(time))

    def control_at(self, time: VectorLike) -> Floats:
        """The control at any time. Where it jumps, this is its value after the jump.

        Parameters
        ----------
        time
            A number or an array, from `times[0]` to `final_time`.

        Returns
        -------
        ndarray
            Of the shape of `time`, with one more axis for the controls.
        """
        return self._curves[1](self._checked_shares(time))

    def estimate_error(self, **options: Any) -> ErrorEstimate:
        """Estimate the discretization error, by a warm-started solve on a finer mesh.

        All the phases of a solution share that solve.

        Parameters
        ----------
        **options
            For that solve's `NLPSolver`.

        Returns
        -------
        ErrorEstimate

        Raises
        ------
        ValueError
            If the model has a meaning only on its own mesh.
        RuntimeError
            If the solve does not end as `optimal`.
        """
        if self._source is None:
            raise ValueError(
                "this trajectory has no model, as it was copied or made from arrays. "
                "Read it from its transcription again"
            )
        source, phase = self._source
        return source.estimate_errors(options)[phase]

    def _read_from(self, source: Source, phase: int) -> "Trajectory":
        self.__dict__["_source"] = source, phase
        return self

    @cached_property
    def _curves(self) -> tuple[Curve, Curve]:
        """The states and the controls. They call the dynamics, so they wait until needed."""
        if self._source is not None:
            return self._source[0].curves(self._source[1])
        span = self.times - self.times[0]
        knots = span / span[-1] if span[-1] > 0 else np.linspace(0.0, 1.0, len(span))
        return lines(knots, self.states), steps(knots, self.controls)

    def _shares(self, time: Floats) -> Floats:
        """Times as shares of the phase. A node's time gives its share exactly."""
        return np.asarray(np.interp(time, self.times, self._curves[1].knots))

    def _checked_shares(self, time: VectorLike) -> Floats:
        times, first, last = finite_array(time, "time"), self.times[0], self.times[-1]
        slack = _ROUNDING * abs(last)
        for outside in times[(times < first - slack) | (times > last + slack)][:1]:
            raise ValueError(
                f"time has {outside:.12g}, but the trajectory runs from {first:.12g} to {last:.12g}"
            )
        return self._shares(times)

    def __getstate__(self) -> dict[str, Any]:
        """The curves stand in for the model, whose functions may not pickle."""
        return self.__dict__ | {"_curves": self._curves, "_source": None}
