"""An NLP's functions as sums of terms, each the same small function at many stages."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from karush.model.nlp import Structure
from karush.multistage.differences import Box, slopes_take_one_call
from karush.multistage.expansion import Expansion, grouped
from karush.multistage.terms import OBJECTIVE, LinearParts, Summand
from karush.nlp.evaluation.differences import Estimated
from karush_kernels.compiler import Floats

T = TypeVar("T")


class QuadraticModel(NamedTuple):
    """The constraints' values, the gradient, and the entries of the Jacobian and the Hessian."""

    constraints: Floats
    gradient: Floats
    jacobian: Floats
    hessian: Floats


def is_curved(term: Summand, hessian: bool | str) -> bool:
    """Whether the Hessian has the term's second derivatives. Gauss–Newton keeps only a cost's."""
    if hessian == "gauss-newton":
        return not term.squared and bool((term.rows == OBJECTIVE).any())
    return bool(hessian)


class TermSum:
    """The objective and the weighted constraints, as sums of terms, with their differences.

    Both come from one pass, as do their derivatives, so the last pass is kept.
    """

    def __init__(
        self,
        terms: Sequence[Summand],
        linear: LinearParts,
        weights: Floats,
        box: Box,
        scheme: str,
        hessian: bool | str,
        vectorized: bool,
    ) -> None:
        self._groups = grouped(terms, [is_curved(term, hessian) for term in terms])
        self._terms = terms = [term for group in self._groups for term in group.terms]
        self._linear, self._row_weights, self.box = linear, weights, box
        self._m, self._n = len(weights), len(box.lower)
        self._by_complex_steps = scheme == "complex-step"
        self._is_gauss_newton = hessian == "gauss-newton"
        # Where each point costs a call, or changes the others' values, none is taken in advance.
        self._is_eager = vectorized and not any(term.adaptive for term in terms)
        self._is_small = all(slopes_take_one_call(group.columns) for group in self._groups)
        self._expected: tuple[bytes, Box] | None = None
        self._last: dict[str, tuple[bytes, Any]] = {}
        self._value_rows = _joined([linear.rows, *(term.rows for term in terms)]) % (self._m + 1)
        entries = [np.broadcast_arrays(term.rows[:, None], term.columns) for term in terms]
        in_variables = linear.columns < self._n
        entries.append((linear.rows[in_variables], linear.columns[in_variables]))
        self._constant_slopes = linear.coefficients[in_variables]
        rows, columns = (_joined(part) for part in zip(*entries, strict=True))
        self._in_gradient, self._in_jacobian = rows == OBJECTIVE, rows != OBJECTIVE
        self.slope_columns = columns
        self._gradient_columns = columns[self._in_gradient]
        self.jacobian_structure = rows[self._in_jacobian], columns[self._in_jacobian]
        self._entry_weights = weights[self.jacobian_structure[0]]

    @property
    def hessian_structure(self) -> Structure:
        pairs = [[g.columns[k] for k in np.tril_indices(len(g.columns))] for g in self._groups]
        i, j = (_joined(part).astype(np.int64) for part in zip(*pairs, strict=True))
        return np.maximum(i, j), np.minimum(i, j)

    def derivatives(self) -> tuple[Callable[..., Floats] | None, ...]:
        """The NLP's gradient, Jacobian and Hessian."""
        real = not self._by_complex_steps
        gradient, jacobian = (Derivative(self, f, real) for f in (self._gradient, self._jacobian))
        return gradient, jacobian, Derivative(self, self._hessian, True)

    def _recall(self, compute: Callable[..., T], *arrays: Floats) -> T:
        key = b"".join(map(np.ndarray.tobytes, arrays))
        last = self._last.get(compute.__name__)
        if last is None or last[0] != key:
            # A trial step may overflow the dynamics. The solver then shortens it.
            with np.errstate(all="ignore"):
                last = self._last[compute.__name__] = key, compute(*arrays)
        return last[1]

    def _add_up(self, x: Floats, data: Floats, values: Iterable[Floats]) -> Floats:
        linear = self._linear.coefficients * np.concatenate([x, data])[self._linear.columns]
        parts = [v * v / 2 if t.squared else v for t, v in zip(self._terms, values, strict=True)]
        return np.bincount(self._value_rows, _joined([linear, *parts]), self._m + 1).astype(float)

    def _values(self, x: Floats, data: Floats) -> Floats:
        expected, self._expected = self._expected, None
        if expected is not None and expected[0] == x.tobytes():
            return self._values_with_slopes(x, expected[1], data)
        return self._add_up(x, data, [term.at(x, data) for term in self._terms])

    def _values_with_slopes(self, x: Floats, box: Box, data: Floats) -> Floats:
        expansions = self._recall(self._expand, x, data, *box)[0]
        return self._add_up(x, data, [value for found in expansions for value in found.values])

    def expect(self, x: Floats, box: Box) -> None:
        """Let the values at x come from the same calls as the slopes."""
        if self._is_eager and self._is_small:
            self._expected = x.tobytes(), box

    def _expand(self, x: Floats, data: Floats, *box: Floats) -> tuple[list[Expansion], Floats]:
        """Each group's expansion, and all the slopes in one vector."""
        site, slopes = (np.ascontiguousarray(x, float), Box(*box), data), []
        expansions = [
            Expansion(g, *site, self._by_complex_steps, self._is_eager) for g in self._groups
        ]
        for group, found in zip(self._groups, expansions, strict=True):
            for term, value, slope in zip(group.terms, found.values, found.slopes, strict=True):
                slopes.append(value[:, None] * slope if term.squared else slope)
        return expansions, _joined([*slopes, self._constant_slopes])

    def slopes(self, x: Floats, sizes: Floats, data: Floats) -> Floats:
        """All terms' slopes, along `slope_columns`, by steps that are shares of these sizes."""
        return self._expand(x, data, self.box.lower, self.box.upper, sizes)[1]

    def objective(self, x: Floats, data: Floats) -> float:
        return float(self._recall(self._values, x, data)[-1])

    def constraints(self, x: Floats, data: Floats) -> Floats:
        return self._recall(self._values, x, data)[:-1] * self._row_weights

    def _gradient(self, x: Floats, box: Box, data: Floats) -> Floats:
        slopes = self._recall(self._expand, x, data, *box)[1][self._in_gradient]
        return np.bincount(self._gradient_columns, slopes, self._n).astype(float)

    def _jacobian(self, x: Floats, box: Box, data: Floats) -> Floats:
        return self._recall(self._expand, x, data, *box)[1][self._in_jacobian] * self._entry_weights

    @np.errstate(all="ignore")
    def _hessian(self, x: Floats, box: Box, y: Floats, obj_factor: float, data: Floats) -> Floats:
        weights = np.zeros(self._m + 1)
        weights[-1] = obj_factor
        if not self._is_gauss_newton:
            np.multiply(y, self._row_weights, out=weights[:-1])
        expansions = self._recall(self._expand, x, data, *box)[0]
        return _joined([found.curvatures(weights) for found in expansions])

    @np.errstate(all="ignore")
    def quadratic_model(self, x: Floats, data: Floats) -> QuadraticModel:
        """All that a Gauss–Newton QP needs, from one pass within the model's own bounds."""
        box = self.box.sized_for(x)
        return QuadraticModel(
            self._values_with_slopes(x, box, data)[:-1] * self._row_weights,
            self._gradient(x, box, data),
            self._jacobian(x, box, data),
            self._hessian(x, box, np.zeros(self._m), 1.0, data),
        )


class Derivative(Estimated):
    """One of a sum's derivatives. Outside a solve, it keeps to the model's own bounds and sizes."""

    def __init__(self, of: TermSum, function: Callable[..., Floats], by_real_steps: bool) -> None:
        self._sum, self._function, self.by_real_steps = of, function, by_real_steps

    def __call__(self, x: Floats, *data: Any) -> Floats:
        return self._function(x, self._sum.box.sized_for(x), *data)

    def within(self, x: Floats, bounds: tuple[Floats, Floats], sizes: Floats, *data: Any) -> Floats:
        return self._function(x, Box(*bounds, sizes), *data)

    def expect(self, x: Floats, bounds: tuple[Floats, Floats], sizes: Floats) -> None:
        self._sum.expect(x, Box(*bounds, sizes))


def _joined(arrays: Iterable[Any]) -> Any:
    return np.concatenate(list(arrays), axis=None)
