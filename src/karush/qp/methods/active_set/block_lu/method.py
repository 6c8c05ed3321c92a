"""The block-LU active-set method, after Huynh's QPBLU."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from karush.linalg import backends
from karush.linalg.lu import as_columns, from_columns
from karush.linalg.updated_kkt import BACKENDS, UpdatedKKT, UpdateOptions
from karush.model.result import Details
from karush.model.storage import stored_matrix
from karush.qp.methods.active_set.base import ActiveSetMethod
from karush.qp.methods.active_set.block_lu.block_pivoting import BlockPivoting
from karush.qp.methods.active_set.kkt_workspace import KKTWorkspace
from karush.qp.product_hessian import ProductHessian, Term
from karush.solving import options as checks
from karush.solving.options import optional, store_checked, whole_number
from karush.solving.start import Start
from karush_kernels.compiler import Floats
from karush_kernels.model.point import Point
from karush_kernels.model.problem import Problem
from karush_kernels.qp.active import iteration, parameters
from karush_kernels.qp.outcome import FACTORIZE
from karush_kernels.sparse.columns import Columns


@dataclass(frozen=True)
class BlockLUOptions(UpdateOptions):
    """The options of `method="block-lu"`: those of `UpdateOptions`, and these.

    Attributes
    ----------
    pricing
        "devex" weighs each multiplier by an estimate of its edge's length; "dantzig" does not.
    crossover
        Start the first solve with the interior-point method, and not from a crash.
    """

    pricing: str = "devex"
    crossover: bool = False

    def __post_init__(self) -> None:
        if not callable(self.linear_solver):
            checks.one_of(self.linear_solver, "linear_solver", BACKENDS)
        if self.linear_solver == "umfpack":
            backends.Umfpack.library()
        checks.one_of(self.pricing, "pricing", ("devex", "dantzig"))
        store_checked(self, checks.flag, "crossover")
        store_checked(self, optional(checks.flag), "separate_solves")
        store_checked(self, optional(whole_number), "max_updates", "max_columns", "max_nonzeros")
        store_checked(self, whole_number, "max_border", most=5000)
        store_checked(self, checks.nonnegative, "max_condition", finite=False)
        store_checked(self, optional(checks.share), "pivot_tolerance")
        self.check_backend()


def _bordered(matrix: Columns, term: Term) -> Columns:
    """The matrix with the two nodes of a scaled Hessian update at its end."""
    border = np.zeros((matrix.columns, 2))
    border[: len(term.v)] = np.c_[term.image, term.v]
    border, corner = sp.csc_array(border), sp.csc_array([[term.gamma, -1.0], [-1.0, 0.0]])
    return as_columns(sp.block_array([[from_columns(matrix), border], [border.T, corner]]))


class BlockLUWorkspace(KKTWorkspace):
    def __init__(self, problem: Problem, options: BlockLUOptions, allowance: Floats) -> None:
        super().__init__(problem, allowance)
        state = self.state
        state.prices.devex = options.pricing == "devex"
        self.kkt = UpdatedKKT(state.matrix, problem.n, options)
        state.updates = self.kkt.updates
        self._pivoting: BlockPivoting | None = None
        self.earlier_cycles = 0.0  # Of the factorizations of earlier solves.

    def crash(self) -> None:
        """Choose the first basis by a diagonally dominant matching, or failing that by an LU.

        On a grid, an LU's singletons would march in from the boundary, which is unstable.
        """
        kkt = self.kkt
        if not self.match_basis(kkt.base) and kkt.options.linear_solver == "lu":
            self.guess_basis(kkt.lu, kkt.base)
        self.adopt_working_set()
        if self.state.count * kkt.step_cycles > parameters.ROUND_GAIN * kkt.factor_cycles:
            self._pivoting = BlockPivoting(self)

    def take(self, start: Start, problem: Problem) -> None:
        self._pivoting = None
        super().take(start, problem)

    def begin(self, problem: Problem) -> None:
        super().begin(problem)
        self.earlier_cycles = self.kkt.spent_cycles

    def add_hessian_term(self, term: Term) -> None:
        old = self.state
        term = term.scaled(old.scale[: old.n], old.cost_scale)
        self.kkt.extend(_bordered(old.matrix, term))
        self.state = state = old.grown(old.n, old.count, old.nodes + 2)
        state.updates, state.matrix = self.kkt.updates, self.kkt.updates.matrix
        state.curvature[:] = np.maximum(state.curvature + term.diagonal(), 0.0)

    def advance(self, most_steps: int) -> int:
        if self._pivoting is not None:
            if self._pivoting.advance(self):
                return FACTORIZE
            self._pivoting = None
        if not self.catch_up():
            return FACTORIZE
        outcome = iteration.advance(self.state, most_steps)
        self.kkt.raise_error()
        return outcome

    def details(self, point: Point) -> Details:
        return Details(super().details(point), penalty=self.state.penalty)


class BlockLU(ActiveSetMethod[BlockLUWorkspace]):
    """An inertia-controlling primal active-set method on the KKT matrix."""

    name = "block-lu"
    Options = BlockLUOptions
    default_options = BlockLUOptions()
    kernel_packages = ("qp.active",)

    def _new_workspace(self, problem: Problem, allowance: Floats) -> BlockLUWorkspace:
        workspace = BlockLUWorkspace(problem, self._options, allowance)
        for term in self.hessian.terms if self.hessian else ():
            workspace.add_hessian_term(term)
        return workspace

    @property
    def factorization_cycles(self) -> float:
        """This solve's so far, with what a paused factorization is predicted to need yet."""
        if not self._started:
            return 0.0
        return self.workspace.kkt.committed_cycles - self.workspace.earlier_cycles

    def update_hessian(self, u: Floats, v: Floats) -> None:
        problem, old = self.test.problem, self.hessian
        self.hessian = (old or ProductHessian(stored_matrix(problem, "P"), ())).updated(u, v)
        if old is None and (problem.lower == problem.upper)[: problem.n].any():
            self._allowance = None  # The update mixes in the fixed variables' curvature.
        if self.has_working_set:
            self.workspace.add_hessian_term(self.hessian.terms[-1])
        self._forget()
