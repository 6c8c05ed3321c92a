import threading

import pytest

from karush.batch.threads import share


@pytest.mark.parametrize(("cycles", "used"), [(10.0, 1), (1e6, 3), (1e12, 3)])
def test_each_entry_falls_to_one_thread_and_little_work_to_the_callers(cycles, used):
    taken, together = [], threading.Barrier(used, timeout=60)

    def work(chunks):
        together.wait()
        taken.extend([k for first, stop in chunks for k in range(first, stop)])

    share(work, 101, cycles, 3)
    assert sorted(taken) == list(range(101)) and not together.broken


@pytest.mark.parametrize("in_caller", [True, False])
def test_an_exception_in_any_thread_reaches_the_caller(in_caller):
    caller = threading.current_thread()

    def work(chunks):
        if (threading.current_thread() is caller) == in_caller:
            raise KeyboardInterrupt
        list(chunks)

    with pytest.raises(KeyboardInterrupt):
        share(work, 100, 1e9, 2)
