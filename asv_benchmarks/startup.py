"""Import plus a first solve in a new interpreter, with an empty cache and with a full one.

python -m asv_benchmarks.startup prints these, and the longer compilations.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

FIRST_SOLVE = """
import karush
assert karush.solve_qp([[2.0, 0.0], [0.0, 2.0]], [-2.0, 1.0], A=[1.0, 1.0], u=0.5, lb=0.0).success
"""
FIRST_MINIMIZE = """
import karush
circle = {"type": "eq", "fun": lambda x: x @ x - 1}
assert karush.minimize(lambda x: x.sum(), [1, 0], constraints=circle).success
"""
BARE_NUMBA = """
import numba, numpy, scipy.sparse

@numba.njit(cache=True)
def first(x):
    return x[0]

first(numpy.ones(1))
"""


def _seconds(folder, code, **environment):
    script = Path(folder, "script.py")
    if not script.exists():
        script.write_text(code)
    begun = time.perf_counter()
    subprocess.run([sys.executable, script], check=True, env=os.environ | environment)
    return time.perf_counter() - begun


def _cached_seconds(code):
    with tempfile.TemporaryDirectory() as folder:
        return min(_seconds(folder, code) for _ in range(5))  # The first run fills the cache.


def _uncached_seconds(code):
    with tempfile.TemporaryDirectory() as folder:
        return _seconds(folder, code, KARUSH_CACHE_DIR=folder)


def track_compilation(call):
    return _uncached_seconds(FIRST_SOLVE if call == "solve_qp" else FIRST_MINIMIZE)


def track_cached_start():
    return _cached_seconds(FIRST_SOLVE)


def track_cached_start_over_bare_numba():
    return _cached_seconds(FIRST_SOLVE) / _cached_seconds(BARE_NUMBA)


track_compilation.params, track_compilation.param_names = ("solve_qp", "minimize"), ("call",)
track_compilation.unit = track_cached_start.unit = "seconds"
track_cached_start_over_bare_numba.unit = "ratio"


if __name__ == "__main__":
    scripts = {
        "solve_qp, by the dual method": FIRST_SOLVE,
        "solve_qp, by the interior-point method": FIRST_SOLVE.replace(
            "lb=0.0", 'lb=0.0, method="interior-point"'
        ),
        "minimize": FIRST_MINIMIZE,
        "precompile": "import karush; karush.precompile()",
    }
    for name, code in scripts.items():
        print(f"{name:40} {_uncached_seconds(code):5.1f} s, with an empty cache", flush=True)
    cached, bare = _cached_seconds(FIRST_SOLVE), _cached_seconds(BARE_NUMBA)
    print(f"{'solve_qp':40} {cached:5.2f} s, with a full one; {cached / bare:.2f} of bare numba's")
