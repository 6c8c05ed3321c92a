import gzip
import time
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp

import karush
from benchmarks import dense, field, nlps, pyomo_resolve, qps, rows, sequences, trials
from benchmarks.__main__ import main
from benchmarks.field import matpower
from benchmarks.workers import Job, Worker, module_of, runs

TOLERANCE = qps.Tolerance(1e-6, relative=True)
PEERS = "piqp", "piqp:dense", "piqp:multistage", "osqp", "daqp"


@pytest.fixture
def qp(data):
    return karush.QP(**data)


def test_the_pyomo_models_are_solved_again_as_a_new_solver_solves_them():
    pytest.importorskip("casadi")
    solver = pytest.importorskip("karush.interfaces.pyomo").Karush
    for build in pyomo_resolve.MODELS.values():
        again, fresh = pyomo_resolve.run(build(30), solver(), 1), build(30)
        fresh.change = 1.01
        solver().solve(fresh)
        assert again.objectives[1] == pytest.approx(fresh.cost())


def test_a_folder_is_measured_saved_and_drawn(qp, tmp_path, capsys):
    pytest.importorskip("highspy")
    karush.write_qps(qp, tmp_path / "first.qps")
    (tmp_path / "SECOND.MPS.gz").write_bytes(gzip.compress((tmp_path / "first.qps").read_bytes()))
    (tmp_path / "notes.txt").write_text("Not a problem.")
    saved, picture = tmp_path / "rows.csv", tmp_path / "profile.png"
    main(["lp-identity", str(tmp_path), "--save", str(saved)])
    printed = capsys.readouterr().out
    assert printed.count("2/2") == 2
    assert {(row.problem, row.size) for row in rows.load(saved)} == {("first", 11), ("SECOND", 11)}
    main(["report", str(saved), "--profile", str(picture)])
    assert printed.endswith(capsys.readouterr().out) and picture.read_bytes()[1:4] == b"PNG"


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["qp"], "give a folder"),
        (["qp", "no-such-folder"], "no-such-folder"),
        (["resolve", "--solvers", "ipopt"], "no solver 'ipopt'"),
        (["resolve", "--solvers", "karush:simplex"], "simplex"),
        (["resolve", "--only", "walking"], "no problem 'walking'"),
        (["report", __file__], "no saved rows"),
    ],
)
def test_bad_arguments_are_named(arguments, words):
    with pytest.raises(SystemExit, match=words):
        main(arguments)


@pytest.mark.parametrize("solver", ["karush", *PEERS])
def test_each_solver_passes_the_check_cold_and_along_a_sequence(solver, qp):
    pytest.importorskip(module_of(solver))
    tight = TOLERANCE._replace(size=1e-8)
    assert trials.cold(solver, qps.Data.of(qp), tight).error < 1e-6
    for sequence in sequences.masses(3, 4), sequences.frontier(12, 2):
        assert trials.resolves(solver, sequence, tight).error < 1e-6


def test_clarabel_passes_the_check(qp):
    pytest.importorskip("clarabel")
    for data in qps.Data.of(qp), sequences.masses(3, 4).first, dense.polytope(30):
        assert trials.cold("clarabel", data, TOLERANCE._replace(size=1e-8)).error < 1e-6


@pytest.mark.parametrize("solver", ["karush", "piqp", "piqp:dense", "daqp"])
def test_dense_problems_and_changing_matrices_pass_the_check(solver):
    pytest.importorskip(module_of(solver))
    tight = TOLERANCE._replace(size=1e-8)
    for make in dense.index_tracking, dense.novelty, dense.unmixing, dense.polytope:
        assert trials.cold(solver, make(30), tight).error < 1e-6
    for sequence in dense.arm(9), dense.rolling_risk(10), dense.varying_plant(3):
        assert trials.resolves(solver, sequence, tight).error < 1e-6


def test_the_check_measures_each_kind_of_error():
    # Minimise x²/2 - 3x with 2x <= 2: x = 1 and y = 1.
    data = qps.Data.of(karush.QP([[1.0]], [-3.0], A=[2.0], u=2.0))

    def error(x, y, z):
        return qps.error(data, *np.array([[x], [y], [z]], dtype=float), relative=False)

    assert error(1, 1, 0) == 0
    assert error(3, 0, 0) == 4  # Stationary, but infeasible.
    assert error(0, 1.5, 0) == 3  # Stationary and feasible, but with a gap.
    assert error(1, 0, 2) == 2  # z leans on no bound.
    assert error(np.nan, 1, 0) == np.inf


@pytest.mark.skipif(np.finfo(np.longdouble).nmant < 63, reason="no extended precision here")
@pytest.mark.parametrize("form", [np.array, sp.csc_array])
def test_the_check_sees_an_error_that_double_precision_rounds_away(form):
    # The constraint's value is 2^40 + 2^-15 - 2^40, and its bound is 0.
    zero, free = np.zeros(3), np.full(3, np.inf)
    data = qps.Data(form(np.zeros((3, 3))), zero, form([[1.0, 1, 1]]), [0.0], [0.0], -free, free)
    x = np.array([2.0**40, 2.0**-15, -(2.0**40)])
    assert qps.error(data, x, np.zeros(1), zero, relative=False) == 2.0**-15


def test_the_summary_counts_and_compares_with_the_fastest_peer():
    def row(problem, size, solver, seconds, status="optimal", error=0.0):
        return rows.Row(problem, size, solver, 1e-6, status, error, seconds, 10)

    measured = [
        *(row("a", 500, *own) for own in (("karush", 1), ("piqp", 2), ("osqp", 8))),
        *(row("b", 9000, *own) for own in (("karush", 8), ("piqp", 4), ("osqp", 1))),
        row("c", 600, "karush", 1),
        row("c", 600, "piqp", 1, error=1.0),
        row("c", 600, "osqp", 1, status="infeasible"),
    ]
    _, ours, piqp, osqp = (line.split() for line in rows.summary(measured).splitlines())
    assert ours == ["karush", "3/3", "0", "2.00", "0.50", "-", "8.00", "8.00", "1.00"]
    assert piqp[1:] == osqp[1:] == ["2/3", "1"]


def test_a_narrow_miss_is_run_again_at_a_tighter_tolerance():
    def loose(solver, problem, asked):
        return trials.Trial("optimal", 50 * asked.size, 1 / asked.size, 1)

    *_, best = runs("piqp", None, Job(None, loose, TOLERANCE, (1, 0.1, 0.01, 0.001), ()))
    assert best.seconds == pytest.approx(1e8)


def sleep(solver, seconds, asked):
    time.sleep(seconds)
    return trials.Trial("infeasible", np.inf, seconds, 0)


def test_a_run_past_the_limit_is_ended_and_the_next_one_goes_on():
    worker = Worker("numpy")
    try:
        statuses = [
            worker.measure(Job(partial(float, seconds), sleep, TOLERANCE, (1,), ()), limit).status
            for seconds, limit in ((3600, 0.01), (0, 60))
        ]
    finally:
        worker.close()
    assert statuses == ["time_limit", "infeasible"]


def test_robots_are_read_in_the_order_of_their_numbers(tmp_path):
    for k in range(12):
        np.savez(tmp_path / f"LIPMWALK{k}.npz", P=np.eye(2), q=[k, 0.0], G=[[1.0, 1]], h=[1.0])
    walking = sequences.available([tmp_path])["walking"]()
    assert [step["q"][0] for step in walking.steps] == list(range(1, 12))


@pytest.mark.parametrize("name", ["EX1", "EX5", "EX7", "EX9", "EX12", "GILBERT", "DTOC5", "DTOC6"])
def test_the_nlps_have_the_right_derivatives(name):
    model, rng = nlps.published(name).model, np.random.default_rng(0)
    x, move = rng.normal(size=(2, len(model.x0))) / 10
    y = rng.normal(size=len(model.constraints(x)))

    def slope(function):
        return (function(x + 1e-4 * move) - function(x - 1e-4 * move)) / 2e-4

    def jacobian(x):
        return sp.coo_array((model.jacobian(x), model.jacobian_structure), (len(y), len(x)))

    lower = sp.coo_array((model.hessian(x, y, 2.0), model.hessian_structure), (len(x), len(x)))
    pairs = (
        (model.gradient(x) @ move, slope(model.objective)),
        (jacobian(x) @ move, slope(model.constraints)),
        (
            (lower + sp.tril(lower, -1).T) @ move,
            slope(lambda x: 2 * model.gradient(x) + jacobian(x).T @ y),
        ),
    )
    for given, estimated in pairs:
        assert np.allclose(given, estimated, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("solver", ["karush:sqp-ipm", "ipopt"])
def test_an_nlp_reaches_its_published_optimum(solver):
    pytest.importorskip(module_of(solver))
    problem = nlps.published("DTOC5")
    trial = trials.nonlinear(solver, problem, TOLERANCE)
    assert trial.status == "optimal" and trial.error <= 1e-6 < problem.error(problem.model.x0)


# Bus 40 is isolated, and the last generator and the last branch are out of service.
GRID = """function mpc = tiny
mpc.baseMVA = 100.0;
mpc.bus = [
  10 3  0  0 0 0 1 1 0 230 1 1.1 0.9;
  40 4 99  0 0 0 1 1 0 230 1 1.1 0.9;
  30 2 20  5 0 0 1 1 0 230 1 1.1 0.9;  % A comment; with ] in it.
  20 1 90 30 2 8 1 1 0 230 1 1.1 0.9;
];
mpc.gen = [
  10 0 0 90 -90 1 100 1 200 0;
  30 0 0 90 -90 1 100 1 200 0;
  20 0 0 90 -90 1 100 0 200 0;
];
mpc.gencost = [
  2 0 0 3 0.01 10 5;
  2 0 0 2 30 7 0;
  2 0 0 3 0 1 0;
];
mpc.branch = [
  10 20 0.02 0.1 0.04 50 0 0 0    0 1 -30 30;
  20 30 0.01 0.2 0.02  0 0 0 0.97 3 1 -360 360;
  10 30 0.03 0.1 0    20 0 0 0    0 1 0 0;
  10 20 0    0   0     0 0 0 0    0 0 0 0;
];
"""


def by_ipopt(problem):
    model = problem.model
    found = problem.ipopt(x0=model.x0, lbx=model.lb, ubx=model.ub, lbg=model.l, ubg=model.u)
    return float(found["f"]), *(found[key].full().ravel() for key in ("x", "lam_g", "lam_x"))


def test_a_dispatch_obeys_the_circuit_laws(tmp_path):
    pytest.importorskip("casadi")
    (tmp_path / "tiny.m").write_text(GRID)
    cost, x, *_ = by_ipopt(field.available([tmp_path])["tiny"]())
    voltage, made = x[3:6] * np.exp(1j * x[:3]), 100 * (x[6:8] + 1j * x[8:10])
    current, loads = np.array([0, 0, 0.02 + 0.08j]) * voltage, []
    shifter = 0.97 * np.exp(1j * np.radians(3))
    branches = (0, 2, 0.02 + 0.1j, 0.04, 1), (2, 1, 0.01 + 0.2j, 0.02, shifter)
    for i, j, impedance, charging, tap in *branches, (0, 1, 0.03 + 0.1j, 0, 1):
        through = (voltage[i] / tap - voltage[j]) / impedance
        into = (through + 0.5j * charging * voltage[i] / tap) / np.conj(tap)
        ends = np.array([into, 0.5j * charging * voltage[j] - through])
        current[[i, j]] += ends
        loads.append(100 * abs(voltage[[i, j]] * ends).max())
    assert np.allclose(100 * voltage * current.conj(), np.r_[made, 0] - [0, 20 + 5j, 90 + 30j])
    assert cost == pytest.approx(np.polyval([0.01, 10, 5], made[0].real) + 30 * made[1].real + 7)
    assert x[0] == 0 and max(loads[0] / 50, loads[2] / 20) == pytest.approx(1)


def test_grids_are_measured_saved_and_reported(tmp_path, capsys):
    pytest.importorskip("casadi")
    (tmp_path / "pglib_opf_tiny.m.gz").write_bytes(gzip.compress(GRID.encode()))
    (tmp_path / "LICENSE").write_text("Not a grid.")
    saved = tmp_path / "rows.csv"
    main(["field", str(tmp_path), "--only", "tiny", "--save", str(saved)])
    printed = capsys.readouterr().out
    assert printed.count("1/1") == 2 and all(row.seconds > 0 for row in rows.load(saved))
    main(["report", str(saved)])
    assert printed.endswith(capsys.readouterr().out)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("100.0", "0", "positive mpc.baseMVA"),
        ("mpc.gen =", "gen =", "no whole table mpc.gen"),
        ("0 0 0 0;\n];", "0", "no whole table mpc.branch"),
        ("90 30", "90 lots", "line 7: .*'lots'"),
        ("90 30", "90 NaN", "line 7: .*NaN"),
        ("90 30", "90 Inf", "line 7: qd must be finite"),
        ("90 30", "90", "line 7: this row needs 13"),
        ("40 4", "10 4", "line 5: this bus is given twice"),
        ("10 3 ", "10 2 ", "no reference bus"),
        ("30 0 0 90", "31 0 0 90", "line 11: mpc.bus has no such bus"),
        ("30 0 0 90", "30 0 0 -99", "line 11: a lower limit"),
        ("2 0 0 2 30", "1 0 0 2 30", "line 16: only polynomial"),
        ("2 0 0 2 30", "2 0 0 4 30", "line 16: the count"),
        ("  2 0 0 3 0 1 0;\n", "", "for each generator"),
        ("0.03 0.1", "0 0", "line 22: this branch has no impedance"),
        ("mpc.gen =", "mpc.dcline = [10 20 1];\nmpc.gen =", "DC lines"),
    ],
)
def test_a_bad_grid_is_named(old, new, words, tmp_path):
    (path := tmp_path / "bad.m").write_text(GRID.replace(old, new))
    with pytest.raises(ValueError, match=rf"bad\.m.*{words}"):
        matpower.read(path)


def test_a_bad_folder_of_grids_is_named(tmp_path):
    pytest.importorskip("casadi")

    def refused(words, *folders):
        with pytest.raises(SystemExit, match=words):
            main(["field", *map(str, folders)])

    refused("no folder .*missing", tmp_path / "missing")
    refused("no MATPOWER file", tmp_path)
    (tmp_path / "tiny.m").write_text(GRID)
    refused("second problem with the name 'tiny'", tmp_path, tmp_path)
    (tmp_path / "cut.m.gz").write_bytes(gzip.compress(GRID.encode())[:50])
    refused(r"cut\.m\.gz cannot be unpacked", tmp_path)


@pytest.mark.parametrize(
    ("name", "size", "optimum", "share"),
    [
        ("chain", 200, 5.06891, 1e-5),
        ("camshape", 200, -4.2791, 2e-4),
        ("rocket", 400, -1.01283, 1e-5),
        ("steering", 200, 0.554577, 1e-5),
        ("elec", 50, 1055.2, 1e-4),
        ("polygon", 6, -0.674981, 1e-5),
        ("torsion", 50, -0.418087, 1e-5),
        ("bearing", 50, -0.15482, 1e-4),
        ("lukvle3", 1000, 27.58658, 1e-6),
        ("lukvle8", 1000, 82593.6, 2e-4),
        ("lukvle10", 1000, 352.237, 3e-3),
    ],
)
def test_a_generated_problem_has_its_published_optimum(name, size, optimum, share):
    pytest.importorskip("casadi")
    problem = field.available([])[name].func(size)
    objective, *answer = by_ipopt(problem)
    assert objective == pytest.approx(optimum, rel=share) and problem.error(*answer) <= 1e-6


def test_the_chained_rosenbrock_problem_is_solved_by_ones():
    pytest.importorskip("casadi")
    problem, ones = field.available([])["lukvle1"].func(10), np.ones(10)
    assert problem.model.objective(ones) == problem.error(ones, np.zeros(8), 0 * ones) == 0


def test_a_problem_with_bounds_alone_reaches_karush():
    pytest.importorskip("casadi")
    trial = field.run("karush", field.available([])["torsion"].func(30), TOLERANCE)
    assert trial.status == "optimal" and trial.error < 1e-5


def test_the_check_of_an_nlp_measures_each_kind_of_error():
    pytest.importorskip("casadi")
    from benchmarks.field.problem import Statement

    # Minimise x²/2 - 3x with 2x <= 2: x = 1 and y = 1.
    problem = Statement()
    x = problem.variables(np.zeros(1))
    problem.objective = x**2 / 2 - 3 * x
    problem.require(2 * x, -np.inf, 2)

    def error(x, y, z):
        return problem.error(*np.array([[x], [y], [z]], dtype=float))

    assert error(1, 1, 0) == 0
    assert error(3, 0, 0) == pytest.approx(4 / 3)  # Stationary, but infeasible.
    assert error(0, 1.5, 0) == pytest.approx(3e-3)  # Stationary and feasible, but with a gap.
    assert error(1, 0, 2) == pytest.approx(2e-2 / 3)  # z leans on no bound.
    assert error(np.nan, 1, 0) == np.inf
    problem.optimum = -5
    assert error(1, 1, 0) == pytest.approx(5e-4)  # A worse solution than the published one.
