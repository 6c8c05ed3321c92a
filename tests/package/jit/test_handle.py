"""The handle as a numba type: typing, lifetime, threads and users' caches."""

import gc
import os
import subprocess
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest

import karush
from karush.jit import Code, Solver

METHODS = "dual", "interior-point"


def box(method="dual", n=3):
    """Its solution is -q, clipped to [-1, 1]."""
    return Solver(karush.QP(np.eye(n), np.zeros(n), lb=-1, ub=1), method=method)


@numba.njit(nogil=True)
def resolve(solver, q):
    code = solver.update(q=q)
    return solver.solve() if code == Code.UPDATED else code


def test_codes_keep_the_values_that_users_caches_hold():
    names = [
        "OPTIMAL",
        "INFEASIBLE",
        "NONCONVEX",
        "INACCURATE",
        "ITERATION_LIMIT",
        "UPDATED",
        "BAD_DATA",
        "BUSY",
    ]
    assert [str(Code(value)) for value in range(8)] == names
    assert [code.status for code in Code] == [name.lower() for name in names[:5]] + [None] * 3


def test_construction_checks_its_arguments_and_solves_nothing():
    with pytest.raises(ValueError, match="'dual', 'interior-point'"):
        box("auto")
    with pytest.raises(ValueError, match="eps_rel"):
        Solver(karush.QP(np.eye(1), [0.0]), eps_rel=-1)
    solver = box()
    assert np.isnan(solver.x).all() and not solver.feasible and not solver.x.flags.writeable
    assert "dual: 3 variables, 0 constraints" in repr(solver)


@pytest.mark.parametrize(
    "q", [np.ones(6)[::2], np.ones(3, np.float32), np.ones(3, int), np.ones((3, 1)), 1.0]
)
def test_other_kinds_of_vector_are_type_errors(q):
    with pytest.raises(TypeError, match="q must be a contiguous"):
        box().update(q=q)
    with pytest.raises(numba.TypingError, match="q must be a contiguous"):
        resolve(box(), q)


def test_a_fractional_limit_is_a_type_error():
    with pytest.raises(TypeError, match="max_iter must be an integer"):
        box().solve(1.5)
    with pytest.raises(numba.TypingError, match="max_iter must be an integer"):
        numba.njit(lambda solver: solver.solve(1.5))(box())


def test_a_handle_cannot_be_frozen_into_a_function():
    solver = box()
    with pytest.raises(numba.TypingError, match="as an argument"):
        numba.njit(lambda: solver.solve())()


def test_memory_lives_exactly_as_long_as_something_uses_it():
    solver = box()
    workspace = weakref.ref(solver._workspace)
    held = numba.typed.List([solver])
    del solver
    gc.collect()
    assert resolve(held[0], np.array([0.5, 2.0, -2.0])) is Code.OPTIMAL
    x = numba.njit(lambda handles: handles.pop().x)(held)
    gc.collect()
    assert workspace() is not None and x.tolist() == [-0.5, -1.0, 1.0]
    del x
    gc.collect()
    assert workspace() is None


def test_threads_that_share_a_handle_are_turned_away():
    solver, costs = box(n=60), 2 * np.random.default_rng(0).normal(size=(400, 60))
    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(lambda q: resolve(solver, q), costs)) <= {Code.OPTIMAL, Code.BUSY}
    solver._workspace.exchange.busy = 1
    assert solver.update(q=costs[0]) is solver.solve() is Code.BUSY
    solver._workspace.exchange.busy = 0
    assert resolve(solver, costs[0]) is Code.OPTIMAL
    np.testing.assert_allclose(solver.x, np.clip(-costs[0], -1, 1))


SCRIPT = """
import sys
import numba, numpy as np, karush
from karush.jit import Code
from karush.jit import Solver

@numba.njit(cache=True, parallel=True)
def sweep(solvers, costs):
    x, codes = np.empty_like(costs), np.empty(costs.shape[:2], np.int64)
    for i in numba.prange(len(costs)):
        solver = solvers[np.int64(i)]
        for k in range(costs.shape[1]):
            solver.update(q=costs[i, k])
            codes[i, k] = solver.solve()
            for j in range(costs.shape[2]):
                x[i, k, j] = solver.x[j]
    return x, codes

qp = karush.QP(np.eye(5), np.zeros(5), lb=-1, ub=1)
solvers = numba.typed.List([Solver(qp, method=method) for method in 2 * sys.argv[1:]])
costs = 2 * np.random.default_rng(0).normal(size=(len(solvers), 50, 5))
x, codes = sweep(solvers, costs)
assert (codes == Code.OPTIMAL).all() and np.allclose(x, np.clip(-costs, -1, 1), atol=1e-3)
print(sum(sweep.stats.cache_hits.values()))
"""


def test_a_cached_parallel_function_serves_handles_that_it_never_saw(tmp_path):
    (script := tmp_path / "sweep.py").write_text(SCRIPT)
    for hits, methods in enumerate([METHODS[:1], METHODS]):
        done = subprocess.run(
            [sys.executable, script, *methods],
            env=os.environ | {"NUMBA_NUM_THREADS": "2"},
            capture_output=True,
            text=True,
            check=False,
        )
        assert (done.returncode, done.stdout.strip()) == (0, str(hits)), done.stderr


def test_a_compiled_function_holds_none_of_our_kernels():
    assert resolve(box(), np.ones(3)) is Code.OPTIMAL
    assert not any("karush_kernels" in text for text in resolve.inspect_llvm().values())
