"""How much the index type and the memory can hold, so that more is refused before any is used.

An allocation that is too large often succeeds, and the system then kills the process that fills it.
"""

import contextlib
from pathlib import Path

MOST_ENTRIES = 2**31 - 64  # Indices are int32.
ALWAYS_FITS = 1 << 26  # Bytes, below which the system is not asked.

# What the interior-point method was measured to need where its factor has no fill.
_BYTES_A_NODE, _BYTES_AN_ENTRY = 400, 40
_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def memory_limit() -> float:
    """The least of the machine's memory and this process's and its container's limits, in bytes."""
    import psutil

    limits = [psutil.virtual_memory().total]
    if hasattr(psutil, "RLIMIT_AS") and (space := psutil.Process().rlimit(psutil.RLIMIT_AS)[0]) > 0:
        limits.append(space)
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def gigabytes(size: float) -> str:
    return f"{size / 1e9:.3g} GB" if size < 1e11 else f"{size / 1e9:,.0f} GB"


def check_memory(subject: str, size: int) -> None:
    if size >= ALWAYS_FITS and size > (limit := memory_limit()):
        raise MemoryError(
            f"{subject} is too large: it needs about {gigabytes(size)} of memory, "
            f"but this process can have {gigabytes(limit)}"
        )


def check_size(subject: str, nodes: int = 0, entries: int = 0) -> None:
    """Refuse what gives a problem so many variables and constraints, and so many matrix entries."""
    if (size := _BYTES_A_NODE * nodes + _BYTES_AN_ENTRY * entries) < ALWAYS_FITS:
        return
    if 2 * (nodes + entries) > MOST_ENTRIES:  # A graph holds each entry at both its ends.
        raise ValueError(
            f"{subject} is too large: it makes {nodes + entries:,} variables, constraints and "
            f"entries, but the indices reach only {MOST_ENTRIES // 2:,}"
        )
    check_memory(subject, size)
