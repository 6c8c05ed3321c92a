"""The workspace of an active-set method on one problem: its scaling, its matrix and its state."""

import math
from abc import ABC, abstractmethod

import numpy as np

from karush.linalg.lu import SparseLU
from karush.model.names import Constraint, constraint_at
from karush.model.operators import operators_of
from karush.model.result import Details
from karush.qp.methods.guesses import sides_from
from karush.qp.termination.certificates import without_noise
from karush.solving.start import Start
from karush_kernels.compiler import Floats
from karush_kernels.model.point import Point
from karush_kernels.model.problem import Problem
from karush_kernels.qp.active import crash, exchange, scaling
from karush_kernels.qp.active.state import ActiveState, Direction, Limits, Prices
from karush_kernels.sparse.columns import Columns
from karush_kernels.sparse.matching import Matching, is_dominant, match_columns

_CRASH_THRESHOLD = 0.5
_CRASH_RANK_TOLERANCE = 1e-6


class ActiveWorkspace(ABC):
    """`allowance` is added to the diagonal of a P that rounding has left indefinite."""

    data_error = 0.0

    def __init__(
        self, problem: Problem, allowance: Floats, slacks: int = 0, indefinite: bool = False
    ) -> None:
        n, m, entries = problem.sizes
        count = n + slacks + m
        self.state = state = ActiveState(n + slacks, count, count)
        state.slacks, state.indefinite = slacks, indefinite
        self.allowance = allowance
        state.limits, state.prices = Limits(count), Prices(count)
        state.direction, state.response = Direction(count), Direction(count)
        state.matrix = Columns(count, 2 * entries + n + 3 * slacks + 1)
        if operators_of(problem) is None:
            scaling.choose_scales(state, problem)
        else:
            state.scale[:] = state.cost_scale = 1.0
        self.load_matrix(problem)

    def load_matrix(self, problem: Problem) -> None:
        scaling.load_matrix(self.state.matrix, self.state, problem, self.allowance)

    def _proximal_weights(self) -> Floats:
        return self.allowance

    @abstractmethod
    def crash(self) -> None:
        """Choose a first working set. This may raise `Paused`."""

    @abstractmethod
    def adopt_working_set(self) -> None:
        """Follow sides that were set from outside, and that may need repair."""

    @abstractmethod
    def advance(self, most_steps: int) -> int:
        """Factorize if that is due, and iterate. Returns the outcome."""

    @abstractmethod
    def request_factorization(self) -> None:
        """Have the next `advance` start from fresh factors."""

    @abstractmethod
    def _solve_scaled(self, vector: Floats) -> None:
        """Solve the working set's KKT equations in place, with the factors at hand."""

    def solve_working_set(self, right_side: Floats) -> Floats:
        """x and y, for P x + A'y on the free variables and A x on the active constraints."""
        state, n = self.state, self.state.n - self.state.slacks
        vector, root = np.zeros(state.count), math.sqrt(state.cost_scale)
        of_x, of_y = state.scale[:n] * root, state.scale[state.n :] / root
        vector[:n], vector[state.n :] = of_x * right_side[:n], of_y * right_side[n:]
        self._solve_scaled(vector)
        return np.concatenate([of_x * vector[:n], of_y * vector[state.n :]])

    def guess_basis(self, lu: SparseLU, rows: Columns) -> None:
        """Guess the sides, and free a basis for the equalities. Both arguments are work space."""
        crash.guess_sides(self.state)
        crash.list_equalities(self.state, rows)
        if rows.columns > 0:
            lu.factorize(rows, _CRASH_THRESHOLD, False, _CRASH_RANK_TOLERANCE, may_pause=True)
            crash.free_basis(self.state, lu.elimination)

    def match_basis(self, rows: Columns) -> bool:
        """As `guess_basis`, by matching large entries. Says if the basis is diagonally dominant.

        Any other may be singular.
        """
        crash.guess_sides(self.state)
        crash.list_equalities(self.state, rows)
        if rows.columns == 0:
            return True
        matching = Matching(rows.rows, rows.columns)
        match_columns(matching, rows, _CRASH_THRESHOLD)
        crash.free_matched(self.state, matching.row_of)
        return is_dominant(matching, rows)

    def take(self, start: Start, problem: Problem) -> None:
        point = Point(problem.n, problem.m)
        point.x[:] = 0.0 if start.x is None else start.x
        point.multiplier[:] = 0.0 if start.multiplier is None else start.multiplier
        point.side[:] = sides_from(start, problem)
        exchange.take_start(self.state, point, problem)
        self.adopt_working_set()

    def begin(self, problem: Problem) -> None:
        """Start a solve from the present working set."""
        exchange.begin(self.state)

    def recentre(self, problem: Problem) -> None:
        """Make the allowance on P's diagonal pull toward the present x, as a proximal term."""
        n, state = problem.n, self.state
        scale = state.scale[:n]
        x = scale * state.limits.value[:n]
        state.q[:n] = state.cost_scale * scale * (problem.q - self._proximal_weights() * x)

    def rough_ray(self) -> Floats:
        """After RAY, the direction in the user's units."""
        n = self.state.n - self.state.slacks
        return without_noise(self.state.direction.move[:n]) * self.state.scale[:n]

    def rough_certificate(self) -> Floats:
        """After CONFLICT, the rows' multipliers that may be a Farkas certificate."""
        state = self.state
        return state.direction.change[state.n :] * state.scale[state.n :]

    def constraint(self, node: int) -> Constraint | None:
        n, slacks = self.state.n - self.state.slacks, self.state.slacks
        if n <= node < n + slacks:
            return "slack", node - n
        return None if node < 0 else constraint_at(node if node < n else node - slacks, n)

    def details(self, point: Point) -> Details:
        """An account of the last iteration, which led to this point."""
        state = self.state
        return Details(
            added=self.constraint(state.added),
            dropped=self.constraint(state.dropped),
            step=state.step,
            infeasibilities=state.infeasibilities,
            working_set=(point.side[point.n :], point.side[: point.n]),
        )
