"""Separate solvers in threads give the very answers that they give one after another."""

import sys
import types
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest

import karush
from karush.qp.strategies import registry as qp_methods
from tests import problems
from tests.package.nlp.names import WITH_CONSTRAINTS


def valley(x):
    return 5 * ((x[1:] - x[:-1] ** 2) ** 2).sum() + ((1 - x) ** 2).sum()


def qp_job(qp, method):
    solver = karush.QPSolver(qp, method=method)
    first, change = solver.solve(), solver.sensitivity(dq=np.ones(qp.n))
    solver.update(q=1.01 * qp.q)
    assert first.success
    return np.r_[first.x, first.y, change.dx, solver.solve().x]


def nlp_job(nlp, method):
    result = karush.solve_nlp(nlp, method=method)
    assert result.success
    return np.r_[result.x, result.y]


def minimize_job(n):
    return karush.minimize(valley, np.zeros(n), bounds=[(-1, 0.9)] * n).x


def test_threads_that_share_problems_but_not_solvers_repeat_the_serial_answers():
    jobs = []
    for seed in range(3):
        qp = karush.QP(**problems.solvable(seed, 40)[0])
        nlp = karush.NLP(valley, np.zeros(3 + seed), constraints=lambda x: [x @ x], u=2)
        jobs += [partial(qp_job, qp, method) for method in qp_methods.NAMES]
        jobs += [partial(nlp_job, nlp, method) for method in WITH_CONSTRAINTS]
        jobs += [partial(nlp_job, karush.NLP(valley, nlp.x0, ub=0.9), "projected-lbfgs")]
        jobs += [partial(minimize_job, 3 + seed)]
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(8) as pool:
            together = list(pool.map(lambda job: job(), jobs))
    finally:
        sys.setswitchinterval(interval)
    for job, answer in zip(jobs, together, strict=True):
        np.testing.assert_array_equal(answer, job())


@pytest.mark.parametrize("module", ["pandas", "scipy.sparse.linalg"])
def test_another_thread_may_be_halfway_through_an_import(module, monkeypatch):
    monkeypatch.setitem(sys.modules, module, types.ModuleType(module))
    assert karush.QP([[1]], [1]).n == 1
