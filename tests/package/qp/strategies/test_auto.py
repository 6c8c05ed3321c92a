import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp

import karush
from karush.model.result import Ending
from karush.model.status import Status
from karush.qp.methods.active_set.block_lu.method import BlockLU
from karush.qp.methods.dual.method import Dual
from karush.qp.methods.interior_point.method import InteriorPoint
from karush.qp.strategies import costs as estimates
from tests import problems
from tests.checks import assert_optimal
from tests.package.qp.methods.test_dual import box_and_rows


def portfolio(assets=600, factors=8):
    rng = np.random.default_rng(0)
    A = sp.block_array(
        [[rng.normal(size=(factors, assets)), -sp.eye_array(factors)], [np.ones((1, assets)), None]]
    )
    b, free = np.r_[np.zeros(factors), 1.0], np.full(factors, np.inf)
    return {
        "P": sp.diags_array(rng.uniform(0.5, 2, assets + factors)).tocsc(),
        "q": np.r_[rng.normal(size=assets), np.zeros(factors)],
        "A": A.tocsc(),
        "l": b,
        "u": b,
        "lb": np.r_[np.zeros(assets), -free],
        "ub": np.r_[np.full(assets, 0.1), free],
    }


def run(data, costs):
    solver, results = karush.QPSolver(karush.QP(**data)), []
    for q in costs:
        solver.update(q=q)
        results.append(solver.solve())
        assert_optimal(data | {"q": q}, results[-1])
    return results


def test_a_small_definite_problem_goes_to_the_dual_method_and_an_lp_does_not():
    data = box_and_rows()
    assert karush.solve_qp(**data).method == "dual"
    assert karush.solve_qp(**data | {"P": None}).method == "interior-point"


def test_it_turns_hot_and_back_and_repeats_itself_exactly():
    data, rng = portfolio(), np.random.default_rng(1)
    gentle = [data["q"] * (1 - 0.01 * k) for k in range(6)]
    costs = gentle + [1e-3 * rng.normal(size=608) for _ in range(4)]
    first, second = run(data, costs), run(data, costs)
    methods = [result.method for result in first]
    assert methods[0] == methods[-1] == "interior-point" and set(methods[1:6]) == {"block-lu"}
    assert all(np.array_equal(a.x, b.x) for a, b in zip(first, second, strict=True))


def test_a_limit_at_a_hand_over_gives_no_point_of_an_earlier_problem():
    data = portfolio()
    solver = karush.QPSolver(karush.QP(**data))
    for k in range(4):
        solver.update(q=data["q"] * (1 - 0.01 * k))
        solver.solve()
    data |= {"q": -1e-3 * data["q"], "l": 9 * data["l"], "u": 9 * data["u"]}
    solver.update(q=data["q"], l=data["l"], u=data["u"])
    results = [solver.solve(max_iter=1)]
    while results[-1].status == "iteration_limit":
        results.append(solver.solve(max_iter=1))
    assert (results[0].method, results[-1].method) == ("block-lu", "interior-point")
    assert_optimal(data, results[-1])
    for count, result in enumerate(results, 1):
        violation = abs(data["A"] @ result.x - data["l"]).max()
        assert result.primal_residual == pytest.approx(violation, abs=1e-9)
        assert result.iterations == count


def test_a_factorization_over_budget_is_left_unfinished(monkeypatch):
    """However cheap the estimate, which here promises block-LU's factors for nothing."""
    cheap = estimates.HotCost(BlockLU, 0.0, 0.0, 1.0)
    monkeypatch.setattr(estimates, "hot_costs", lambda *_: (cheap,))
    monkeypatch.setattr(estimates, "interior_work", lambda _: 1e6)
    data = problems.grid_flow(40, capacity=1.0)
    solver = karush.QPSolver(karush.QP(**data))
    for k in 1.0, 1.01, 1.02:
        solver.update(P=k * data["P"])
        assert_optimal(data | {"P": k * data["P"]}, result := solver.solve())
    assert result.method == "interior-point"
    kkt = solver._method._parts[BlockLU].workspace.kkt
    assert kkt.factorizations == 0 and 0 < kkt.spent_cycles < 5e6


def test_no_factors_are_made_for_one_solve_before_any_changes_have_been_counted():
    data = portfolio()
    solver = karush.QPSolver(karush.QP(**data))
    solver.solve()
    solver.update(P=2 * data["P"])
    assert_optimal(data | {"P": 2 * data["P"]}, solver.solve())
    assert BlockLU not in solver._method._parts


def sabotage(monkeypatch, *kinds):
    for kind in kinds:

        def advance(self, most_steps, tracing, sound=kind.advance):
            sound(self, min(most_steps, 1), tracing)
            return Ending(Status.INACCURATE)

        monkeypatch.setattr(kind, "advance", advance)
        monkeypatch.setattr(kind, "resolve", lambda self, most_steps: False)


@pytest.mark.parametrize(
    ("make", "failing", "successors"),
    [(box_and_rows, Dual, {"interior-point"}), (portfolio, InteriorPoint, {"block-lu", "dual"})],
)
def test_when_one_method_fails_another_goes_on(monkeypatch, make, failing, successors):
    sabotage(monkeypatch, failing)
    data = make()
    assert {result.method for result in run(data, [data["q"], -data["q"]])} <= successors


def test_when_all_fail_it_says_so(monkeypatch):
    sabotage(monkeypatch, Dual, InteriorPoint, BlockLU)
    result = karush.QPSolver(karush.QP(**box_and_rows())).solve()
    assert result.status == "inaccurate" and result.iterations == 3


LOADS = """
import numpy as np, karush
from karush_kernels.compiler import decorators
from tests import problems
from tests.package.qp.strategies.test_auto import box_and_rows
from tests.package.qp.strategies.test_auto import portfolio

loaded, load = [], decorators.Kernel._code
decorators.Kernel._code = lambda k: (k._compiled or loaded.append(k._name), load(k))[1]
karush.solve_qp(**box_and_rows())
assert not any(".interior" in name or ".active" in name for name in loaded), loaded
karush.QPSolver(karush.QP(**box_and_rows())).prepare()
loaded.clear()
random = (kind(seed) for seed in range(30) for kind in (problems.infeasible, problems.unbounded))
for data in box_and_rows(), portfolio(), *random:
    solver = karush.QPSolver(karush.QP(**data))
    for change in {}, *({"q": k * data["q"]} for k in (1, 0.9, -1)), {"A": 2 * data["A"]}:
        solver.update(**change)
        if solver.solve().success:
            solver.sensitivity(dq=data["q"])
assert not loaded, loaded
"""


def test_one_solve_loads_only_its_method_and_prepare_all_the_rest():
    done = subprocess.run([sys.executable, "-c", LOADS], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
