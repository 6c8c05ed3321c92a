import contextlib
import gzip
import json

import pytest

pytest.importorskip("casadi")

from karush.cli import main
from karush.formats.files import FormatError
from karush.interfaces.nl.reader import parse_nl
from karush.model import capacity
from tests.checks import ROOT

DISC = (ROOT / "examples" / "disc.nl").read_text()
BEST = 3.5 * 4.75**0.5


def test_the_command_reports_in_the_files_sense_and_names(tmp_path):
    path, output = tmp_path / "disc.nl.gz", tmp_path / "disc.json"
    path.write_bytes(gzip.compress(DISC.replace("\n", "\r\n").encode("utf-8-sig")))
    (tmp_path / "disc.row").write_text("disc\nfloor\ngain\n")
    assert main(["solve", str(path), "--method", "sqp-ipm", "-o", str(output)]) == 0
    found = json.loads(output.read_text())
    assert (found["sense"], found["objective"]) == ("maximise", pytest.approx(BEST))
    assert (found["row_names"], found["column_names"]) == (["disc", "floor"], None)
    assert found["y"][0] > 0 and found["z"][0] > 0


@pytest.mark.parametrize(
    ("old", "new", "flags", "code", "words"),
    [
        ("2 1\nb", "2 9\nb", [], 3, "infeasible"),
        ("O0 1\n", "O0 1\no43\no16\n", [], 9, "evaluation_error"),
        ("", "", ["--method", "dual"], 1, "is for QPs"),
        ("g3", "b3", [], 1, "model.nl: at byte "),
        (" 2 2 1 0 0", " 99999999999 2 1 0 0", [], 1, "line 2: the file is cut off"),
        ("0 0 0 0 0\t", "0 1 0 0 0\t", [], 1, "line 7: karush does not take integer"),
        (" 1 1\t", " 1 1 1 0\t", [], 1, "complementarity"),
        ("0 0 0 1\n", "0 1 0 1\n", [], 1, "external functions"),
        ("C0\n", "S0 1 sosno\n0 1\nC0\n", [], 1, "special ordered"),
        ("o2", "o64", [], 1, "line 22: karush does not take the operator o64"),
        ("v1", "v2", [], 1, "line 17: variable 2 is not defined"),
        ("C1", "C0", [], 1, "C0 is given twice"),
        ("o0\no5\nv0\nn2\no5\nv1\nn2", "o3\nv0\nn0", [], 1, "line 11: constraint 0 has a co"),
        ("0.25", "0,25", [], 1, "'0,25' must be a finite number"),
    ],
)
def test_endings_and_refusals(old, new, flags, code, words, tmp_path, capsys):
    (path := tmp_path / "model.nl").write_text(DISC.replace(old, new, 1))
    assert main(["solve", str(path), *flags]) == code
    assert words in "".join(capsys.readouterr())


def test_a_cut_file_is_refused_or_within_its_last_number_doubted(tmp_path, capsys):
    for end in range(len(DISC) - 1):
        with pytest.raises(FormatError):
            parse_nl(DISC[:end], "cut.nl")
    assert parse_nl(DISC, "whole.nl").warning is None
    (path := tmp_path / "cut.nl").write_text(DISC[:-1])
    assert main(["solve", str(path)]) == 0
    assert "cut.nl, line 44: there is no line end" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("form", "dense"),
    [("o5 S n2", True), ("o43 S", True), ("o2 S S", True), ("o3 n1 S", True), ("o2 v0 S", False)],
)
def test_a_dense_hessian_that_cannot_fit_is_refused_before_it_is_formed(form, dense, monkeypatch):
    monkeypatch.setattr(capacity, "memory_limit", lambda: 1e7)
    n = 1000
    header = f"g3\n{n} 0 1\n0 1\n0 0\n0 0 0\n0 0\n0 0\n0 0\n0 0\n0 0 0 0 0\nO0 0\n"
    body = form.replace("S", f"o54 {n} " + " ".join(f"v{j}" for j in range(n))) + " b" + " 3" * n
    refusal = pytest.raises(MemoryError, match=r"sum\.nl, line 11: .*dense Hessian is too large")
    with refusal if dense else contextlib.nullcontext():
        parse_nl(header + body.replace(" ", "\n"), "sum.nl")


def test_depth_is_no_limit():
    deep = DISC.replace("O0 1\n", "O0 1\n" + "o0\nn0.001\n" * 5000)
    assert parse_nl(deep, "deep.nl").solve().objective == pytest.approx(-BEST - 5)


def test_a_row_whose_constant_is_infinite_is_named():
    header = "g3 1 1 0\n1 1 0 0 0\n0 0\n0 0\n0 0 0\n0 0 0 1\n0 0 0 0 0\n1 0\n0 0\n0 0 0 0 0\n"
    model = parse_nl(header + "C0\nninf\nr\n2 0\nb\n3\nJ0 1\n0 1\n", "model.nl")
    with pytest.raises(ValueError, match="line 11: constraint 0 has a constant term of inf"):
        model.solve()


@pytest.mark.parametrize(
    ("code", "value"),
    [
        (1, 5),
        (4, 1),
        (6, 5),
        (20, 1),
        (21, 1),
        (22, 0),
        (23, 0),
        (24, 0),
        (28, 1),
        (29, 1),
        (30, 1),
    ],
)
def test_the_operators_that_pyomo_never_writes(code, value):
    model = parse_nl(DISC.replace("O0 1\n", f"O0 1\no0\no{code}\nn7\nn2\n"), "disc.nl")
    assert model.solve().objective == pytest.approx(-BEST - value)
