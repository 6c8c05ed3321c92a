"""Compare an NLP's derivatives with differences, and name the wrong entries."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from karush.model.arguments import as_finite_vector
from karush.model.nlp import NLP, Structure, check_is_nlp
from karush.model.pattern import Keys
from karush.nlp.derivative_check.given import GivenDerivatives, Triplets, joined
from karush.nlp.derivative_check.report import DerivativeReport, WrongEntry
from karush.nlp.derivative_check.slopes import Mismatch, SlopeCheck, Sparse, Wanted, aligned
from karush.nlp.evaluation.differences import EPS, inward, step_sizes
from karush.nlp.evaluation.sample import Mask
from karush.solving.options import nonnegative
from karush_kernels.compiler import Floats

_NEARBY = 1e-2  # How far, relative to its size, each variable moves to reveal a structure's gaps.
_ROUNDINGS, _ROUNDED_POINTS = 32, 4
_WEIGHTS = 0.2, 0.8  # The range of the sizes of mixed weights for the Hessian.
_SUM_ROUNDING = 100 * EPS  # Of the largest term.
_MOST_LISTED = 8


def check_derivatives(
    nlp: NLP, x: ArrayLike | None = None, *, tolerance: float = 1e-6
) -> DerivativeReport:
    """Compare an NLP's gradient, Jacobian and Hessian with differences, and name the wrong entries.

    Parameters
    ----------
    nlp : NLP
        The problem. No function is called outside its bounds, so fixed variables are not checked.
    x : array_like, optional
        Where to check, which is `nlp.x0` if left out. It is moved into the bounds. Avoid kinks, and
        values such as 0 and 1, at which many wrong formulas give the right number.
    tolerance : float, default 1e-6
        The relative error that an entry may have, beyond that of the differences.

    Returns
    -------
    DerivativeReport
        It prints readably, and has these fields.

        - `ok`: whether no entry was found wrong, which is so too if nothing could be checked.
        - `x`, `checked`, `notes`: the point, what was compared, and what could not be, with hints.
        - `entries`: the wrong entries.

        Each entry has these.

        - `function`, `index`: "gradient", "jacobian" or "hessian", and the place in it.
        - `given`, `estimated`, `error`: what the function gave, what it should have given, and
          about how far off that estimate may be.
        - `part`: for the Hessian, "objective", a constraint's number, or "sum" if the parts are
          added with the wrong weights.
        - `missing`: whether `jacobian_structure` or `hessian_structure` lacks the entry.

    Raises
    ------
    ValueError
        If a function returns the wrong shape, or the objective or a constraint is not finite at x.

    Notes
    -----
    These comparisons are made.

    - The gradient and the Jacobian are compared with differences of the values. So are complex
      steps, which are wrong for a function that is not analytic.
    - The Hessians of the objective and of each constraint are compared with differences of that
      function's first derivatives. Where those are wrong, or come from forward or central
      differences, that part is left out with a note.
    - The Hessian at mixed weights is compared with the weighted sum of its parts, which finds a
      forgotten `obj_factor`.
    - A structure, also one that is given for differences, is tested at x and at a point about 1%
      away, since a missing entry may be zero at x. An entry that shows only at the second point
      has that point's estimate.

    An entry is wrong if it is off by more than `tolerance` times its size plus eight times the
    estimate's error, and by more than it changes when x moves by a few roundings. One central
    difference clears most entries, at two calls a variable. The other variables get about 17
    steps, from 0.02 to 1e-13 of their size, whose disagreement measures the truncation error and
    the noise. So bad scaling, single precision and cancellation raise no false alarm, but an error
    smaller than the noise goes unseen.

    Examples
    --------
    >>> import karush
    >>> nlp = karush.NLP(
    ...     lambda x: x[0] * x[1] ** 2,
    ...     [1.5, 2.5],
    ...     gradient=lambda x: [x[1] ** 2, x[0] * x[1]],  # A factor of 2 is missing.
    ... )
    >>> karush.check_derivatives(nlp)
    1 wrong entry. Checked: gradient.
      gradient[1]: given 3.75, estimated 7.5 +- ...
    """
    check_is_nlp(nlp)
    tolerance = nonnegative(tolerance, "tolerance")
    point = nlp.x0 if x is None else as_finite_vector(x, "x", nlp.n)
    point = np.minimum(np.maximum(point, nlp._lb), nlp._ub)
    for j in np.flatnonzero((point < nlp._lb) | ~np.isfinite(point))[:1]:
        raise ValueError(f"no value lies between lb[{j}] and ub[{j}]")
    return _Check(nlp, point, tolerance).run()


class _Check:
    """Functions are numbered as in `GivenDerivatives`."""

    def __init__(self, nlp: NLP, x: Floats, tolerance: float) -> None:
        self._nlp, self._x, self._tolerance = nlp, x, tolerance
        self._source = source = GivenDerivatives(nlp, x)
        self._report = DerivativeReport(x, [], [], [])
        self._unchecked: set[int] = set()
        # Whether each function has first derivatives, with no fault found in them so far.
        self._trusted = np.array([source.has_gradient] + [source.has_jacobian] * source.m)
        self._in_jacobian = _membership(source.structure, nlp.n)
        self._in_hessian = _membership(nlp._hessian_structure, nlp.n)

    def run(self) -> DerivativeReport:
        source, report = self._source, self._report
        values = source.values(self._x)
        for i in np.flatnonzero(~np.isfinite(values))[:1]:
            raise ValueError(f"{_spell([i])} is {values[i]} at x; choose another x")
        if source.has_gradient:
            report.checked.append("gradient")
        if source.has_jacobian or source.structure is not None:
            report.checked.append("jacobian" if source.has_jacobian else "jacobian_structure")
        if report.checked:
            self._check_first_derivatives()
        if self._nlp._has_true_hessian:
            self._check_hessian()
        if self._unchecked:
            report.notes.append(
                f"Not checked along the variables {_listed(sorted(self._unchecked))}: they are "
                "fixed, or a function is not finite beside x."
            )
        return report

    def _mismatches(
        self,
        function: Callable[[Floats], Sparse],
        x: Floats,
        derivatives: Callable[[Floats], Triplets],
        wanted: Wanted,
    ) -> list[Mismatch]:
        nlp = self._nlp
        check = SlopeCheck(function, x, (nlp._lb, nlp._ub), nlp._scale, self._tolerance)
        found = list(check.mismatches(*derivatives(x), wanted))
        if x is self._x:
            self._unchecked |= check.unchecked
        return self._beyond_rounding(found, x, derivatives) if found else found

    def _beyond_rounding(
        self, found: list[Mismatch], x: Floats, derivatives: Callable[[Floats], Triplets]
    ) -> list[Mismatch]:
        """The mismatches that exceed the derivative's own change when x is rounded."""
        keys, variables, given, estimated, error = map(np.array, zip(*found, strict=True))
        rng = np.random.default_rng(0)
        wobble = np.zeros(len(found))
        places = keys * len(x) + variables
        for _ in range(_ROUNDED_POINTS):
            point = x * (1 + _ROUNDINGS * EPS * rng.uniform(-1, 1, len(x)))
            rows, columns, values = derivatives(np.clip(point, self._nlp._lb, self._nlp._ub))
            known, (_, other) = aligned([(places, given), (rows * len(x) + columns, values)])
            with np.errstate(invalid="ignore"):
                wobble = np.fmax(wobble, np.abs(other[known.searchsorted(places)] - given))
        is_rounding = np.isfinite(given + wobble) & (np.abs(given - estimated) <= wobble + error)
        return [mismatch for mismatch, fine in zip(found, is_rounding, strict=True) if not fine]

    def _nearby(self) -> Floats:
        """A second point, since an entry that a structure lacks may happen to be zero at x."""
        sizes = step_sizes(self._x, self._source.bounds, self._source.scale, self._source.origin)
        return inward(self._x, self._source.bounds, _NEARBY * sizes, np.random.default_rng(0))

    def _check_first_derivatives(self) -> None:
        source = self._source
        functions = np.arange(source.m + 1)

        def values(x: Floats) -> Sparse:
            return functions, source.values(x)

        def missing(keys: Keys, j: int) -> Mask:
            return (keys > 0) & ~self._in_jacobian(keys - 1, j)

        def wanted(keys: Keys, j: int) -> Mask:
            return self._trusted[keys] | missing(keys, j)

        found = self._mismatches(values, self._x, source.first_derivatives, wanted)
        if source.structure is not None:
            found += self._mismatches(values, self._nearby(), source.first_derivatives, missing)
        for i, j, given, estimated, error in _first_of_each(found):
            self._trusted[i] = False
            function, index = ("jacobian", (i - 1, j)) if i else ("gradient", (j,))
            lacks = bool(missing(np.array(i), j))
            entry = WrongEntry(function, index, given, estimated, error, missing=lacks)
            self._report.entries.append(entry)

    def _check_hessian(self) -> None:
        """Compare each function's part with differences of its own first derivatives."""
        report = self._report
        parts = self._hessian_parts(self._x)
        if self._trusted.any():
            report.checked.append("hessian")
            self._check_hessian_parts(parts)
        if not self._trusted.all():
            report.notes.append(
                f"The Hessian was not checked for {_spell(np.flatnonzero(~self._trusted))}: that "
                "needs first derivatives that are given and right."
            )
        self._check_hessian_sum(parts)

    def _hessian_parts(self, x: Floats) -> Triplets:
        """All functions' Hessians, one above the other."""
        count = self._source.m + 1
        parts = []
        for i in range(count):
            rows, columns, values = self._source.second_derivatives(x, np.eye(1, count, i)[0])
            parts.append((i * len(x) + rows, columns, values))
        return joined(parts)

    def _check_hessian_parts(self, parts: Triplets) -> None:
        n = self._nlp.n

        def gradients(x: Floats) -> Sparse:
            functions, variables, values = self._source.first_derivatives(x)
            return functions * n + variables, values

        def wanted(keys: Keys, j: int) -> Mask:
            return self._trusted[keys // n]

        def missing(keys: Keys, j: int) -> Mask:
            inside = self._in_hessian(np.maximum(keys % n, j), np.minimum(keys % n, j))
            return wanted(keys, j) & ~inside

        def derivatives(x: Floats) -> Triplets:
            return parts if x is self._x else self._hessian_parts(x)

        found = self._mismatches(gradients, self._x, derivatives, wanted)
        if self._nlp._hessian_structure is not None:
            found += self._mismatches(gradients, self._nearby(), derivatives, missing)
        claimed = {(key, j): given for key, j, given, *_ in found}
        for key, j, given, estimated, error in _first_of_each(found):
            i, row = divmod(key, n)
            if row < j and claimed.get((i * n + j, row)) == given:
                continue  # Its mirror image tells the same.
            part = i - 1 if i else "objective"
            lacks = bool(missing(np.array(key), j))
            entry = WrongEntry("hessian", (row, j), given, estimated, error, part, lacks)
            self._report.entries.append(entry)

    def _check_hessian_sum(self, parts: Triplets) -> None:
        """Compare the Hessian at mixed weights with the weighted sum of its parts."""
        n, count = self._nlp.n, self._source.m + 1
        weights = np.random.default_rng(0).uniform(*_WEIGHTS, count) * (-1.0) ** np.arange(count)
        rows, columns, values = self._source.second_derivatives(self._x, weights)
        places, terms = parts[0] % n * n + parts[1], weights[parts[0] // n] * parts[2]
        vectors = [(rows * n + columns, values), (places, terms), (places, np.abs(terms))]
        keys, (given, expected, size) = aligned(vectors)
        rounding = _SUM_ROUNDING * np.abs(terms[np.isfinite(terms)]).max(initial=0.0)
        with np.errstate(invalid="ignore"):
            off = np.abs(given - expected) > self._tolerance * size + rounding
        wrong = np.flatnonzero(off & (keys // n >= keys % n))
        for k in wrong:
            numbers = float(given[k]), float(expected[k]), float(rounding)
            index = divmod(int(keys[k]), n)
            self._report.entries.append(WrongEntry("hessian", index, *numbers, "sum"))
        if len(wrong):
            self._report.notes.append(
                "hessian is not linear in y and obj_factor. Multiply the objective's part by "
                "obj_factor, and each constraint's by its y."
            )


def _membership(structure: Structure | None, n: int) -> Callable[[Keys, Keys | int], Mask]:
    """A test of whether entries are in the structure. Without one, all are."""
    if structure is None:
        return lambda rows, columns: np.ones(np.shape(rows), bool)
    keys = np.append(np.sort(structure[0] * n + structure[1]), np.iinfo(np.int64).max)
    return lambda rows, columns: keys[keys.searchsorted(rows * n + columns)] == rows * n + columns


def _first_of_each(found: list[Mismatch]) -> list[Mismatch]:
    return sorted({mismatch[:2]: mismatch for mismatch in reversed(found)}.values())


def _spell(functions: Any) -> str:
    return _listed([f"constraint {i - 1}" if i else "the objective" for i in functions])


def _listed(items: list[Any]) -> str:
    more = f" and {len(items) - _MOST_LISTED} more" if len(items) > _MOST_LISTED else ""
    return ", ".join(map(str, items[:_MOST_LISTED])) + more
