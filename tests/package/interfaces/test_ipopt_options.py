import dataclasses

import pytest

from karush.interfaces.ipopt_options import Options
from karush.nlp.registry import OPTION_CLASSES as NLP_CLASSES
from karush.qp.strategies.registry import OPTION_CLASSES as QP_CLASSES


def test_strings_mean_what_numbers_do_and_karushs_names_prevail():
    given = {"tol": "1D-6", "compl_inf_tol": b"1e-7", "max_iter": "99", "max_cpu_time": "inf"}
    given |= {"max_wall_time": 5, "eps_abs": "0", "second_order_correction": "False"}
    assert Options.of(given).for_solver() == {
        "verbose": False,
        "max_iter": 99,
        "time_limit": 5,
        "eps_abs": 0,
        "eps_rel": 1e-7,
        "second_order_correction": False,
    }


@pytest.mark.parametrize(
    ("name", "value"), [("tol", "tight"), ("tol", None), ("max_iter", "1.5"), ("sb", "maybe")]
)
def test_a_bad_value_is_named(name, value):
    with pytest.raises(ValueError, match=name):
        Options.of({name: value})


def test_an_option_file_has_the_last_word(tmp_path):
    (path := tmp_path / "ipopt.opt").write_text("# Mine.\nmax_iter  7 # Few.\n\nmu_init 0.1\n")
    with pytest.warns(UserWarning, match="mu_init"):
        assert Options.of({"option_file_name": path, "max_iter": 3})["max_iter"] == 7
    path.write_text("tol 1e-6\nmax_iter\n")
    with pytest.raises(ValueError, match="line 2"):
        Options.of({"option_file_name": str(path)})


def test_no_option_of_karush_is_taken_for_an_idle_one():
    classes = *NLP_CLASSES.values(), *QP_CLASSES.values()
    own = {field.name: None for kind in classes for field in dataclasses.fields(kind)}
    assert Options.of(own).own == own


def test_casadis_solvers_take_nlpsols_dict():
    ca = pytest.importorskip("casadi")
    from karush.interfaces.casadi import OptiSolver, Solver

    opti = ca.Opti()
    x = opti.variable()
    opti.minimize(ca.exp(x) - 3 * x)
    solver = Solver({"x": x, "f": opti.f}, **{"ipopt.max_iter": 1, "print_time": False})
    solver()
    assert solver.stats()["return_status"] == "iteration_limit"
    options = {"tol": "1e-10", "hessian_approximation": "limited-memory", "sb": "yes"}
    found = OptiSolver(opti, ipopt=options).solve()
    assert found.value(ca.exp(x)) == pytest.approx(3) and not found.result.evaluations["hessian"]
    with pytest.raises(ValueError, match="negate f"):
        OptiSolver(opti, obj_scaling_factor=-1)
