"""Derivatives by differences that stay within the bounds, with columns grouped by colouring."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.random import Generator, default_rng

from karush.model.nlp import PROBE, Structure
from karush.model.pattern import Keys
from karush_kernels.compiler import Floats
from karush_kernels.nlp.common.colouring import colour_columns

EPS = float(np.finfo(float).eps)
CENTRAL_STEP = EPS ** (1 / 3)
# Each scheme's relative step, and about the relative error that it leaves.
_STEPS = {"forward": EPS**0.5, "central": CENTRAL_STEP, "complex-step": 1e-30}
_ERRORS = {"forward": EPS**0.5, "central": EPS ** (2 / 3), "complex-step": EPS}
_LEAST_SIZE = 1e-5  # Of x. A forward step is then still hundreds of roundings long.
# Moves that find a pattern, in typical sizes: to a nearby point, along an axis, and for a check.
_NEARBY, _PROBING, _CHECKING = 1e-3, 1e-5, 1e-7
_UNEXPLAINED, _ROUNDING = 1e-3, 1e-13  # Of a change's terms, and of the value, in that check.
_NOISE_SAFETY = 10.0
_OTHER_STEP = 0.7  # On the steps, after a pattern has grown.

Function = Callable[[Any], Any]  # Takes an array that it may keep, and returns one of its own.
Sweeps = dict[tuple[Any, bytes], list[Any]]


class Estimate(NamedTuple):
    """A Jacobian's entries, and what rounding in the function may have put into each."""

    rows: Keys
    columns: Keys
    values: Floats
    noise: Floats


class Site(NamedTuple):
    """Where differences are taken. Given the same `sweeps` again, they go on where they stopped."""

    function: Function
    x: Floats
    value: Floats
    bounds: tuple[Floats, Floats]
    sweeps: Sweeps | None = None

    def results_so_far(self, plan: "_Plan | None", target: Any) -> list[Any]:
        """The results of one sweep over the columns, for the caller to add to."""
        return [] if self.sweeps is None else self.sweeps.setdefault((plan, target.tobytes()), [])


def colours_of(pattern: Any) -> tuple[Any, int]:
    """A colour for each column, such that no two of one colour share a row, and their count."""
    by_columns, by_rows = pattern.tocsc(), pattern.tocsr()
    colour = np.zeros(pattern.shape[1], np.int32)
    parts = by_columns.indptr, by_columns.indices, by_rows.indptr, by_rows.indices
    starts, rows, row_starts, columns = (part.astype(np.int32) for part in parts)
    return colour, colour_columns(colour, starts, rows, row_starts, columns, colour.copy())


class _Plan:
    """A pattern, and its columns' colours. With no pattern, every entry is wanted."""

    def __init__(self, m: int, n: int, structure: Structure | None) -> None:
        self.dense = structure is None
        if structure is None:
            self.columns, self.rows = np.divmod(np.arange(m * n), max(m, 1))
            self.groups: list[Any] = list(range(n))
            self.entries: list[Any] = [slice(j * m, j * m + m) for j in range(n)]
            return
        pattern = sp.csc_array((np.ones(len(structure[0])), structure), shape=(m, n))
        pattern.sum_duplicates()
        colour, count = colours_of(pattern)
        self.rows = pattern.indices.astype(np.int64)
        self.columns = np.repeat(np.arange(n), np.diff(pattern.indptr))
        colour[np.diff(pattern.indptr) == 0] = count
        self.groups, self.entries = _members(colour, count), _members(colour[self.columns], count)
        self.group_rows = [self.rows[entries] for entries in self.entries]


def _members(colour: Any, count: int) -> list[Any]:
    order = np.argsort(colour, kind="stable")
    return np.split(order, colour[order].searchsorted(np.arange(1, count + 1)))[:count]


def step_sizes(x: Floats, bounds: tuple[Floats, Floats], scale: Floats, origin: Floats) -> Floats:
    """The lengths of which steps are shares. At a set point, they must outweigh x's rounding."""
    typical = np.maximum(np.abs(x - origin), np.minimum(scale, bounds[1] - bounds[0]))
    return np.maximum(np.where(typical > 0, typical, scale), _LEAST_SIZE * np.abs(x))


def inward(x: Floats, bounds: tuple[Floats, Floats], most: Floats, rng: Generator) -> Floats:
    """A random point, in which each variable has moved toward its further bound."""
    h = most * rng.uniform(0.5, 1.0, len(x))
    return np.clip(np.where(bounds[1] - x >= x - bounds[0], x + h, x - h), *bounds)


class Estimated(ABC):
    """A derivative that one of karush's own front ends takes by differences.

    The solver tells it the present bounds and sizes, and checks it as it does its own differences.
    """

    by_real_steps = True

    @abstractmethod
    def within(self, x: Floats, bounds: tuple[Floats, Floats], sizes: Floats, *data: Any) -> Any:
        """What a call returns, from steps within these bounds that are shares of these sizes."""

    def expect(self, x: Floats, bounds: tuple[Floats, Floats], sizes: Floats) -> None:  # noqa: B027
        """A hint, before the values at x are taken, that this call of `within` will follow."""


class Differences:
    """For a function of m values. A fixed variable's column is zero, except by complex steps."""

    def __init__(
        self, scheme: str, m: int, scale: Floats, structure: Structure | str | None = None
    ) -> None:
        self.scheme = self._first_scheme = scheme
        self._m = m
        self.follow_sizes(scale, np.zeros(len(scale)))
        self._probes = isinstance(structure, str) and structure == PROBE
        self._plan = None if isinstance(structure, str) else _Plan(m, len(scale), structure)
        self._checks = 0

    def follow_sizes(self, scale: Floats, origin: Floats) -> None:
        self._scale, self._origin = scale, origin

    @property
    def error(self) -> float:
        return _ERRORS[self.scheme]

    def sharpen(self) -> bool:
        """Turn forward differences central. Returns whether they were forward."""
        forward = self.scheme == "forward"
        self.scheme = "central" if forward else self.scheme
        return forward

    def restart(self) -> None:
        self.scheme = self._first_scheme

    def estimate(self, site: Site, stretch: Floats | float = 1.0) -> Estimate:
        """The Jacobian at a site, from steps that `stretch` lengthens."""
        if self._plan is None:
            return self._follow(self._probe(site), site, stretch)
        estimate = self._follow(self._plan, site, stretch)
        if self._probes and self._misses_entries(estimate, site):
            return self._follow(self._probe(site), site, _OTHER_STEP * stretch)
        return estimate

    def estimate_for_sizes(self, site: Site, sizes: Floats | None) -> Estimate:
        """The Jacobian from steps that are shares of these sizes, if any, and not of its own."""
        stretch = 1.0 if sizes is None else sizes / self._steps(site.x, site.bounds, 1.0)
        return self.estimate(site, stretch)

    def _steps(self, x: Floats, bounds: tuple[Floats, Floats], relative: Any) -> Floats:
        return relative * step_sizes(x, bounds, self._scale, self._origin)

    def _targets(
        self, x: Floats, bounds: tuple[Floats, Floats], stretch: Floats | float
    ) -> list[Floats]:
        """For each variable, the one or two other values that it takes."""
        lb, ub = bounds
        h = self._steps(x, bounds, stretch * _STEPS[self.scheme])
        above, below = ub - x, x - lb
        if self.scheme == "forward":
            target = np.where((above >= h) | (above >= below), x + h, x - h)
            return [np.minimum(np.maximum(target, lb), ub)]
        both = (above >= h) & (below >= h)
        if both.all():
            return [np.minimum(x + h, ub), np.maximum(x - h, lb)]
        one_sided = np.where(above >= below, np.minimum(h, above / 2), -np.minimum(h, below / 2))
        offsets = np.where(both, h, one_sided), np.where(both, -h, 2 * one_sided)
        return [np.clip(x + offset, lb, ub) for offset in offsets]

    def _follow(self, plan: _Plan, site: Site, stretch: Floats | float) -> Estimate:
        _, x, value, bounds, _ = site
        rows, columns = plan.rows, plan.columns
        if self.scheme == "complex-step":
            h = _STEPS[self.scheme] * np.maximum(np.abs(x), self._scale)
            found = _sampled(plan, site._replace(x=x.astype(complex)), x + 1j * h)
            return Estimate(rows, columns, found.imag / h[columns], np.zeros(len(rows)))
        targets = self._targets(x, bounds, stretch)
        if len(targets) == 2:  # Between bounds a few roundings apart, the two may coincide.
            targets[1] = np.where(targets[1] == targets[0], x, targets[1])
        found = [_sampled(plan, site, target) for target in targets]
        estimate = _combine(plan, x, value, targets, found)
        if np.isfinite(estimate.values).all():
            return estimate
        # The function's domain may end nearer than its bounds do. Try the other side.
        broken = np.zeros((len(targets), len(x)), bool)
        for k, values in enumerate(found):
            broken[k, columns[~np.isfinite(values)]] = True
            away = np.clip(x - 0.5 * (targets[k] - x), *bounds)
            targets[k] = np.where(broken[k], away, targets[k])
            again = _sampled(plan, site, np.where(broken[k], away, x))
            found[k] = np.where(broken[k, columns], again, values)
        estimate = _combine(plan, x, value, targets, found)
        stuck = (broken & (np.array(targets) == x)).any(axis=0)
        estimate.values[stuck[columns]] = np.nan
        return estimate

    def _probe(self, site: Site) -> _Plan:
        """Add to the pattern all that changes with each variable alone, here or nearby."""
        function, x, value, bounds, _ = site
        n = len(x)
        rng = default_rng(self._checks)
        nearby = inward(x, bounds, self._steps(x, bounds, _NEARBY), rng)
        base = function(nearby.copy()) if (nearby != x).any() else value
        if not np.isfinite(base).all():
            nearby, base = x, value
        target = inward(nearby, bounds, self._steps(nearby, bounds, _PROBING), rng)
        changed = site.results_so_far(None, target)
        for j in range(len(changed), n):
            point = nearby.copy()
            point[j] = target[j]
            moves = target[j] != nearby[j]
            changed.append(np.flatnonzero(function(point) != base if moves else base[:0]))
        rows, columns = np.concatenate(changed), np.repeat(np.arange(n), list(map(len, changed)))
        if self._plan is not None:
            rows, columns = np.r_[rows, self._plan.rows], np.r_[columns, self._plan.columns]
        self._plan = _Plan(self._m, n, (rows, columns))
        return self._plan

    def _misses_entries(self, estimate: Estimate, site: Site) -> bool:
        """Whether a short random move changes some value by more than the pattern explains."""
        function, x, value, bounds, _ = site
        self._checks += 1
        point = inward(x, bounds, self._steps(x, bounds, _CHECKING), default_rng(self._checks))
        if (point == x).all():
            return False
        moved = function(point.copy())
        with np.errstate(all="ignore"):
            move = (point - x)[estimate.columns]
            changes = estimate.values * move
            parts = changes, np.abs(changes), np.abs(estimate.noise * move)
            predicted, terms, noise = (np.bincount(estimate.rows, part, self._m) for part in parts)
            allowed = _UNEXPLAINED * terms + _NOISE_SAFETY * noise + _ROUNDING * (1 + np.abs(value))
            return bool((np.abs(moved - value - predicted) > allowed).any())


def _sampled(plan: _Plan, site: Site, target: Any) -> Any:
    """For each entry, its row's value when its column's group has gone to the target."""
    function, x, value, _, _ = site
    results = site.results_so_far(plan, target)
    moves = target != x
    for k in range(len(results), len(plan.groups)):
        point, group = x.copy(), plan.groups[k]
        point[group] = target[group]
        if plan.dense:
            results.append(function(point) if moves[k] else value)
        else:
            results.append((function(point) if moves[group].any() else value)[plan.group_rows[k]])
    found = np.empty(len(plan.rows), target.dtype)
    for entries, result in zip(plan.entries, results, strict=True):
        found[entries] = result
    return found


def _combine(
    plan: _Plan, x: Floats, value: Floats, targets: list[Floats], found: list[Floats]
) -> Estimate:
    """The slope at x of the line or parabola through the samples."""
    rows, columns, base = plan.rows, plan.columns, value[plan.rows]
    with np.errstate(all="ignore"):
        a = targets[0] - x
        weights = [np.where(a == 0, 0.0, 1 / a)]
        if len(targets) == 2:
            b = targets[1] - x
            apart = (a != 0) & (b != 0) & (a != b)
            first = np.where(apart, b / a / (b - a), weights[0])
            weights = [first, np.where(apart, a / b / (a - b), 0.0)]
        values = (found[0] - base) * weights[0][columns]
        gain = 2 * np.abs(weights[0])
        if len(targets) == 2:
            values += (found[1] - base) * weights[1][columns]
            gain = np.abs(weights[0]) + np.abs(weights[1]) + np.abs(weights[0] + weights[1])
        terms = np.abs(value) + np.bincount(rows, np.abs(values * x[columns]), len(value))
        return Estimate(rows, columns, values, 2 * EPS * terms[rows] * gain[columns])
