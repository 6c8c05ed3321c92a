"""How coarsely P's entries were rounded, as far as their digits show."""

import math

from karush_kernels.compiler import Floats, kernel
from karush_kernels.dense.logarithms import exp2
from karush_kernels.model.problem import Problem

_LEAST_DIGITS, _MOST_DIGITS = 6, 12  # Shorter entries were more likely typed than rounded.
_FLOAT32_DIGITS, _LARGEST_WHOLE = 8, 1 << 25
_EVIDENCE = 9  # Fewer entries can be multiples by chance.
_COARSEST = 1e-3  # A last place, as a share of the largest entry.
_FINE = 100.0  # A diagonal entry, in last places, from which a short column needs less variety.
_VARIETY = 8  # Of the 16 remainders. Rounded entries end in any digits, and typed ones in few.


@kernel(inline=True)
def _is_whole(value: float) -> bool:
    return abs(value - math.floor(value + 0.5)) <= 8e-16 * abs(value)


@kernel(inline=True)
def _mantissa(size: float) -> float:
    return size * exp2(-1.0 * math.floor(math.log2(size)))


@kernel
def _denominator(ratio: float) -> int:
    """Of the simplest fraction that is this ratio to rounding, by its continued fraction; or 0."""
    top, bottom, earlier, denominator = int(ratio % 1.0 * 2.0**60), 1 << 60, 0, 1
    while not _is_whole(ratio * denominator):
        if top == 0 or bottom // top > _LARGEST_WHOLE // denominator:
            return 0
        earlier, denominator = denominator, bottom // top * denominator + earlier
        top, bottom = bottom % top, top
    return denominator


@kernel
def _hidden_unit(entries: Floats, peak: float, by_mantissa: bool) -> float:
    """A number of which each entry, or its mantissa, is a whole multiple of up to 25 bits; or 0.

    It shows rounding that a factor on the objective has hidden, such as a risk aversion.
    """
    whole, seen = 1, 0
    for p in range(len(entries)):
        ratio = abs(entries[p]) / peak
        if ratio > 0:
            ratio, seen = _mantissa(ratio) if by_mantissa else ratio, seen + 1
            whole *= 1 if _is_whole(ratio * whole) else _denominator(ratio * whole)
        if not 0 < whole <= _LARGEST_WHOLE:
            return 0.0
    return peak / whole if seen >= _EVIDENCE else 0.0


@kernel
def is_exact(problem: Problem) -> bool:
    """Whether the entries are whole numbers, and too small for float32 to have made them so."""
    for p in range(problem.P_start[problem.n]):
        if problem.value[p] != math.floor(problem.value[p]):
            return False
    return problem.P_peak < _LARGEST_WHOLE


@kernel
def relative_rounding(problem: Problem) -> float:
    """The relative error of entries that were kept as float32 or with few digits, or else 0."""
    entries, digits = problem.value[: problem.P_start[problem.n]], _LEAST_DIGITS
    for p in range(len(entries)):
        size = abs(entries[p])
        exponent = math.floor(math.log10(size)) if size > 0 else 0
        while not _is_whole(size * 10.0 ** (digits - 1.0 - exponent)):
            digits += 1
            if digits == _FLOAT32_DIGITS and _hidden_unit(entries, problem.P_peak, True) > 0:
                return 6 * 10.0 ** (-1.0 * _LEAST_DIGITS)
            if digits > _MOST_DIGITS:
                return 0.0
    return 6 * 10.0 ** (-1.0 * digits)


@kernel
def _common_unit(problem: Problem) -> float:
    """The greatest decimal fraction of which each entry is a multiple, or 0."""
    factor, divisor = 10.0 ** (1.0 * _MOST_DIGITS - math.floor(math.log10(problem.P_peak))), 0
    for p in range(problem.P_start[problem.n]):
        multiple = abs(problem.value[p]) * factor
        if not _is_whole(multiple):
            return 0.0
        remainder = int(multiple + 0.5)
        while remainder > 0:
            divisor, remainder = remainder, divisor % remainder
    return divisor / factor


@kernel
def absolute_rounding(problem: Problem) -> float:
    """The last place of entries that were written with a fixed number of decimals, or else 0."""
    entries = problem.value[: problem.P_start[problem.n]]
    unit = _common_unit(problem) if problem.P_peak > 1e-200 else 0.0
    unit = max(unit, _hidden_unit(entries, problem.P_peak, False))
    if not 0 < unit <= _COARSEST * problem.P_peak:
        return 0.0
    varied = plain = 0
    for j in range(problem.n):
        seen = variety = 0
        for p in range(problem.P_start[j], problem.P_start[j + 1]):
            bit = 1 << (int(abs(problem.value[p]) / unit + 0.5) % 16)
            variety += 0 if seen & bit else 1
            seen |= bit
        length = problem.P_start[j + 1] - problem.P_start[j]
        is_fine = problem.P_diagonal[j] >= _FINE * unit and variety >= max(3, length // 2)
        if variety >= _VARIETY or is_fine:
            varied += 1
        elif length > 0:
            plain += 1
    return unit if varied > plain else 0.0
