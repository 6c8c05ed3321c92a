"""Refuse a factor that cannot fit, before any of it is allocated."""

import contextlib
import os
import sys
from pathlib import Path

from karush.model.arguments import MOST_ENTRIES

ALWAYS_FITS = 1 << 26
_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def memory_limit() -> float:
    """The least of the machine's memory and this process's and its container's limits, in bytes."""
    limits = [float("inf")]
    if sys.platform != "win32":
        import resource

        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        if (address_space := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            limits.append(address_space)
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def check_factor_fits(entries: int, longest_array: int, size: int) -> None:
    if size < ALWAYS_FITS:
        return
    if size > (limit := memory_limit()):
        obstacle = f"this process can have {limit / 1e9:.3g} GB"
    elif longest_array > MOST_ENTRIES:
        obstacle = f"its indices reach only {MOST_ENTRIES:,}"
    else:
        return
    raise factor_too_large(entries, size, obstacle)


def factor_too_large(entries: int, size: int, obstacle: str) -> MemoryError:
    return MemoryError(
        f"the KKT matrix's factor has {entries:,} entries and needs {size / 1e9:.3g} GB of memory, "
        f"but {obstacle}. A sparser model, or the metis extra's ordering, may make it smaller"
    )
