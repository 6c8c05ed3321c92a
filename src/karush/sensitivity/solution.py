"""A solution made exact on its active set, and what may keep it from having derivatives."""

from typing import Any

import numpy as np

from karush.linalg.krylov import Linear, norm
from karush.model.names import Names
from karush.sensitivity.equations import ActiveEquations, kkt_units
from karush.sensitivity.results import Degeneracy
from karush_kernels.compiler import Floats
from karush_kernels.model.point import Point
from karush_kernels.model.problem import Problem
from karush_kernels.model.ranging import find_range

_GUESSES = 8
_INVOLVED = 1e-6  # Of a null vector's largest entry.
_ROUNDING = 1e-12  # Of the terms that a value or a multiplier was computed from.
_DRIFT = 0.05  # The share of a solution that an error in the matrix may change.


class NotSolvedError(RuntimeError, ValueError):
    """There is no optimal solution of the present data to differentiate."""


class ExactSolution:
    """A solution of its active set's equations. `value` is x, then Ax; `multiplier` z, then y.

    A scaled multiplier or distance below `zero` times the usual size of its kind counts as 0. So
    does a distance below its `blur`, and a multiplier that would move its value by no more.
    """

    @np.errstate(all="ignore")
    def __init__(
        self,
        problem: Problem,
        point: Point,
        names: tuple[Names, Names],
        factors: Linear | None = None,
        product_form: Any = None,
        zero: float = 1e-10,
        blur: Floats | None = None,
        unit: Floats | None = None,
    ) -> None:
        unit = kkt_units(problem) if unit is None else unit
        self.equations = ActiveEquations(problem, factors, product_form, unit)
        self.names = names
        self.n, self.m, self._q = problem.n, problem.m, problem.q.copy()
        self.lower, self.upper = problem.lower.copy(), problem.upper.copy()
        self.equal = self.lower == self.upper
        self._zero = zero
        self._curved = problem.P_diagonal != 0
        self._size = np.concatenate([unit[: self.n], 1 / unit[self.n :]])  # Of a value.
        bound = np.where(point.side > 0, self.upper, self.lower)
        side = np.where(np.isfinite(bound), point.side, 0)
        for _ in range(_GUESSES):  # An interior point's set is only a guess.
            self.side = np.where(self.equal & (side == 0), -1, side)
            null = self.equations.activate(self.side != 0)
            self._settle(point)
            side, weak = self._review(point.x, blur)
            if np.array_equal(side, self.side):
                break
        self.side[self.equal] = np.where(self.multiplier[self.equal] > 0, 1, -1)
        self.degeneracy = Degeneracy(self.n, names, np.flatnonzero(weak), *self._involved(null))

    def _settle(self, point: Point) -> None:
        """One Newton step from the method's point."""
        equations, n, active = self.equations, self.n, self.side != 0
        w = np.concatenate([point.x, np.where(active[n:], point.multiplier[n:], 0.0)])
        image = equations.product(w)
        value = np.concatenate([point.x, image[n:]])
        moves = np.where(active, np.where(self.side > 0, self.upper, self.lower) - value, 0.0)
        base = norm(w / equations.unit)
        change, self.multiplier = equations.solve(-image[:n] - self._q, moves, base)
        self.value = value + change
        self.multiplier[n:] += w[n:]

    def _thresholds(self, start: Floats) -> tuple[Any, Any]:
        """The scaled multiplier, and the scaled distance, that count as 0."""
        equations, n, no_y = self.equations, self.n, np.zeros(self.m)
        x, movable = self.value[:n], ~self.equal[:n]
        size = self._size[:n]
        Px = equations.product(np.concatenate([x, no_y]))[:n]
        pull = (np.maximum(np.abs(Px), np.abs(self._q)) * size * movable).max()
        scaled = np.abs(x) / size * movable
        # Where all of a kind are 0, their usual size is itself only rounding.
        terms = np.maximum(scaled, np.abs(start) / size * movable)
        least_pull = self._zero * pull + _ROUNDING * (terms * self._curved).max()
        least_room = self._zero * scaled.max() + _ROUNDING * max(terms.max(), pull)
        if not x[~movable].any():
            return least_pull, least_room
        # The fixed variables' terms may cancel, but not under other weights.
        fixed = x * ~movable * np.random.default_rng(0).uniform(0.5, 1.5, n)
        terms = np.abs(equations.product(np.concatenate([fixed, no_y]))) * equations.unit
        return least_pull + _ROUNDING * terms, least_room + _ROUNDING * terms

    def _review(self, start: Floats, blur: Floats | None) -> tuple[Any, Any]:
        """The sides that the signs ask for, and where both a distance and a multiplier are 0."""
        size = self._size
        least_pull, least_room = self._thresholds(start)
        if blur is not None:
            least_pull, least_room = least_pull + blur / size, least_room + blur / size
        pull = self.side * self.multiplier * size
        above, below = (self.upper - self.value) / size, (self.value - self.lower) / size
        outside = np.where(above < -least_room, 1, np.where(below < -least_room, -1, 0))
        kept = np.where((pull < -least_pull) & ~self.equal, 0, self.side)
        weak = np.where(self.side != 0, pull <= least_pull, np.minimum(above, below) <= least_room)
        return np.where(self.side != 0, kept, outside), weak & ~self.equal

    @np.errstate(all="ignore")
    def allow_for_error(self, error: Linear) -> None:
        """Count the matrix as singular if it is so within an error, given as its product."""
        equations, n, unit = self.equations, self.n, self.equations.unit
        if len(self.degeneracy.dependent) or len(self.degeneracy.undetermined):
            return

        def solved(force: Floats) -> Floats:
            values, multipliers = equations.solve(force[:n], force * equations.is_row)
            return np.concatenate([values[:n], multipliers[n:]]) / unit

        # Inverse iteration finds the direction that the error changes most.
        w = solved((np.random.default_rng(0).random(len(unit)) - 0.5) / unit)
        for _ in range(2):
            if not w.any():
                return
            w = solved(error(unit * w / norm(w)))
        if norm(w) > _DRIFT:
            dependent, undetermined = self._involved(w, _INVOLVED**0.5)
            self.degeneracy = self.degeneracy._replace(
                dependent=dependent, undetermined=undetermined
            )

    def _involved(self, null: Floats | None, least: float = _INVOLVED) -> tuple[Any, Any]:
        """The constraints that depend on one another, and the variables that are not unique."""
        equations, n = self.equations, self.n
        if null is None:
            return np.zeros(0, int), np.zeros(0, int)
        share = np.abs(null)
        bounds = (equations.unit * equations.product(equations.unit * null))[:n]
        share[:n] += np.abs(bounds) * equations.active[:n]
        involved = ~(share < least * share.max())
        active = equations.active
        return np.flatnonzero(involved & active), np.flatnonzero(involved & ~active)

    def reach(self, value: Floats, multiplier: Floats, lower: Floats, upper: Floats) -> Floats:
        """The least and the greatest multiple of these changes for which the active set holds."""
        now = (self.value, self.multiplier), (self.lower, self.upper)
        vectors = map(np.concatenate, (*now, (value, multiplier), (lower, upper)))
        return np.array(find_range(self.side.astype(np.int8), self._size, *vectors))
