"""An NLP's functions as sums of terms, each the same small function at many stages."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from karush.model.nlp import Structure
from karush.model.pattern import Keys
from karush.multistage.differences import Box, central_slopes, complex_slopes, curvatures
from karush.nlp.evaluation.differences import Estimated
from karush_kernels.compiler import Floats

OBJECTIVE = -1  # In place of a row's number.


class Summand(NamedTuple):
    """`function(data, trials)` takes the variables `columns`, and its values add to `rows`.

    Both index arrays have a column for each stage. Trials at only some stages come with a slice of
    them, as a third argument. An `adaptive` function's error may depend on all of a call's points.
    """

    name: str
    function: Callable[..., Any]
    columns: Keys
    rows: Keys
    adaptive: bool = False

    def near(self, x: Floats, box: Box, data: Floats) -> tuple[Callable[..., Any], Floats, Box]:
        """The function, its points and their box, as differences take them."""
        return partial(self.function, data), x[self.columns], box.at(self.columns)


class LinearParts(NamedTuple):
    """The linear parts: coefficient * v[column], where v is the variables and then the data."""

    rows: Keys
    columns: Keys
    coefficients: Floats


class TermSum:
    """The objective and the weighted constraints, as sums of terms.

    Both come from one pass, as do their slopes, so the last pass is kept.
    """

    def __init__(
        self, terms: Sequence[Summand], linear: LinearParts, weights: Floats, box: Box, scheme: str
    ) -> None:
        self._terms, self._linear, self._row_weights = terms, linear, weights
        self._m, self._n = len(weights), len(box.lower)
        self._slopes_of = complex_slopes if scheme == "complex-step" else central_slopes
        self._last: dict[str, tuple[bytes, Floats]] = {}
        self._value_rows = _joined([linear.rows, *(term.rows for term in terms)]) % (self._m + 1)
        entries = [np.broadcast_arrays(term.rows[:, None], term.columns) for term in terms]
        rows, columns = (_joined(part) for part in zip(*entries, strict=True))
        self._in_gradient = rows == OBJECTIVE
        in_variables = linear.columns < self._n
        self._gradient_columns = columns[self._in_gradient]
        self._constant_slopes = linear.coefficients[in_variables]
        self.jacobian_structure = (
            np.r_[rows[~self._in_gradient], linear.rows[in_variables]],
            np.r_[columns[~self._in_gradient], linear.columns[in_variables]],
        )
        self._entry_weights = weights[self.jacobian_structure[0]]

    @property
    def hessian_structure(self) -> Structure:
        pairs = [[t.columns[k] for k in np.tril_indices(len(t.columns))] for t in self._terms]
        i, j = (_joined(part) for part in zip(*pairs, strict=True))
        return np.maximum(i, j), np.minimum(i, j)

    def _recall(self, compute: Callable[..., Floats], *arrays: Floats) -> Floats:
        key = b"".join(map(np.ndarray.tobytes, arrays))
        last = self._last.get(compute.__name__)
        if last is None or last[0] != key:
            # A trial step may overflow the dynamics. The solver then shortens it.
            with np.errstate(all="ignore"):
                last = self._last[compute.__name__] = key, compute(*arrays)
        return last[1]

    def _values(self, x: Floats, data: Floats) -> Floats:
        linear = self._linear.coefficients * np.concatenate([x, data])[self._linear.columns]
        parts = [term.function(data, x[term.columns][:, None]) for term in self._terms]
        return np.bincount(self._value_rows, _joined([linear, *parts]), self._m + 1).astype(float)

    def _slopes(self, x: Floats, data: Floats, lb: Floats, ub: Floats, sizes: Floats) -> Floats:
        box = Box(lb, ub, sizes, follows_points=False)
        return _joined(self._slopes_of(*term.near(x, box, data)) for term in self._terms)

    def objective(self, x: Floats, data: Floats) -> float:
        return float(self._recall(self._values, x, data)[-1])

    def constraints(self, x: Floats, data: Floats) -> Floats:
        return self._recall(self._values, x, data)[:-1] * self._row_weights

    def gradient(self, x: Floats, box: Box, data: Floats) -> Floats:
        slopes = self._recall(self._slopes, x, data, *box[:3])[self._in_gradient]
        return np.bincount(self._gradient_columns, slopes, self._n).astype(float)

    def jacobian(self, x: Floats, box: Box, data: Floats) -> Floats:
        slopes = self._recall(self._slopes, x, data, *box[:3])[~self._in_gradient]
        return np.concatenate([slopes, self._constant_slopes]) * self._entry_weights

    @np.errstate(all="ignore")
    def hessian(self, x: Floats, box: Box, y: Floats, obj_factor: float, data: Floats) -> Floats:
        weights = np.append(y * self._row_weights, obj_factor)
        return _joined(curvatures(*t.near(x, box, data), weights[t.rows]) for t in self._terms)


class Derivative(Estimated):
    """One of a sum's derivatives. Outside a solve, it keeps to the model's own bounds and sizes."""

    def __init__(self, function: Callable[..., Floats], box: Box, by_real_steps: bool) -> None:
        self._function, self._box, self.by_real_steps = function, box, by_real_steps

    def __call__(self, x: Floats, *data: Any) -> Floats:
        return self.within(x, self._box[:2], self._box.sizes(x), *data)

    def within(self, x: Floats, bounds: tuple[Floats, Floats], sizes: Floats, *data: Any) -> Floats:
        return self._function(x, Box(*bounds, sizes, follows_points=False), *data)


def _joined(arrays: Iterable[Any]) -> Any:
    return np.concatenate([array.ravel() for array in arrays])
