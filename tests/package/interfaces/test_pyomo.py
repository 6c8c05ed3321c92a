import io
import pickle

import pytest

pyo = pytest.importorskip("pyomo.environ")
casadi = pytest.importorskip("casadi")

import pyomo.kernel as pmo  # noqa: E402
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory  # noqa: E402
from pyomo.contrib.solver.common.util import NoOptimalSolutionError  # noqa: E402
from pyomo.gdp import Disjunction  # noqa: E402

from karush.interfaces.nl import model as nl_model  # noqa: E402
from karush.interfaces.nl.reader import read_nl  # noqa: E402
from karush.interfaces.pyomo import Karush  # noqa: E402

SENSES = pyo.minimize, pyo.maximize


def solve(model, **keywords):
    with pyo.SolverFactory("karush") as solver:
        assert isinstance(solver, Karush) and solver.available()
        return solver.solve(model, **keywords)


def blend(sense, curvature=0):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(5), bounds=(0, 4))
    x = m.x
    m.cap = pyo.Constraint(expr=x[0] + 2 * x[1] + 1 <= 8)
    m.need = pyo.Constraint(expr=x[2] + x[3] >= 1.5)
    m.tie = pyo.Constraint(expr=x[4] - x[1] == 0.5)
    m.band = pyo.Constraint(expr=(-9, x[0] - x[2], 9))
    cost = -5 * x[0] - 3 * x[1] + x[2] + 2 * x[3] + x[4] + 7
    m.cost = pyo.Objective(expr=sense * (cost + curvature * (x[1] - x[2]) ** 2), sense=sense)
    for name in "dual", "rc", "ipopt_zL_out", "ipopt_zU_out":
        m.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    return m


def report(m):
    rows = [m.dual[row] for row in (m.cap, m.need, m.tie, m.band)]
    return [m.cost(), *rows, *(part for x in m.x.values() for part in (x.value, m.rc[x]))]


@pytest.mark.parametrize("method", ["auto", "filter-sqp"])
@pytest.mark.parametrize("curvature", [0, 0.25])
@pytest.mark.parametrize("sense", SENSES)
def test_values_and_signs_are_those_of_highs(sense, curvature, method):
    pytest.importorskip("highspy")
    ours, theirs = blend(sense, curvature), blend(sense, curvature)
    results = solve(ours, options={"method": method})
    pyo.assert_optimal_termination(results)
    pyo.SolverFactory("highs").solve(theirs)
    assert report(ours) == pytest.approx(report(theirs), abs=1e-5)
    assert ours.ipopt_zU_out[ours.x[0]] == pytest.approx(theirs.rc[theirs.x[0]], abs=1e-5)
    assert ours.ipopt_zL_out[ours.x[3]] == pytest.approx(theirs.rc[theirs.x[3]], abs=1e-5)
    proven = results.problem.lower_bound == results.problem.upper_bound
    assert proven == (method == "auto")


@pytest.mark.parametrize("sense", SENSES)
def test_a_nonlinear_dual_is_the_objectives_slope(sense):
    m = pyo.ConcreteModel()
    m.x, m.size = pyo.Var([0, 1], initialize=0.5), pyo.Param(initialize=2, mutable=True)
    m.shared = pyo.Expression(expr=pyo.exp(m.x[0]) + 3 * m.x[1])
    m.ball = pyo.Constraint(expr=m.x[0] ** 2 + m.x[1] ** 2 <= m.size)
    m.loose = pyo.Constraint(expr=m.shared**2 <= 900)
    m.cost = pyo.Objective(expr=m.shared, sense=sense)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT)
    solve(m)
    before, dual, m.size = m.cost(), m.dual[m.ball], 2.0001
    assert solve(m).solver.iterations <= 2
    assert (m.cost() - before) / 1e-4 == pytest.approx(dual, rel=1e-3)


def test_every_function_has_pyomos_value():
    names = "sin cos tan asin acos atan sinh cosh tanh asinh atanh exp log log10 sqrt floor ceil"
    functions = [getattr(pyo, name) for name in names.split()]
    functions += [abs, lambda x: pyo.acosh(1 + x), lambda x: 2**x / x, lambda x: -(x**x)]
    functions += [lambda x: pyo.Expr_if(pyo.inequality(0, x, 1), x**2, x)]
    functions += [lambda x: pyo.Expr_if(x < 0, x**2, pyo.Expr_if(x == 1, 2, 3 * x))]
    for function in functions:
        m = pyo.ConcreteModel()
        m.x = pyo.Var(bounds=(0.3, 0.3))
        m.cost = pyo.Objective(expr=function(m.x))
        assert solve(m).problem.upper_bound == pytest.approx(m.cost())


def test_a_nonconvex_qp_starts_from_the_models_values():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-1, 2))
    m.cost = pyo.Objective(expr=m.x**2, sense=pyo.maximize)
    for m.x.value, end in (-0.5, -1), (0.5, 2):
        assert pyo.check_optimal_termination(solve(m)) and m.x.value == pytest.approx(end)


def test_failures_are_not_successes():
    def ending(m, **keywords):
        results = solve(m, **keywords)
        assert not pyo.check_optimal_termination(results)
        return str(results.solver.termination_condition)

    assert ending(blend(1), options={"max_iter": 0}) == "maxIterations"
    assert ending(blend(1), timelimit=0) == "maxTimeLimit"
    m = pyo.ConcreteModel()
    m.x, m.w = pyo.Var(initialize=-1), pyo.Var()
    m.cost = pyo.Objective(expr=pyo.log(m.x))
    assert ending(m) == "error"
    m.cost.expr = m.x
    assert ending(m) == "unbounded"
    m.w.fix(1)
    m.never, m.x.value = pyo.Constraint(expr=m.w >= 2), 7
    assert ending(m) == "infeasible" and m.x.value == 7


def test_loading_can_wait_and_a_block_can_be_solved(capsys):
    m = blend(1)
    results = solve(m, load_solutions=False, tee=True)
    assert m.x[0].value is None and "optimal" in capsys.readouterr().out
    m.solutions.load_from(results)
    assert m.x[0].value == pytest.approx(4) and m.dual[m.cap] == pytest.approx(-1)
    m.part = pyo.Block()
    m.part.cube = pyo.Constraint(expr=m.x[0] ** 3 == 8)
    solve(m.part)
    assert m.x[0].value == pytest.approx(2)


def test_refusals_name_their_cause():
    m = blend(1)
    m.x[2].domain = pyo.Binary
    with pytest.raises(ValueError, match=r"x\[2\] is integer"):
        solve(m)
    m.x[2].fix(1)
    assert pyo.check_optimal_termination(solve(m))
    with pytest.raises(ValueError, match="max_iter"):
        solve(m, options={"max_itr": 3})
    with pytest.raises(TypeError, match="max_iter="):
        solve(m, max_iter=3)
    m.second = pyo.Objective(expr=m.x[0])
    with pytest.raises(ValueError, match="2 active objectives"):
        solve(m)
    m.one = pyo.SOSConstraint(var=m.x, sos=1)
    with pytest.raises(ValueError, match="special ordered"):
        solve(m)
    with pytest.raises(ValueError, match="abstract"):
        solve(pyo.AbstractModel())


def test_variables_without_values_start_inside_their_bounds():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(domain=pyo.NonNegativeReals)
    m.cost = pyo.Objective(expr=m.x - 2 * pyo.log(m.x))
    pyo.assert_optimal_termination(solve(m))
    assert m.x.value == pytest.approx(2)


def tank():
    m = pyo.ConcreteModel()
    m.p = pyo.Param(range(5), initialize=dict(enumerate([2, 1.5, 3, 2.5, 1])), mutable=True)
    m.x, m.w = pyo.Var(range(3), bounds=(0.1, m.p[2]), initialize=1), pyo.Var(initialize=0.5)
    m.switch = pyo.Var(initialize=1)
    m.w.fix()
    m.switch.fix()
    x, p = m.x, m.p
    m.mix = pyo.Expression(expr=x[0] * x[1])
    m.cap = pyo.Constraint(expr=p[0] * x[0] + 2 * (x[1] + p[1] * x[0]) - x[2] * m.w <= p[2] + 1)
    m.curve = pyo.Constraint(expr=(0.5 * m.switch, m.mix + x[2] ** p[3], 4 * p[4]))
    pull = pyo.Expr_if(m.switch >= 1, (x[1] - 2) ** 2, (x[1] - 0.3) ** 2)
    m.cost = pyo.Objective(expr=(x[0] - p[1]) ** 2 + pull + pyo.exp(-m.w * x[2]))
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def through_a_file(m, path):
    """Pyomo's own writer builds in every fixed value, and shares nothing with the translation."""
    m.write(str(path))
    problem = read_nl(path)
    return problem.sign * problem.solve().objective


EDITS = {
    "a coefficient": (True, lambda m: m.p[0].set_value(-0.5)),
    "a target": (True, lambda m: m.p[1].set_value(0)),
    "bounds by a parameter": (True, lambda m: m.p[2].set_value(1.2)),
    "a power": (True, lambda m: m.p[3].set_value(3.5)),
    "a fixed value": (True, lambda m: m.w.fix(0.8)),
    "a bound": (True, lambda m: m.x[1].setub(0.5)),
    "a low power": (False, lambda m: m.p[3].set_value(1)),
    "a condition": (False, lambda m: m.switch.fix(0.9)),
    "fixing": (False, lambda m: m.x[0].fix(0.2)),
    "freeing": (False, lambda m: (m.w.unfix(), m.w.setub(1))),
    "a named expression": (False, lambda m: m.mix.set_value(m.x[0] + 2 * m.x[1])),
    "a constraint": (False, lambda m: m.cap.set_value(m.x[0] <= 0.3)),
    "deactivating": (False, lambda m: m.cap.deactivate()),
    "adding": (False, lambda m: m.add_component("new", pyo.Constraint(expr=m.x[1] <= 0.4))),
    "the objective": (False, lambda m: m.cost.set_value(m.cost.expr + m.x[1])),
}


@pytest.mark.parametrize("name", EDITS)
def test_a_resolve_sees_each_edit_and_differentiates_only_a_new_form(name, tmp_path, monkeypatch):
    m, solver, (is_data, edit) = tank(), Karush(), EDITS[name]
    solver.solve(m)
    before, made, jacobian = m.cost(), [], casadi.jacobian
    edit(m)
    expected = through_a_file(m, tmp_path / "edited.nl")
    monkeypatch.setattr(casadi, "jacobian", lambda *given: made.append(1) or jacobian(*given))
    pyo.assert_optimal_termination(solver.solve(m))
    assert m.cost() == pytest.approx(expected, abs=1e-7) and abs(m.cost() - before) > 1e-4
    assert is_data == (not made)


def test_a_resolved_qp_follows_its_data_and_its_sense():
    m, solver = pyo.ConcreteModel(), Karush()
    m.x, m.a = pyo.Var(bounds=(-9, 9)), pyo.Param(initialize=1, mutable=True)
    m.row = pyo.Constraint(expr=m.a * m.x >= 2)
    m.cost = pyo.Objective(expr=m.a * m.x**2)
    for m.a.value, m.cost.sense, x in (1, 1, 2), (4, 1, 0.5), (-2, -1, -1):
        assert solver.solve(m).problem.lower_bound == pytest.approx(m.cost())
        assert m.x.value == pytest.approx(x) and not solver.result.local


def test_a_resolve_starts_from_the_values_and_a_used_solver_pickles():
    m, solver = pyo.ConcreteModel(), Karush()
    m.x = pyo.Var()
    m.cost = pyo.Objective(expr=(m.x**2 - 1) ** 2)
    for m.x.value, end in (0.8, 1), (-0.8, -1), (1.3, 1):
        solver.solve(m)
        assert m.x.value == pytest.approx(end)
    assert pickle.loads(pickle.dumps(solver)).solve(m).solver.iterations <= 1


@pytest.mark.parametrize("mutable", [False, True])
@pytest.mark.parametrize("form", [lambda a, t, b: a * t**b, lambda a, t, b: (a * t) ** b])
def test_data_of_zero_leave_the_derivatives_finite(form, mutable):
    m, solver = pyo.ConcreteModel(), Karush()
    m.t = pyo.Param(range(4), initialize=lambda m, i: float(i), mutable=mutable)
    m.a, m.b = pyo.Var(initialize=1.5, bounds=(0.1, 9)), pyo.Var(initialize=1.2, bounds=(0.1, 5))
    errors = (form(m.a, m.t[i], m.b) - form(2, m.t[i], 1.5) for i in m.t)
    m.fit = pyo.Objective(expr=sum(error**2 for error in errors))
    if mutable:
        m.t[0] = 0.5
        solver.solve(m)
        m.t[0], m.a.value = 0, 1.5
    pyo.assert_optimal_termination(solver.solve(m))
    assert (m.a.value, m.b.value) == pytest.approx((2, 1.5))


def test_ipopts_habits(capsys, tmp_path):
    def ending(**keywords):
        return str(solver.solve(tank(), **keywords).solver.termination_condition)

    solver = pyo.SolverFactory("karush", solver_io="nl")
    assert ending(options={"max_iter": "1"}) == "maxIterations"
    assert ending(options={"OF_max_cpu_time": 0}) == "maxTimeLimit"
    assert ending(options={"max_iter": 1}, options_string="max_iter=99 tol=1e-6") == "optimal"
    assert ending(tee=True, options={"print_level": 0}) == ending(options={"print_level": 5})
    assert not capsys.readouterr().out
    solver.set_options("hessian_approximation=limited-memory")
    with pytest.warns(UserWarning, match="linear_solver") as caught:
        ending(options={"linear_solver": "ma27"}, report_timing=True, logfile=tmp_path / "log")
    assert caught[0].filename == __file__ and solver.result.evaluations["hessian"] == 0
    assert capsys.readouterr().out.count("seconds required") == 3
    assert "optimal" in (tmp_path / "log").read_text()
    m = blend(1)
    solve(m, options={"obj_scaling_factor": -1})
    assert m.cost() == pytest.approx(19.5)


def test_scaling_factors_are_typical_sizes(monkeypatch):
    m, seen, made = tank(), [], nl_model.NLPSolver
    monkeypatch.setattr(nl_model, "NLPSolver", lambda p, **k: seen.append(p) or made(p, **k))
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.x[1]], m.scaling_factor[m.cap] = 4, 1e3
    solve(m)
    m.scaling_factor[m.x] = 0.5
    solve(m, options={"nlp_scaling_method": "user-scaling"})
    solve(m, options={"nlp_scaling_method": "none"})
    assert [sorted(p._scale[p._scale_is_given]) for p in seen] == [[0.25], [0.25, 2, 2], []]


def test_a_kernel_model_is_solved_and_solved_again():
    b, solver = pmo.block(), Karush()
    b.x, b.y, b.size = pmo.variable(value=1), pmo.variable(lb=0), pmo.parameter(2)
    b.disc = pmo.constraint(body=b.x**2 + b.y**2, ub=b.size)
    b.line = pmo.linear_constraint(variables=[b.x], coefficients=[2], ub=20)
    b.gain = pmo.objective(b.x + b.y, sense=pmo.maximize)
    b.dual = pmo.suffix(direction=pmo.suffix.IMPORT)
    solver.solve(b)
    assert (b.x.value, b.dual[b.disc]) == pytest.approx((1, 0.5))
    del b.line
    b.load_solution(solver.solve(b, load_solutions=False).solution(0))
    b.size.value = 8
    solver.solve(b)
    assert b.x.value == pytest.approx(2)
    b.disc.ub = 18
    solver.solve(b)
    assert b.x.value == pytest.approx(3)


def test_the_newer_interface():
    solver, m, reference, log = NewFactory("karush"), blend(-1), blend(-1), io.StringIO()
    solve(reference)
    results = solver.solve(m, load_solutions=False, tee=log, solver_options={"tol": 1e-9})
    assert m.x[0].value is None and "optimal" in log.getvalue() == results.solver_log
    assert results.incumbent_objective == results.objective_bound == pytest.approx(reference.cost())
    assert results.solution_loader.get_duals([m.cap]) == {m.cap: pytest.approx(1)}
    solver.solve(m)
    assert report(m) == pytest.approx(report(reference), abs=1e-6)
    m.never = pyo.Constraint(expr=m.x[0] >= 5)
    with pytest.raises(NoOptimalSolutionError):
        solver.solve(m)
    results = solver.solve(m, raise_exception_on_nonoptimal_result=False, load_solutions=False)
    assert results.termination_condition.name == "provenInfeasible"


def test_what_has_no_value_or_no_translation_is_named():
    m = tank()
    m.w.value = None
    with pytest.raises(ValueError, match="w is fixed, but has no value"):
        solve(m)
    m.w.value, m.outside = 1, pyo.ExternalFunction(lambda v: v + 1)
    m.calls = pyo.Constraint(expr=m.x[0] <= m.outside(m.w))
    pyo.assert_optimal_termination(solve(m))
    m.w.unfix()
    with pytest.raises(ValueError, match="external functions, such as outside"):
        solve(m)
    m.choice = Disjunction(expr=[[m.x[0] <= 1], [m.x[0] >= 2]])
    with pytest.raises(ValueError, match="does not take a Disjunct"):
        solve(m)
