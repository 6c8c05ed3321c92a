"""The null-space active-set method, for problems with few degrees of freedom."""

from karush.model.result import Ending
from karush.model.status import Status
from karush.qp.method import Hot
from karush.qp.methods.active_set.base import ActiveSetMethod
from karush.qp.methods.active_set.null_space.workspace import NullSpaceOptions, NullSpaceWorkspace
from karush_kernels.compiler import Floats
from karush_kernels.model.problem import Problem

_STATIONARY = Ending(
    Status.INTERRUPTED,
    message="As stop_at_stationary asks, the solve stopped at a minimizer on its working set, from "
    "which the objective can still fall. Call solve() again to go on to the next.",
)


class NullSpace(ActiveSetMethod[NullSpaceWorkspace]):
    """A reduced-Hessian primal active-set method, after Eldersveld's LSQP."""

    name = "null-space"
    Options = NullSpaceOptions
    default_options = NullSpaceOptions()
    kernel_packages = "qp.active", "qp.null_space"

    def _new_workspace(self, problem: Problem, allowance: Floats) -> NullSpaceWorkspace:
        return NullSpaceWorkspace(problem, self._options, allowance)

    def hot_method(self) -> Hot | None:
        return None if self._options.stop_at_stationary else super().hot_method()

    def advance(self, most_steps: int, tracing: bool) -> Ending | None:
        ending = super().advance(most_steps, tracing)
        return _STATIONARY if ending is None and self._started and self.workspace.paused else ending
