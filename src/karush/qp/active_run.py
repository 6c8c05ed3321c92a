"""The workspace of the block-LU iteration on one problem: its scaling, its matrix and its state."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from karush.linalg import backends
from karush.linalg.lu import as_columns, from_columns
from karush.linalg.updated_kkt import BACKENDS, UpdatedKKT, UpdateOptions
from karush.model.result import Details
from karush.model.storage import stored_matrix
from karush.qp.method import Start
from karush.qp.options import flag, nonnegative, one_of, whole_number
from karush.qp.product_hessian import Term
from karush_kernels.active import crash, exchange, iteration, scaling, working_set
from karush_kernels.active import state as codes
from karush_kernels.active.block_lu import REQUESTED
from karush_kernels.active.state import ActiveState, Direction, Limits, Prices
from karush_kernels.compiler import Bytes, Floats
from karush_kernels.model.problem import Problem
from karush_kernels.model.verdict import Point
from karush_kernels.sparse.columns import Columns

KERNELS = (
    scaling.choose_scales,
    scaling.load_matrix,
    crash.guess_sides,
    crash.list_equalities,
    crash.free_basis,
    working_set.sides_to_inside,
    working_set.inside_to_sides,
    exchange.load_vectors,
    exchange.take_start,
    exchange.begin,
    exchange.publish,
    iteration.advance,
)
_CRASH_THRESHOLD = 0.5
_CRASH_RANK_TOLERANCE = 1e-6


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
        def store(name: str, value: object) -> None:
            object.__setattr__(self, name, value)

        if not callable(self.linear_solver):
            one_of(self.linear_solver, "linear_solver", BACKENDS)
        if self.linear_solver == "umfpack":
            backends.Umfpack.library()
        one_of(self.pricing, "pricing", ("devex", "dantzig"))
        for name in ("separate_solves", "crossover"):
            store(name, flag(getattr(self, name), name))
        for name in ("max_updates", "max_columns", "max_nonzeros"):
            if getattr(self, name) is not None:
                store(name, whole_number(getattr(self, name), name))
        store("max_border", whole_number(self.max_border, "max_border", 5000))
        store("max_condition", nonnegative(self.max_condition, "max_condition", finite=False))
        store("pivot_tolerance", tolerance := nonnegative(self.pivot_tolerance, "pivot_tolerance"))
        if not 0 < tolerance <= 1:
            raise ValueError(f"pivot_tolerance must be above 0 and at most 1, not {tolerance!r}")


def _bordered(matrix: Columns, term: Term) -> Columns:
    """The matrix with the two nodes of a scaled Hessian update at its end."""
    border = np.zeros((matrix.columns, 2))
    border[: len(term.v)] = np.c_[term.image, term.v]
    border, corner = sp.csc_array(border), sp.csc_array([[term.gamma, -1.0], [-1.0, 0.0]])
    return as_columns(sp.block_array([[from_columns(matrix), border], [border.T, corner]]))


def sides_from(start: Start, problem: Problem) -> Bytes:
    """The working set that a guess gives or suggests."""
    lower, upper = problem.lower, problem.upper
    if start.side is not None:
        side = start.side.copy()
    elif start.x is None:
        side = np.sign(start.multiplier).astype(np.int8)  # type: ignore[arg-type]
    else:
        with np.errstate(all="ignore"):
            value = np.r_[start.x, stored_matrix(problem, "A") @ start.x]
            near = 1e-8 * (1 + np.abs(value))
            if start.multiplier is not None:
                value, near = value + start.multiplier, 0.0
            side = (value + near > upper).astype(np.int8) - (value - near < lower)
    equalities = (lower == upper) & (np.arange(len(side)) >= problem.n)
    if start.side is None or not side[equalities].any():  # A solve's own may omit dependent ones.
        side[equalities] = codes.AT_LOWER
    return side


class ActiveRun:
    """`allowance` is added to the diagonal of a P that rounding has left indefinite."""

    def __init__(self, problem: Problem, options: BlockLUOptions, allowance: Floats) -> None:
        n, m, entries = problem.sizes
        self.state = state = ActiveState(n, n + m, n + m)
        state.limits, state.prices = Limits(n + m), Prices(n + m)
        state.direction, state.response = Direction(n + m), Direction(n + m)
        state.prices.devex = options.pricing == "devex"
        state.refinements = options.linear_solver == "ldl"
        matrix = Columns(n + m, 2 * entries + 1)
        scaling.choose_scales(state, problem)
        scaling.load_matrix(matrix, state, problem, allowance)
        self.kkt = UpdatedKKT(matrix, n, options)
        state.updates = self.kkt.updates
        self.allowance, self._trusted = allowance, False

    def add_hessian_term(self, term: Term) -> None:
        old = self.state
        term = term.scaled(old.scale[: old.n], old.cost_scale)
        self.kkt.extend(_bordered(self.kkt.updates.matrix, term))
        self.state = state = old.grown(old.n, old.count, old.nodes + 2)
        state.updates = self.kkt.updates
        state.curvature[:] = np.maximum(state.curvature + term.diagonal(), 0.0)

    def crash(self) -> None:
        """Choose a first working set, with a basis for the equalities."""
        state, kkt = self.state, self.kkt
        crash.guess_sides(state)
        crash.list_equalities(state, kkt.base)
        if kkt.base.columns > 0:
            kkt.lu.factorize(kkt.base, _CRASH_THRESHOLD, False, _CRASH_RANK_TOLERANCE)
            crash.free_basis(state, kkt.lu.elimination)
        self._new_working_set()

    def take(self, start: Start, problem: Problem) -> None:
        point = Point(problem.n, problem.m)
        point.x[:] = 0.0 if start.x is None else start.x
        point.multiplier[:] = 0.0 if start.multiplier is None else start.multiplier
        point.side[:] = sides_from(start, problem)
        exchange.take_start(self.state, point, problem)
        self._new_working_set()

    def _new_working_set(self) -> None:
        working_set.sides_to_inside(self.state)
        self._trusted = False

    def advance(self, most_steps: int) -> int:
        if self.kkt.lost_factors:
            self.request_factorization()
        outcome = iteration.advance(self.state, most_steps)
        self.kkt.raise_error()
        return outcome

    def request_factorization(self) -> None:
        self.kkt.updates.due = REQUESTED

    def recentre(self, problem: Problem) -> None:
        """Make the allowance on P's diagonal pull toward the present x, as a proximal term."""
        state, scale = self.state, self.state.scale[: problem.n]
        x = scale * state.limits.value[: problem.n]
        state.q[:] = state.cost_scale * scale * (problem.q - self.allowance * x)

    def factorize(self) -> None:
        """Factorize, and have the point recomputed. A repair changes the working set."""
        state = self.state
        state.task = min(state.task, codes.REFRESH)
        repairs = self.kkt.repairs
        try:
            self.kkt.factorize(self._trusted)
        finally:
            if self.kkt.repairs > repairs:
                working_set.inside_to_sides(state)
                state.task = codes.RESET
        self._trusted = True

    def details(self, point: Point) -> Details:
        """An account of the last iteration, which led to this point."""
        state, updates = self.state, self.kkt.updates

        def constraint(node: int) -> tuple[str, int] | None:
            return (
                None if node < 0 else ("bound", node) if node < state.n else ("row", node - state.n)
            )

        return Details(
            added=constraint(state.added),
            dropped=constraint(state.dropped),
            step=state.step,
            infeasibilities=state.infeasibilities,
            penalty=state.penalty,
            base=updates.Y.rows,
            border=updates.C.order,
            Y_nonzeros=int(updates.Y.start[updates.Y.columns]),
            Z_nonzeros=int(updates.Z.start[updates.Z.columns]),
            factorizations=self.kkt.factorizations,
            factorization_reason=self.kkt.reason,
            repairs=self.kkt.repairs,
            working_set=(point.side[state.n :], point.side[: state.n]),
        )
