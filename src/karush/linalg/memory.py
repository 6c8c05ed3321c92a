"""Refuse a factor that cannot fit, before any of it is allocated."""

import math

from karush.model.capacity import ALWAYS_FITS, MOST_ENTRIES, gigabytes, memory_limit

TRIANGLE_ALWAYS_FITS = math.isqrt(ALWAYS_FITS // 4)


def fits(size: int) -> bool:
    return size < ALWAYS_FITS or size <= memory_limit()


def _obstacle(longest_array: int, size: int) -> str:
    if size > (limit := memory_limit()):
        return f"this process can have {gigabytes(limit)}"
    return f"its indices reach only {MOST_ENTRIES:,}" if longest_array > MOST_ENTRIES else ""


def check_factor_fits(entries: int, longest_array: int, size: int) -> None:
    if size >= ALWAYS_FITS and (obstacle := _obstacle(longest_array, size)):
        raise factor_too_large(entries, size, obstacle)


def largest_triangle() -> int:
    """The rows of the largest dense triangle that a factor can hold."""
    return math.isqrt(2 * int(min(memory_limit() / 8, MOST_ENTRIES)))


def triangle_too_large(rows: int) -> MemoryError:
    entries = rows * (rows + 1) // 2
    return factor_too_large(entries, 8 * entries, _obstacle(entries, 8 * entries))


def factor_too_large(entries: int, size: int, obstacle: str) -> MemoryError:
    return MemoryError(
        f"this method's factor has at least {entries:,} entries and needs {gigabytes(size)} of "
        f"memory, but {obstacle}. A sparser model or another method may need less, as may the "
        "metis extra's ordering for a sparse factor"
    )
