"""A problem's bounds under the user's names, for explanations of any kind of problem."""

from typing import Any, NamedTuple

import numpy as np

from karush.model.explanation import Explanation, Kind, Limit, Move, ViolatedBound, label
from karush.model.names import Names
from karush.model.status import Status
from karush_kernels.compiler import Floats

_WORST = 10
_ROUNDING = 1e-12


class NamedLimits(NamedTuple):
    """Nodes are the n variables and then the constraints. An upper bound has the sign +1."""

    lower: Floats
    upper: Floats
    n: int
    names: tuple[Names, Names]

    def _subject(self, node: int) -> tuple[Kind, int, str | None]:
        rows, columns = self.names
        if (i := int(node) - self.n) >= 0:
            return "row", i, rows[i] if rows else None
        return "variable", int(node), columns[node] if columns else None

    def label(self, node: int) -> str:
        return label(*self._subject(node))

    def limit(self, node: int, sign: float) -> Limit:
        if sign > 0:
            return Limit(*self._subject(node), "upper", float(self.upper[node]))
        return Limit(*self._subject(node), "lower", float(self.lower[node]))

    def marked(self, signs: Any) -> tuple[Limit, ...]:
        """The bound on the side of each nonzero entry, with the constraints first."""
        nodes = np.flatnonzero(signs)
        ordered = np.r_[nodes[nodes >= self.n], nodes[nodes < self.n]]
        return tuple(self.limit(node, signs[node]) for node in ordered)

    def moves(self, direction: Floats) -> tuple[Move, ...]:
        """The nonzero entries, from the largest down."""
        size = np.abs(direction)
        order = np.argsort(-size, kind="stable")[: np.count_nonzero(size)]
        rates = direction / size.max()
        return tuple(Move(*self._subject(j)[1:], float(rates[j])) for j in order)

    def violations(self, rows: Floats) -> tuple[ViolatedBound, ...]:
        """The bounds that these values of the constraints violate most."""
        with np.errstate(invalid="ignore"):
            excess = rows - np.clip(rows, self.lower[self.n :], self.upper[self.n :])
        missed = np.flatnonzero(np.abs(excess) > _ROUNDING * np.abs(rows))
        worst = missed[np.argsort(-np.abs(excess[missed]), kind="stable")[:_WORST]]
        return tuple(
            ViolatedBound(self.limit(self.n + i, excess[i]), float(abs(excess[i]))) for i in worst
        )

    def crossing(self) -> Explanation | None:
        """The first pair of bounds with no value between them, if there is one."""
        too_high, too_low = self.lower == np.inf, self.upper == -np.inf
        nodes = np.flatnonzero((self.lower > self.upper) | too_high | too_low)
        if len(nodes) == 0:
            return None
        node = nodes[0]
        signs = (-1,) if too_high[node] else (1,) if too_low[node] else (-1, 1)
        summary = f"The bounds of {self.label(node)} cross: no value lies between them."
        if len(nodes) > 1:
            summary += f" Bounds cross in {len(nodes):,} places in all."
        conflict = tuple(self.limit(node, sign) for sign in signs)
        return Explanation(Status.INFEASIBLE, summary, conflict=conflict, irreducible=True)
