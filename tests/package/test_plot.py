import sys

import numpy as np
import pytest
from matplotlib import pyplot

import karush
from karush.multistage import Collocation, Model, Phases

TRIANGLE = karush.QP(np.eye(2), [-2, -1], A=[1, 1], u=1, lb=0, column_names=["a", "$b^$"])


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def test_convergence_draws_each_iterates_measures():
    iterates = list(karush.QPSolver(TRIANGLE, method="interior-point").iterate())
    ax = karush.plot.convergence(iterates)
    assert list(ax.lines[2].get_ydata()) == [iterate.gap for iterate in iterates]
    assert (ax.get_xlabel(), ax.get_yscale()) == ("iteration", "log")


def test_contours_draws_the_feasible_set_and_the_path():
    ax = karush.plot.contours(TRIANGLE, karush.QPSolver(TRIANGLE).iterate())
    ax.figure.canvas.draw()
    corners = {tuple(corner) for corner in ax.patches[0].get_xy().round(6)}
    assert corners == {(0, 0), (1, 0), (0, 1)}
    np.testing.assert_allclose(ax.lines[0].get_xydata()[-1], [1, 0], atol=1e-3)
    with pytest.raises(ValueError, match="2 variables"):
        karush.plot.contours(karush.QP(None, [1]))


def test_sparsity_shows_the_kkt_matrix_in_the_users_order():
    A = np.eye(3, 5, 1)
    posed = karush.plot.sparsity(karush.QP(None, np.ones(5), A=A, u=1), ordering="amd")[0]
    expected = np.eye(8) + np.block([[np.zeros((5, 5)), A.T], [A, np.zeros((3, 3))]])
    assert sorted(posed.lines[0].get_xydata().tolist()) == np.argwhere(expected).tolist()


def test_a_missing_matplotlib_is_explained(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        karush.plot.convergence([])


def test_a_performance_profile_counts_problems_within_each_ratio():
    ax = karush.plot.performance_profile({"a": [1, 4, None, np.inf], "b": [2, 1, 5, np.nan]})
    a, b = (dict(line.get_xydata()[:-1].tolist()) for line in ax.lines)
    assert (a, b) == ({1: 0.25, 4: 0.5}, {1: 0.5, 2: 0.75})
    for costs in ({"a": [1], "b": [1, 2]}, {"a": [0]}, {}):
        with pytest.raises(ValueError, match="costs"):
            karush.plot.performance_profile(costs)


def test_block_factors_draws_a_border_of_the_iterates_size():
    solver = karush.QPSolver(karush.QP(np.eye(4) + 1, -np.ones(4), lb=0), method="block-lu")
    with pytest.raises(ValueError, match="has begun"):
        karush.plot.block_factors(solver)
    solver.warm_start(working_set=([], [0, -1, -1, -1]))
    solver.step()
    details = solver.step().details
    counts = [len(line.get_xdata()) for line in karush.plot.block_factors(solver).lines[:4]]
    assert counts == [1, details.Y_nonzeros, details.Z_nonzeros, details.border**2] == [1, 2, 2, 4]


def test_trajectory_draws_each_phase_with_upright_jumps_and_the_errors():
    common = {"states": 1, "controls": 1, "stages": 2, "running_cost": lambda s: (s.u - s.t) ** 2}
    first = Model(dynamics=lambda s: s.u, initial_state=[0], **common)
    second = Model(dynamics=lambda s: -s.u, final_time=4, **common)
    collocation = Collocation(Phases([first, second]))
    paths = collocation.trajectories(karush.solve_nlp(collocation.nlp))
    errors = [path.estimate_error() for path in paths]
    state, control, error = karush.plot.trajectory(paths, errors=errors, state_names=["height"])
    state.figure.canvas.draw()
    assert (state.get_ylabel(), control.get_ylabel(), error.get_yscale()) == (
        "height",
        "u[0]",
        "log",
    )
    t, u = control.lines[1].get_data()
    np.testing.assert_allclose(u[t == 3], [2.5, 3.5])
    np.testing.assert_allclose(state.lines[2].get_xydata(), [[0, 0], [1, 0.5], [2, 2]], atol=1e-8)
    assert list(state.lines[-1].get_xdata()) == [2, 2]
    karush.plot.trajectory(paths[0], axes=[state, control])
    assert control.lines[-1].get_color() != control.lines[0].get_color()
    for name, value in ("errors", errors[0]), ("state_names", "h"), ("axes", [state]):
        with pytest.raises(ValueError, match=name):
            karush.plot.trajectory(paths, **{name: value})
    with pytest.raises(ValueError, match="trajectories"):
        karush.plot.trajectory(collocation)
