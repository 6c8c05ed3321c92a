"""How coarsely P's entries were rounded, as far as their digits show."""

import math

from karush_kernels.compiler import Floats, kernel
from karush_kernels.model.problem import Problem

_LEAST_DIGITS, _MOST_DIGITS = 6, 12  # Shorter entries were more likely typed than rounded.
_FLOAT32_BITS = 24
_COARSEST = 1e-3  # A last place, as a share of the largest entry.
_VARIETY = 8  # Of the 16 remainders. Rounded entries end in any digits, and typed ones in few.


@kernel(inline=True)
def _is_whole(value: float) -> bool:
    return abs(value - math.floor(value + 0.5)) <= 4e-15 * abs(value)


@kernel
def _is_float32(entries: Floats) -> bool:
    for p in range(len(entries)):
        size = abs(entries[p])
        exponent = math.floor(math.log2(size)) if size > 0 else 0
        if not _is_whole(size * math.exp2(1.0 * _FLOAT32_BITS - exponent)):
            return False
    return True


@kernel
def relative_rounding(problem: Problem) -> float:
    """The relative error of entries that were kept as float32 or with few digits, or else 0."""
    entries, digits = problem.value[: problem.P_start[problem.n]], _LEAST_DIGITS
    for p in range(0 if _is_float32(entries) else len(entries)):
        size = abs(entries[p])
        exponent = math.floor(math.log10(size)) if size > 0 else 0
        while not _is_whole(size * 10.0 ** (digits - 1.0 - exponent)):
            digits += 1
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
    unit = _common_unit(problem) if problem.P_peak > 1e-200 else 0.0
    if not 0 < unit <= _COARSEST * problem.P_peak:
        return 0.0
    varied = plain = 0
    for j in range(problem.n):
        seen = variety = 0
        for p in range(problem.P_start[j], problem.P_start[j + 1]):
            bit = 1 << (int(abs(problem.value[p]) / unit + 0.5) % 16)
            variety += 0 if seen & bit else 1
            seen |= bit
        varied += 1 if variety >= _VARIETY else 0
        plain += 1 if 0 < variety < _VARIETY else 0
    return unit if varied > plain else 0.0
