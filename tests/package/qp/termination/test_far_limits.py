"""A limit of 1e19 or more is none, unless it is an equality or the answer would violate it."""

import numpy as np
import pytest

import karush
import karush.jit
from karush.qp.strategies.registry import NAMES

MOLE = 6.022e23
every_method = pytest.mark.parametrize("method", NAMES)
CASES = [({"u": MOLE}, -5, 1), ({"l": -MOLE}, 5, -1), ({"l": MOLE, "u": MOLE}, -5, 1)]
CASES += [({"l": MOLE}, 0, 1), ({"l": -2 * MOLE, "u": -MOLE}, 5, -2), ({"u": MOLE}, -0.5, 0.5)]


@every_method
@pytest.mark.parametrize(("limits", "q", "x"), CASES)
def test_a_limit_that_matters_is_honoured(limits, q, x, method, tmp_path):
    qp = karush.QP([[1]], [q], A=[MOLE], **limits)
    karush.write_qps(qp, tmp_path / "moles.qps")
    for result in (
        karush.QPSolver(qp, method=method).solve(),
        karush.QPSolver(qp, method=method, soft=np.inf).solve(),
        karush.QPSolver(karush.read_qps(tmp_path / "moles.qps"), method=method).solve(),
        karush.solve_ls([[1]], [-q], A=[MOLE], **limits, method=method),
    ):
        assert result.success and result.x == pytest.approx([x], rel=1e-6)


@every_method
def test_updates_reach_and_leave_a_far_limit(method):
    qp = karush.QP([[1]], [0], A=[MOLE], u=MOLE)
    solver = karush.QPSolver(qp, method=method)
    for change, x in (
        ({"q": [-0.5]}, 0.5),
        ({"q": [-4]}, 1),
        ({"u": 1e30}, 4),
        ({"l": 1e30}, 1e30 / MOLE),
    ):
        solver.update(**change)
        assert solver.solve().success and solver.solve().x == pytest.approx([x], rel=1e-6)
    assert qp.u[0] == np.inf


@every_method
def test_only_a_limit_within_reach_stops_a_ray(method):
    assert karush.solve_qp(None, [-1], A=[MOLE], u=MOLE, method=method).x == pytest.approx([1])
    assert karush.solve_qp(None, [-1], A=[1], u=1e20, ub=1e30, method=method).status == "unbounded"


@pytest.mark.parametrize("method", ["dual", "interior-point"])
def test_the_compiled_handle_never_passes_a_far_limit(method):
    handle = karush.jit.Solver(karush.QP([[1]], [-5], A=[MOLE], u=MOLE), method=method)
    assert handle.solve() == karush.jit.Code.INACCURATE
