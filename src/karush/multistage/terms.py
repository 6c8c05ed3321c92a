"""The parts that an NLP's functions are sums of."""

from collections.abc import Callable
from typing import Any, NamedTuple

from karush.model.pattern import Keys
from karush_kernels.compiler import Floats

OBJECTIVE = -1  # In place of a row's number.


class Summand(NamedTuple):
    """`function(data, trials)` takes the variables `columns`, and its values add to `rows`.

    Both index arrays have a column for each stage. Trials at only some stages come with a slice of
    them, as a third argument. An `adaptive` function's error may depend on all of a call's points.
    The values of a `squared` one are residuals, which add half their squares.
    """

    name: str
    function: Callable[..., Any]
    columns: Keys
    rows: Keys
    adaptive: bool = False
    squared: bool = False

    def at(self, x: Any, data: Any) -> Any:
        """The values at a point of the NLP, as an array (value, stage)."""
        return self.function(data, x[self.columns][:, None])[:, 0]


class LinearParts(NamedTuple):
    """The linear parts: coefficient * v[column], where v is the variables and then the data."""

    rows: Keys
    columns: Keys
    coefficients: Floats
