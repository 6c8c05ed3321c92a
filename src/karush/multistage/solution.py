"""A point of a transcription, which can move to a finer mesh and be compared with it."""

from typing import TYPE_CHECKING, Any

import numpy as np

from karush.model.pattern import Keys
from karush.model.result import Iterate, Result
from karush.model.status import Status
from karush.multistage.curves import Curve, samples
from karush.multistage.trajectory import ErrorEstimate, Trajectory
from karush.multistage.transfer import carried_multipliers, carried_point
from karush.nlp.result import NLPResult
from karush.nlp.solver import NLPSolver
from karush_kernels.compiler import Floats

if TYPE_CHECKING:
    from karush.multistage.transcription import Transcription

# The parts of each stage in the mesh that stands for continuous time. The estimate then has 3/4
# of an error of the first order, such as a control's jump leaves.
REFERENCE_PARTS = 4
SAMPLES = 2 * REFERENCE_PARTS + 1  # In a stage: that mesh's nodes and middles.
STOPPED = Status.INTERRUPTED, Status.TIME_LIMIT  # By the user, so nothing else is tried.
_MOST_FOR_ACTIVE_SET, _FEW = 2000, 2  # Variables, and iterations.


class Solution:
    """The variables `x` for the NLP's parameters `data`. A `point` adds its multipliers."""

    def __init__(
        self, transcription: "Transcription", x: Floats, point: Result | Iterate | None
    ) -> None:
        self.transcription, self.x, self._point = transcription, x.copy(), point
        self._layouts = transcription._layouts
        data = getattr(point, "_parameters", None)
        self.data = self._layouts[0].assembly.data if data is None else data
        self._estimates: tuple[dict[str, Any], list[ErrorEstimate]] | None = None

    def trajectories(self) -> list[Trajectory]:
        return [
            layout.trajectory(self.x)._read_from(self, phase)
            for phase, layout in enumerate(self._layouts)
        ]

    def curves(self, phase: int) -> tuple[Curve, Curve]:
        layout = self._layouts[phase]
        with np.errstate(all="ignore"):
            states = self.transcription._state_curve(layout, self.x, self.data)
        return states, layout.control_curve(self.x)

    def objective(self, x: Floats | None = None) -> float:
        return float(self.transcription.nlp._objective(self.x if x is None else x, self.data))

    def _drifts(self) -> list[Floats]:
        """For each phase, what the defects that the solver tolerated add up to by each stage."""
        rows = self.transcription.nlp._constraints(self.x, self.data)
        defects = rows / self._layouts[0].assembly.row_weights
        return [np.abs(defects[layout.continuity].cumsum(axis=0)) for layout in self._layouts]

    def solve_finer(
        self, parts: list[Keys], options: dict[str, Any]
    ) -> tuple["Solution", NLPResult]:
        """Divide each phase's stages into so many parts, and solve from this point."""
        finer = self.transcription._divided(parts, self.data, self.x)
        curves = [self.curves(phase) for phase in range(len(parts))]
        start: dict[str, Any] = {"x": carried_point(self._layouts, finer._layouts, self.x, curves)}
        if self._point is not None:
            start |= carried_multipliers(self._layouts, finer._layouts, self._point)
        result = _solve_warm(finer, start, options, self._point)
        return Solution(finer, result.x, result), result

    def solve_reference(self, options: dict[str, Any]) -> tuple["Solution", NLPResult]:
        parts = [np.full(len(layout.stages), REFERENCE_PARTS) for layout in self._layouts]
        return self.solve_finer(parts, options)

    def estimate_errors(self, options: dict[str, Any]) -> list[ErrorEstimate]:
        if self._estimates is None or self._estimates[0] != options:
            reference, result = self.solve_reference(options)
            if not result.success:
                raise RuntimeError(
                    f"the error is unknown, as the solve on a finer mesh ended as {result.status}: "
                    f"{result.message}"
                )
            self.compare(reference, options)
        assert self._estimates is not None
        return self._estimates[1]

    def compare(self, reference: "Solution", options: dict[str, Any]) -> None:
        """Take the errors from a finer solution, which these options gave."""
        objective = abs(self.objective() - reference.objective())
        estimates = []
        pairs = zip(self.trajectories(), reference.trajectories(), strict=True)
        for (ours, theirs), drift in zip(pairs, reference._drifts(), strict=True):
            times = samples(ours.times, SAMPLES)
            inner = (times[:, :-1] + times[:, 1:]) / 2  # A control may jump at a node.
            states = _values(ours, 0, times) - _values(theirs, 0, times)
            controls = _values(ours, 1, inner) - _values(theirs, 1, inner)
            estimate = ErrorEstimate(
                ours.times,
                np.abs(states).max(axis=1) + drift[REFERENCE_PARTS - 1 :: REFERENCE_PARTS],
                np.abs(controls).mean(axis=1),
                np.abs(ours.parameters - theirs.parameters),
                abs(ours.final_time - theirs.final_time),
                objective,
            )
            estimates.append(estimate)
        self._estimates = dict(options), estimates


def _solve_warm(
    finer: "Transcription",
    start: dict[str, Any],
    options: dict[str, Any],
    last: Result | Iterate | None,
) -> NLPResult:
    """Unless a method is named, filter SQP goes first for as long as it needs only a few steps.

    A barrier leaves a good start, and its gap from weakly active bounds would pass for an error.
    But on a degenerate problem, an active set's subproblems can take far longer.
    """
    nlp, assembly = finer.nlp, finer._layouts[0].assembly
    tries = [(options, start)]
    was_quick = isinstance(last, Result) and last.method == "filter-sqp" and last.iterations <= _FEW
    if was_quick and "method" not in options and nlp.n <= _MOST_FOR_ACTIVE_SET:
        # It finds the inequalities' multipliers itself. Shared out, they would stick where wrong.
        bare = {"x": start["x"], "y": np.where(assembly.l == assembly.u, start["y"], 0.0)}
        tries.insert(0, ({"method": "filter-sqp", "max_iter": _FEW} | options, bare))
    for own, guess in tries:
        solver = NLPSolver(nlp, **own)
        solver.warm_start(**guess)
        result = solver.solve()
        if result.success or result.status in STOPPED:
            break
    return result


def _values(trajectory: Trajectory, curve: int, times: Floats) -> Floats:
    """The states or the controls. Outside the trajectory, they are those of its nearer end."""
    return trajectory._curves[curve](trajectory._shares(times))
