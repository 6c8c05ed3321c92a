"""What the interfaces and the command promise for good. A new name here is a new promise."""

import re

import pytest

from karush.cli import main
from tests.checks import ROOT

PUBLIC = {
    "cvxpy": ["Karush"],
    "cyipopt": ["CyIpoptEvaluationError", "Problem"],
    "jax": ["nlp"],
    "pyomo": ["Karush"],
    "qpsolvers": ["solve_problem", "solve_qp"],
    "torch": ["solve_qp"],
}


@pytest.mark.parametrize("name", PUBLIC)
def test_each_interface_exports_only_what_is_documented(name):
    module = pytest.importorskip(f"karush.interfaces.{name}")
    assert module.__all__ == PUBLIC[name]


def test_the_manual_lists_every_flag_of_the_command(capsys):
    with pytest.raises(SystemExit):
        main(["solve", "--help"])
    with pytest.raises(SystemExit):
        main(["precompile", "--help"])
    flags = set(re.findall(r"--[a-z-]+", capsys.readouterr().out)) - {"--help"}
    assert flags == set(re.findall(r"\[(--[a-z-]+)", (ROOT / "docs" / "files.md").read_text()))
