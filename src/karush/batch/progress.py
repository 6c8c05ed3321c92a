"""A progress bar on standard error."""

import sys
import threading

from tqdm import tqdm

_PATIENCE = 2.0  # Seconds before a bar that nobody asked for shows.
_MOST_DRAWINGS = 30  # So that a long batch does not fill a log file.


class ProgressBar(tqdm):  # type: ignore[type-arg]
    """A bar that, with `wanted` None, shows only once the work has proved long."""

    # tqdm's own lock and its monitor thread would both disturb a program that forks later.
    _lock = threading.RLock()
    monitor_interval = 0

    def __init__(self, total: int, wanted: bool | None) -> None:
        super().__init__(
            desc="karush",
            total=total,
            miniters=total / _MOST_DRAWINGS,
            delay=_PATIENCE if wanted is None else 0.0,
            disable=wanted is False or sys.stderr is None or total == 0,
        )
