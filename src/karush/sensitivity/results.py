"""What the derivatives of a solution come back as."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from karush.model import display
from karush.model.names import Constraint, Names, constraint_at, describe
from karush.model.types import Sparse
from karush_kernels.compiler import Floats

Nodes = NDArray[np.intp]
Constraints = tuple[Constraint, ...]
_NAMED = 8


class Degeneracy(NamedTuple):
    """The variables and then the constraints that keep a derivative from existing."""

    n: int
    names: tuple[Names, Names]
    weak: Nodes
    dependent: Nodes
    undetermined: Nodes
    parted: Nodes = np.zeros(0, np.intp)  # Equal bounds that a perturbation moves apart.

    def listed(self, nodes: Nodes, kind: str = "the bound on variable") -> str:
        (rows, columns), n = self.names, self.n
        words = [
            describe(kind, i, columns) if i < n else describe("row", i - n, rows)
            for i in nodes[:_NAMED].tolist()
        ]
        more = len(nodes) - _NAMED
        return ", ".join(words) + (f" and {more} more" if more > 0 else "")


class _Derivative:
    _degeneracy: Degeneracy
    _shown: tuple[str, ...]

    @property
    def differentiable(self) -> bool:
        """Whether the derivative exists. If not, the values are those of one active set."""
        return not any(map(len, self._degeneracy[2:]))

    def _constraints(self, nodes: Nodes) -> Constraints:
        return tuple(constraint_at(node, self._degeneracy.n) for node in nodes.tolist())

    @property
    def weakly_active(self) -> Constraints:
        """Each ("row", i) or ("bound", j) that is at its bound, with no multiplier."""
        return self._constraints(self._degeneracy.weak)

    @property
    def dependent(self) -> Constraints:
        """The active constraints whose gradients depend on one another."""
        return self._constraints(self._degeneracy.dependent)

    @property
    def undetermined(self) -> tuple[int, ...]:
        """The variables that can move at no cost, so that the solution is not unique."""
        return tuple(self._degeneracy.undetermined.tolist())

    @property
    def message(self) -> str:
        """Whether the derivative exists, and which constraints stand in its way."""
        if self.differentiable:
            return "The derivative exists."
        degeneracy, bound = self._degeneracy, "the bound on variable"
        reasons = (
            ("Weakly active, so that it is one-sided", degeneracy.weak, bound),
            ("Dependent, so that their multipliers are not unique", degeneracy.dependent, bound),
            ("Free to move at no cost", degeneracy.undetermined, "variable"),
            ("Equal bounds, of which one moves without the other", degeneracy.parted, bound),
        )
        found = (f"{why}: {degeneracy.listed(at, kind)}." for why, at, kind in reasons if len(at))
        return " ".join(["The derivative does not exist.", *found])

    def __repr__(self) -> str:
        fields = {name: getattr(self, name) for name in ("differentiable", "message", *self._shown)}
        return display.as_text(fields)


class Sensitivity(_Derivative):
    """A solution's derivatives along a perturbation. For many, each array has a row for each.

    Attributes
    ----------
    dx, dy, dz, dobjective
    range
        The least and the greatest multiple of the perturbation for which the active set holds. It
        is exact for a QP's vectors, and otherwise of first order.
    """

    _shown = "dx", "dy", "dz", "dobjective", "range"

    def __init__(
        self, dx: Floats, dzy: Floats, dobjective: Any, reach: Floats, degeneracy: Degeneracy
    ) -> None:
        self.dx, self.dobjective = dx, dobjective
        self.dz, self.dy = dzy[..., : degeneracy.n], dzy[..., degeneracy.n :]
        self.range = reach
        self._degeneracy = degeneracy


class Gradient(_Derivative):
    """A loss's gradient with respect to a QP's data.

    Attributes
    ----------
    q, l, u, lb, ub
        Of two equal bounds, the one that is active by its multiplier has their whole gradient.
    """

    _shown = "q", "l", "u", "lb", "ub"

    def __init__(
        self,
        q: Floats,
        limits: tuple[Floats, Floats],
        factors: dict[str, tuple[Floats, Floats]],
        matrices: dict[str, Any],
        degeneracy: Degeneracy,
    ) -> None:
        (self.lb, self.l), (self.ub, self.u) = (np.split(side, [len(q)]) for side in limits)
        self.q = q
        self._factors, self._matrices, self._degeneracy = factors, matrices, degeneracy

    def _on_pattern(self, name: str) -> Any:
        matrix, (left, right) = self._matrices[name], self._factors[name]
        if matrix is None:
            raise ValueError(
                f"{name} has no stored entries, as it is an operator. Use dense_{name}"
            )
        columns = np.repeat(np.arange(matrix.shape[1]), np.diff(matrix.indptr))
        values = (left[:, matrix.indices] * right[:, columns]).sum(axis=0)
        return sp.csc_array((values, matrix.indices, matrix.indptr), matrix.shape, copy=True)

    @cached_property
    def P(self) -> Sparse:
        """The gradient at P's stored entries, symmetric. Zeros in a dense P are not stored."""
        return self._on_pattern("P")

    @cached_property
    def A(self) -> Sparse:
        """The gradient at A's stored entries."""
        return self._on_pattern("A")

    @cached_property
    def dense_P(self) -> Floats:
        """The gradient at all entries."""
        left, right = self._factors["P"]
        return left.T @ right

    @cached_property
    def dense_A(self) -> Floats:
        """The gradient at all entries."""
        left, right = self._factors["A"]
        return left.T @ right


class Prediction(_Derivative):
    """An estimate of an NLP's solution at other parameters.

    Attributes
    ----------
    x, y, z
        x is within its bounds.
    objective, constraints, primal_residual
        Those of x, at the new parameters.
    same_active_set
        Whether the active set holds that far, to first order. If not, solve again.
    """

    _shown = "same_active_set", "objective", "primal_residual", "x", "y", "z"

    def __init__(
        self,
        x: Floats,
        multiplier: Floats,
        measures: tuple[float, Floats, float],
        same_active_set: bool,
        degeneracy: Degeneracy,
    ) -> None:
        self.x, self.y, self.z = x, multiplier[len(x) :], multiplier[: len(x)]
        self.objective, self.constraints, self.primal_residual = measures
        self.same_active_set, self._degeneracy = same_active_set, degeneracy
