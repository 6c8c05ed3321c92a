"""Compare an NLP's derivatives with differences, and name the wrong entries."""

from collections.abc import Callable
from typing import Any

import numpy as np

from karush.model.arguments import as_finite_vector
from karush.model.nlp import NLP, Structure, check_is_nlp
from karush.model.pattern import Keys
from karush.nlp.derivative_check.claims import Claims, Triplets, joined
from karush.nlp.derivative_check.report import DerivativeReport, WrongEntry
from karush.nlp.derivative_check.slopes import Mismatch, SlopeCheck, Sparse
from karush.nlp.evaluation.differences import EPS
from karush.solving.options import nonnegative
from karush_kernels.compiler import Floats

_NEARBY = 1e-2  # How far, relative to its size, each variable moves to reveal a structure's gaps.
_ROUNDINGS, _ROUNDED_POINTS = 32, 4
_MOST_LISTED = 8


def check_derivatives(nlp: NLP, x: Any = None, *, tolerance: float = 1e-6) -> DerivativeReport:
    """Compare the gradient, Jacobian and Hessian of an `NLP` with differences within its bounds.

    Parameters
    ----------
    x
        Where to check: x0 if left out. It is moved into the bounds.
    tolerance
        An entry is wrong if it is off by more than this share of its own size, and by more than
        the differences' measured error explains.

    Returns
    -------
    DerivativeReport
        It prints readably. `ok` tells whether all is well, and `entries` lists what is not.

    Raises
    ------
    ValueError
        If a function has the wrong shape, or the objective or a constraint is not finite at x.
    """
    check_is_nlp(nlp)
    tolerance = nonnegative(tolerance, "tolerance")
    point = nlp.x0 if x is None else as_finite_vector(x, "x", nlp.n)
    point = np.minimum(np.maximum(point, nlp._lb), nlp._ub)
    for j in np.flatnonzero((point < nlp._lb) | ~np.isfinite(point))[:1]:
        raise ValueError(f"no value lies between lb[{j}] and ub[{j}]")
    return _Check(nlp, point, tolerance).run()


class _Check:
    """Functions are numbered as in `Claims`."""

    def __init__(self, nlp: NLP, x: Floats, tolerance: float) -> None:
        self._nlp, self._x, self._tolerance = nlp, x, tolerance
        self._claims = claims = Claims(nlp, x)
        self._report = DerivativeReport(x, [], [], [])
        self._unjudged: set[int] = set()
        # Whether each function has first derivatives, with no fault found in them so far.
        self._trusted = np.array([claims.has_gradient] + [claims.has_jacobian] * claims.m)
        self._in_jacobian = _membership(claims.structure, nlp.n)
        self._in_hessian = _membership(nlp._hessian_structure, nlp.n)

    def run(self) -> DerivativeReport:
        claims, report = self._claims, self._report
        values = claims.values(self._x)
        for i in np.flatnonzero(~np.isfinite(values))[:1]:
            raise ValueError(f"{_spell([i])} is {values[i]} at x; choose another x")
        if claims.has_gradient:
            report.checked.append("gradient")
        if claims.has_jacobian or claims.structure is not None:
            report.checked.append("jacobian" if claims.has_jacobian else "jacobian_structure")
        if report.checked:
            self._check_first_derivatives()
        if self._nlp._hessian is not None:
            self._check_hessian()
        if self._unjudged:
            report.notes.append(
                f"Not checked along the variables {_listed(sorted(self._unjudged))}: they are "
                "fixed, or a function is not finite beside x."
            )
        return report

    def _mismatches(
        self,
        function: Callable[[Floats], Sparse],
        x: Floats,
        claim: Callable[[Floats], Triplets],
        wanted: Callable[[Keys, int], Any],
    ) -> list[Mismatch]:
        nlp = self._nlp
        check = SlopeCheck(function, x, (nlp._lb, nlp._ub), nlp._scale, self._tolerance)
        found = list(check.mismatches(*claim(x), wanted))
        if x is self._x:
            self._unjudged |= check.unjudged
        return self._beyond_rounding(found, x, claim) if found else found

    def _beyond_rounding(
        self, found: list[Mismatch], x: Floats, claim: Callable[[Floats], Triplets]
    ) -> list[Mismatch]:
        """A derivative near zero is known no better than it changes when x is rounded."""
        keys, variables, given, estimated, error = map(np.array, zip(*found, strict=True))
        rng, wobble = np.random.default_rng(0), np.zeros(len(found))
        for _ in range(_ROUNDED_POINTS):
            point = x * (1 + _ROUNDINGS * EPS * rng.uniform(-1, 1, len(x)))
            rows, columns, values = claim(np.clip(point, self._nlp._lb, self._nlp._ub))
            other = _values_at(keys * len(x) + variables, rows * len(x) + columns, values)
            with np.errstate(invalid="ignore"):
                wobble = np.fmax(wobble, np.abs(other - given))
        excused = np.isfinite(given + wobble) & (np.abs(given - estimated) <= wobble + error)
        return [mismatch for mismatch, fine in zip(found, excused, strict=True) if not fine]

    def _nearby(self) -> Floats:
        """An entry that a structure lacks may happen to be zero at x, but hardly here as well."""
        x, lb, ub = self._x, self._nlp._lb, self._nlp._ub
        move = _NEARBY * np.maximum(np.abs(x), np.minimum(self._nlp._scale, ub - lb))
        move *= np.random.default_rng(0).uniform(0.5, 1.0, len(x))
        return np.clip(np.where(ub - x >= x - lb, x + move, x - move), lb, ub)

    def _check_first_derivatives(self) -> None:
        claims, functions = self._claims, np.arange(self._claims.m + 1)

        def values(x: Floats) -> Sparse:
            return functions, claims.values(x)

        def missing(keys: Keys, j: int) -> Any:
            return (keys > 0) & ~self._in_jacobian(keys - 1, j)

        def wanted(keys: Keys, j: int) -> Any:
            return self._trusted[keys] | missing(keys, j)

        found = self._mismatches(values, self._x, claims.first_derivatives, wanted)
        if claims.structure is not None:
            found += self._mismatches(values, self._nearby(), claims.first_derivatives, missing)
        for i, j, given, estimated, error in _first_of_each(found):
            self._trusted[i] = False
            function, index = ("jacobian", (i - 1, j)) if i else ("gradient", (j,))
            lacks = bool(missing(np.array(i), j))
            entry = WrongEntry(function, index, given, estimated, error, missing=lacks)
            self._report.entries.append(entry)

    def _check_hessian(self) -> None:
        """Each function's part is compared with differences of its own first derivatives."""
        report, parts = self._report, self._hessian_parts(self._x)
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
        count, parts = self._claims.m + 1, []
        for i in range(count):
            rows, columns, values = self._claims.hessian(x, np.eye(1, count, i)[0])
            parts.append((i * len(x) + rows, columns, values))
        return joined(parts)

    def _check_hessian_parts(self, parts: Triplets) -> None:
        n = self._nlp.n

        def gradients(x: Floats) -> Sparse:
            functions, variables, values = self._claims.first_derivatives(x)
            return functions * n + variables, values

        def wanted(keys: Keys, j: int) -> Any:
            return self._trusted[keys // n]

        def missing(keys: Keys, j: int) -> Any:
            inside = self._in_hessian(np.maximum(keys % n, j), np.minimum(keys % n, j))
            return wanted(keys, j) & ~inside

        def claim(x: Floats) -> Triplets:
            return parts if x is self._x else self._hessian_parts(x)

        found = self._mismatches(gradients, self._x, claim, wanted)
        if self._nlp._hessian_structure is not None:
            found += self._mismatches(gradients, self._nearby(), claim, missing)
        claimed = {(key, j): given for key, j, given, *_ in found}
        for key, j, given, estimated, error in _first_of_each(found):
            i, row = divmod(key, n)
            if row < j and claimed.get((i * n + j, row)) == given:
                continue  # Its mirror image tells the same.
            part, lacks = i - 1 if i else "objective", bool(missing(np.array(key), j))
            entry = WrongEntry("hessian", (row, j), given, estimated, error, part, lacks)
            self._report.entries.append(entry)

    def _check_hessian_sum(self, parts: Triplets) -> None:
        """Weights of 0 and 1 do not show that the Hessian is linear in them."""
        n, count = self._nlp.n, self._claims.m + 1
        weights = np.random.default_rng(0).uniform(0.2, 0.8, count) * (-1.0) ** np.arange(count)
        rows, columns, values = self._claims.hessian(self._x, weights)
        keys, places = np.unique(
            np.concatenate([rows * n + columns, parts[0] % n * n + parts[1]]), return_inverse=True
        )
        terms, of_terms = weights[parts[0] // n] * parts[2], places[len(values) :]
        given = np.bincount(places[: len(values)], values, len(keys))
        expected, size = (np.bincount(of_terms, t, len(keys)) for t in (terms, np.abs(terms)))
        rounding = 100 * EPS * np.abs(terms[np.isfinite(terms)]).max(initial=0.0)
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


def _membership(structure: Structure | None, n: int) -> Callable[[Any, Any], Any]:
    """A test of whether entries are in the structure. Without one, all are."""
    if structure is None:
        return lambda rows, columns: np.ones(np.shape(rows), bool)
    keys = np.append(np.sort(structure[0] * n + structure[1]), np.iinfo(np.int64).max)
    return lambda rows, columns: keys[keys.searchsorted(rows * n + columns)] == rows * n + columns


def _values_at(wanted: Keys, keys: Keys, values: Floats) -> Floats:
    known, places = np.unique(np.concatenate([wanted, keys]), return_inverse=True)
    sums = np.bincount(places[len(wanted) :], values, len(known)).astype(float)
    return sums[places[: len(wanted)]]


def _first_of_each(found: list[Mismatch]) -> list[Mismatch]:
    return sorted({mismatch[:2]: mismatch for mismatch in reversed(found)}.values())


def _spell(functions: Any) -> str:
    return _listed([f"constraint {i - 1}" if i else "the objective" for i in functions])


def _listed(items: list[Any]) -> str:
    more = f" and {len(items) - _MOST_LISTED} more" if len(items) > _MOST_LISTED else ""
    return ", ".join(map(str, items[:_MOST_LISTED])) + more
