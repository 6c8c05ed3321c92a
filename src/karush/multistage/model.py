"""An optimal-control problem, apart from how it becomes an NLP."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from karush.model.arguments import finite_array
from karush.model.nlp import Function
from karush.model.pattern import Keys
from karush.model.types import VectorLike
from karush.multistage import arguments
from karush.multistage.arguments import positive, spread
from karush.multistage.data import END_STATES, ModelData
from karush.multistage.parts import Boundary, Free, Gapped, Path, Residuals
from karush.multistage.residuals import SquaresFunction
from karush.multistage.stage import StageFunction
from karush.multistage.unknowns import Event, Unknowns
from karush.solving.options import flag, whole_number
from karush_kernels.compiler import Floats


class Constraint(NamedTuple):
    """A constraint at `nodes`, or along the path if None. A call gives its bounds' shape."""

    function: StageFunction
    nodes: tuple[int, ...] | None
    lower: Any
    upper: Any
    soft: Any = None
    soft_quadratic: Any = None


class Model:
    """An optimal-control or estimation problem over a number of stages.

    The objective is the sum of the four costs. N stages lie between N + 1 nodes. `MultipleShooting`
    or `Collocation` turns the model into an NLP. Every function takes a `Stage`, which holds many
    points at once, and returns one value or a list of them.

    Parameters
    ----------
    states : int
        The number of states.
    controls : int, default 0
        The number of controls.
    stages : int
        The number of stages, N.
    dynamics : callable, optional
        The state's derivative in time. It may be left out if `MultipleShooting` is given an
        `integrator`.
    final_time : float or Free, optional
        The time of the last node. Left out, it is N.
    grid : array_like, optional
        The nodes' times as shares of the final time, rising from 0 to 1. Left out, it is even.
    running_cost : callable or Residuals, optional
        A cost that is integrated over time, along with the dynamics.
    stage_cost : callable or Residuals, optional
        A cost that is summed over the nodes 0 to N - 1.
    initial_cost, terminal_cost : callable or Residuals, optional
        Costs at the first node, and at the last.
    initial_state, final_state : array_like, optional
        The states at the first node and at the last, with None for a free entry.
    state_bounds, control_bounds : tuple, optional
        `(lower, upper)`. Each is None, a number, a vector, or an array with a row for each node (of
        the states) or each stage (of the controls). These bounds are hard, and hold at node 0 too.
    constraints : list of Path or Boundary, optional
        Further constraints, which may be soft.
    parameters : Free, optional
        Unknowns that are the same in all stages. Functions read them as `s.p`.
    data : dict of array_like, optional
        Named arrays, which functions read as attributes of the stage, and which `pack` can change.
    stage_data : dict of array_like, optional
        The same, but with N or N + 1 rows, of which each stage sees its own. The last node,
        and so `terminal_cost`, sees an array only if it has N + 1 rows.
    state_guess, control_guess : array_like, optional
        The start of the solve, shaped like a bound. Left out, the states lie on a line between the
        end states, and the controls are 0.
    state_scale, control_scale : array_like, optional
        Typical sizes, for the solver and for differences. Left out, the solver finds them.
    vectorized : bool, default True
        Whether the functions take many points at once. With False, they get one point a call and
        no extra axis, which is much slower.

    Raises
    ------
    ValueError
        For bad data, naming the argument.

    Examples
    --------
    >>> import karush
    >>> from karush.multistage import Model, MultipleShooting
    >>> model = Model(  # Move a unit mass by 1 m in 1 s, with the least effort.
    ...     states=2,
    ...     controls=1,
    ...     stages=10,
    ...     final_time=1.0,
    ...     dynamics=lambda s: [s.x[1], s.u[0]],
    ...     running_cost=lambda s: s.u[0] ** 2,
    ...     initial_state=[0, 0],
    ...     final_state=[1, 0],
    ... )
    >>> shooting = MultipleShooting(model)
    >>> path = shooting.trajectory(karush.solve_nlp(shooting.nlp))
    >>> path.states[5].round(2)
    array([0.5 , 1.52])
    """

    def __init__(
        self,
        *,
        states: int,
        controls: int = 0,
        stages: int,
        dynamics: Function | None = None,
        final_time: float | Free | None = None,
        grid: VectorLike | None = None,
        running_cost: Function | Residuals | None = None,
        stage_cost: Function | Residuals | None = None,
        initial_cost: Function | Residuals | None = None,
        terminal_cost: Function | Residuals | None = None,
        initial_state: Gapped = None,
        final_state: Gapped = None,
        state_bounds: tuple[Gapped, Gapped] | None = None,
        control_bounds: tuple[Gapped, Gapped] | None = None,
        constraints: Iterable[Path | Boundary] | Path | Boundary | None = (),
        parameters: Free | None = None,
        data: Mapping[str, VectorLike] | None = None,
        stage_data: Mapping[str, VectorLike] | None = None,
        state_guess: VectorLike | None = None,
        control_guess: VectorLike | None = None,
        state_scale: VectorLike | None = None,
        control_scale: VectorLike | None = None,
        vectorized: bool = True,
    ) -> None:
        self._nx = nx = whole_number(states, "states", least=1)
        self._stages = stages = whole_number(stages, "stages", least=1)
        self._vectorized = flag(vectorized, "vectorized")
        nu = whole_number(controls, "controls")
        self._grid = _checked_grid(grid, stages)
        self._shares = np.diff(self._grid)
        # A finer mesh keeps each node's `k` and data, and the stages where `stage_cost` counts.
        self._stage_numbers, self._stated_stages = np.arange(stages + 1), np.arange(stages)
        self._data = ModelData((initial_state, final_state), nx, stages, data, stage_data)
        self._dynamics = self._function(dynamics, "dynamics", nx)
        self._running_cost = self._cost(running_cost, "running_cost")
        self._stage_cost = self._cost(stage_cost, "stage_cost")
        self._initial_cost = self._cost(initial_cost, "initial_cost")
        self._terminal_cost = self._cost(terminal_cost, "terminal_cost")
        constraints = () if constraints is None else constraints
        listed = constraints if isinstance(constraints, Iterable) else [constraints]
        self._constraints = [self._constraint(c, f"constraints[{i}]") for i, c in enumerate(listed)]
        self._has_state_guess = state_guess is not None
        self._has_final_time = final_time is not None
        guess = self._line_between_ends(np.arange(0), 0.0) if state_guess is None else state_guess
        self._states = _varying("state", (stages + 1, nx), guess, state_bounds, state_scale)
        guess = 0.0 if control_guess is None else control_guess
        self._controls = _varying("control", (stages, nu), guess, control_bounds, control_scale)
        self._parameters = _constant(Free([]) if parameters is None else parameters, "parameters")
        self._end = _checked_end(stages if final_time is None else final_time)

    def _function(self, function: Function | None, name: str, size: int) -> StageFunction | None:
        return None if function is None else StageFunction(function, name, self._vectorized, size)

    def _cost(self, cost: Function | Residuals | None, name: str) -> StageFunction | None:
        if isinstance(cost, Residuals):
            return SquaresFunction(cost, name, self._vectorized)
        return self._function(cost, name, 1)

    def _constraint(self, given: Any, name: str) -> Constraint:
        if not isinstance(given, Path | Boundary):
            raise ValueError(f"{name} must be a Path or a Boundary, not a {type(given).__name__}")
        arguments.check_limited(given.lower, given.upper, name)
        nodes = None if isinstance(given, Path) else _checked_nodes(given.at, name, self._stages)
        function = StageFunction(given.function, name, self._vectorized, None)
        return Constraint(
            function, nodes, given.lower, given.upper, given.soft, given.soft_quadratic
        )

    def _line_between_ends(self, entries: Keys, inherited: Any) -> Floats:
        """A linear guess of the states. Free initial `entries` begin at `inherited`."""
        data, fixed = self._data, self._data.given["initial_state"]
        first, last = (data.vector[data.places[name]] for name in END_STATES)
        unfixed = last.copy()
        unfixed[entries] = inherited
        first = np.where(fixed, first, unfixed)
        last = np.where(data.given["final_state"], last, first)
        return first + np.outer(self._grid, last - first)

    def pack(self, **changes: Gapped) -> Floats:
        """Gather new end states and data into the NLP's vector of parameters.

        Parameters
        ----------
        **changes : array_like
            `initial_state`, `final_state`, or any name in `data` or `stage_data`, in its old shape.
            What is left out has the value that the model was built with.

        Returns
        -------
        ndarray
            The argument for `NLPSolver.update(parameters=...)`.

        Raises
        ------
        ValueError
            For an unknown name, a wrong shape, or an end state that fixes other entries than the
            model's does.
        """
        return self._data.pack(changes)

    def __repr__(self) -> str:
        controls = self._controls.guess.shape[1]
        return f"Model({self._nx} states, {controls} controls, {self._stages} stages)"


def _checked_grid(grid: Any, stages: int) -> Floats:
    if grid is None:
        return np.linspace(0.0, 1.0, stages + 1)
    shares = finite_array(grid, "grid")
    if shares.shape != (stages + 1,):
        raise ValueError(f"grid has the shape {shares.shape}, but needs ({stages + 1},)")
    if shares[0] != 0 or abs(shares[-1] - 1) > 1e-12 or (np.diff(shares) <= 0).any():
        raise ValueError("grid must rise from 0 to 1")
    return shares / shares[-1]


def _checked_end(final_time: Any) -> Event:
    if not isinstance(final_time, Free):
        return float(positive(final_time, "final_time", ()))
    positive(final_time.guess, "final_time: guess", (1,))
    time = _constant(final_time, "final_time")
    positive(min(time.upper[0], 1.0), "final_time: upper", ())
    return time._replace(lower=np.maximum(time.lower, 0.0))


def _checked_nodes(at: Any, name: str, stages: int) -> tuple[int, ...]:
    nodes = list(at) if np.iterable(at) else [at]
    fit = (isinstance(k, numbers.Integral) and -stages - 1 <= int(k) <= stages for k in nodes)
    if not nodes or not all(fit):
        raise ValueError(f"{name}: at must name nodes from {-stages - 1} to {stages}, not {at!r}")
    checked = tuple(int(node) % (stages + 1) for node in nodes)
    if len(set(checked)) < len(checked):
        raise ValueError(f"{name}: at names a node twice, in {at!r}")
    return checked


def _varying(kind: str, shape: tuple[int, int], guess: Any, bounds: Any, scale: Any) -> Unknowns:
    return Unknowns(
        spread(finite_array(guess, f"{kind}_guess"), f"{kind}_guess", shape),
        *arguments.bounds(bounds, f"{kind}_bounds", shape),
        positive(1.0 if scale is None else scale, f"{kind}_scale", shape),
        np.full(shape, float(scale is not None)),
    )


def _constant(free: Any, name: str) -> Unknowns:
    if not isinstance(free, Free):
        raise ValueError(f"{name} must be Free(guess); known numbers go in data")
    guess = np.atleast_1d(finite_array(free.guess, f"{name}: guess"))
    if guess.ndim > 1:
        raise ValueError(f"{name}: guess must be a vector, but its shape is {guess.shape}")
    scale = np.where(guess == 0, 1.0, np.abs(guess)) if free.scale is None else free.scale
    return Unknowns(
        guess,
        *arguments.limits(free.lower, free.upper, name, guess.shape),
        positive(scale, f"{name}: scale", guess.shape),
        np.full(guess.shape, float(free.scale is not None)),
    )
