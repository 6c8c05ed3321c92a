import subprocess
import sys

import pytest

import karush.interfaces
from karush.interfaces.qpsolvers import solve_problem


def test_importing_karush_imports_no_host_and_no_slow_library():
    hosts = {"cvxpy", "jax", "qpsolvers", "torch", "casadi", "pyomo", "bs4", "tqdm"}
    code = f"import sys, karush.interfaces; print({hosts} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize("host", ["cvxpy", "jax", "pyomo", "torch"])
def test_the_error_gives_the_install_command(host, monkeypatch):
    monkeypatch.setitem(sys.modules, host, None)
    monkeypatch.delitem(vars(karush.interfaces), host, raising=False)
    for name in [name for name in sys.modules if name.startswith(f"karush.interfaces.{host}")]:
        monkeypatch.delitem(sys.modules, name)
    with pytest.raises(ImportError, match=f"pip install {host}"):
        getattr(karush.interfaces, host)


def test_solve_problem_needs_qpsolvers(monkeypatch):
    monkeypatch.setitem(sys.modules, "qpsolvers", None)
    with pytest.raises(ImportError, match="pip install qpsolvers"):
        solve_problem(None)


def test_qpsolvers_convention_needs_no_host():
    code = "import sys; sys.modules['qpsolvers'] = None; import karush.interfaces.qpsolvers"
    subprocess.check_call([sys.executable, "-c", code])


def test_an_unknown_interface_is_no_attribute():
    assert not hasattr(karush.interfaces, "gurobi")
