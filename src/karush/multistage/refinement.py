"""Refine the mesh until a trajectory's estimated error meets a tolerance."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from karush.model.pattern import Keys
from karush.multistage.arguments import positive
from karush.multistage.curves import samples
from karush.multistage.solution import REFERENCE_PARTS, SAMPLES, STOPPED, Solution
from karush.multistage.trajectory import ErrorEstimate, Trajectory
from karush.multistage.transcription import Transcription
from karush.nlp.result import NLPResult
from karush.nlp.solver import solve_nlp
from karush.solving.options import flag, whole_number
from karush_kernels.compiler import Floats


class Parameters(NamedTuple):
    """Chosen on the examples, and on the problems of the tests."""

    seen: float = 1 - 1 / REFERENCE_PARTS  # The share of a first-order error that is estimated.
    aim: float = 0.5  # A new mesh aims at this share of the tolerance.
    most_reduction: float = 100.0  # Of the error in a round, as coarse meshes mislead.
    most_parts: int = 4  # Of a stage in a round.
    progress: float = 0.7  # An error above this share of the last one has stalled.
    widening: float = 4.0  # Each stall divides the local errors' target by this.
    most_failures: int = 3  # Meshes in a row on which a solve fails.
    rounding: float = 1e-12  # Of its scale. A quantity that is always smaller stands for 0.
    noise: float = 1e-6  # The same, where the scale is known and is no mere default.


PARAMETERS = Parameters()


class Round(NamedTuple):
    """A mesh's `stages` in each phase, its solve, and its relative `error`, or inf if unknown."""

    stages: tuple[int, ...]
    status: str
    iterations: int
    objective: float
    error: float


@dataclass(frozen=True, eq=False)
class Refinement:
    """What `refine` found: the mesh that met the tolerance, or else the one that came nearest.

    Attributes
    ----------
    success : bool
        Whether the solve is `optimal` and the estimated error meets the tolerance.
    message : str
        Why the refinement ended, with the mesh's size and its error.
    error : float
        What the tolerance bounds, or inf if that is unknown. It is 4/3 of the largest relative
        estimate, since the finer mesh of the estimate keeps up to a quarter of the error.
    transcription : Collocation or MultipleShooting
        The transcription on that mesh. The model's `pack` serves for its NLP too.
    result : karush.Result
        The solution of its NLP.
    trajectories : list of Trajectory
        One for each phase.
    trajectory : Trajectory
        The only one. With several phases, reading this raises a `ValueError`.
    errors : list of ErrorEstimate
        One for each phase, or none if the error is unknown.
    history : list of tuple
        For each mesh, a named tuple of its `stages` by phase, and its solve's `status`,
        `iterations`, `objective` and `error`.

    Examples
    --------
    >>> from karush.multistage import Collocation, Model, refine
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
    >>> refined = refine(Collocation(model), 1e-2)
    >>> refined.message
    'the tolerance is met: ... stages have an estimated error of ...'
    >>> first = refined.history[0]
    >>> first.stages, round(first.objective, 4)
    ((4,), 12.8)
    """

    success: bool
    message: str
    error: float
    transcription: Transcription
    result: NLPResult
    trajectories: list[Trajectory]
    errors: list[ErrorEstimate]
    history: list[Round]

    @property
    def trajectory(self) -> Trajectory:
        if (count := len(self.trajectories)) > 1:
            raise ValueError(f"the model has {count} phases, so read trajectories")
        return self.trajectories[0]

    def __repr__(self) -> str:
        return f"Refinement({self.message})"


class _Goal(NamedTuple):
    tolerance: float
    objective_only: bool


class _Mesh(NamedTuple):
    """A solve, its relative error, and the part of that error which arises in each stage."""

    solution: Solution
    result: NLPResult
    error: float
    local_errors: list[Floats]
    failure: NLPResult | None = None

    @property
    def stages(self) -> tuple[int, ...]:
        return tuple(len(layout.stages) for layout in self.solution._layouts)


def refine(
    transcription: Transcription,
    tolerance: float = 1e-4,
    *,
    objective_only: bool = False,
    max_stages: int = 2000,
    max_rounds: int = 20,
    **options: Any,
) -> Refinement:
    """Solve, and divide stages until the estimated discretization error meets a tolerance.

    Each round solves, estimates the error, and divides the stages where it arises into two to four
    parts. Each solve starts from the solution and the multipliers of the one before, which also
    gives the typical sizes that the model leaves out. If a solve fails, all stages are halved, and
    three such meshes in a row end the refinement.

    Parameters
    ----------
    transcription : Collocation or MultipleShooting
        The first mesh, of a model or of phases. It stays as it is.
    tolerance : float, default 1e-4
        For the error of each state at all times, as a share of its largest size in the phase, and
        for the relative errors of the objective, the parameters and the final times. The controls
        are tested only by what they do to the states.
    objective_only : bool, default False
        Test the objective alone. That suits a problem whose optimum is flat, as on a singular arc.
    max_stages : int, default 2000
        The most stages of a mesh, in all phases together. The estimate solves with 4 times as many.
    max_rounds : int, default 20
        The most meshes to try.
    **options
        For each `karush.NLPSolver`. `max_iter` and `time_limit` count for each solve.

    Returns
    -------
    Refinement

    Raises
    ------
    ValueError
        For a bad argument, or a model that would be another problem on another mesh: one with a
        `stage_cost` that depends on `s.u`, a function that depends on `s.dt`, or an `integrator`.

    Notes
    -----
    Nodes are added and never moved, so the model keeps its meaning on a finer mesh:

    - `s.k`, `stage_data`, and a stage's `control_bounds` and `Path` bounds hold for all its parts.
    - A soft `Path`'s weights are shared among the parts of a stage.
    - `stage_cost` and `Boundary` constraints stay at the model's own nodes.
    - A new node has the looser of its neighbours' `state_bounds`, so a waypoint stays a point.

    Examples
    --------
    >>> from karush.multistage import Collocation, Model, refine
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
    >>> refined = refine(Collocation(model), 1e-3)
    >>> refined.success, round(refined.result.objective, 1)
    (True, 12.0)
    """
    if not isinstance(transcription, Transcription):
        raise ValueError(
            "transcription must be a Collocation or a MultipleShooting, "
            f"not a {type(transcription).__name__}"
        )
    tolerance = float(positive(tolerance, "tolerance", ()))
    goal = _Goal(tolerance, flag(objective_only, "objective_only"))
    max_stages = whole_number(max_stages, "max_stages", least=1)
    max_rounds = whole_number(max_rounds, "max_rounds", least=1)
    transcription._check_divisible()
    result = solve_nlp(transcription.nlp, **options)
    meshes = [_assess(Solution(transcription, result.x, result), result, goal, options)]
    while (reason := _ending(meshes, tolerance, max_rounds)) is None:
        parts = _within(_next_parts(meshes, tolerance), meshes[-1], max_stages)
        if all((own == 1).all() for own in parts):
            reason = f"max_stages is {max_stages}"
            break
        meshes.append(_assess(*_solve_next(meshes[-1], parts, options), goal, options))
    return _outcome(meshes, tolerance, reason, options)


def _solve_next(
    mesh: _Mesh, parts: list[Keys], options: dict[str, Any]
) -> tuple[Solution, NLPResult]:
    if mesh.result.success:
        return mesh.solution.solve_finer(parts, options)
    # Where a solve failed is a worse start than the model's guess.
    finer = mesh.solution.transcription._divided(parts, mesh.solution.data)
    result = solve_nlp(finer.nlp, **options)
    return Solution(finer, result.x, result), result


def _assess(solution: Solution, result: NLPResult, goal: _Goal, options: dict[str, Any]) -> _Mesh:
    unknown = [np.ones(len(layout.stages)) for layout in solution._layouts]
    if not result.success:
        return _Mesh(solution, result, np.inf, unknown, result)
    reference, finer_result = solution.solve_reference(options)
    if not finer_result.success:
        return _Mesh(solution, result, np.inf, unknown, finer_result)
    solution.compare(reference, options)
    estimates, sizes = solution.estimate_errors(options), _sizes(reference)
    errors = [estimates[0].objective / _objective_size(reference, sizes, goal.tolerance)]
    local_errors = []
    for phase, (layout, estimate) in enumerate(zip(reference._layouts, estimates, strict=True)):
        states, shared = sizes[layout.states[0]], sizes[layout._shared[0]]
        parameters = estimate.parameters / shared[: len(estimate.parameters)]
        time = estimate.final_time / max(estimate.times[-1], np.finfo(float).tiny)
        errors += [(estimate.states / states).max(), parameters.max(initial=0.0), time]
        local_errors.append(_bulges(solution, reference, phase, states))
    error = errors[0] if goal.objective_only else float(np.max(errors))
    return _Mesh(solution, result, error / PARAMETERS.seen, local_errors)


def _sizes(solution: Solution) -> Floats:
    """For each variable, the largest size of its quantity over its phase.

    A quantity that stays at 0 is all error, and takes its scale instead.
    """
    variables = solution._layouts[0].assembly.variables
    sizes = np.abs(solution.x)
    share = np.where(variables.scale_is_given, PARAMETERS.noise, PARAMETERS.rounding)
    for phase, layout in enumerate(solution._layouts):
        between = solution.curves(phase)[0](samples(layout.model._grid, 5))
        sizes[layout.states] = np.abs(between).max(axis=(0, 1))
        for table in *layout.staged_columns, layout._shared:
            largest, typical = sizes[table].max(axis=0), variables.scale[table].max(axis=0)
            sizes[table] = np.where(largest > share[table[0]] * typical, largest, typical)
    return sizes


def _objective_size(solution: Solution, sizes: Floats, tolerance: float) -> float:
    """The objective's size. Near 0, it is what its curvature makes of a move by the tolerance."""
    variables, value = solution._layouts[0].assembly.variables, solution.objective()
    room = np.minimum(variables.upper - solution.x, solution.x - variables.lower)
    move = np.clip(room, 0.0, tolerance * sizes)
    bend = solution.objective(solution.x + move) + solution.objective(solution.x - move) - 2 * value
    return float(np.nanmax([abs(value), abs(bend) / tolerance, np.finfo(float).tiny]))


def _bulges(solution: Solution, reference: Solution, phase: int, sizes: Floats) -> Floats:
    """How far the error departs from a line in each stage.

    What other stages cause is smooth here, so this is the error that the stage itself causes. It
    is taken at equal shares of the phase, where an error in the duration is smooth too.
    """
    shares = samples(solution._layouts[phase].model._grid, SAMPLES)
    difference = (solution.curves(phase)[0](shares) - reference.curves(phase)[0](shares)) / sizes
    line = np.linspace(difference[:, 0], difference[:, -1], SAMPLES, axis=1)
    return np.abs(difference - line).max(axis=(1, 2))


def _ending(meshes: list[_Mesh], tolerance: float, max_rounds: int) -> str | None:
    """Why the refinement ends here, or None if it goes on."""
    last, recent = meshes[-1], meshes[-PARAMETERS.most_failures :]
    if last.error <= tolerance:
        return "the tolerance is met"
    if (failure := last.failure) is not None:
        persists = sum(mesh.failure is not None for mesh in recent) == PARAMETERS.most_failures
        if persists or failure.status in STOPPED or len(meshes) == max_rounds:
            return f"a solve ended as {failure.status}"
    return f"max_rounds is {max_rounds}" if len(meshes) == max_rounds else None


def _next_parts(meshes: list[_Mesh], tolerance: float) -> list[Keys]:
    """Divide so that no stage's own error exceeds the largest over the reduction that is needed."""
    last = meshes[-1]
    largest = max(own.max() for own in last.local_errors)
    if not np.isfinite(last.error) or not largest > 0:
        return [np.full(count, 2) for count in last.stages]
    reduction = min(last.error / (PARAMETERS.aim * tolerance), PARAMETERS.most_reduction)
    for later, earlier in zip(meshes[::-1], meshes[-2::-1], strict=False):
        if later.error <= PARAMETERS.progress * earlier.error:
            break
        reduction *= PARAMETERS.widening  # The error arises where the local errors are small.
    order = last.solution.transcription._order
    wanted = [np.ceil((reduction * own / largest) ** (1 / order)) for own in last.local_errors]
    return [np.clip(own, 1, PARAMETERS.most_parts).astype(np.int64) for own in wanted]


def _within(parts: list[Keys], mesh: _Mesh, max_stages: int) -> list[Keys]:
    """The parts, for as many of the worst stages as `max_stages` has room for."""
    joined = np.concatenate(parts)
    worst_first = np.argsort(-np.concatenate(mesh.local_errors), kind="stable")
    totals = len(joined) + np.cumsum(joined[worst_first] - 1)
    joined[worst_first[totals > max_stages]] = 1
    return np.split(joined, np.cumsum(mesh.stages)[:-1])


def _outcome(
    meshes: list[_Mesh], tolerance: float, reason: str, options: dict[str, Any]
) -> Refinement:
    best = min(reversed(meshes), key=lambda mesh: (mesh.error, not mesh.result.success))
    solution, is_known = best.solution, best.failure is None
    error = f"an estimated error of {best.error:.1e}" if is_known else "an unknown error"
    return Refinement(
        best.error <= tolerance,
        f"{reason}: {sum(best.stages)} stages have {error}",
        best.error,
        solution.transcription,
        best.result,
        solution.trajectories(),
        solution.estimate_errors(options) if is_known else [],
        [
            Round(m.stages, m.result.status, m.result.iterations, m.result.objective, m.error)
            for m in meshes
        ],
    )
