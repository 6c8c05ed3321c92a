"""The dual method's recovery. Proximal steps can take x so far that rounding hides the verdict."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from karush.model.result import Ending
from karush.qp.termination import auxiliary
from karush.qp.termination.certificates import without_noise
from karush.qp.termination.recovery import RESUME, Recovery, RecoveryStage, Response
from karush.qp.termination.stages import accept_large_x, cold_start, rescale
from karush_kernels.compiler import Floats
from karush_kernels.model.problem import Problem
from karush_kernels.qp.dual import parameters
from karush_kernels.qp.outcome import CONFLICT, LARGE_X, RAY, STALLED

if TYPE_CHECKING:
    from karush.qp.methods.dual.method import Dual


def _solve(r: Recovery[Dual], pose: Callable[[Problem, Floats], Problem]) -> tuple[Floats, Ending]:
    data = r.test.problem, r.test.reduction.scale
    search, ending = r.search(pose.__name__, lambda: r.method.for_search(pose(*data)))
    if ending is None:
        r.search_on()
    return search.solution().x, ending


def clean_certificate(r: Recovery[Dual]) -> Response:
    return r.infeasible(r.certifier.find_certificate(r.test.certificate[r.test.n :]))


def projection_qp(r: Recovery[Dual]) -> Response:
    """Find the feasible point nearest to 0, or a Farkas certificate."""
    x, ending = _solve(r, auxiliary.projection_problem)
    found = r.measured(x)
    r.test.optimal = False  # Only the iteration may say so.
    if ending.certificate is not None:
        r.answer = found
        return ending
    r.feasible_point = found if found.feasible else None
    return None


def recession_lp(r: Recovery[Dual]) -> Response:
    """Minimise the slope over the directions that no constraint stops, for a ray."""
    if r.feasible_point is None or not r.method.state.proximal:
        return None
    direction, scale = _solve(r, auxiliary.recession_problem)[0], r.test.reduction.scale[: r.test.n]
    r.ray = r.certifier.find_ray(without_noise(direction / scale) * scale)
    return r.unbounded()


def assume_solvable(r: Recovery[Dual]) -> Response:
    """No search has found otherwise, so take faint blockers and pivots as real."""
    r.method.state.bounded = True
    return RESUME


_FAILED = CONFLICT, RAY, STALLED
STAGES: tuple[RecoveryStage, ...] = (
    RecoveryStage(clean_certificate, (CONFLICT,)),
    RecoveryStage(projection_qp, (*_FAILED, LARGE_X), most_uses=1),
    RecoveryStage(accept_large_x, (LARGE_X,)),
    RecoveryStage(recession_lp, _FAILED, most_uses=1),
    RecoveryStage(assume_solvable, (CONFLICT, RAY), parameters.MOST_FALSE_ALARMS),
    RecoveryStage(cold_start, _FAILED),
    RecoveryStage(rescale, _FAILED),
)
SEARCHES = projection_qp, recession_lp
