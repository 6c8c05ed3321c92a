"""Do beforehand all that a compiled solve would otherwise need Python for."""

from collections.abc import Callable

from karush.linalg.kkt import KKT
from karush.model.qp import QP
from karush.qp.methods.dual.method import Dual
from karush.qp.methods.interior_point.method import InteriorPoint
from karush.qp.methods.interior_point.workspace import InteriorWorkspace
from karush.qp.termination import convexity
from karush.solving.options import Tolerances
from karush_kernels.jit.dual import DualHandle
from karush_kernels.jit.exchange import UPDATED, Exchange
from karush_kernels.jit.interior import InteriorHandle
from karush_kernels.qp.termination.state import TerminationTest

Workspace = DualHandle | InteriorHandle


def _new_exchange(test: TerminationTest, default_max_iter: int) -> Exchange:
    exchange = Exchange(*test.problem.sizes)
    exchange.test, exchange.code, exchange.default_max_iter = test, UPDATED, default_max_iter
    return exchange


def dual_workspace(qp: QP, tolerances: Tolerances) -> DualHandle:
    problem, workspace = qp._problem.copy(), DualHandle()
    method = Dual(problem, tolerances, Dual.default_options)
    workspace.state = method.state
    workspace.exchange = _new_exchange(method.state.test, method.default_max_iter)
    workspace.reduction = convexity.reduction_to_P(problem, with_fixed=True)
    workspace.system = KKT(problem, workspace.reduction).system
    return workspace


def interior_workspace(qp: QP, tolerances: Tolerances) -> InteriorHandle:
    problem, workspace = qp._problem.copy(), InteriorHandle()
    # Analysed as if every bound were finite and none equal, it has room for any update.
    problem.lower[:], problem.upper[:] = 0.0, 1.0
    run = InteriorWorkspace(problem, tolerances, InteriorPoint.default_options)
    problem.lower[:], problem.upper[:] = qp._problem.lower, qp._problem.upper
    workspace.state = run.state
    workspace.exchange = _new_exchange(run.test, InteriorPoint.default_max_iter)
    return workspace


BUILDERS: dict[str, Callable[[QP, Tolerances], Workspace]] = {
    Dual.name: dual_workspace,
    InteriorPoint.name: interior_workspace,
}
