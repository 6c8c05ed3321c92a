import signal

import numpy as np
import pytest
from numpy.testing import assert_allclose

ca = pytest.importorskip("casadi")

from asv_benchmarks.through_casadi import ControlLoop  # noqa: E402
from karush.interfaces.casadi import OptiSolver, Solver  # noqa: E402
from karush.interfaces.casadi.derivatives import lower_hessian, sparse_jacobian  # noqa: E402

QUIET = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-10}}
INPUTS = {"x0": [1, 5, 5, 1], "lbx": 1, "ubx": [5, 4.5, 5, 5], "lbg": [25, 0], "ubg": [np.inf, 0]}


def hs71(kind=ca.SX):
    x, p = kind.sym("x", 4), kind.sym("p", 2)
    f = x[0] * x[3] * ca.sum1(x[:3]) + p[0] * x[2]
    g = ca.vertcat(x[0] * x[1] * x[2] * x[3], ca.sumsqr(x) - p[1])
    return {"x": x, "p": p, "f": f, "g": g}


@pytest.mark.parametrize(
    ("kind", "options"),
    [(ca.SX, {}), (ca.MX, {}), (ca.MX, {"expand": True}), (ca.SX, {"method": "sqp-ipm"})],
)
def test_every_output_matches_ipopt_as_inputs_change(kind, options):
    problem = hs71(kind)
    ours, ipopt = Solver(problem, **options), ca.nlpsol("ipopt", "ipopt", problem, QUIET)
    for change in {"p": [1, 40]}, {"p": ca.DM([1.2, 39])}, {"p": [1.2, 39], "ubx": 5}:
        found, wanted = ours(**INPUTS | change), ipopt(**INPUTS | change)
        assert ours.stats()["success"] and found.keys() == wanted.keys()
        for key in wanted:
            assert_allclose(found[key].full(), wanted[key].full(), atol=1e-5, err_msg=key)


def test_a_call_without_x0_starts_from_the_last_solution():
    solver = Solver(hs71())
    solver(**INPUTS, p=[1, 40])
    cold = solver.stats()["iter_count"]
    solver(**INPUTS | {"x0": None}, p=[1, 40.001])
    assert solver.result.success and solver.stats()["iter_count"] <= 2 < cold


def test_parts_may_be_missing():
    x = ca.MX.sym("x", 2, 2)
    found = Solver({"x": x, "f": ca.sumsqr(x - ca.DM([[1, 2], [3, 4]]))})(ubx=[[9, 1], [9, 9]])
    assert_allclose(found["x"].full().ravel(), [1, 3, 1, 4], atol=1e-7)
    assert found["g"].shape == found["lam_p"].shape == (0, 1)
    found = Solver({"x": x, "g": x**3})(x0=1, lbg=8, ubg=8)
    assert_allclose(found["x"].full(), 2)


def test_failures_are_not_successes():
    x = ca.MX.sym("x")
    cases = [
        ("infeasible", {"g": x**2}, {"ubg": -1, "x0": 1}),
        ("infeasible", {"f": x}, {"lbx": 1, "ubx": 0}),
        ("unbounded", {"f": x}, {}),
        ("evaluation_error", {"f": ca.log(x)}, {"x0": -1}),
        ("evaluation_error", {"f": x.attachAssert(x > 0, "not positive") ** 2}, {"x0": -1}),
    ]
    for status, parts, inputs in cases:
        solver = Solver({"x": x} | parts)
        solver(**inputs)
        assert (solver.stats()["success"], solver.stats()["return_status"]) == (False, status)
    with pytest.raises(RuntimeError, match="iteration_limit"):
        Solver(hs71(), max_iter=1, error_on_fail=True)(**INPUTS, p=[1, 40])


@pytest.mark.parametrize(
    ("name", "value"),
    [("x0", [1, 2]), ("x0", np.inf), ("lbg", np.nan), ("p", "a"), ("p", ca.MX.sym("p")), ("lb", 0)],
)
def test_a_bad_input_is_named(name, value):
    with pytest.raises((ValueError, TypeError), match=rf"\b{name}\b"):
        Solver(hs71())(**{name: value})


def test_a_bad_problem_is_named():
    problem = hs71()
    x = problem["x"]
    changes = {
        "'h'": {"h": x},
        "'x'.*only symbols": {"x": 2 * x},
        "'f'.*scalar": {"f": x},
        "'g'.*SX": {"g": ca.MX.sym("g")},
        "neither x nor p: w": {"f": ca.SX.sym("w")},
        "repeat": {"p": x},
    }
    for words, change in changes.items():
        with pytest.raises(ValueError, match=words):
            Solver(problem | change)


def test_opti_matches_ipopt_through_new_values_and_edits():
    opti = ca.Opti()
    x, radius = opti.variable(2, 2), opti.parameter()
    ball, floor = ca.sumsqr(x) <= radius**2, x[0, 1] >= 0.9
    opti.minimize(ca.sumsqr(x - ca.DM([[3, 0], [1, 2]])))
    opti.subject_to(ball)
    opti.subject_to(floor)
    opti.solver("ipopt", QUIET)
    solver = OptiSolver(opti)
    with pytest.raises(ValueError, match="set_value"):
        solver.solve()
    edits = [
        lambda: opti.set_value(radius, 2),
        lambda: opti.set_value(radius, 1.5),
        lambda: opti.subject_to(x[0, 0] == x[1, 1]),
        lambda: opti.minimize(ca.sumsqr(x + 2)),
        lambda: opti.set_linear_scale(x, 10, 1),
    ]
    for edit in edits:
        edit()
        found, wanted = solver.solve(), opti.solve()
        for expression in x, x[:, 0], opti.f * radius, opti.lam_g, opti.dual(floor):
            assert np.shape(found.value(expression)) == np.shape(wanted.value(expression))
            assert_allclose(found.value(expression), wanted.value(expression), atol=1e-5)
    assert solver.solve().stats()["iter_count"] == 0
    assert solver.solve(warm=False).stats()["iter_count"] > 0


def test_opti_follows_its_initial_values():
    opti = ca.Opti()
    x = opti.variable()
    opti.minimize((x**2 - 1) ** 2)
    solver = OptiSolver(opti)
    for start in 2, -2:
        opti.set_initial(x, start)
        assert solver.solve().value(x) == pytest.approx(start / 2)
    with pytest.raises(ValueError, match="does not use"):
        solver.solve().value(opti.variable())
    opti.subject_to(ca.cos(x) >= 2)
    with pytest.raises(RuntimeError, match="infeasible"):
        solver.solve()
    opti.set_domain(x, "integer")
    with pytest.raises(ValueError, match="integer"):
        solver.solve()


def test_the_control_loop_follows_ipopts():
    paths = []
    for name in "sqp-ipm", "ipopt":
        loop = ControlLoop()
        loop.setup(name, 20)
        paths.append(loop.loop(10)[0])
    assert_allclose(*paths, atol=1e-4)


@pytest.mark.parametrize("method", ["auto", "filter-sqp", "sqp-ipm", "reduced-sqp"])
def test_a_start_on_a_bound_with_no_value_moves_inside(method):
    x = ca.SX.sym("x", 2)
    solver = Solver({"x": x, "f": x[0] * ca.log(x[0]) - x[1] - ca.log(-x[1])}, method=method)
    found = solver(lbx=[0, -np.inf], ubx=[np.inf, 0])
    assert solver.stats()["success"]
    assert_allclose(found["x"].full().ravel(), [np.exp(-1), -1], atol=1e-6)


@pytest.mark.parametrize("hidden", [False, True])
def test_ctrl_c_is_no_failed_evaluation(hidden):
    class Interrupted(ca.Callback):
        def eval(self, arguments):
            try:
                signal.raise_signal(signal.SIGINT)
            except KeyboardInterrupt:
                if hidden:  # As an integrator does.
                    raise ValueError("it failed") from None
                raise

    function, x = Interrupted(), ca.MX.sym("x")
    function.construct("interrupted", {"enable_fd": True})
    solver = Solver({"x": x, "f": function(x)})
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            solver()
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("value", [[[0, 0], [0, 0]], [[1, 1], [1, 1]], [[1, 2], [3, 4]]])
def test_opti_values_take_parameters_that_the_model_does_not_use(value):
    opti = ca.Opti()
    x, p, unused = opti.variable(), opti.parameter(), opti.parameter(2, 2)
    opti.minimize((x - p) ** 2)
    opti.set_value(p, 2)
    opti.set_value(unused, ca.DM(value))
    opti.parameter(0), opti.parameter(3)  # One is empty, and one never gets a value.
    solution = OptiSolver(opti).solve()
    opti.set_value(unused, 9)
    assert_allclose(solution.value(x * unused + p), 2 * np.array(value) + 2)


def test_opti_refuses_a_semidefinite_constraint():
    opti = ca.Opti("conic")
    x = opti.variable(2, 2, "symmetric")
    opti.minimize(ca.trace(x))
    opti.subject_to(x >= ca.DM([[1, 2], [2, 1]]))
    with pytest.raises(ValueError, match="semidefinite"):
        OptiSolver(opti)


def with_long_rows(kind, n):
    """Two variables are in every row, and two rows have every variable."""
    first, second, p = kind.sym("first", 7), kind.sym("second", n - 7), kind.sym("p")
    x = ca.vertcat(first, second)
    chain = x[1:] - x[:-1] * x[5] - p * x[n - 3] * ca.sin(x[1:])
    g = ca.vertcat(chain[:9], ca.sumsqr(x), chain[9:], ca.sum1(ca.exp(x)))
    return x, p, g


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
@pytest.mark.parametrize("rows", [slice(None), slice(9, 10), slice(0, 0)])
def test_long_rows_taken_apart_give_casadis_own_derivatives(kind, rows):
    x, p, g = with_long_rows(kind, 250)
    g = g[rows, 0]
    y = kind.sym("y", g.numel())
    f = ca.dot(y, g) + x[0] ** 3
    ours = sparse_jacobian(g, x, p), lower_hessian(f, x, p, y)
    theirs = ca.jacobian(g, x), ca.tril(ca.hessian(f, x)[0])
    rng = np.random.default_rng(0)
    at = rng.normal(size=250), 0.7, rng.normal(size=g.numel())
    for pair in zip(ours, theirs, strict=True):
        found, wanted = ca.Function("pair", [x, p, y], list(pair))(*at)
        assert found.sparsity() == wanted.sparsity()
        assert_allclose(found.nonzeros(), wanted.nonzeros(), atol=1e-10)


def test_a_large_model_has_no_long_row_coloured_and_nothing_merged(monkeypatch):
    jacobian, colours, merged = ca.jacobian, [], []

    def counting(g, x, *options):
        block = jacobian(g, x, *options)
        if g.numel() > 1:
            colours.append(np.bincount(block.sparsity().row()).max())
        return block

    monkeypatch.setattr(ca, "jacobian", counting)
    monkeypatch.setattr(ca, "cse", lambda parts: merged.append(parts) or parts)
    x, p, g = with_long_rows(ca.SX, 2500)
    Solver({"x": x, "p": p, "g": g})
    assert max(colours) <= 4 and not merged
    Solver(hs71())
    assert merged


def test_an_unchanged_opti_keeps_its_solver_and_an_edited_one_does_not():
    opti = ca.Opti()
    x = opti.variable(2)
    opti.minimize(ca.sumsqr(x - 2))
    opti.subject_to(ca.sumsqr(x) <= 2)
    opti.subject_to(x[0] - x[1] <= 1)
    solver = OptiSolver(opti)
    assert [solver.solve().stats()["iter_count"] > 0 for _ in range(2)] == [True, False]
    opti.subject_to(x[0] <= 0)
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes"})
    expected = opti.solve().value(x)  # This bakes the model again, behind the solver's back.
    np.testing.assert_allclose(solver.solve().value(x), expected, atol=1e-6)


@pytest.mark.parametrize("expand", [False, True])
def test_rows_on_one_variable_are_bounds_and_keep_their_duals(expand):
    opti = ca.Opti()
    x, slope, level = opti.variable(5), opti.parameter(), opti.parameter()
    opti.minimize(ca.sumsqr(x - ca.DM([3, -3, 1, 3, 3])))
    rows = [
        slope * x[0] + 1 <= 3,
        x[0] <= 2,
        -2 * x[1] + level <= 1,
        x[2] == level,
        x[3] ** 3 <= 1,
        x[3] + x[4] <= 2.5,
    ]
    for row in rows:
        opti.subject_to(row)
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "tol": 1e-10})
    solver = OptiSolver(opti, expand=expand)
    for values, rows_left in ((4, 0.5), 2), ((-1, 2), 2), ((0, 2), 6), ((0.5, -1), 2):
        opti.set_value(ca.vertcat(slope, level), values)
        found, expected = solver.solve(), opti.solve()
        assert len(found.result.y) == rows_left
        for part in x, *map(opti.dual, rows):
            np.testing.assert_allclose(found.value(part), expected.value(part), atol=1e-5)


def test_bounds_that_cross_by_rounding_are_no_conflict():
    opti = ca.Opti()
    x, most = opti.variable(), opti.parameter()
    opti.minimize(x**2)
    opti.subject_to([x == 0.1 + 0.2, x <= most])
    solver = OptiSolver(opti, error_on_fail=False)
    for value, status in (0.3, "optimal"), (0.2, "infeasible"), (1, "optimal"):
        opti.set_value(most, value)
        assert solver.solve().result.status == status


def test_a_shifted_guess_is_given_the_shifted_multipliers():
    opti, stages = ca.Opti(), 40
    x, u, now = opti.variable(2, stages + 1), opti.variable(1, stages), opti.parameter(2)
    opti.minimize(ca.sumsqr(x) + 0.1 * ca.sumsqr(u))
    opti.subject_to(x[:, 1:] == x[:, :-1] + 0.2 * ca.vertcat(x[1, :-1], u - ca.sin(x[0, :-1])))
    opti.subject_to([x[:, 0] == now, opti.bounded(-0.4, u, 0.4)])
    opti.set_value(now, [1.5, 0])
    solver = OptiSolver(opti, expand=True, max_iter=100)
    first = solver.solve()
    states, controls = first.value(x), first.value(u)
    opti.set_value(now, states[:, 1])
    opti.set_initial(x, np.c_[states[:, 1:], states[:, -1]])
    opti.set_initial(u, np.r_[controls[1:], controls[-1]])
    method = solver._with_bounds._solver._method._current
    second = solver.solve()
    y = first.result.y.reshape(stages, 2)
    assert np.array_equal(
        method.guess.multiplier[3 * stages + 2 :].reshape(stages, 2)[:-3], y[1:-2]
    )
    fresh = OptiSolver(opti, expand=True).solve()
    assert second.result.iterations <= 3
    np.testing.assert_allclose(second.value(u), fresh.value(u), atol=1e-5)


class Slope(ca.Callback):
    def __init__(self, name, options):
        ca.Callback.__init__(self)
        self.construct(name, options)

    def get_n_in(self):
        return 2

    def get_sparsity_in(self, i):
        return ca.Sparsity(1, 1) if i else ca.Sparsity.dense(1)

    def eval(self, given):
        return [ca.exp(given[0])]


class Exponential(ca.Callback):
    """It has a first derivative at most."""

    def __init__(self, has_slope=True):
        ca.Callback.__init__(self)
        self.has_slope = has_slope
        self.construct("exponential", {})

    def eval(self, given):
        return [ca.exp(given[0])]

    def has_jacobian(self):
        return self.has_slope

    def get_jacobian(self, name, inputs, outputs, options):
        self.slope = Slope(name, options)
        return self.slope


@pytest.mark.parametrize("options", [{}, {"method": "sqp-ipm", "hessian_model": "limited-memory"}])
def test_first_derivatives_are_enough(options):
    x, p, exp = ca.MX.sym("x", 2), ca.MX.sym("p"), Exponential()
    problem = {"x": x, "p": p, "f": exp(x[0]) - p * ca.sum1(x), "g": exp(x[1])}
    found = Solver(problem, **options)(p=2, ubg=3)
    assert_allclose(found["x"].full().ravel(), np.log([2, 3]), atol=1e-6)
    assert_allclose([float(found["lam_g"]), float(found["lam_p"])], [2 / 3, np.log(6)], atol=1e-6)
    opti = ca.Opti()
    x = opti.variable(2)
    opti.minimize(exp(x[0]) - 2 * ca.sum1(x))
    opti.subject_to(exp(x[1]) <= 3)
    assert_allclose(OptiSolver(opti, **options).solve().value(x), np.log([2, 3]), atol=1e-6)


def test_a_call_without_parameters_derives_nothing(monkeypatch):
    x = ca.SX.sym("x")
    solver = Solver({"x": x, "f": ca.cosh(x - 2)})
    monkeypatch.setattr(ca, "gradient", None)
    found = solver()
    assert float(found["x"]) == pytest.approx(2) and found["lam_p"].numel() == 0


def test_missing_derivatives_are_named():
    x, exp, opaque = ca.MX.sym("x"), Exponential(), Exponential(has_slope=False)
    with pytest.raises(ValueError, match="needs second derivatives"):
        Solver({"x": x, "f": exp(x)}, method="sqp-ipm", hessian_model="exact")
    with pytest.raises(ValueError, match="enable_fd"):
        Solver({"x": x, "f": opaque(x)})
    opti = ca.Opti()
    opti.subject_to(opaque(opti.variable()) <= 1)
    with pytest.raises(ValueError, match="enable_fd"):
        OptiSolver(opti)


@pytest.mark.parametrize("kind", ["SX", "MX"])
def test_structures_match_ipopt(kind):
    tools = pytest.importorskip("casadi.tools")
    symbols, stacked = getattr(tools, f"struct_sym{kind}"), getattr(tools, f"struct_{kind}")
    x, p = symbols([tools.entry("a", shape=2), tools.entry("b")]), symbols(["target"])
    g = stacked([tools.entry("disc", expr=ca.sumsqr(x["a"])), tools.entry("b", expr=x["b"] ** 3)])
    problem = {"x": x, "p": p, "f": ca.sumsqr(x.cat - p["target"]), "g": g}
    inputs = {"x0": x(0.1), "p": p(2), "ubx": x(5), "ubg": g(1), "lam_g0": g(0)}
    inputs["ubx"]["a", 0] = 0.5
    found = Solver(problem, x_scale=x(1))(**inputs)
    wanted = ca.nlpsol("ipopt", "ipopt", problem, QUIET)(**inputs)
    for key in wanted:
        assert_allclose(found[key].full(), wanted[key].full(), atol=1e-5, err_msg=key)
    with pytest.raises(ValueError, match="x0 must be numbers"):
        Solver(problem)(x0=x)


@pytest.mark.parametrize(
    ("row", "start", "best"),
    [
        (lambda x: ca.Opti.bounded(-0.5, ca.remainder(x, 2 * np.pi), 0.5), 6.3, 2 * np.pi + 0.5),
        (lambda x: x + 0.2 * ca.sign(x) <= 6.5, 0, 6.3),
    ],
)
def test_a_row_with_jumps_is_no_bound(row, start, best):
    opti = ca.Opti()
    opti.minimize(((x := opti.variable()) - 7) ** 2)
    opti.subject_to(row(x))
    opti.set_initial(x, start)
    assert OptiSolver(opti).solve().value(x) == pytest.approx(best)
