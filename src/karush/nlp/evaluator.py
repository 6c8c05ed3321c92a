"""The only caller of a user's functions: within the bounds, once at a point, and counted."""

import math
from typing import Any

import numpy as np

from karush.model.nlp import NLP, Structure
from karush.model.pattern import Assembler, Keys, Matrix
from karush.model.result import Details
from karush.nlp import returns
from karush.nlp.differences import EPS, Differences, Estimate
from karush.nlp.returns import MatrixReader
from karush_kernels.compiler import Floats
from karush_kernels.nlp.vectors import first_not_finite

_REMEMBERED_BYTES = 1 << 25
_NOTHING = np.zeros(0)
_NO_KEYS = np.zeros(0, np.int64)


class Sample:
    """What the functions gave at one x. `fault` names the first value that was not finite.

    The derivatives are there once `Evaluator.differentiate` has returned True.
    """

    gradient: Floats
    jacobian: Matrix
    gradient_noise: Floats | None = None
    jacobian_noise: Floats | None = None  # For each of the Jacobian's stored entries.
    error = math.inf  # About the relative error of the derivatives.
    noise_measured = False
    fault: str | None = None
    given_gradient: Floats | None = None
    given_jacobian: tuple[Keys, Floats] | None = None

    def __init__(self, x: Floats) -> None:
        self.x, self.f, self.c = x, math.nan, _NOTHING
        self.estimates: dict[tuple[str, str, float], Estimate] = {}


class Evaluator:
    """Its rows are the constraints and then the linear rows. Limits hold the variables first."""

    def __init__(self, nlp: NLP) -> None:
        self.nlp, self.n, self.scale, self.parameters = nlp, nlp.n, nlp._scale, nlp._parameters
        self.counts = dict.fromkeys(
            ("objective", "gradient", "constraints", "jacobian", "hessian"), 0
        )
        self._samples: dict[bytes, Sample] = {}
        self._first_constraints: tuple[bytes, Any] | None = None
        self.nonlinear = k = self._count_constraints() if nlp._m is None else nlp._m
        self._linear: Any
        self._linear, l, u = nlp._linear or (None, _NOTHING, _NOTHING)
        self.m = m = k + len(l)
        repeats = k if nlp._m is None else 1
        self.lower = np.concatenate([nlp._lb, nlp._l.repeat(repeats), l])
        self.upper = np.concatenate([nlp._ub, nlp._u.repeat(repeats), u])
        self._set_up_derivatives()
        self._follow_schemes()
        self._sample_bytes = 300 + 24 * (self.n + m)

    def _count_constraints(self) -> int:
        """Both limits are scalars, so only a call can tell."""
        nlp = self.nlp
        x = np.minimum(np.maximum(nlp._x0, nlp._lb), nlp._ub)
        if not ((nlp._lb <= x) & np.isfinite(x)).all():
            return 0
        value, jacobian = self._call_constraints(x.copy())
        self._first_constraints = (
            (x + 0.0).tobytes(),
            (c := returns.vector(value, "constraints", None), jacobian),
        )
        return len(c)

    def _set_up_derivatives(self) -> None:
        nlp, n, m, k = self.nlp, self.n, self.m, self.nonlinear
        structure = nlp._jacobian_structure
        given: Structure | None = structure if isinstance(structure, tuple) else None
        if given is not None and given[0].max(initial=-1) >= k > 0:
            raise ValueError(f"jacobian_structure has the row {given[0].max()}, of {k} constraints")
        self._gradient_differences = self._jacobian_differences = None
        if isinstance(nlp._gradient, str):
            self._gradient_differences = Differences(nlp._gradient, 1, self.scale)
        if isinstance(nlp._jacobian, str) and k > 0:
            self._jacobian_differences = Differences(nlp._jacobian, k, self.scale, structure)
        self._differences = [
            d for d in (self._gradient_differences, self._jacobian_differences) if d
        ]
        self._jacobian_reader, self._jacobians = (
            MatrixReader("jacobian", (k, n), m, given),
            Assembler(m, n),
        )
        if nlp._hessian is not None:
            self._hessian_reader = MatrixReader("hessian", (n, n), n, nlp._hessian_structure)
            self._hessians = Assembler(n, n, symmetric=True)
        if self._linear is not None:
            entries = self._linear.tocoo()
            self._linear_entries = (
                entries.col.astype(np.int64) * m + (k + entries.row),
                entries.data,
            )

    def restart(self) -> None:
        """Begin a new solve's counts, with the cheapest differences."""
        self.counts = dict.fromkeys(self.counts, 0)
        for differences in self._differences:
            differences.restart()
        self._follow_schemes()

    def forget(self) -> None:
        """The parameters or the bounds have changed, so old samples no longer hold."""
        self._samples, self._first_constraints = {}, None

    @property
    def evaluations(self) -> Details:
        return Details(self.counts)

    def _follow_schemes(self) -> None:
        """Note about how wrong the derivatives are, as shares of their sizes."""
        self.error = max([differences.error for differences in self._differences], default=EPS)
        self.jacobian_error = (
            self._jacobian_differences.error if self._jacobian_differences else EPS
        )

    @property
    def skips_fixed_variables(self) -> bool:
        return any(differences.scheme != "complex-step" for differences in self._differences)

    def sharpen(self) -> bool:
        """Turn forward differences central. Returns whether there were any."""
        turned = sum(differences.sharpen() for differences in self._differences) > 0
        self._follow_schemes()
        return turned

    def _call(self, name: str, function: Any, *arguments: Any) -> Any:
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

    def sample(self, x: Floats) -> Sample:
        """The functions' values at an x within the bounds, which is kept."""
        x += 0.0  # So that -0 is 0.
        if (sample := self._samples.get(key := x.tobytes())) is None:
            sample = Sample(x)
            self._evaluate(sample, key)
            while len(self._samples) >= max(_REMEMBERED_BYTES // self._sample_bytes, 4):
                del self._samples[next(iter(self._samples))]
            self._samples[key] = sample
        return sample

    def _evaluate(self, sample: Sample, key: bytes) -> None:
        nlp, x, c = self.nlp, sample.x, _NOTHING
        if first_not_finite(x) >= 0:
            sample.fault = "x is not finite"
            return
        if self.nonlinear > 0:
            first, self._first_constraints = self._first_constraints, None
            value, jacobian = (
                first[1] if first and first[0] == key else self._call_constraints(x.copy())
            )
            c = returns.vector(value, "constraints", self.nonlinear)
            if nlp._jacobian is True:
                sample.given_jacobian = self._jacobian_reader.read(jacobian)
        value = self._call("objective", nlp._objective, x.copy())
        if nlp._gradient is True:
            self.counts["gradient"] += 1
            value, gradient = returns.pair(value, "objective", "gradient")
            sample.given_gradient = returns.vector(gradient, "gradient", self.n)
        sample.f = returns.number(value, "objective")
        sample.c = c if self._linear is None else np.concatenate([c, self._linear @ x])
        if not math.isfinite(sample.f):
            sample.fault = f"objective gave {sample.f}"
        elif (i := first_not_finite(sample.c)) >= 0:
            sample.fault = f"constraints gave {sample.c[i]} in entry {i}"

    def differentiate(self, sample: Sample) -> bool:
        """Give a sample its first derivatives. Returns whether it is free of faults."""
        if sample.fault is not None or sample.error <= self.error:
            return sample.fault is None
        (gradient, gradient_noise), (jacobian, noise) = (
            self._gradient(sample),
            self._jacobian(sample),
        )
        if (j := first_not_finite(gradient)) >= 0:
            name = "the objective's differences" if self._gradient_differences else "gradient"
            fault = f"{name} gave {gradient[j]} in entry {j}"
        elif (k := first_not_finite(jacobian.values)) >= 0:
            name = "the constraints' differences" if self._jacobian_differences else "jacobian"
            fault = f"{name} gave {jacobian.values[k]} in entry {list(jacobian.place_of(k))}"
        else:
            sample.gradient, sample.gradient_noise, fault = gradient, gradient_noise, None
            sample.jacobian, sample.jacobian_noise = jacobian, noise
            self._sample_bytes = max(self._sample_bytes, 64 * len(jacobian.values))
        if sample.error == math.inf:  # Otherwise the older derivatives still serve.
            sample.fault = fault
        sample.error = self.error
        return sample.fault is None

    def measure_noise(self, sample: Sample) -> None:
        """Take differences again with other steps, and count any disagreement as noise."""
        if self._gradient_differences and sample.gradient_noise is not None:
            gap = np.abs(self._gradient(sample, 0.6)[0] - sample.gradient)
            sample.gradient_noise = np.fmax(sample.gradient_noise, 3 * gap.max())
        if sample.jacobian_noise is not None:
            other = self._jacobian(sample, 0.6)[0]
            if other.pattern is sample.jacobian.pattern:
                gap = np.abs(other.values - sample.jacobian.values)
                sample.jacobian_noise = np.fmax(sample.jacobian_noise, 3 * gap)

    @property
    def bounds(self) -> tuple[Floats, Floats]:
        return self.lower[: self.n], self.upper[: self.n]

    def objective_at(self, x: Any) -> Any:
        """For differences, which may be complex. A point that was sampled is not asked again."""
        if x.dtype.kind == "f" and (known := self._samples.get(x.tobytes())):
            return known.f
        value = self._call("objective", self.nlp._objective, x)
        value = value[0] if self.nlp._gradient is True else value
        if x.dtype.kind == "c":
            return returns.complex_vector(value, "objective", 1)[0]
        return returns.number(value, "objective")

    def constraints_at(self, x: Any) -> Any:
        if x.dtype.kind == "f" and (known := self._samples.get(x.tobytes())):
            return known.c[: self.nonlinear]
        read = returns.complex_vector if x.dtype.kind == "c" else returns.vector
        return read(self._call_constraints(x)[0], "constraints", self.nonlinear)

    def _estimate(
        self, name: str, differences: Differences, sample: Sample, stretch: float
    ) -> Estimate:
        if (found := sample.estimates.get(key := (name, differences.scheme, stretch))) is None:
            self.counts[name] += 1
            function, value = self.constraints_at, sample.c[: self.nonlinear]
            if name == "gradient":
                function, value = self.objective_at, np.array([sample.f])
            found = differences.estimate(function, sample.x, value, self.bounds, stretch)
            sample.estimates[key] = found
        return found

    def _gradient(self, sample: Sample, stretch: float = 1.0) -> tuple[Floats, Floats | None]:
        if (differences := self._gradient_differences) is not None:
            return self._estimate("gradient", differences, sample, stretch)[2:]
        if sample.given_gradient is None:
            gradient = self._call("gradient", self.nlp._gradient, sample.x.copy())
            sample.given_gradient = returns.vector(gradient, "gradient", self.n)
        return sample.given_gradient, None

    def _jacobian(self, sample: Sample, stretch: float = 1.0) -> tuple[Matrix, Floats | None]:
        if (differences := self._jacobian_differences) is not None:
            found = self._estimate("jacobian", differences, sample, stretch)
            keys = found.columns * self.m + found.rows
            jacobian = self._with_linear(keys, found.values, 1.0)
            return jacobian, self._with_linear(keys, found.noise, 0.0).values
        if self.nonlinear == 0:
            return self._with_linear(_NO_KEYS, _NOTHING, 1.0), None
        if sample.given_jacobian is None:
            jacobian = self._call("jacobian", self.nlp._jacobian, sample.x.copy())
            sample.given_jacobian = self._jacobian_reader.read(jacobian)
        return self._with_linear(*sample.given_jacobian, 1.0), None

    def _with_linear(self, keys: Keys, values: Floats, share: float) -> Matrix:
        if self._linear is not None:
            keys = np.concatenate([keys, self._linear_entries[0]])
            values = np.concatenate([values, share * self._linear_entries[1]])
        return self._jacobians.assemble(keys, values)

    def hessian(self, sample: Sample, y: Floats, obj_factor: float = 1.0) -> Matrix | str:
        """The Lagrangian's whole Hessian, or else its fault."""
        arguments = sample.x.copy(), y[: self.nonlinear].copy(), obj_factor
        value = self._call("hessian", self.nlp._hessian, *arguments)
        matrix = self._hessians.assemble(*self._hessian_reader.read(value))
        if (k := first_not_finite(matrix.values)) >= 0:
            return f"hessian gave {matrix.values[k]} in entry {list(matrix.place_of(k))}"
        return returns.symmetric(matrix, self.nlp._hessian_structure is not None)
