"""Each command on a tiny problem, beside figures that are found in another way."""

import re
from importlib.util import find_spec

import numpy as np
import pytest
import scipy.optimize

import karush
from benchmarks import cutest, hock_schittkowski, nlps, qps, tables
from benchmarks.__main__ import main
from benchmarks.papers import eldersveld, experiment, huynh, sachsenberg

needs_cutest = pytest.mark.skipif(not find_spec("optiprofiler"), reason="needs optiprofiler")
HS71_SOLUTION = np.array([1, 4.74299963, 3.82114998, 1.37940829])


@pytest.fixture
def printed(capsys):
    """Run a command, and return a function from a label to the cells of the lines that have it."""

    def run(*arguments):
        main([str(argument) for argument in arguments])
        lines = [re.split(r"\s{2,}", line) for line in capsys.readouterr().out.splitlines()]
        return lambda label: [cells for first, *cells in lines if first == label]

    return run


@pytest.fixture
def lp():
    """It has an equality, each kind of inequality, and a range."""
    rng = np.random.default_rng(0)
    A = rng.uniform(0.5, 2, (4, 9))
    return karush.QP(
        np.zeros((9, 9)),
        rng.uniform(-3, 1, 9),
        A=A,
        l=[5, -np.inf, 5.5, 4],
        u=[5, 5, np.inf, 4.5],
        lb=0,
        ub=2,
    )


def test_ratios_and_wins_leave_out_what_is_not_solved():
    assert tables.ratio([2, 8, None, 5], [1, 1, 1, None]) == "4.00"
    assert tables.ratio([None], [1]) is None
    assert tables.wins([1, 2, 3, None], [1, 1, None, None]) == 2


@needs_cutest
@pytest.mark.parametrize("name", ["HS1", "HS8", "HS71", "HS100", "HS107", "STREG"])
def test_the_lagrangian_is_the_one_that_s2mpj_sums(name):
    problem, rng = cutest.Problem(name), np.random.default_rng(0)
    x, y = problem.x0 + rng.uniform(0, 0.1, len(problem.x0)), rng.normal(size=len(problem.l))
    value, gradient, hessian = cutest._translation(name).LgHxy(x, y)
    assert problem.objective(x) + y @ problem.constraints(x) == pytest.approx(value)
    assert problem.gradient(x) + y @ problem.jacobian(x) == pytest.approx(gradient.ravel())
    assert problem.hessian(x, y / 2, 0.5) == pytest.approx(hessian.toarray() / 2)
    assert problem.take_counts() == (1, 1)


@needs_cutest
def test_only_a_kkt_point_passes():
    problem = cutest.Problem("HS71")
    assert problem.error(HS71_SOLUTION) <= 1
    assert problem.error(HS71_SOLUTION + 1e-5) > 1
    assert problem.error(np.full(4, np.nan)) == np.inf
    # HS21 minimises x₀²/100 + x₁² with 2 <= x₀ <= 50, so at 50 the multiplier has the wrong sign.
    problem = cutest.Problem("HS21")
    assert problem.error(np.array([2.0, 0])) < 1e-6
    assert problem.error(np.array([50.0, 0])) > 100
    assert problem.error(np.array([3.0, 0])) > 1


@needs_cutest
def test_hs_counts_gradients_as_the_solvers_do(printed):
    pytest.importorskip("ipyopt")
    lines = printed("hs", "--only", "HS71", "--solvers", "filter-sqp,ipopt,slsqp")
    assert lines("ipopt") == [["1/1", "0", "1.00", "1.00"]] * 2
    assert [cells[:2] for cells in lines("filter-sqp") + lines("slsqp")] == [["1/1", "0"]] * 3
    problem = cutest.Problem("HS71")
    result = karush.solve_nlp(problem.nlp(hessian=True), method="filter-sqp")
    counts = hock_schittkowski.attempt(problem, "filter-sqp", hessian=True).counts
    assert counts.gradients == result.evaluations["gradient"]


@needs_cutest
def test_hs_names_a_false_success(printed, monkeypatch):
    monkeypatch.setattr(hock_schittkowski, "with_slsqp", lambda problem: (True, problem.x0))
    lines = printed("hs", "--only", "HS71", "--solvers", "slsqp")
    assert lines("slsqp") == [["0/1", "1", "-", "-"]] and lines("slsqp misses HS71 (false)")


@needs_cutest
def test_jacobse_passes_the_correctors_to_the_subproblems(printed, lp, tmp_path):
    karush.write_qps(lp, tmp_path / "tiny.mps")
    lines = printed("paper", "jacobse", tmp_path, "--only", "HS113,tiny")
    [[none, mehrotra, *_]] = lines("HS113")
    assert int(none) > int(mehrotra)
    assert lines("solved") == [["100%", "100%", "74%", "80%"]]
    plain, corrected = (
        karush.QPSolver(lp, method="interior-point", correctors=0, weighted=False, mehrotra=choice)
        .solve()
        .iterations
        for choice in (False, True)
    )
    assert lines("none")[-1][:2] == ["1/1", f"{plain / corrected:.2f}"]


def test_the_standard_form_has_the_lps_optimum(lp, tmp_path):
    karush.write_qps(lp, tmp_path / "tiny.mps")
    data = huynh.standard_form(tmp_path / "tiny.mps")
    assert data.A.shape == (4, 12) and (data.l == data.u).all()
    given, slacked = (
        scipy.optimize.milp(own.q, constraints=(own.A, own.l, own.u), bounds=(own.lb, own.ub))
        for own in (lp, data)
    )
    assert slacked.fun == pytest.approx(given.fun)


def test_huynh_compares_every_back_end(printed, lp, tmp_path):
    pytest.importorskip("matplotlib")
    karush.write_qps(lp, tmp_path / "scsd6.mps")
    lines = printed("paper", "huynh", tmp_path, "--profile", tmp_path / "profile.png")
    assert all(lines(label)[0][0] == "1/1" for label in ("lu", "lu, whole", "superlu", "ldl"))
    assert lines("SuperLU") == [["1/1", "0", f"{0.303 / 0.280:.2f}"]]
    assert lines("MA57") == [["0/1", "0", "-"]]
    assert (tmp_path / "profile.png").read_bytes()[1:4] == b"PNG"


def test_a_qp_counts_only_if_its_answer_passes(lp):
    data = qps.Data.of(lp)
    assert experiment.solve_qp(data, method="interior-point")
    loose = {"eps_abs": 0.1, "eps_rel": 0.1, "polish": False}
    assert experiment.solve_qp(data, method="interior-point", **loose) is None


def test_rose_finds_the_time_of_two_stages_in_closed_form(printed, lp, tmp_path):
    karush.write_qps(lp, tmp_path / "QAFIRO.qps")
    lines = printed("paper", "rose", tmp_path, "--only", "car2,QAFIRO")
    # Full thrust for a time h, and then braking to a speed of 1, covers h² + h/2.
    least = 2 * max(np.roots([1, 0.5, -42]))
    assert lines("car2")[0][:3] == [f"{least:.5f}"] * 3
    assert lines("l2")[0][0] == lines("l1 feasible")[0][0] == "1/1"


def test_sachsenberg_reaches_the_objective_that_slsqp_finds(printed, monkeypatch):
    for name, value in {"SIDE": 3, "h": 1 / 4, "inner": 9, "edge": 12}.items():
        monkeypatch.setattr(nlps.Grid, name, value)
    build = nlps.PUBLISHED["EX1"][0]
    model = build()
    optimum = scipy.optimize.minimize(
        model.objective,
        model.x0,
        bounds=scipy.optimize.Bounds(model.lb, model.ub),
        constraints={"type": "eq", "fun": model.constraints},
        tol=1e-12,
    ).fun
    monkeypatch.setitem(nlps.PUBLISHED, "EX1", (build, optimum))
    lines = printed("paper", "sachsenberg", "--only", "EX1")
    assert float(lines("EX1")[0][-1]) == pytest.approx(optimum, abs=1e-6)
    assert all(lines(label)[0][0] == "1/1" for label in sachsenberg.SETTINGS)


@needs_cutest
def test_eldersveld_counts_the_gradients_of_each_y(printed, monkeypatch):
    monkeypatch.setattr(eldersveld, "VARIABLES", 15)
    lines = printed("paper", "eldersveld", "--only", "HS71,brachistochrone")
    nlp = cutest.Problem("HS71").nlp(hessian=False)
    for k, choice in enumerate(("orthogonal", "identity", "inverse")):
        result = karush.solve_nlp(nlp, method="reduced-sqp", range_space=choice)
        assert result.x == pytest.approx(HS71_SOLUTION)
        assert int(lines("HS71")[0][k]) == result.evaluations["gradient"]
        assert lines(choice)[-1][0].isdigit()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["paper", "huynh"], "give a folder"),
        (["paper", "rose", "no-such-folder"], "no-such-folder"),
        (["paper", "sachsenberg", "--only", "EX14"], "no problem 'EX14'"),
        pytest.param(["hs", "--only", "HS0"], "no problem 'HS0'", marks=needs_cutest),
        pytest.param(["hs", "--solvers", "snopt"], "no solver 'snopt'", marks=needs_cutest),
    ],
)
def test_bad_arguments_are_named(arguments, words):
    with pytest.raises(SystemExit, match=words):
        main(arguments)


def test_a_missing_optiprofiler_is_named(monkeypatch):
    monkeypatch.setattr(cutest, "find_spec", lambda name: None)
    monkeypatch.setattr(cutest, "catalogue", cutest.catalogue.__wrapped__)
    with pytest.raises(SystemExit, match="pip install optiprofiler"):
        main(["hs"])
