"""The elastic method's recovery, while it has a shift or open slacks. The rest is shared."""

from __future__ import annotations

from typing import TYPE_CHECKING

from karush.model.result import Ending
from karush.model.status import Status
from karush.qp.methods.active_set import recovery as shared
from karush.qp.termination.recovery import RESUME, Recovery, RecoveryStage, Response
from karush_kernels.qp.active.parameters import PROXIMAL_STEPS
from karush_kernels.qp.elastic import parameters
from karush_kernels.qp.outcome import CONFLICT, MINIMIZER, RAY, STALLED

if TYPE_CHECKING:
    from karush.qp.methods.active_set.elastic.method import Elastic


_FLAT_RAY = Ending(
    Status.INACCURATE,
    message="The objective seems to fall without limit along a direction with no curvature, on "
    "which P is not zero, and no ray was found to prove it. Look for a missing bound.",
)


def drop_shift(r: Recovery[Elastic]) -> Response:
    """A convexified problem's solution is only the start for the true problem."""
    if r.method.workspace.shift > 0 and r.uses < PROXIMAL_STEPS:
        r.method.workspace.drop_shift()
        return RESUME
    if r.method.workspace.shift > 0:
        r.outcome = STALLED
    return None


def convexify(r: Recovery[Elastic]) -> Response:
    """A ray proves nothing without a feasible point, so a shift holds x back until then."""
    method, workspace, test = r.method, r.method.workspace, r.test
    if workspace.elastic.count == 0 and not (method.local and workspace.state.infeasibilities > 0):
        return None
    if test.has_best and test.best.feasible:
        r.feasible_point, r.ray = test.best.copy(), method.find_ray(r.certifier)
    if r.ray is None and r.uses < parameters.MOST_RAYS:
        workspace.convexify()
        return RESUME
    r.outcome = STALLED
    return r.unbounded()


def report_flat_ray(r: Recovery[Elastic]) -> Response:
    return _FLAT_RAY if r.method.saw_flat_ray else None


STAGES: tuple[RecoveryStage, ...] = (
    RecoveryStage(drop_shift, (MINIMIZER,)),
    RecoveryStage(convexify, (RAY,)),
    *shared.STAGES,
    RecoveryStage(report_flat_ray, (MINIMIZER, RAY, CONFLICT, STALLED)),
)
