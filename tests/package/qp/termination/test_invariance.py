"""Another order, repeated rows, or other units change no verdict and no optimum."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

import karush
from karush.qp.strategies.registry import NAMES as METHODS
from tests import disguises, problems
from tests.checks import (
    DATA,
    assert_feasible,
    assert_infeasible,
    assert_optimal,
    assert_unbounded,
    data_of,
    is_global_minimum,
    needs_data,
)

INF = np.inf


def assert_verdict(data, result, status, optimum):
    if status == "optimal":
        assert_optimal(data, result)
        assert result.objective == pytest.approx(optimum, rel=1e-5, abs=1e-5)
    elif status == "nonconvex" and result.method == "elastic":
        assert result.local and result.status in ("optimal", "unbounded")
        assert_feasible(data, result.x)
    elif status == "nonconvex":
        assert result.status == "nonconvex" or is_global_minimum(data, result)
    else:
        (assert_infeasible if status == "infeasible" else assert_unbounded)(data, result)


def generated(seed, size):
    """The data, the verdict and any optimum. Infeasible ones miss by more than any tolerance."""
    if seed % 6 < 3:
        data, optimum = problems.solvable(seed, size)
        return data, "optimal", optimum
    if seed % 6 == 3:
        return problems.infeasible(seed, size, least_miss=0.1), "infeasible", None
    if seed % 6 == 4:
        return problems.unbounded(seed, size), "unbounded", None
    return problems.nonconvex(seed, size), "nonconvex", None


def check_every_method(plain, status, optimum, kind, seed):
    data = disguises.draw(kind, plain, seed).of(plain)
    qp = karush.QP(**data)
    for method in METHODS:
        assert_verdict(data, karush.QPSolver(qp, method=method).solve(), status, optimum)


@pytest.mark.parametrize("kind", disguises.DISGUISES)
@pytest.mark.parametrize(("size", "count"), [(12, 30), (40, 6)])
def test_generated_problems(kind, size, count):
    for seed in range(count):
        check_every_method(*generated(seed, size), kind, seed)


HARD = {
    "a ray in tiny units": [(460, 12, "columns"), (1438, 12, "columns"), (5188, 20, "columns")],
    "a neglected column": [(2034, 12, "columns"), (216, 50, "columns"), (367, 50, "all")],
    "a poor equilibration": [(66, 12, "all"), (1027, 12, "columns"), (26, 50, "all")],
    "a level line": [(5636, 20, "columns")],
    "multipliers that drift": [(3680, 14, "columns"), (763, 60, "all")],
    "negative curvature in tiny units": [
        (65, 12, "all"),
        (137, 12, "columns"),
        (389, 12, "columns"),
    ],
    "an ill-conditioned local solution": [(k, 12, "columns") for k in (371, 3539, 5927)],
}


@pytest.mark.parametrize("trap", HARD)
def test_generated_problems_with_a_trap(trap):
    for seed, size, kind in HARD[trap]:
        check_every_method(*generated(seed, size), kind, seed)


def test_multipliers_that_drift_are_replaced_whatever_the_rounding():
    plain, status, optimum = generated(763, 60)
    data = disguises.draw("all", plain, 763).of(plain)
    for digit in range(8):
        nudged = data | {"q": data["q"] * (1 + digit * 2.3e-16)}
        assert_verdict(nudged, karush.solve_qp(**nudged, method="interior-point"), status, optimum)


@pytest.mark.parametrize("method", METHODS)
def test_a_large_cost_hides_no_ray_along_a_small_one(method):
    qp = karush.QP(None, [1e4, -1e-6], lb=0)
    assert_unbounded(data_of(qp), karush.QPSolver(qp, method=method).solve())


@pytest.mark.parametrize("method", METHODS)
def test_tiny_curvature_passes_only_where_it_cannot_change_the_optimum(method):
    P, reach = np.diag([1e8, -1e-8]), np.array([1e-4, 1e4])
    # From its lower bound of 0, x₁ climbs for 1e3 and then falls to -0.4.
    result = karush.solve_qp(P, [0, 1e-5], lb=[-1, 0], ub=reach, method=method)
    assert result.local or result.objective == pytest.approx(-0.4)
    result = karush.solve_qp(P, [1e4, 1e4], lb=-1, ub=1, method=method)
    assert result.success and result.local == (method == "elastic") and result.x[1] == -1


def check_least_squares(kind, seed, size, methods=METHODS):
    plain, R, s, optimum = problems.least_squares(seed, size)
    disguise = disguises.draw(kind, plain, seed)
    data = disguise.of(plain)
    limits = {name: data[name] for name in ("A", "l", "u", "lb", "ub")}
    for method in methods:
        columns = R[:, disguise.columns] * disguise.column_unit
        result = karush.solve_ls(columns, s, **limits, method=method)
        assert_optimal(data, result)
        misfit = R @ disguise.original_x(result.x) - s
        assert misfit @ misfit / 2 == pytest.approx(optimum, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("kind", disguises.DISGUISES)
def test_least_squares(kind):
    for seed in range(8):
        check_least_squares(kind, seed, 12)


def peers_optimum(data):
    A, finite = sp.vstack([data["A"], -data["A"]], "csr"), np.r_[data["u"], -data["l"]] < INF
    limits = np.r_[data["u"], -data["l"]][finite]
    return linprog(data["q"], A[finite], limits, bounds=np.c_[data["lb"], data["ub"]]).fun


@needs_data
@pytest.mark.parametrize("kind", ["rows", "all"])
@pytest.mark.parametrize("name", ["afiro", "sc50a", "blend"])
def test_public_lps(name, kind):
    plain = data_of(karush.read_qps(next((DATA / "netlib").glob(f"{name}.*"))))
    check_every_method(plain, "optimal", peers_optimum(plain), kind, 0)


@needs_data
@pytest.mark.parametrize(("name", "kind"), [("QSHARE2B", "duplicated"), ("QRECIPE", "all")])
def test_degenerate_public_qps(name, kind):
    qp = karush.read_mat(DATA / "maros_meszaros" / f"{name}.mat")
    plain = karush.QPSolver(qp, method="dual").solve()
    assert_optimal(data_of(qp), plain)
    for seed in range(2):
        check_every_method(data_of(qp), "optimal", plain.objective - qp.constant, kind, seed)


@needs_data
def test_the_elastic_method_escapes_a_cycle_of_repairs():
    plain = data_of(karush.read_mat(DATA / "maros_meszaros" / "QPCSTAIR.mat"))
    data = disguises.draw("rows", plain, 0).of(plain)
    assert_optimal(data, karush.solve_qp(**data, method="elastic"))


@needs_data
def test_repeated_rows_cost_the_dual_method_few_steps():
    plain = data_of(karush.read_mat(DATA / "maros_meszaros" / "QSHARE2B.mat"))
    repeated = disguises.draw("duplicated", plain, 0).of(plain)
    once, twice = (karush.solve_qp(**data, method="dual") for data in (plain, repeated))
    assert twice.success and twice.iterations < 2 * once.iterations
