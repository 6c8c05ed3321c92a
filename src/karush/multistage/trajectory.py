"""A solution as a function of time, and what is known of its error."""

from __future__ import annotations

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

    `Trajectory.estimate_error` and `refine` make it. It is an estimate, and not a bound.

    Attributes
    ----------
    times : ndarray
        The trajectory's nodes.
    states : ndarray
        The largest error of each state, with a row for each stage.
    controls : ndarray
        The mean size of each control's error, with a row for each stage. The largest error would
        never fall where a control jumps.
    parameters : ndarray
        The size of each parameter's error.
    final_time : float
        The size of the final time's error.
    objective : float
        The size of the objective's error, for the whole problem with all its phases.

    Examples
    --------
    The optimum in continuous time is 12.

    >>> import karush
    >>> from karush.multistage import Collocation, Model
    >>> model = Model(  # Move a unit mass by 1 m in 1 s, with the least effort.
    ...     states=2,
    ...     controls=1,
    ...     stages=4,
    ...     final_time=1.0,
    ...     dynamics=lambda s: [s.x[1], s.u[0]],
    ...     running_cost=lambda s: s.u[0] ** 2,
    ...     initial_state=[0, 0],
    ...     final_state=[1, 0],
    ... )
    >>> collocation = Collocation(model)
    >>> result = karush.solve_nlp(collocation.nlp)
    >>> error = collocation.trajectory(result).estimate_error()
    >>> round(result.objective, 2), round(error.objective, 2), error.states.shape
    (12.8, 0.75, (4, 2))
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
    """A solution, or one phase of it, as a function of time.

    A transcription's `trajectory` and `trajectories` make it.

    Attributes
    ----------
    times : ndarray
        The time of each node.
    states : ndarray
        The states, with a row for each node.
    controls : ndarray
        The controls at the start of each stage, with a row for each stage.
    parameters : ndarray
        The model's free parameters.
    final_time : float
        The time of the last node.

    Notes
    -----
    A trajectory that is read from a result or an iterate uses the data that it was solved for, also
    after `update(parameters=...)`. One that is read from a plain vector uses the model's own. A
    pickled or copied trajectory can still be evaluated and drawn, but leaves its model behind, and
    so cannot estimate its error.

    Examples
    --------
    >>> import karush
    >>> from karush.multistage import Collocation, Model
    >>> model = Model(  # Move a unit mass by 1 m in 1 s, with the least effort.
    ...     states=2,
    ...     controls=1,
    ...     stages=4,
    ...     final_time=1.0,
    ...     dynamics=lambda s: [s.x[1], s.u[0]],
    ...     running_cost=lambda s: s.u[0] ** 2,
    ...     initial_state=[0, 0],
    ...     final_state=[1, 0],
    ... )
    >>> collocation = Collocation(model, controls="linear")
    >>> path = collocation.trajectory(karush.solve_nlp(collocation.nlp))
    >>> path.times
    array([0.  , 0.25, 0.5 , 0.75, 1.  ])
    >>> path.state_at(0.1).round(4), path.control_at(0.1).round(4)
    (array([0.028, 0.54 ]), array([4.8]))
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
        """Evaluate the state at any time, from the polynomials of the transcription.

        Collocation has a cubic over each stage, and shooting has one over each Runge–Kutta substep.
        With an `integrator`, the nodes are joined by straight lines.

        Parameters
        ----------
        time : float or array_like
            One time or many, from `times[0]` to `final_time`.

        Returns
        -------
        ndarray
            Of the shape of `time`, with one more axis for the states.

        Raises
        ------
        ValueError
            For a time outside this phase.
        """
        return self._curves[0](self._checked_shares(time))

    def control_at(self, time: VectorLike) -> Floats:
        """Evaluate the control at any time. Where it jumps, this is its value after the jump.

        Parameters
        ----------
        time : float or array_like
            One time or many, from `times[0]` to `final_time`.

        Returns
        -------
        ndarray
            Of the shape of `time`, with one more axis for the controls.

        Raises
        ------
        ValueError
            For a time outside this phase.
        """
        return self._curves[1](self._checked_shares(time))

    def estimate_error(self, **options: Any) -> ErrorEstimate:
        """Estimate the discretization error, by a warm-started solve with each stage in four parts.

        All the phases of a solution share that solve. It takes the model's bounds, and not those of
        a later `update`.

        Parameters
        ----------
        **options
            For that solve's `karush.NLPSolver`. An interior-point solve may leave an error of 1e-5
            in a state along a weakly active bound. For less, give `method="filter-sqp"`.

        Returns
        -------
        ErrorEstimate

        Raises
        ------
        ValueError
            If the trajectory is a copy, or its model is one that `refine` refuses.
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

    def _read_from(self, source: Source, phase: int) -> Trajectory:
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
