"""`karush STUB -AMPL`, and the binary files that AMPL gives it."""

import contextlib
import shutil
import struct
import subprocess
import sys
from pathlib import Path

import pytest

pyo = pytest.importorskip("pyomo.environ")
pytest.importorskip("casadi")

from pyomo.contrib.solver.solvers.asl_sol_reader import parse_asl_sol_file  # noqa: E402

from karush.cli import main  # noqa: E402
from karush.formats.files import FormatError  # noqa: E402
from karush.interfaces.nl.reader import read_nl  # noqa: E402
from tests.checks import ROOT  # noqa: E402

DISC = (ROOT / "examples" / "disc.nl").read_text()
Y = 4.75**0.5


def binary_disc(order="<"):
    """examples/disc.nl, with a defined variable, suffixes and each kind of number."""
    header = DISC.replace("g3", "b3", 1).splitlines()[:10]
    header[5], header[9] = f" 0 0 {' <>'.index(order)} 1", " 0 1 0 0 0"
    body = [("S", "iii14sid", 4, 1, 14, b"scaling_factor", 1, 0.5)]
    body += [("S", "iii4sii", 1, 1, 4, b"rank", 0, 10), ("V", "iiiid", 2, 1, 0, 1, 1.0)]
    body += [("n", "d", 0), ("C", "i", 0), ("o", "ii", 54, 3), ("o", "i", 5), ("v", "i", 0)]
    body += [("s", "h", 2), ("o", "i", 5), ("v", "i", 2), ("n", "d", 2), ("l", "i", 0)]
    body += [("C", "i", 1), ("n", "d", 0), ("O", "ii", 0, 1), ("o", "i", 2), ("v", "i", 0)]
    body += [("v", "i", 1), ("x", "iidid", 2, 0, 0.25, 1, 1), ("r1", "d", 5), ("2", "d", 1)]
    body += [("b0", "dd", 0, 0.5), ("2", "d", 0), ("k", "ii", 1, 2)]
    body += [("J", "iiidid", i, 2, 0, i, 1, i) for i in (0, 1)]
    body += [("G", "iiidid", 0, 2, 0, 0, 1, 3)]
    packed = (key.encode() + struct.pack(order + form, *rest) for key, form, *rest in body)
    return "".join(line + "\n" for line in header).encode() + b"".join(packed)


def answer(folder, content, *words):
    (folder / "stub.nl").write_bytes(content)
    assert main([str(folder / "stub"), "-AMPL", *words]) == 0
    with (folder / "stub.sol").open() as file:
        return parse_asl_sol_file(file)


def check_disc(found):
    assert (found.solve_code, found.primals) == (0, pytest.approx([0.5, Y]))
    assert found.duals == pytest.approx([1.75 / Y, 0], abs=1e-6)
    assert found.var_suffixes["ipopt_zU_out"] == {0: pytest.approx(Y - 1.75 / Y, abs=1e-6)}


@pytest.mark.parametrize("content", [DISC.encode(), binary_disc("<"), binary_disc(">")], ids=len)
def test_each_form_gives_the_known_solution(content, tmp_path):
    check_disc(found := answer(tmp_path, content))
    assert found.ampl_options == [1, 1, 0]


@pytest.mark.skipif(not shutil.which("ipopt"), reason="needs Ipopt's executable")
def test_ipopt_reads_the_binary_file_and_answers_alike(tmp_path):
    (tmp_path / "stub.nl").write_bytes(binary_disc())
    subprocess.run(["ipopt", "stub", "-AMPL"], cwd=tmp_path, check=True, capture_output=True)
    assert struct.pack("d", 0.5)[-2:] in (tmp_path / "stub.sol").read_bytes()
    (tmp_path / "stub.nl").write_text(DISC)
    subprocess.run(["ipopt", "stub", "-AMPL"], cwd=tmp_path, check=True, capture_output=True)
    with (tmp_path / "stub.sol").open() as file:
        check_disc(parse_asl_sol_file(file))


def test_a_cut_or_damaged_binary_file_gets_a_format_error(tmp_path):
    whole, path = binary_disc(), tmp_path / "cut.nl"
    for end in range(0, len(whole), 3):
        path.write_bytes(whole[:end])
        with pytest.raises(FormatError):
            read_nl(path)
        path.write_bytes(whole[:end] + b"\xff" + whole[end + 1 :])
        with contextlib.suppress(FormatError):
            read_nl(path)


def test_options_come_from_the_environment_and_then_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("karush_options", "maxit 1  outlev = 0 linear_solver='ma27' wantsol=1")
    assert answer(tmp_path, DISC.encode()).solve_code == 400
    assert capsys.readouterr() == ("", "karush ignores the Ipopt option 'linear_solver'\n")
    words = "max_iter=50", 'method="sqp-ipm"', "print_level=5", "output_file=my log"
    assert answer(tmp_path, DISC.encode(), *words).solve_code == 0
    assert "method sqp-ipm" in capsys.readouterr().out
    for word, cause in ("tol", "name=value"), ("tol=fine", "tol must"), ("max_itr=1", "max_iter"):
        assert main([str(tmp_path / "stub.nl"), "-AMPL", word]) == 1
        assert cause in capsys.readouterr().err
    assert not (tmp_path / "stub.sol").exists()


@pytest.mark.parametrize(
    ("old", "new", "code"),
    [("2 1\nb", "2 9\nb", 200), ("O0 1\n", "O0 1\no43\no16\n", 550), ("1 1 0", "1 3 0 1e-5", 0)],
)
def test_the_verdict_is_in_the_file(old, new, code, tmp_path):
    assert answer(tmp_path, DISC.replace(old, new, 1).encode()).solve_code == code


def test_through_pyomos_generic_interface():
    if (program := shutil.which("karush", path=Path(sys.executable).parent)) is None:
        pytest.skip("needs the installed command")
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 0.5), initialize=0.25), pyo.Var(bounds=(0, None))
    m.disc = pyo.Constraint(expr=m.x**2 + m.y**2 <= 5)
    m.cost = pyo.Objective(expr=-m.x * m.y - 3 * m.y)
    m.dual, m.ipopt_zU_out = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    solver = pyo.SolverFactory("asl:karush", executable=program)
    pyo.assert_optimal_termination(solver.solve(m, options={"tol": 1e-9}))
    found = m.y.value, m.dual[m.disc], m.ipopt_zU_out[m.x]
    assert found == pytest.approx((Y, -1.75 / Y, 1.75 / Y - Y))
