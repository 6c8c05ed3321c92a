"""The recovery stages that serve any QP method."""

from karush.model.result import Ending
from karush.model.status import Status
from karush.qp.termination.natural_scale import take_natural_scale
from karush.qp.termination.optimality import point_for_crossed_limits
from karush.qp.termination.recovery import Recoverable, Recovery, RecoveryStage, Response
from karush.solving import endings
from karush_kernels.qp.outcome import CROSSED, INFEASIBLE, NONCONVEX

AnyRecovery = Recovery[Recoverable]


def report_crossed_bounds(r: AnyRecovery) -> Ending:
    r.answer = point_for_crossed_limits(r.test)
    return endings.CROSSED


def report_nonconvex(r: AnyRecovery) -> Ending:
    r.answer = r.measured(0.0)
    return Ending(Status.NONCONVEX)


def report_certificate(r: AnyRecovery) -> Ending | None:
    certificate, n = r.test.certificate.copy(), r.test.n
    return r.infeasible((certificate[n:], certificate[:n]))


def accept_large_x(r: AnyRecovery) -> Ending:
    """No search has found that the constraints conflict, so the point stands."""
    r.answer = r.test.best.copy()
    return endings.OPTIMAL


def cold_start(r: AnyRecovery) -> Response:
    """A guess, or an earlier solve's wild data, may be to blame."""
    return r.restart_cold() if r.method.warm else None


def rescale(r: AnyRecovery) -> Response:
    """The user's units may be to blame, so start again in units that follow the data."""
    reduction = r.test.reduction
    if reduction.scale_is_given or not take_natural_scale(reduction, r.test.problem):
        return None
    return r.restart_cold()


# The outcomes that are verdicts already. They come before any method's own table.
VERDICTS = (
    RecoveryStage(report_crossed_bounds, (CROSSED,)),
    RecoveryStage(report_nonconvex, (NONCONVEX,)),
    RecoveryStage(report_certificate, (INFEASIBLE,)),
)
