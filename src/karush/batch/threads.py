"""Share a range of entries among threads, of which the caller's is one."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

from karush.linalg.pause import SLICE_CYCLES

Chunks = Iterator[tuple[int, int]]

_WORTH_A_THREAD = 2e6  # Cycles.
_CHUNKS_A_THREAD = 8


def share(work: Callable[[Chunks], None], count: int, cycles: float, threads: int) -> None:
    """Have each thread call `work` with the ranges that fall to it. An entry takes these cycles.

    The ranges are short, so that the threads end together and Ctrl-C is noticed.
    """
    threads = max(min(threads, count, int(count * cycles / _WORTH_A_THREAD)), 1)
    even = count if threads == 1 else count // (threads * _CHUNKS_A_THREAD)
    length = max(min(even, int(SLICE_CYCLES / cycles)), 1)
    firsts, lock, stop = iter(range(0, count, length)), threading.Lock(), threading.Event()

    def chunks() -> Chunks:
        while not stop.is_set():
            with lock:
                first = next(firsts, None)
            if first is None:
                return
            yield first, min(first + length, count)

    def take_part() -> None:
        try:
            work(chunks())
        finally:  # No range is left, or else an exception ends them all.
            stop.set()

    if threads == 1:
        work(chunks())
        return
    with ThreadPoolExecutor(threads - 1) as pool:
        others = [pool.submit(take_part) for _ in range(threads - 1)]
        take_part()
    for other in others:
        other.result()
