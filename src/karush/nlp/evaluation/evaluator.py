"""An NLP's derivatives at its samples: from the user's functions, or by differences."""

import copy
import math
from typing import Any

import numpy as np

from karush.model.nlp import NLP
from karush.model.pattern import Assembler, Keys, Matrix
from karush.nlp.evaluation import returns
from karush.nlp.evaluation.differences import (
    EPS,
    Differences,
    Estimate,
    Estimated,
    Site,
    step_sizes,
)
from karush.nlp.evaluation.returns import MatrixReader
from karush.nlp.evaluation.sample import NOTHING, Sample
from karush.nlp.evaluation.sampler import Sampler
from karush_kernels.compiler import Floats
from karush_kernels.nlp.common.vectors import first_not_finite

_NO_KEYS = np.zeros(0, np.int64)


class Evaluator(Sampler):
    def __init__(self, nlp: NLP) -> None:
        super().__init__(nlp)
        self.step_factor: Floats | float = 1.0  # On each variable's steps in differences.
        self._sized_step_factor: Floats | float = 1.0
        self.is_tuned = False  # Whether this solve has changed those steps, or measured noise.
        self.has_sizes = bool(nlp._scale_is_given.all())
        self._set_up_derivatives()

    def _set_up_derivatives(self) -> None:
        nlp, n, m, k, scale = self.nlp, self.n, self.m, self.nonlinear, self.scale
        of_f = Differences(nlp._gradient, 1, scale) if isinstance(nlp._gradient, str) else None
        of_c = None
        if isinstance(nlp._jacobian, str) and k > 0:
            of_c = Differences(nlp._jacobian, k, scale, nlp._jacobian_structure)
        self._gradient_differences, self._jacobian_differences = of_f, of_c
        self._differences = [differences for differences in (of_f, of_c) if differences]
        self.takes_differences = bool(self._differences)
        self.estimates_derivatives = self.takes_differences or any(
            isinstance(function, Estimated) for function in (nlp._gradient, nlp._jacobian)
        )
        for differences in self._differences:
            differences.follow_sizes(scale, self.origin)
        self._follow_schemes()
        self._jacobians = Assembler(m, n)
        if nlp._hessian is not None:
            self._hessian_reader = MatrixReader("hessian", (n, n), n, nlp._hessian_structure)
            self._hessians = Assembler(n, n, symmetric=True)
        if self.linear_rows is not None:
            A = self.linear_rows.tocoo()
            self._linear_entries = A.col.astype(np.int64) * m + (k + A.row), A.data

    def twin(self) -> "Evaluator":
        """A copy for the same parameters and bounds, which shares no counts or samples."""
        twin = copy.copy(self)
        twin.lower, twin.upper = self.lower.copy(), self.upper.copy()
        twin.counts = self.counts.copy()
        twin._set_up_derivatives()
        twin.forget()
        return twin

    def restart(self) -> None:
        """Begin a new solve's counts, with the cheapest differences."""
        self.counts = dict.fromkeys(self.counts, 0)
        if self.is_tuned:
            self.step_factor, self.is_tuned = self._sized_step_factor, False
            self._epoch += 1
        for differences in self._differences:
            differences.restart()
        self._follow_schemes()

    def forget(self) -> None:
        super().forget()
        self._latest: Sample | None = None  # The last that was evaluated.
        self._last_hessian: tuple[Floats, Floats, float, Matrix | str] | None = None

    def forget_sizes(self) -> None:
        """Return to the user's scales, so that the next start is sized as the first was."""
        self.has_sizes = bool(self.nlp._scale_is_given.all())
        self.step_factor = self._sized_step_factor = 1.0
        if self.scale is not self.nlp._scale:
            self.resize(self.nlp._scale, np.zeros(self.n))

    def follow_bounds(self) -> None:
        """Drop the samples' differences, as the steps that they can take have changed."""
        if self.estimates_derivatives:
            self._epoch += 1

    def _follow_schemes(self) -> None:
        """Note about how wrong the derivatives are, as shares of their sizes."""
        self.error = max([differences.error for differences in self._differences], default=EPS)
        of_c = self._jacobian_differences
        self.jacobian_error = of_c.error if of_c else EPS

    @property
    def skips_fixed_variables(self) -> bool:
        return any(differences.scheme != "complex-step" for differences in self._differences)

    @property
    def takes_real_steps(self) -> bool:
        return self.skips_fixed_variables or (self.estimates_derivatives and not self._differences)

    @property
    def hides_rounding(self) -> bool:
        """Whether the gradient is by differences that report no noise of their own."""
        return isinstance(self.nlp._gradient, Estimated) and self.nlp._gradient.by_real_steps

    @property
    def last_hessian(self) -> tuple[Floats, Matrix] | None:
        """The x and the value of the last one, if a method has asked for any and it is true."""
        last = self._last_hessian if self.nlp._has_true_hessian else None
        return None if last is None or isinstance(last[3], str) else (last[0], last[3])

    def sharpen(self) -> bool:
        """Turn forward differences central. Returns whether there were any."""
        turned = [differences.sharpen() for differences in self._differences]
        self._follow_schemes()
        return any(turned)

    def change_steps(self, sample: Sample, factors: Floats | float) -> None:
        """Use other real steps for the rest of the solve. `differentiate` renews the sample."""
        self.step_factor = self.step_factor * factors
        for differences in self._differences:
            differences.scheme = "central"
        self._follow_schemes()
        self._epoch += 1
        self.is_tuned = True
        sample.estimates = {}
        sample.error = 1.0
        sample.noise_measured, sample.noise_floor = False, 0.0

    def resize(self, scale: Floats, origin: Floats, step_factor: Floats | float = 1.0) -> None:
        """Take new typical sizes, which differences follow from now on."""
        self.scale, self.origin, self.step_factor = scale, origin, step_factor
        self._sized_step_factor = step_factor
        for differences in self._differences:
            differences.follow_sizes(scale, origin)
        self.follow_bounds()

    def _evaluate(self, sample: Sample, key: bytes) -> None:
        """While each sample goes on to be differentiated, expect the same of this one."""
        if isinstance(gradient := self.nlp._gradient, Estimated):
            if self._latest is None or self._latest.error < math.inf:
                gradient.expect(sample.x, self.bounds, self._step_sizes(sample.x, 1.0))
            self._latest = sample
        super()._evaluate(sample, key)

    def _step_sizes(self, x: Floats, stretch: float) -> Floats:
        return stretch * self.step_factor * step_sizes(x, self.bounds, self.scale, self.origin)

    def differentiate(self, sample: Sample) -> bool:
        """Set a sample's first derivatives. Returns whether it is free of faults."""
        if sample.fault is not None or sample.error <= self.error:
            return sample.fault is None
        gradient, gradient_noise = self._gradient(sample)
        jacobian, noise = self._jacobian(sample)
        fault = None
        if (j := first_not_finite(gradient)) >= 0:
            name = "the objective's differences" if self._gradient_differences else "gradient"
            fault = f"{name} gave {gradient[j]} in entry {j}"
        elif self.m and (k := first_not_finite(jacobian.values)) >= 0:
            name = "the constraints' differences" if self._jacobian_differences else "jacobian"
            fault = f"{name} gave {jacobian.values[k]} in entry {list(jacobian.place_of(k))}"
        else:
            sample.gradient, sample.gradient_noise = gradient, gradient_noise
            sample.jacobian, sample.jacobian_noise = jacobian, noise
            self._sample_bytes = max(self._sample_bytes, 64 * len(jacobian.values))
        if sample.error == math.inf:  # Otherwise the older derivatives still serve.
            sample.fault = fault
        sample.error = self.error
        return sample.fault is None

    def with_other_steps(self, sample: Sample, stretch: float) -> tuple[Floats, Matrix]:
        """The gradient and the Jacobian with other steps, which are always real and central."""
        schemes = [differences.scheme for differences in self._differences]
        try:
            for differences in self._differences:
                differences.scheme = "central"
            return self._gradient(sample, stretch)[0], self._jacobian(sample, stretch)[0]
        finally:
            for differences, scheme in zip(self._differences, schemes, strict=True):
                differences.scheme = scheme

    def _derivative(self, name: str, function: Any, x: Floats, stretch: float, *rest: Any) -> Any:
        if not isinstance(function, Estimated):
            return self._call(name, function, x.copy(), *rest)
        sizes = self._step_sizes(x, stretch)
        return self._call(name, function.within, x.copy(), self.bounds, sizes, *rest)

    def _estimate(
        self, name: str, differences: Differences, sample: Sample, stretch: float
    ) -> Estimate:
        if (found := sample.estimates.get(key := (name, differences.scheme, stretch))) is None:
            self.counts[name] += 1
            function, value = self._constraints_at, sample.c[: self.nonlinear]
            if name == "gradient":
                function, value = self._objective_at, np.array([sample.f])
            site = Site(function, sample.x, value, self.bounds, sample.sweeps)
            found = sample.estimates[key] = differences.estimate(site, stretch * self.step_factor)
            sample.sweeps.clear()
        return found

    def _gradient(self, sample: Sample, stretch: float = 1.0) -> tuple[Floats, Floats | None]:
        if (differences := self._gradient_differences) is not None:
            return self._estimate("gradient", differences, sample, stretch)[2:]
        if isinstance(self.nlp._gradient, Estimated):
            gradient = self._derivative("gradient", self.nlp._gradient, sample.x, stretch)
            return returns.vector(gradient, "gradient", self.n), None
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
            return self._with_linear(_NO_KEYS, NOTHING, 1.0), None
        if isinstance(self.nlp._jacobian, Estimated):
            jacobian = self._derivative("jacobian", self.nlp._jacobian, sample.x, stretch)
            return self._with_linear(*self._jacobian_reader.read(jacobian), 1.0), None
        if sample.given_jacobian is None:
            jacobian = self._call("jacobian", self.nlp._jacobian, sample.x.copy())
            sample.given_jacobian = self._jacobian_reader.read(jacobian)
        return self._with_linear(*sample.given_jacobian, 1.0), None

    def _with_linear(self, keys: Keys, values: Floats, share: float) -> Matrix:
        if self.linear_rows is not None:
            keys = np.concatenate([keys, self._linear_entries[0]])
            values = np.concatenate([values, share * self._linear_entries[1]])
        return self._jacobians.assemble(keys, values)

    def hessian(self, sample: Sample, y: Floats, obj_factor: float = 1.0) -> Matrix | str:
        """The Lagrangian's whole Hessian, or else its fault."""
        x, y = sample.x, y[: self.nonlinear].copy()
        last = self._last_hessian
        if not (last and last[0] is x and last[2] == obj_factor and np.array_equal(last[1], y)):
            value = self._derivative("hessian", self.nlp._hessian, x, 1.0, y.copy(), obj_factor)
            last = self._last_hessian = x, y, obj_factor, self._read_hessian(value)
        return last[3]

    def _read_hessian(self, value: Any) -> Matrix | str:
        matrix = self._hessians.assemble(*self._hessian_reader.read(value))
        if (k := first_not_finite(matrix.values)) >= 0:
            return f"hessian gave {matrix.values[k]} in entry {list(matrix.place_of(k))}"
        return returns.symmetric(matrix, self.nlp._hessian_structure is not None)
