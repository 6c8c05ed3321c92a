"""The primal active-set methods' recovery, for a verdict that the shared tests do not confirm."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from karush.qp.termination.recovery import RESUME, Action, Recovery, RecoveryStage, Response
from karush.qp.termination.stages import cold_start
from karush_kernels.qp.active import parameters
from karush_kernels.qp.active.state import RESET
from karush_kernels.qp.outcome import CONFLICT, MINIMIZER, RAY, STALLED

if TYPE_CHECKING:
    from karush.qp.methods.active_set.base import ActiveSetMethod


def _reset(r: Recovery[ActiveSetMethod[Any]]) -> Action:
    """Go on from a recomputed point, for a limited number of steps."""
    state = r.method.workspace.state
    r.method.last_step = state.iterations + 100 + 5 * state.count
    state.task = RESET
    state.resets = 0
    return RESUME


def proximal_step(r: Recovery[ActiveSetMethod[Any]]) -> Response:
    """Centre on x the term that makes up for rounding in P."""
    workspace = r.method.workspace
    if not workspace.allowance.any():
        return None
    workspace.recentre(r.test.problem)
    return tighten_tolerances(r) if r.uses < parameters.TIGHTENINGS else _reset(r)


def tighten_tolerances(r: Recovery[ActiveSetMethod[Any]]) -> Response:
    workspace = r.method.workspace
    workspace.state.feasibility /= 30
    workspace.state.optimality /= 30 * 10**r.uses
    workspace.request_factorization()
    return _reset(r)


def repair_working_set(r: Recovery[ActiveSetMethod[Any]]) -> Response:
    """Take it as a guess, from which the factorization cuts what makes it ill-conditioned."""
    r.method.workspace.adopt_working_set()
    r.method.workspace.request_factorization()
    return _reset(r)


def ray_from_direction(r: Recovery[ActiveSetMethod[Any]]) -> Response:
    method, test = r.method, r.test
    method.evaluate()
    if not test.point.feasible:  # At the origin, the tiny steps of EXPAND are all of x.
        state, x, n = method.workspace.state, test.point.x, test.n
        for bound in test.problem.lower[:n], test.problem.upper[:n], np.zeros(n):
            np.copyto(x, bound, where=np.abs(x - bound) <= state.feasibility * state.scale[:n])
        method.test_candidate()
    if not test.point.feasible:
        return None
    r.feasible_point = test.point.copy()
    r.ray = method.find_ray(r.certifier)
    return r.unbounded()


def second_look_at_ray(r: Recovery[ActiveSetMethod[Any]]) -> Response:
    """Take its faintest curvature and blockers as real. Failing that, bar it from pricing."""
    state = r.method.workspace.state
    if state.faint:
        state.prices.weight[state.released] = math.inf
    state.faint = not state.faint
    return RESUME


def certificate_from_multipliers(r: Recovery[ActiveSetMethod[Any]]) -> Response:
    r.method.evaluate()
    if (certificate := r.method.find_certificate(r.certifier)) is not None:
        r.test.has_best = 0  # The last point is the least infeasible.
    return r.infeasible(certificate)


def second_look_at_conflict(r: Recovery[ActiveSetMethod[Any]]) -> Response:
    """The violation may be rounding, or the way out so gradual that pricing took it for that."""
    state = r.method.workspace.state
    largest = np.maximum(state.lower - state.limits.value, state.limits.value - state.upper).max()
    if largest < parameters.ROUNDING_VIOLATION or r.test.point.feasible:
        state.feasibility = max(4 * largest, state.feasibility)
        state.task = RESET
    else:
        state.optimality /= 30
    return RESUME


STAGES: tuple[RecoveryStage, ...] = (
    RecoveryStage(proximal_step, (MINIMIZER,), parameters.PROXIMAL_STEPS),
    RecoveryStage(tighten_tolerances, (MINIMIZER,), parameters.TIGHTENINGS),
    RecoveryStage(repair_working_set, (MINIMIZER,), parameters.REPAIRS),
    RecoveryStage(ray_from_direction, (RAY,)),
    RecoveryStage(second_look_at_ray, (RAY,), parameters.MOST_FALSE_ALARMS),
    RecoveryStage(certificate_from_multipliers, (CONFLICT,)),
    RecoveryStage(second_look_at_conflict, (CONFLICT,), parameters.MOST_FALSE_ALARMS),
    RecoveryStage(cold_start, (MINIMIZER, RAY, CONFLICT, STALLED)),
)
