"""The interior-point method's recovery, for an iteration that diverges or stalls."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

from karush.qp.termination import auxiliary
from karush.qp.termination.recovery import RESUME, Recovery, RecoveryStage, Response
from karush.qp.termination.stages import accept_large_x, report_certificate, rescale
from karush_kernels.model.point import Point
from karush_kernels.model.problem import Problem
from karush_kernels.qp.interior import parameters
from karush_kernels.qp.interior import recovery as kernels
from karush_kernels.qp.interior.polish import polish_point
from karush_kernels.qp.outcome import DIVERGING, LARGE_X, OPTIMAL, STALLED

if TYPE_CHECKING:
    from karush.qp.methods.interior_point.method import InteriorPoint


_NEARLY_SOLVED = 1e-4  # The gap, over the objective.
_SETTLED = 1e-3  # The same in a search, whose optimum's sign is then known.


def _note_feasible(r: Recovery[InteriorPoint], point: Point) -> None:
    """Keep a point that is feasible outright. A huge x can pass the relative test alone."""
    if point.feasible and point.primal_residual <= r.test.eps_abs:
        r.feasible_point = r.measured(point.x)


def _is_nearly_solved(r: Recovery[InteriorPoint]) -> bool:
    objective = abs(r.iterate.objective - r.test.problem.constant)
    return r.outcome == STALLED and r.ray is None and r.iterate.gap < _NEARLY_SOLVED * objective


def _search(
    r: Recovery[InteriorPoint], name: str, pose: Callable[..., Problem], *more: Point
) -> tuple[Point, bool, bool]:
    """Take a step on an auxiliary problem. Returns its point, and whether it settled and ended."""
    data = r.test.problem, r.test.reduction.scale, *more
    search, ending = r.search(name, lambda: r.method.for_search(pose(*data)), most_steps=1)
    point, ended = search.test.point, ending is not None
    return point, ended or point.gap < _SETTLED * abs(point.objective), ended


def certificate_from_iterate(r: Recovery[InteriorPoint]) -> Response:
    """Read a Farkas certificate off the multipliers, or else clean them until they are one."""
    is_feasible = r.test.best.feasible and r.test.best.primal_residual <= r.test.eps_abs
    if r.last_search or r.feasible_point or is_feasible:
        return None
    if kernels.read_certificate(r.method.workspace.state):
        return report_certificate(r)
    return r.infeasible(r.certifier.find_certificate(r.iterate.multiplier[r.test.n :]))


def ray_from_iterate(r: Recovery[InteriorPoint]) -> Response:
    workspace, test = r.method.workspace, r.test
    has_slope = test.dual_excess > 1 or not r.iterate.dual_residual <= test.dual_tolerance
    if r.last_search is None and r.ray is None and has_slope:
        r.ray = r.certifier.find_ray(workspace.on_variables(workspace.state.direction))
    _note_feasible(r, test.best)
    return r.unbounded()


def second_look(r: Recovery[InteriorPoint]) -> Response:
    """Divergence may be a false alarm. If it is not, a later iterate makes a better certificate."""
    return _go_on(r, 10.0)


def ignore_divergence(r: Recovery[InteriorPoint]) -> Response:
    return _go_on(r, math.inf)


def _go_on(r: Recovery[InteriorPoint], factor: float) -> Response:
    if r.ray is not None:
        return None
    kernels.tolerate_divergence(r.method.workspace.state, factor)
    return RESUME


def _polish(r: Recovery[InteriorPoint], start: Point) -> Response:
    state = r.method.workspace.state
    if not polish_point(state, start, parameters.GUESSES_AT_A_STALL):
        return None
    state.outcome = OPTIMAL
    return RESUME


def polish_without_multipliers(r: Recovery[InteriorPoint]) -> Response:
    """Multipliers that are not unique can drift until their rounding spoils the gap."""
    workspace, usable = r.method.workspace, math.isfinite(r.iterate.gap + r.iterate.dual_residual)
    point = r.iterate if usable else r.test.best
    if r.ray is not None or not workspace.options.polish or not point.feasible:
        return None
    r.stalled_point = workspace.with_working_set(point)
    start = r.stalled_point.copy()
    start.multiplier[:] = 0.0
    return _polish(r, start)


def feasibility_lp(r: Recovery[InteriorPoint]) -> Response:
    """Minimise the violation, for a Farkas certificate or a feasible point."""
    if r.feasible_point is not None or _is_nearly_solved(r):
        return r.unbounded()
    point, settled, ended = _search(r, "feasibility", auxiliary.feasibility_problem)
    found = r.measured(point.x[: r.test.n])
    _note_feasible(r, found)
    if r.feasible_point is None:
        y = point.multiplier[point.n :]
        if settled and (ending := r.infeasible(r.certifier.find_certificate(y))):
            return ending
        if not ended:
            r.search_on()
        r.feasible_point = found if found.feasible else None
    return r.unbounded()


def recession_lp(r: Recovery[InteriorPoint]) -> Response:
    """Minimise the slope over the directions that no constraint stops, for a ray."""
    if r.ray is None and not _is_nearly_solved(r):
        point, settled, ended = _search(r, "recession", auxiliary.recession_problem)
        r.ray = r.certifier.find_ray(point.x) if settled else None
        if r.ray is None and not ended:
            r.search_on()
    return r.unbounded()


def cautious_restart(r: Recovery[InteriorPoint]) -> Response:
    state = r.method.workspace.state
    if r.ray is not None or state.attempt > 0:
        return None
    kernels.restart_cautiously(state)
    return RESUME


def least_multipliers(r: Recovery[InteriorPoint]) -> Response:
    """Find the least multipliers that suit the stalled x, and polish with those."""
    if r.ray is not None or r.stalled_point is None:
        return None
    point, _, ended = _search(r, "multipliers", auxiliary.multiplier_problem, r.stalled_point)
    if not ended:
        r.search_on()
    start = r.stalled_point.copy()
    start.multiplier[:] = point.x
    return _polish(r, r.method.workspace.with_working_set(start))


_FAILED = DIVERGING, STALLED
STAGES: tuple[RecoveryStage, ...] = (
    RecoveryStage(certificate_from_iterate, _FAILED),
    RecoveryStage(ray_from_iterate, _FAILED),
    RecoveryStage(second_look, (DIVERGING,), most_uses=1),
    RecoveryStage(polish_without_multipliers, (STALLED,)),
    RecoveryStage(feasibility_lp, (*_FAILED, LARGE_X), most_uses=1),
    RecoveryStage(accept_large_x, (LARGE_X,)),
    RecoveryStage(recession_lp, _FAILED, most_uses=1),
    RecoveryStage(ignore_divergence, (DIVERGING,)),
    RecoveryStage(cautious_restart, _FAILED),
    RecoveryStage(least_multipliers, _FAILED, most_uses=1),
    RecoveryStage(rescale, _FAILED),
)
SEARCH_STAGES = (RecoveryStage(ignore_divergence, (DIVERGING,)),)  # Those problems have solutions.
