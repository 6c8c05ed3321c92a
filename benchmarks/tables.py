"""Tables of counts and ratios. Throughout, None stands for a problem that was not solved."""

from collections.abc import Iterable, Sequence
from statistics import geometric_mean
from typing import Any

Costs = Sequence[float | None]


class Table:
    """Prints its heading at once, and then each line as it comes."""

    def __init__(self, *heading: str, first: int = 12, least: int = 8) -> None:
        self._first = first
        self._widths = [max(len(title), least) + 2 for title in heading[1:]]
        self.add(*heading)

    def add(self, name: str, *cells: Any) -> None:
        texts = ("-" if cell is None else str(cell) for cell in cells)
        line = "".join(text.rjust(width) for text, width in zip(texts, self._widths, strict=True))
        print(name.ljust(self._first) + line, flush=True)


def column(runs: Iterable[Any], field: str) -> Costs:
    return [None if run is None else getattr(run, field) for run in runs]


def solved(runs: Sequence[Any]) -> str:
    return f"{sum(run is not None for run in runs)}/{len(runs)}"


def ratio(costs: Costs, others: Costs) -> str | None:
    """The geometric mean of one cost over the other, where both solve. 0 counts as 1."""
    pairs = [pair for pair in zip(costs, others, strict=True) if None not in pair]
    ratios = [(cost or 1) / (other or 1) for cost, other in pairs]
    return f"{geometric_mean(ratios):.2f}" if ratios else None


def wins(costs: Costs, *others: Costs) -> int:
    """The number of problems that are solved at a cost that none of the others beats."""
    return sum(
        cost is not None and all(rival is None or cost <= rival for rival in rivals)
        for cost, *rivals in zip(costs, *others, strict=True)
    )
