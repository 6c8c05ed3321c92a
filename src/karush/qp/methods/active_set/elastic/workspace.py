"""The workspace of the elastic method: its slacks, its KKT solver and its convexification."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from karush.linalg.dense_kkt import DenseNullSpace
from karush.linalg.pivoted_ldl import PivotedLDL
from karush.linalg.projected_kkt import OperatorKKT, ProjectedKKT
from karush.linalg.projection import KKTSolver
from karush.linalg.updated_kkt import UpdatedKKT, UpdateOptions
from karush.model.arguments import as_vector
from karush.model.operators import operators_of
from karush.model.result import Details
from karush.qp.methods.active_set.kkt_workspace import KKTWorkspace
from karush.solving.options import flag, nonnegative, one_of, store_checked
from karush_kernels.compiler import Floats
from karush_kernels.model.point import Point
from karush_kernels.model.problem import Problem
from karush_kernels.qp.active import crash, scaling
from karush_kernels.qp.active import state as codes
from karush_kernels.qp.elastic import curvature, iteration, parameters, penalties, slacks
from karush_kernels.qp.elastic.state import CLOSING, ElasticState
from karush_kernels.qp.outcome import FACTORIZE, MINIMIZER

_UPDATE_OPTIONS = UpdateOptions()


@dataclass(frozen=True)
class ElasticOptions:
    """The options of `method="elastic"`.

    Attributes
    ----------
    relaxation
        A slack s costs ρs²/2 with "l2", and ρ|s| with "l1".
    mode
        In "default", a row that the start violates joins the working set only when it must. In
        "feasible", all such rows join at once. "aggressive" adds that the slacks shrink together,
        past any blocker, for as long as the working set's rows are independent.
    penalty
        The first ρ, in the user's units: one number, or one for each row. None chooses it.
    penalty_growth
        The factor by which ρ rises when a relaxed solution has slacks left.
    penalty_by_row
        Raise ρ less for the rows whose slacks are far below the largest.
    kkt_solver
        "sparse", "dense", or a function from a `KKTSystem` to a function that solves it.
    least_violation
        For an infeasible problem, go on to the point that violates the rows least.
    """

    relaxation: str = "l2"
    mode: str = "default"
    penalty: Any = None
    penalty_growth: float = 100.0
    penalty_by_row: bool = True
    kkt_solver: str | KKTSolver = "sparse"
    least_violation: bool = False

    def __post_init__(self) -> None:
        one_of(self.relaxation, "relaxation", ("l2", "l1"))
        one_of(self.mode, "mode", ("default", "feasible", "aggressive"))
        if not callable(self.kkt_solver):
            one_of(self.kkt_solver, "kkt_solver", ("sparse", "dense"))
        store_checked(self, flag, "penalty_by_row", "least_violation")
        store_checked(self, nonnegative, "penalty_growth", finite=False)
        if not 2 <= (growth := self.penalty_growth) < np.inf:
            raise ValueError(f"penalty_growth must be finite and at least 2, not {growth!r}")
        if self.penalty is not None:
            store_checked(self, _penalties, "penalty")


def _penalties(value: Any, name: str) -> Floats:
    values = as_vector(value, name).copy()
    if not ((values > 0) & (values < np.inf)).all():
        raise ValueError(f"{name} must be finite and above 0")
    return values


class ElasticWorkspace(KKTWorkspace):
    """`shift` is the convexification ν, in scaled units. It pulls toward the x where it was set."""

    def __init__(
        self, problem: Problem, options: ElasticOptions, allowance: Floats, indefinite: bool
    ) -> None:
        self.problem, self._options, self._operators = problem, options, operators_of(problem)
        self.elastic = e = ElasticState(problem.m, problem.n + 2 * problem.m)
        e.quadratic, e.aggressive = options.relaxation == "l2", options.mode == "aggressive"
        e.by_row, e.growth = options.penalty_by_row, options.penalty_growth
        self.shift, self._last_shift = 0.0, 0.0
        self._next_shift: float | None = None  # It takes effect at the next `advance`.
        super().__init__(problem, allowance, problem.m, indefinite)
        e.active = state = self.state
        state.prices.devex = True
        solver = DenseNullSpace if options.kkt_solver == "dense" else options.kkt_solver
        if isinstance(solver, str):
            self.kkt = UpdatedKKT(state.matrix, state.n, _UPDATE_OPTIONS)
        elif self._operators is None:
            self.kkt, state.refinements = ProjectedKKT(state, solver), 1
        else:
            self.kkt, state.refinements = OperatorKKT(state, solver, self._operators), 1
        state.updates = self.kkt.updates
        self._inertia: PivotedLDL | None = None
        self._may_shift = True
        self._recoveries = 0  # In the present factorization, which may have paused.
        self._verifying = False  # Whether the next factorization is to show the inertia.
        self._verified_at = -1  # The iteration at which a factorization last showed the inertia.

    def load_matrix(self, problem: Problem) -> None:
        state, e, n = self.state, self.elastic, problem.n
        diagonal = np.empty(state.n)
        diagonal[:n] = self._proximal_weights()
        diagonal[n:] = np.where(e.penalty > 0, e.penalty, 1.0) if e.quadratic else 0.0
        scaling.load_matrix(state.matrix, state, problem, diagonal)
        if self._operators is not None:
            state.curvature[:n] += self._operators.P_size

    def _proximal_weights(self) -> Floats:
        if self.shift == 0:
            return self.allowance
        state = self.state
        return self.allowance + self.shift / state.cost_scale / state.scale[: self.problem.n] ** 2

    def crash(self) -> None:
        if self._operators is None:
            super().crash()
        else:
            crash.guess_sides(self.state)
            self.adopt_working_set()

    def begin(self, problem: Problem) -> None:
        state, e, options = self.state, self.elastic, self._options
        self.problem = problem
        self._may_shift = True
        self._last_shift = 0.0
        self._recoveries = 0
        self._next_shift = None
        self._verifying = False
        self._last_repair_allowed = self.kkt.repairs + parameters.MOST_REPAIRS
        self._verified_at = -1 if self.kkt.updates.updates or self.kkt.updates.due else 0
        if self.shift > 0:
            self.shift = 0.0
            e.may_be_singular = 1
            self.load_matrix(problem)
        if e.count > 0:  # The multipliers are those of a penalty.
            state.prices.multiplier[:] = 0.0
        super().begin(problem)
        slacks.open_slacks(e, options.mode != "default" or not e.quadratic)
        self.kkt.raise_error()
        if options.penalty is not None:
            power = 2 if e.quadratic else 1
            scaled = state.cost_scale * options.penalty / state.scale[state.n :] ** power
            e.penalty[:], e.priced = np.clip(scaled, 1e-30, 1e30), 1

    def advance(self, most_steps: int) -> int:
        state = self.state
        last = state.iterations + most_steps
        self._take_next_shift()
        if not self.catch_up():
            return FACTORIZE
        if self.kkt.repairs > self._last_repair_allowed and self.elastic.count > 0:
            # A row that each repair removes keeps coming back, so give up on the slacks.
            self.elastic.phase, self.elastic.forced = CLOSING, 1
        outcome = iteration.advance_elastic(self.elastic, most_steps)
        if outcome == MINIMIZER and state.indefinite and self.shift == 0:
            outcome = self._look_for_negative_curvature(state.iterations < last)
        self.kkt.raise_error()
        return outcome

    def _look_for_negative_curvature(self, may_step: bool) -> int:
        state = self.state
        if self._verified_at != state.iterations and self._operators is None:
            self._verifying, self._may_shift = True, False
            self.request_factorization()
            return FACTORIZE
        return curvature.leave_saddle(state, may_step)

    def factorize(self) -> None:
        """Factorize. While that fails or shows negative curvature, change the matrix (§5.1)."""
        state, e = self.state, self.elastic
        for attempt in range(self._recoveries, parameters.MOST_SHIFTS + 1):
            self._recoveries = attempt
            suspect = bool(e.may_be_singular) or not self._trusted
            self._trusted = not suspect
            try:
                super().factorize()
                unsure = self._verifying or (suspect and state.indefinite)
                if not unsure or self._has_right_inertia():
                    break
            except np.linalg.LinAlgError as error:
                if attempt == parameters.MOST_SHIFTS:
                    self._recoveries = 0
                    error.add_note("kkt_solver failed however much the problem was convexified.")
                    raise
            e.may_be_singular = 1
            self.request_factorization()
            self._recover(attempt)
        e.may_be_singular = 0
        self._may_shift = True
        self._recoveries = 0
        self._verifying = False

    def _has_right_inertia(self) -> bool:
        """Whether the Hessian has no negative curvature in the working set's null space."""
        state, base = self.state, self.kkt.base
        if self._operators is None:
            self._inertia = self._inertia or PivotedLDL(base.most_columns, base.room)
            if self._inertia.factorize(base)[1] > self.kkt.updates.inside[state.n :].sum():
                return False
        self._verified_at = state.iterations if self.shift == 0 else -1
        return True

    def _recover(self, attempt: int) -> None:
        """The first try is to shrink the null space, or to rule out dependent rows. Then shift."""
        state, e, kkt = self.state, self.elastic, self.kkt
        if attempt == 0 and self._operators is not None:
            if not self._may_shift:  # With no LU to find a basis, the slacks are one.
                curvature.hold_free_variables(state, self.problem.n)
            penalties.relax_every_row(e)
            e.cautious = True
        elif attempt == 0 and not self._may_shift:
            crash.list_held_rows(state, kkt.base)
            kkt.lu.factorize(kkt.base, 0.5, False, 1e-14)
            curvature.hold_all_but_basis(state, kkt.lu.elimination)
        else:
            self.convexify()
            self._take_next_shift()
        kkt.raise_error()

    def convexify(self) -> None:
        """Raise the shift. Where one has been needed before, the first try is a smaller one."""
        state, n = self.state, self.problem.n
        reach = 1 + np.abs(state.limits.value[:n]).max()
        unit = max(state.curvature[:n].max(), state.gradient_size / reach) or 1.0
        first = self._last_shift / parameters.SHIFT_GROWTH or parameters.FIRST_SHIFT * unit
        self._next_shift = parameters.SHIFT_GROWTH * self.shift or max(first, 1e-8 * unit)

    def drop_shift(self) -> None:
        """Go back to the true problem, from the solution of the convexified one."""
        self._last_shift, self._may_shift, self._next_shift = self.shift, False, 0.0

    def _take_next_shift(self) -> None:
        if (shift := self._next_shift) is None:
            return
        self.shift = shift
        self.elastic.may_be_singular = 1
        self.state.cost_weight = 1.0
        self.load_matrix(self.problem)
        self.recentre(self.problem)
        self.request_factorization()
        self.state.task = min(self.state.task, codes.REFRESH)
        slacks.balance(self.state)
        self.kkt.raise_error()
        self._next_shift = None

    def details(self, point: Point) -> Details:
        state, e, n = self.state, self.elastic, point.n
        slack, row_scale = state.limits.value[n : state.n], state.scale[state.n :]
        penalty = e.penalty * row_scale ** (2 if e.quadratic else 1) / state.cost_scale
        moving = state.upper[n : state.n] - state.lower[n : state.n] > 0
        driven = moving & (state.prices.side[n : state.n] == codes.TEMPORARY) & (e.phase == CLOSING)
        return Details(
            super().details(point),
            infeasibilities=state.infeasibilities + e.count,
            slacks=slack / row_scale,
            penalties=np.where(driven, np.inf, np.where(moving, penalty, 0.0)),
            shift=self.shift,
        )
