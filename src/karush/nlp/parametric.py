"""How an NLP's solution moves with its parameters, after WORHP Zen."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from karush.model import storage
from karush.model.arguments import real_array
from karush.model.nlp import PROBE
from karush.nlp.evaluation.differences import CENTRAL_STEP, EPS, Differences, Site
from karush.nlp.evaluation.evaluator import Evaluator
from karush.nlp.evaluation.sample import Sample
from karush.sensitivity.derivatives import forward
from karush.sensitivity.equations import kkt_units
from karush.sensitivity.perturbations import Perturbations
from karush.sensitivity.results import Prediction, Sensitivity
from karush.sensitivity.solution import ExactSolution
from karush_kernels.compiler import Floats
from karush_kernels.model.point import Point

_LEAST_SIZE = 1e-2  # Of a parameter, for its steps.
_NESTED = 30.0  # Differences of differences take steps this much longer, for their noise.
_DENSE_HESSIAN = 30  # Up to this order, finding the pattern would save nothing.
_CORRECTIONS = 20
_ZERO = 1e-7  # A solution and its Hessian are known only so well.
_OTHER_STEP, _NUDGE = 1.7, 1e-10  # Changes in steps and multipliers, which show errors.
_RUNGS, _SHORTER = 12, 7.3  # Steps in a parameter. No power of 2, so that roundings differ.
_AGREED, _NEAR = 1e-7, 1e-2  # Gaps between the slopes over two steps, relative to them.


class Parametric:
    """It calls the functions through an evaluator of its own, and leaves the solver as it was."""

    def __init__(self, solved: Evaluator, point: Point) -> None:
        self._evaluator = evaluator = solved.twin()
        self._parameters = solved.parameters
        n = evaluator.n
        evaluator.sharpen()
        self._stretch = _NESTED if evaluator.error > EPS else 1.0
        evaluator.step_factor = evaluator.step_factor * self._stretch
        self._x, self._y = point.x.copy(), point.multiplier[n:].copy()
        sample = self._derivatives(self._x, self._parameters)
        _check(sample, "at the solution")
        differences = self._hessian_differences()
        H = self._hessian(sample, self._y, differences, self._stretch)
        J = sample.jacobian.as_scipy().copy()
        offset = np.concatenate([np.zeros(n), J @ self._x - sample.c])
        limits = evaluator.lower + offset, evaluator.upper + offset
        typical = np.minimum(evaluator.scale, evaluator.widths)
        blur = _ZERO * np.concatenate([typical, abs(J) @ typical])
        positive = np.where(typical > 0, typical, evaluator.scale)

        def settled(H: Any) -> ExactSolution:
            model = storage.problem_from(H, sample.gradient - H @ self._x, J, *limits)
            unit = _units(H, sample.gradient, J, limits, positive)
            return ExactSolution(model, point, (None, None), zero=_ZERO, blur=blur, unit=unit)

        self._solution = settled(H)
        dH, dJ = self._matrix_errors(H, J, differences)
        if 0 < abs(H).max() < 2 * abs(dH).max():  # All noise, which must not set the units.
            self._solution = settled(sp.csc_array((n, n)))
        self._solution.allow_for_error(
            lambda w: np.concatenate([dH @ w[:n] + dJ.T @ w[n:], dJ @ w[:n]])
        )
        unit = self._solution.equations.unit
        self._size = float((np.maximum(np.abs(self._x), evaluator.scale) / unit[:n]).max())
        self._weight = np.append(unit, 1 / self._size)  # It scales gradient, constraints and f.
        self._unknown_z = np.equal(*evaluator.bounds) & evaluator.skips_fixed_variables

    def _matrix_errors(self, H: Any, J: Any, differences: Differences) -> tuple[Any, Any]:
        """The changes in H and J after the Newton step, and with other steps in differences.

        Errors of that size can make singular equations seem regular.
        """
        solution, n = self._solution, self._evaluator.n
        x = np.clip(solution.value[:n], *self._evaluator.bounds)
        y = solution.multiplier[n:] * (1 + _NUDGE * np.cos(np.arange(solution.m)))
        if not np.isfinite(x).all() or (sample := self._derivatives(x, self._parameters)).fault:
            sample = self._derivatives(self._x, self._parameters)
        dJ = sample.jacobian.as_scipy() - J
        return self._hessian(sample, y, differences, _OTHER_STEP * self._stretch) - H, dJ

    def _sample(self, x: Floats, parameters: Floats | None) -> Sample:
        evaluator = self._evaluator
        if evaluator.parameters is not parameters:
            evaluator.parameters = parameters
            evaluator.forget()
        return evaluator.sample(x.copy())

    def _derivatives(self, x: Floats, parameters: Floats | None) -> Sample:
        self._evaluator.differentiate(sample := self._sample(x, parameters))
        return sample

    def _hessian_differences(self) -> Differences:
        evaluator, n = self._evaluator, self._evaluator.n
        structure: Any = PROBE if n > _DENSE_HESSIAN else None
        if (blocks := evaluator.nlp._blocks) is not None and not evaluator.nlp._has_true_hessian:
            numbers = np.unique(blocks, return_inverse=True)[1]
            members = sp.csr_array((np.ones(n), (np.arange(n), numbers)))
            structure = (members @ members.T).nonzero()
        differences = Differences("central", n, evaluator.scale, structure)
        differences.follow_sizes(evaluator.scale, evaluator.origin)
        return differences

    def _hessian(self, sample: Sample, y: Floats, differences: Differences, stretch: float) -> Any:
        """The user's Hessian, or differences, as a quasi-Newton model fits only its own steps."""
        evaluator, n = self._evaluator, self._evaluator.n
        if evaluator.nlp._has_true_hessian:
            if isinstance(hessian := evaluator.hessian(sample, y), str):
                raise ValueError(f"at the solution, {hessian}")
            return hessian.as_scipy().copy()

        def gradient(x: Floats) -> Floats:
            near = self._derivatives(x, self._parameters)
            return np.full(n, np.nan) if near.fault else near.lagrangian_gradient(y)

        site = Site(gradient, sample.x, gradient(sample.x), evaluator.bounds)
        found = differences.estimate(site, stretch)
        if not np.isfinite(found.values).all():
            raise ValueError("near the solution, the derivatives are not finite")
        # A fixed variable has no column, so its row stands for that too.
        movable = np.less(*evaluator.bounds)
        values = found.values * np.where(movable[found.rows], 0.5, 1.0)
        half = sp.csc_array((values, (found.rows, found.columns)), shape=(n, n))
        return half + half.T

    def _by_parameters(self, direction: Floats) -> Floats:
        """The derivatives of the Lagrangian's gradient, the constraints and f, end to end."""
        p = self._parameters
        if p is None or not direction.any():
            return np.zeros(self._evaluator.n + self._evaluator.m + 1)
        direction = direction.reshape(p.shape)
        relative = np.max(np.abs(direction) / np.where(p != 0, np.abs(p), 1.0))
        step = CENTRAL_STEP * self._stretch / relative
        step = max(step, _LEAST_SIZE * CENTRAL_STEP * self._stretch / np.abs(direction).max())

        def size(slope: Floats) -> float:
            return float(np.abs(self._weight * slope).max())

        # A parameter's size need not be the scale on which the functions bend, so shorten the step
        # until two agree.
        first = best = longer = self._slope(p, direction, step)
        least = _NEAR
        for rung in range(1, _RUNGS):
            shorter = self._slope(p, direction, step / _SHORTER**rung)
            if rung > 1 and not shorter.any():  # The step is lost in rounding.
                break
            gap = size(longer - shorter) / (size(longer) or 1.0)
            if gap < least:
                best, least = longer, gap
            if least <= _AGREED * self._stretch or gap > least < _NEAR:
                break
            longer = shorter
        if not np.isfinite(best).all():
            raise ValueError("near the parameters, the functions or derivatives are not finite")
        # A slope of 0 never settles either, but it moves the functions by next to nothing.
        if least == _NEAR and size(longer) > size(first) > _ZERO * self._size / step:
            raise ValueError("the functions have no finite slope with respect to the parameters")
        return best

    def _slope(self, p: Floats, direction: Floats, step: float) -> Floats:
        def at(steps: float) -> Floats:
            sample = self._derivatives(self._x, np.array(p + steps * step * direction))
            if sample.fault:
                return np.full(len(self._weight), np.nan)
            return np.concatenate([sample.lagrangian_gradient(self._y), sample.c, [sample.f]])

        ahead, behind = at(1), at(-1)
        slope = (ahead - behind) / (2 * step)
        for sense, near in (1, ahead), (-1, behind):  # The functions may end at these parameters.
            if np.isnan(slope).any() and not np.isnan(near).any():
                slope = sense * (4 * near - at(2 * sense) - 3 * at(0)) / (2 * step)
        return slope

    def _directions(self, dp: Any, given: Perturbations, alone: bool) -> Floats:
        p = self._parameters
        if p is None:
            if dp is not None or alone:
                raise ValueError("the NLP has no parameters, so give dl, du, dlb or dub")
            return np.zeros(0)
        if dp is None and alone:
            given.note_many(p.size, "parameters")
            return np.eye(p.size)
        if dp is not None and (dp := real_array(dp, "dp")).shape != p.shape:
            if dp.shape[1:] != p.shape:
                raise ValueError(
                    f"dp has the shape {dp.shape}, but needs {p.shape}, or one more axis in front"
                )
            return given.vector(dp.reshape(len(dp), p.size), "dp", p.size, None)
        return given.vector(None if dp is None else dp.ravel(), "dp", p.size, None)

    def sensitivity(self, dp: ArrayLike | None, *limits: ArrayLike | None) -> Sensitivity:
        n, m = self._evaluator.n, self._evaluator.m
        given = Perturbations(n, m, (None, None))
        directions = self._directions(dp, given, all(limit is None for limit in limits))
        changes = given.limits(*limits)
        rates = np.array([self._by_parameters(each) for each in np.atleast_2d(directions)])
        rates = rates.reshape(*directions.shape[:-1], n + m + 1)
        parts = rates[..., :n], rates[..., n:-1], rates[..., -1]
        change = forward(self._solution, given.count, *parts, changes)
        change.dz[..., self._unknown_z] = np.nan
        return change

    def predict(self, parameters: Floats, correct: bool) -> Prediction:
        assert self._parameters is not None
        evaluator, solution = self._evaluator, self._solution
        change = self.sensitivity(parameters - self._parameters, None, None, None, None)
        multiplier = solution.multiplier + np.concatenate([change.dz, change.dy])
        sample = self._sample(np.clip(self._x + change.dx, *evaluator.bounds), parameters)
        _check(sample, "at the predicted x")
        if correct:
            sample = self._corrected(sample, parameters)
        excess = evaluator.excess(sample.c)
        measures = sample.f, sample.c.copy(), float(np.abs(excess).max(initial=0.0))
        holds = bool(change.range[1] >= 1)
        return Prediction(sample.x.copy(), multiplier, measures, holds, solution.degeneracy)

    def _corrected(self, sample: Sample, parameters: Floats) -> Sample:
        """Büskens's correction: undo the active constraints' violation as a change of bounds."""
        evaluator, solution, n = self._evaluator, self._solution, self._evaluator.n
        limit = np.where(solution.side > 0, evaluator.upper, evaluator.lower)

        def misses(sample: Sample) -> tuple[Floats, float]:
            moves = np.where(solution.side != 0, limit - np.concatenate([sample.x, sample.c]), 0.0)
            return moves, np.abs(moves * solution.equations.unit)[n:].max(initial=0.0)

        for _ in range(_CORRECTIONS):
            moves, size = misses(sample)
            dx = solution.equations.solve(np.zeros(n), moves)[0][:n]
            better = self._sample(np.clip(sample.x + dx, *evaluator.bounds), parameters)
            if better.fault or not misses(better)[1] < size:
                break
            sample = better
        return sample


def _units(
    H: Any, gradient: Floats, J: Any, limits: tuple[Floats, Floats], typical: Floats
) -> Floats:
    """Equilibrate from the typical sizes, as the outcome depends on the units that it starts in."""
    spans = abs(J) @ typical
    weight = 1 / np.where(spans > 0, spans, 1.0)
    S, W = sp.diags_array(typical), sp.diags_array(weight)
    # The bounds only tell which variables are fixed and which constraints are free.
    model = storage.problem_from(S @ H @ S, typical * gradient, W @ J @ S, *limits)
    return np.concatenate([typical, weight]) * kkt_units(model)


def _check(sample: Sample, where: str) -> None:
    if sample.fault:
        raise ValueError(f"{where}, {sample.fault}")
