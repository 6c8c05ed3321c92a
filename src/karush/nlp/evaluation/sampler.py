"""The only caller of a user's functions: within the bounds, once at a point, and counted."""

import math
from itertools import islice
from typing import Any

import numpy as np

from karush.model.nlp import NLP, Structure, effective_limits
from karush.model.result import Details
from karush.nlp import deadline
from karush.nlp.evaluation import returns
from karush.nlp.evaluation.returns import MatrixReader
from karush.nlp.evaluation.sample import NOTHING, Sample
from karush_kernels.compiler import Floats
from karush_kernels.model.problem import INFINITE_LIMIT
from karush_kernels.nlp.common import vectors

_REMEMBERED_BYTES = 1 << 25  # Of samples, and as many of lone values.
_OVERHEAD = 300  # Bytes, in each of those.
Errors = tuple[type[Exception], ...]
_FUNCTIONS = "objective", "gradient", "constraints", "jacobian", "hessian"


def _later_half(memory: dict[Any, Any]) -> dict[Any, Any]:
    return dict(islice(memory.items(), len(memory) // 2, None))


class Sampler:
    """Of its `m` constraints, the first `nonlinear` are functions and the rest `linear_rows`.

    `lower` and `upper` bound the variables and then the constraints, and follow from the user's
    `stated_lower` and `stated_upper`. A variable's typical size is its distance from its `origin`,
    or its `scale` if that is more. Those two arrays are replaced, and never written to.
    """

    def __init__(self, nlp: NLP) -> None:
        self.nlp, self.n, self.parameters = nlp, nlp.n, nlp._parameters
        self.scale, self.origin = nlp._scale, np.zeros(self.n)
        self.counts = dict.fromkeys(_FUNCTIONS, 0)
        self._epoch = 0
        self.forget()
        first = self._first_constraints() if nlp._m is None else None
        self.uncounted = nlp._m is None and first is None  # Crossed bounds allowed no call.
        self.nonlinear = k = (nlp._m or 0) if first is None else len(first[1])
        self.linear_rows: Any
        self.linear_rows, l, u = nlp._linear or (None, NOTHING, NOTHING)
        self.m = m = k + len(l)
        repeats = k if nlp._m is None else 1
        self.stated_lower = np.concatenate([nlp._stated_lb, nlp._l.repeat(repeats), l])
        self.stated_upper = np.concatenate([nlp._stated_ub, nlp._u.repeat(repeats), u])
        self.lower, self.upper = effective_limits(self.stated_lower, self.stated_upper)
        self._jacobian_reader = MatrixReader("jacobian", (k, self.n), m, self._given_structure())
        self._sample_bytes = _OVERHEAD + 24 * (self.n + m)
        self._most_values = _REMEMBERED_BYTES // (_OVERHEAD + 16 * (self.n + k)) + 4
        if first is not None:
            self._values["constraints", first[0]] = self._read_constraints(*first[1:])

    def _first_constraints(self) -> tuple[bytes, Floats, Any] | None:
        """The key, values and Jacobian at the start, which count the constraints."""
        nlp = self.nlp
        x = np.minimum(np.maximum(nlp._x0, nlp._lb), nlp._ub)
        if not ((nlp._lb <= x) & np.isfinite(x)).all():
            return None
        key = (x + 0.0).tobytes()
        value, jacobian = self._call_constraints(x)
        return key, returns.constraint_values(value, None), jacobian

    def _given_structure(self) -> Structure | None:
        structure, k = self.nlp._jacobian_structure, self.nonlinear
        if not isinstance(structure, tuple):
            return None
        if (row := structure[0].max(initial=-1)) >= k > 0:
            raise ValueError(f"jacobian_structure has the row {row}, of {k} constraints")
        return structure

    @property
    def bounds(self) -> tuple[Floats, Floats]:
        return self.lower[: self.n], self.upper[: self.n]

    @property
    @np.errstate(all="ignore")
    def widths(self) -> Floats:
        return self.upper[: self.n] - self.lower[: self.n]

    @property
    def evaluations(self) -> Details:
        return Details(self.counts)

    def size_of(self, x: Floats) -> float:
        """The largest entry in units of the variables' scales, and at least 1."""
        return max(vectors.scaled_size(x, self.scale), 1.0)

    def sizes(self, x: Floats) -> Floats:
        """The variables' typical sizes at x."""
        return np.maximum(np.abs(x - self.origin), self.scale)

    def bounded_sizes(self, x: Floats) -> Floats:
        return np.minimum(self.sizes(x), self.widths)

    def reach(self, x: Floats) -> float:
        """The largest typical size, in units of the scales."""
        return self.size_of(x - self.origin)

    def relative_size(self, move: Floats, x: Floats) -> float:
        """The largest entry of a move, in the typical sizes at x."""
        return vectors.relative_size(move, x, self.origin, self.scale)

    def distance(self, other: Floats, x: Floats) -> float:
        """The largest difference from x, in the typical sizes there."""
        return vectors.relative_distance(other, x, self.origin, self.scale)

    def pushed_inside(self, x: Floats, share: float) -> Floats:
        """The nearest point that keeps this share of each typical size from the bounds."""
        vectors.push_inside(inside := x.copy(), *self.bounds, self.origin, self.scale, share)
        return inside

    def follow_limits(self) -> None:
        """Take the stated bounds, which have changed."""
        self.lower[:], self.upper[:] = effective_limits(self.stated_lower, self.stated_upper)

    def check_stated_limits(self, sample: Sample) -> None:
        """Refuse an answer that violates a bound which was so large as to count as infinite."""
        levels = np.concatenate([sample.x, sample.c])
        if not np.abs(levels).max() >= INFINITE_LIMIT:
            return
        for name, stated, used, sign in (
            ("l", self.stated_lower, self.lower, -1),
            ("u", self.stated_upper, self.upper, 1),
        ):
            for i in np.flatnonzero(np.isinf(used) & (sign * levels > sign * stated))[:1]:
                place = f"{name}b[{i}]" if i < self.n else f"{name}[{i - self.n}]"
                raise ValueError(
                    f"{place} is {stated[i]:g}, which counts as infinite, but the answer would "
                    f"have {levels[i]:g} there. Rescale it to below {INFINITE_LIMIT:g} in size"
                )

    def excess(self, c: Floats) -> Floats:
        """How far each constraint is above its upper bound, or below its lower one."""
        return c - np.minimum(np.maximum(c, self.lower[self.n :]), self.upper[self.n :])

    def forget(self) -> None:
        """Forget all that the functions returned, as the parameters have changed."""
        self._samples: dict[bytes, Sample] = {}
        self._values: dict[tuple[str, bytes], Any] = {}  # At points that have no sample.

    def sample(self, x: Floats) -> Sample:
        """The functions' values at an x within the bounds, which is kept."""
        x += 0.0  # So that -0 is 0.
        if (sample := self._samples.get(key := x.tobytes())) is None:
            sample = Sample(x)
            self._evaluate(sample, key)
            if len(self._samples) >= _REMEMBERED_BYTES // self._sample_bytes + 8:
                self._samples = _later_half(self._samples)
        elif sample.epoch != self._epoch:
            sample = sample.renewed()
        sample.epoch = self._epoch
        self._samples[key] = sample
        return sample

    def probe(self, x: Floats, errors: Errors = (ArithmeticError, ValueError)) -> Sample:
        """A sample at a far point, where `math` raises these errors in place of a NaN or inf."""
        try:
            return self.sample(x)
        except errors as error:
            sample = Sample(x)
            sample.f, sample.c = math.nan, np.full(self.m, math.nan)
            sample.fault = sample.value_fault = f"a function raised {error!r}"
            return sample

    def _evaluate(self, sample: Sample, key: bytes) -> None:
        nlp, x = self.nlp, sample.x
        c = NOTHING
        if vectors.first_not_finite(x) >= 0:
            sample.fault = sample.value_fault = "x is not finite"
            return
        if self.nonlinear > 0:
            if (known := self._values.get(("constraints", key))) is None:
                known = self._read_constraints(*self._call_constraints(x.copy()))
            c, sample.given_jacobian = known
        if (value := self._values.get(("objective", key))) is None:
            try:
                value = self._call("objective", nlp._objective, x.copy())
            except BaseException:  # The solve may go on, and come back here.
                self._keep("constraints", key, (c, sample.given_jacobian))
                raise
        sample.f = self._read_objective(sample, value)
        sample.c = c if self.linear_rows is None else np.concatenate([c, self.linear_rows @ x])
        if not math.isfinite(sample.f):
            sample.fault = sample.value_fault = f"objective gave {sample.f}"
        elif self.m and (i := vectors.first_not_finite(sample.c)) >= 0:
            sample.fault = sample.value_fault = f"constraints gave {sample.c[i]} in entry {i}"

    def _read_objective(self, sample: Sample, value: Any) -> float:
        if self.nlp._gradient is True:
            self.counts["gradient"] += 1
            value, gradient = returns.pair(value, "objective", "gradient")
            sample.given_gradient = returns.vector(gradient, "gradient", self.n)
        return returns.number(value, "objective")

    def _objective_at(self, x: Any) -> Any:
        """f alone, for differences, whose x may be complex."""
        if (sample := self._samples.get(key := x.tobytes())) is not None:
            return sample.f
        if (value := self._values.get(("objective", key))) is not None:
            return value
        value = self._call("objective", self.nlp._objective, x)
        if x.dtype.kind == "c":
            return self._keep("objective", key, returns.complex_vector(value, "objective", 1)[0])
        return self._keep("objective", key, returns.number(value, "objective"))

    def _constraints_at(self, x: Any) -> Any:
        if (sample := self._samples.get(key := x.tobytes())) is not None:
            return sample.c[: self.nonlinear]
        if (known := self._values.get(("constraints", key))) is None:
            read = returns.complex_vector if x.dtype.kind == "c" else returns.vector
            c = read(self._call_constraints(x)[0], "constraints", self.nonlinear)
            known = self._keep("constraints", key, (c, None))
        return known[0]

    def _keep(self, name: str, key: bytes, value: Any) -> Any:
        if len(self._values) >= self._most_values:
            self._values = _later_half(self._values)
        self._values[name, key] = value
        return value

    def _call(self, name: str, function: Any, *arguments: Any) -> Any:
        if deadline.current.get() is not None:
            deadline.check()
        self.counts[name] += 1
        if self.parameters is None:
            return function(*arguments)
        return function(*arguments, self.parameters.copy()[()])

    def _call_constraints(self, x: Floats) -> tuple[Any, Any]:
        value = self._call("constraints", self.nlp._constraints, x)
        if self.nlp._jacobian is not True:
            return value, None
        self.counts["jacobian"] += 1
        return returns.pair(value, "constraints", "jacobian")

    def _read_constraints(self, value: Any, jacobian: Any) -> tuple[Floats, Any]:
        c = returns.constraint_values(value, self.nonlinear)
        return c, self._jacobian_reader.read(jacobian) if self.nlp._jacobian is True else None
