"""The KKT equations of one active set, solved with any factors that come near."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from karush.linalg import pivoted_ldl
from karush.linalg.kkt import reduce
from karush.linalg.krylov import Linear, norm, refine
from karush.linalg.lu import as_columns
from karush.model.operators import operators_of
from karush.model.storage import stored_matrix
from karush_kernels.compiler import Floats
from karush_kernels.dense.vectors import fill_irregularly
from karush_kernels.model.kkt_product import multiply_kkt, multiply_scaled
from karush_kernels.model.problem import Problem
from karush_kernels.model.reduction import equilibrate

Mask = NDArray[np.bool_]

_PROBE_RESIDUAL, _PROBE_GROWTH = 1e-6, 1e12  # What a random right side may leave, and may give.
_WORTH_FACTORS = 60  # Steps of refinement, beyond a solve's first.


def kkt_units(problem: Problem, scale: Floats | None = None) -> Floats:
    """With these on both sides, the KKT matrix is equilibrated whatever the objective's units."""
    if scale is None:
        equilibrate(reduction := reduce(problem), problem)
        scale = reduction.scale
    curved = problem.P_diagonal[problem.P_diagonal > 0]
    root = float(curved.sum() / len(curved) if len(curved) else problem.q_peak or 1.0) ** 0.5
    return np.concatenate([scale[: problem.n] / root, scale[problem.n :] * root])


class ActiveEquations:
    """Equations in the free x and the active y. Vectors hold variables, and then constraints.

    `approximate` solves a system near this one, and `product_form` stands for a P with terms.
    """

    def __init__(
        self, problem: Problem, approximate: Linear | None, product_form: Any, unit: Floats
    ) -> None:
        self.n, self._problem, self._operators = problem.n, problem, operators_of(problem)
        self._given_factors, self._product_form = approximate, product_form
        self.unit = unit
        self.is_row = np.arange(len(unit)) >= self.n
        self._work = np.empty(len(unit))

    def activate(self, active: Mask) -> Floats | None:
        """Take an active set. Returns a null vector if its matrix is singular."""
        self.active = active
        unknown = active == self.is_row
        self._weight, self._inverse_weight = unknown * self.unit, unknown / self.unit
        self._own: pivoted_ldl.PivotedLDL | None = None
        fill_irregularly(probe := np.empty(len(active)), 1)
        probe *= unknown
        if self._given_factors is not None and self._solves(probe):
            return None
        if self._factorize() and self._solves(probe):
            return None
        image = self._multiply(probe)
        return probe - refine(self._multiply, self._approximate, image, 0.0).solution

    def _solves(self, probe: Floats) -> bool:
        goal = _PROBE_RESIDUAL * norm(probe)
        found = refine(self._multiply, self._approximate, probe, goal)
        self._extra_steps = 2 * max(found.steps - 1, 0)
        return found.residual <= goal and norm(found.solution) <= _PROBE_GROWTH * norm(probe)

    def expect(self, solves: int) -> None:
        """Factorize this very matrix if so many solves would cost more by refinement."""
        if self._own is None and solves * self._extra_steps > _WORTH_FACTORS:
            self._factorize()

    def _factorize(self) -> bool:
        if self._operators is not None:
            return False
        weight, n = self._weight, self.n
        self._unknown = unknown = np.flatnonzero(weight)
        A = self.matrix("A")
        K = sp.block_array([[self.matrix("P"), A.T], [A, None]], format="csc")
        scaling = sp.diags_array(weight).tocsc()[:, unknown]
        K = scaling.T @ K @ scaling
        for image, v, gamma in self._product_form.terms if self._product_form else ():
            border = np.zeros((K.shape[0], 2))
            border[: len(unknown)] = scaling[:n].T @ np.c_[image, v]
            K = sp.block_array([[K, border], [border.T, sp.csc_array([[gamma, -1], [-1, 0]])]])
        own = pivoted_ldl.PivotedLDL(K.shape[0], K.nnz)
        own.factorize(as_columns(K))
        self._own = own
        return True

    def product(self, w: Floats) -> Floats:
        """[P A'; A 0] w."""
        n, product, operators = self.n, np.empty(len(w)), self._operators
        if operators is None:
            multiply_kkt(self._problem, w, product)
        else:
            product[:n] = operators.times_P(w[:n]) + operators.times_A_transposed(w[n:])
            product[n:] = operators.times_A(w[:n])
        if self._product_form is not None:
            product[:n] += self._product_form.low_rank_product(w[:n])
        return product

    def matrix(self, name: str) -> Any:
        """The stored P or A, or None for an operator."""
        return stored_matrix(self._problem, name) if self._operators is None else None

    def _multiply(self, scaled: Floats) -> Floats:
        if self._operators is not None or self._product_form is not None:
            return self._weight * self.product(self._weight * scaled)
        image = np.empty(len(scaled))
        multiply_scaled(self._problem, self._weight, scaled, self._work, image)
        return image

    def _approximate(self, scaled: Floats) -> Floats:
        if self._own is None:
            assert self._given_factors is not None
            solution = self._given_factors(np.multiply(self._inverse_weight, scaled, self._work))
            solution *= self._inverse_weight
            return solution
        solution, padded = np.zeros_like(scaled), np.zeros(self._own.factor.order)
        padded[: len(self._unknown)] = scaled[self._unknown]
        solution[self._unknown] = self._own.solve(padded)[: len(self._unknown)]
        return solution

    def solve(self, force: Floats, moves: Floats, base: float = 0.0) -> tuple[Floats, Floats]:
        """The changes in all values and multipliers, when P dx + A'dy + dz is this force.

        The active values make these `moves`. An error counts beside the answer's size plus `base`.
        """
        n = self.n
        w = np.where(self.active & ~self.is_row, moves, 0.0)
        wanted = np.concatenate([force, moves[n:]])
        right_side = self._weight * (wanted - self.product(w) if w.any() else wanted)
        if (size := np.abs(right_side).max(initial=0.0)) > 0:
            goal = 1e-14 + 1e-15 * base / size
            found = refine(self._multiply, self._approximate, right_side / size, goal)
            w += size * self._weight * found.solution
        image = self.product(w)
        values = w.copy()
        multipliers = np.where(self.active, wanted - image, 0.0)
        values[n:], multipliers[n:] = np.where(self.active[n:], moves[n:], image[n:]), w[n:]
        return values, multipliers
