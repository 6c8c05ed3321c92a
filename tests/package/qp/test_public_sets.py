"""Problems from the public sets that have tripped this solver or its peers."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import karush
from karush.qp.strategies.registry import METHODS
from tests.checks import DATA, assert_infeasible, assert_optimal, data_of, files, needs_data

pytestmark = needs_data
HARD = "HUESTIS POWELL20 VALUES LISWET1 QBEACONF QPILOTNO QFORPLAN QGROW7 QPCBLEND STADAT1 YAO UBH1"


@pytest.mark.parametrize("name", HARD.split())
def test_hard_maros_meszaros_problems(name):
    qp = karush.read_mat(DATA / "maros_meszaros" / f"{name}.mat")
    assert_optimal(data_of(qp), karush.QPSolver(qp, method="interior-point").solve())


@pytest.mark.parametrize("path", files("netlib_infeasible"), ids=lambda path: path.stem)
@pytest.mark.parametrize("method", METHODS)
def test_infeasible_lps(path, method):
    raw = scipy.io.loadmat(path)
    l, u = (np.r_[raw["b"].ravel(), raw[side].ravel()] for side in ("h_l", "h_u"))
    A = sp.vstack([raw["A"], raw["G"]])
    qp = karush.QP(None, raw["c"], A=A, l=l, u=u, lb=raw["x_l"], ub=raw["x_u"])
    if method == "dual" and qp.n > 500:
        pytest.skip("too large for a dense method")
    assert_infeasible(data_of(qp), karush.QPSolver(qp, method=method).solve())


@pytest.mark.parametrize(
    "name", ["HUESTIS", "KSIP", "VALUES", "YAO", "QPILOTNO", "CVXQP3_M", "QGROW22"]
)
@pytest.mark.parametrize("method", ["block-lu", "elastic"])
def test_ill_conditioned_working_sets(name, method):
    qp = karush.read_mat(DATA / "maros_meszaros" / f"{name}.mat")
    assert_optimal(data_of(qp), karush.QPSolver(qp, method=method).solve())


@pytest.mark.parametrize("name", ["KSIP", "VALUES", "YAO", "QPILOTNO", "CONT-050", "QGROW22"])
def test_ill_conditioned_bases(name):
    qp = karush.read_mat(DATA / "maros_meszaros" / f"{name}.mat")
    assert_optimal(data_of(qp), karush.QPSolver(qp, method="null-space").solve())


@pytest.mark.parametrize("seed", range(1, 7))
def test_a_last_basis_too_ill_conditioned_for_its_multipliers_is_replaced(seed):
    data = data_of(karush.read_mat(DATA / "maros_meszaros" / "QPILOTNO.mat"))
    order = np.random.default_rng(seed).permutation(len(data["q"]))
    data |= {name: data[name][order] for name in ("q", "lb", "ub")}
    data |= {"P": data["P"][order][:, order], "A": data["A"][:, order]}
    assert_optimal(data, karush.solve_qp(**data, method="null-space"))
