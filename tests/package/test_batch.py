import multiprocessing
import pickle
import subprocess
import sys
from concurrent.futures import CancelledError, Future, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import karush
from karush.batch import progress
from karush.linalg import kkt
from tests import problems


def circle(x, p):
    return x @ x


def distance(x, p):
    return ((x - p) ** 2).sum()


def raising(x):
    raise ArithmeticError("no such value")


def mixed():
    kinds = lambda k: problems.solvable(k)[0], problems.infeasible, problems.unbounded
    qps = [karush.QP(**kind(seed)) for seed in range(12) for kind in kinds]
    nlps = [
        karush.NLP(distance, [0, 0], constraints=circle, u=1, parameters=[k, 1]) for k in (0, 2)
    ]
    return [*qps[:20], *nlps, *qps[20:]]


def alone(problem, **options):
    solver = karush.QPSolver if isinstance(problem, karush.QP) else karush.NLPSolver
    return solver(problem, **options).solve()


def assert_as_if_alone(batch, results, **options):
    for problem, result in zip(batch, results, strict=True):
        expected = alone(problem, **options)
        assert (result.status, result.iterations) == (expected.status, expected.iterations)
        assert np.array_equal(result.x, expected.x) and np.array_equal(result.y, expected.y)


@pytest.mark.parametrize("threads", [None, 1, 5])
def test_each_result_is_that_of_a_solver_of_its_own(threads):
    assert_as_if_alone(mixed(), karush.solve_batch(iter(mixed()), threads=threads))


def test_one_pattern_is_analysed_once(monkeypatch):
    data, rng = problems.solvable(3, 60)[0], np.random.default_rng(0)
    data["lb"], data["ub"] = -9, 9
    batch = [
        karush.QP(**data | {"P": k * data["P"], "q": rng.permutation(data["q"])})
        for k in range(1, 70)
    ]
    analysed, analyse = [], kkt.KKT.__init__
    monkeypatch.setattr(kkt.KKT, "__init__", lambda *given: analysed.append(analyse(*given)))
    results = karush.solve_batch(batch, method="interior-point", threads=1)
    assert len(analysed) == 1
    assert_as_if_alone(batch, results, method="interior-point")
    assert len(analysed) == 1 + len(batch)  # Nothing outlives the batch.


def test_a_failure_is_isolated():
    good = karush.QP(np.eye(2), [1, 1])
    first, bad, last = karush.solve_batch([good, karush.NLP(raising, [0, 0]), good])
    assert first.success and last.success and first.error is None
    assert bad.status == "error" and not bad.success and np.isnan(bad.x).all()
    assert isinstance(bad.error, ArithmeticError) and "no such value" in repr(bad)
    assert "no such value" in str(pickle.loads(pickle.dumps(bad)).explain())


def test_processes_isolate_what_cannot_travel():
    batch = 8 * mixed()
    batch.insert(21, karush.NLP(lambda x: x @ x, [1, 1]))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        results = karush.solve_batch(batch, executor=pool)
    assert results.pop(21).status == "error"
    del batch[21]
    assert_as_if_alone(batch, results)


def test_an_executor_is_left_open_and_a_closed_one_fails_each_problem():
    with ThreadPoolExecutor(2) as pool:
        for _ in range(2):
            assert karush.solve_batch(mixed()[:1], executor=pool)[0].success
    assert {result.status for result in karush.solve_batch(mixed(), executor=pool)} == {"error"}


@pytest.mark.filterwarnings("ignore")
def test_on_a_dask_cluster():
    distributed = pytest.importorskip("distributed")
    settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    batch = [*mixed()[:20], karush.NLP(lambda x: (x - 1) @ (x - 1), [3, 4])]
    with (
        distributed.LocalCluster(host="127.0.0.1", **settings) as cluster,
        cluster.get_client() as client,
    ):
        *results, bad = karush.solve_batch(
            [*batch, karush.NLP(lambda x: 1 // 0, [0])], executor=client
        )
    assert isinstance(bad.error, ZeroDivisionError)
    assert_as_if_alone(batch, results)


def test_ctrl_c_in_a_solve_ends_the_batch():
    def interrupted(x):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        karush.solve_batch([karush.NLP(interrupted, [0])] * 50)


def test_the_bar_shows_only_on_long_batches(capsys, monkeypatch):
    batch = mixed()[:20]
    monkeypatch.setattr(progress, "_PATIENCE", 1e9)
    karush.solve_batch(batch)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(progress, "_PATIENCE", 0.0)
    karush.solve_batch(batch, progress=False)
    assert capsys.readouterr().err == ""
    karush.solve_batch(batch)
    assert "| 20/20 [" in capsys.readouterr().err
    assert karush.solve_batch([], progress=True) == []
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(sys, "stderr", None)
    assert len(karush.solve_batch(batch, progress=True)) == 20


def test_the_bar_leaves_no_thread_and_no_start_method():
    code = (
        "import multiprocessing, threading; from karush.batch.progress import ProgressBar\n"
        "with ProgressBar(3, True) as bar: bar.update(3)\n"
        "assert threading.active_count() == 1; multiprocessing.set_start_method('spawn')"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"problems": karush.QP(None, [1])}, "problems must be a sequence"),
        ({"problems": [karush.QP(None, [1]), "qp"]}, r"problems\[1\]"),
        ({"method": "filter-sqp"}, "method"),
        ({"max_itre": 3}, "max_iter"),
        ({"eps_abs": -1}, "eps_abs"),
        ({"threads": 0}, "threads"),
        ({"executor": 4}, "executor"),
        ({"threads": 2, "executor": ThreadPoolExecutor()}, "not both"),
    ],
)
def test_bad_arguments_raise_at_once(arguments, words):
    with pytest.raises((TypeError, ValueError), match=words):
        karush.solve_batch(**{"problems": [karush.QP(None, [1], lb=0)]} | arguments)


def test_cancelled_work_is_an_error_and_no_hang():
    class Cancelling:
        def submit(self, *_):
            future = Future()
            future.cancel()
            return future

    results = karush.solve_batch([karush.QP([[1]], [1])] * 300, executor=Cancelling())
    assert [type(result.error) for result in results] == [CancelledError] * 300


@pytest.mark.parametrize("option", [{"callback": 3}, {"verbose": "yes"}, {"soft": -1}])
def test_an_option_that_no_problem_takes_raises(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        karush.solve_batch([karush.QP([[1]], [1], A=[[1]], l=0)], **option)


def test_soft_is_only_for_qps():
    with pytest.raises(TypeError, match="only for QPs"):
        karush.solve_batch([karush.NLP(raising, [0])], soft=1)
