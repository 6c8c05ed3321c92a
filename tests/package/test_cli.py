import json
import subprocess
import sys

import numpy as np
import pytest

import karush
from karush.cli import main
from tests.checks import ROOT

BLEND = str(ROOT / "examples" / "blend.qps")


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def solution():
    with open("x.json") as file:
        return json.load(file, parse_constant=pytest.fail)


def test_the_solution_file_of_format_version_1(capsys):
    assert main(["solve", BLEND, "--method", "interior-point", "-o", "x.json"]) == 0
    assert "status: optimal" in capsys.readouterr().out
    found = solution()
    assert (found["format"], found["format_version"]) == ("karush-solution", 1)
    assert found["column_names"] == ["RICH", "MIDDLING", "POOR"]
    # With RICH at its bound, the two rows fix the rest, and stationarity fixes the multipliers.
    expected = [4, 4.5, 1.5, 1.2, -12.5, 1.3, 0, 0, 30.775]
    np.testing.assert_allclose(
        [*found["x"], *found["y"], *found["z"], found["objective"]], expected, atol=1e-6
    )
    assert found["working_set"] == {"rows": [1, -1], "bounds": [1, 0, 0]}


@pytest.mark.parametrize(
    ("qp", "code", "proof"),
    [
        (karush.QP(None, [1], A=[1], l=2, ub=1), 3, "certificate"),
        (karush.QP(None, [1], lb=np.inf), 3, "message"),
        (karush.QP(None, [1]), 4, "ray"),
        (karush.QP([[-1]], [1]), 5, "local"),
    ],
)
def test_each_verdict_has_its_exit_code(qp, code, proof):
    karush.write_qps(qp, "x.qps")
    assert main(["solve", "x.qps", "-o", "x.json"]) == code
    assert solution()[proof]


def test_limits_have_their_exit_codes_and_flags_override_the_options_file(tmp_path):
    (tmp_path / "o.toml").write_text(
        '\ufeffmethod = "interior-point"\nmax-iter = 1\ncorrectors = 0\n'
    )
    assert main(["solve", BLEND, "--options", "o.toml"]) == 7
    assert main(["solve", BLEND, "--options", "o.toml", "--max-iter", "50"]) == 0
    assert main(["solve", BLEND, "--time-limit", "0"]) == 8


def test_a_maximum_is_reported_in_the_files_sense(tmp_path, capsys):
    lines = "OBJSENSE MAX|ROWS| N gain|COLUMNS| x gain 3|BOUNDS| UP b x 2|ENDATA"
    (tmp_path / "x.mps").write_text(lines.replace("|", "\n"))
    assert main(["solve", "x.mps", "-o", "x.json"]) == 0
    assert (solution()["sense"], solution()["objective"]) == ("maximise", pytest.approx(6))
    assert "objective: -" not in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "contents", "message"),
    [
        (["missing.qps"], "", "missing.qps: No such file"),
        (["."], "", "Is a directory"),
        (["file"], "ROWS\n Q x\n", "file, line 2: the row type"),
        ([BLEND, "--options", "file"], "a b", "file, line 1: "),
        ([BLEND, "--options", "file"], "\na = [1,", "file, line 2: "),
        ([BLEND, "--options", "file"], "# max-iter\nmax-iter = '2'", "file, line 2: max_iter must"),
        ([BLEND, "--options", "file"], "max_iter = 1\nmax-iter = 2", "line 2: max_iter is given"),
        ([BLEND, "--options", "file"], "verbose = 0x" + "f" * 5000, "line 1: a name or a value"),
        ([BLEND, "--options", "file"], "\nsoft = " + "[" * 5000, "line 2: a value is nested"),
        ([BLEND, "--options", "file", "--max-iter", "-1"], "max_iter = 1", "karush: max_iter must"),
        ([BLEND, "--options", "file"], "eps_ab = 1", "nearest known one is 'eps_abs'"),
        ([BLEND, "--options", "file"], "[solver]\nmax_iter = 1", "no tables"),
        ([BLEND, "--eps-abs", "-1"], "", "eps_abs must be"),
        ([BLEND, "-o", "missing/x.json"], "", "--output"),
        (["file", "-o", "file"], "", "would overwrite"),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_bad_input_gets_one_line(arguments, contents, message, tmp_path, capsys):
    (tmp_path / "file").write_text(contents)
    assert main(["solve", *arguments]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_the_demo_shows_its_log(capsys):
    assert main(["demo"]) == 0
    assert "20,000 variables" in capsys.readouterr().out


def test_after_precompile_a_new_process_compiles_nothing_and_imports_no_extra():
    assert main(["precompile"]) == 0
    script = f"""
import sys
sys.path.insert(0, {str(ROOT)!r})
import karush
from karush_kernels.compiler import clock
from tests import problems
for seed in range(10):
    data = problems.solvable(seed, 80)[0]
    solver = karush.QPSolver(karush.QP(**data), eps_abs=0, eps_rel=0)
    solver.update(P=2 * data["P"])
    list(solver.iterate())
    for method in ("interior-point", "block-lu"):
        karush.solve_qp(**data, method=method, crossover=seed % 2)
        karush.solve_qp(**problems.infeasible(seed), method=method)
        karush.solve_qp(**problems.unbounded(seed), method=method)
assert clock.announce.cache_info().misses == 0
assert not set(sys.modules) & set(["pandas", "matplotlib", "pymetis"])
"""
    subprocess.run([sys.executable, "-c", script], check=True)
