"""A file as Windows or an editor saves it reads as the clean one does."""

import gzip
import re

import pytest

import karush
from karush.formats.text import read_text
from tests.package.formats.samples import DISC, TEXTS, mat_file, reading


def with_ends(end, encoding="utf-8"):
    return lambda text: text.replace("\n", end).encode(encoding)


SAVINGS = {
    "crlf": with_ends("\r\n"),
    "cr": with_ends("\r"),
    "crlf twice converted": with_ends("\r\r\n"),
    "bom": with_ends("\r\n", "utf-8-sig"),
    "two boms": lambda text: ("\ufeff" + text).encode("utf-8-sig"),
    "utf-16": with_ends("\r\n", "utf-16"),
    "utf-16, big-endian": lambda text: ("\ufeff" + text).encode("utf-16-be"),
    "utf-32": with_ends("\r\n", "utf-32"),
    "cp1252": with_ends("\r\n", "cp1252"),
    "trailing blanks": with_ends("  \t\n"),
    "blank lines": with_ends("\n\n \n"),
    "tabs": lambda text: re.sub(r"(?<=^ \w\w) |  +| (?==)", "\t", text, flags=re.M).encode(),
    "no last line end": lambda text: text.rstrip().encode(),
    "ctrl-z": lambda text: text.encode() + b"\x1a",
    "ctrl-z on the last line": lambda text: text.rstrip().encode() + b"\x1a\r\n",
    "gzip of utf-16": lambda text: gzip.compress(text.encode("utf-16")),
    "padded gzip": lambda text: gzip.compress(text.encode()) + bytes(500),
}


@pytest.mark.parametrize("name", TEXTS)
def test_every_way_of_saving_reads_the_same(name, tmp_path):
    (path := tmp_path / name).write_bytes(TEXTS[name].encode())
    clean = reading(path)
    for way, save in SAVINGS.items():
        path.write_bytes(save(TEXTS[name]))
        assert reading(path) == clean, way


def test_the_names_beside_an_nl_file_may_be_saved_in_any_way(tmp_path):
    (path := tmp_path / "disc.nl").write_text(DISC)
    for way in SAVINGS.keys() - {"blank lines"}:
        (tmp_path / "disc.col").write_bytes(SAVINGS[way]("x[é 1]\ny\n"))
        assert reading(path)[-1] == ["x[é 1]", "y"], way
    (tmp_path / "disc.col").write_text("x\n\ny\n")
    with pytest.raises(ValueError, match=r"disc\.col, line 2: this line needs a name"):
        reading(path)


@pytest.mark.parametrize("text", ["", "é", "é\n", "€ 1", "xß\nÜ", "naïve – café", "ñ\nø\n"])
def test_a_short_text_reads_in_every_encoding(text, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr("bs4.dammit.chardet_module", object(), raising=False)  # Fails if asked.
    marked = [("\ufeff" + text).encode(f"utf-{k}") for k in ("8", "16le", "16be", "32le", "32be")]
    for contents in text.encode(), text.encode("cp1252"), *marked:
        (path := tmp_path / "x.col").write_bytes(contents)
        assert read_text(path) == text, contents
    assert not caplog.records


@pytest.mark.parametrize("text", ["Ω", "Б", "変数", "Ã©", "ő\n", "😀"])
def test_valid_utf_8_is_always_read_as_such(text, tmp_path):
    (path := tmp_path / "x.col").write_bytes(text.encode())
    assert read_text(path) == text


@pytest.mark.parametrize("contents", ["ROWS\n".encode("utf-16")[:-1], "ROWS\n".encode("utf-16le")])
def test_broken_utf_16_is_refused_as_such(contents, tmp_path):
    (path := tmp_path / "x.mps").write_bytes(contents)
    with pytest.raises(ValueError, match=r"x\.mps, line 1: .*UTF-16"):
        karush.read_qps(path)


def test_names_in_an_unknown_code_page_stay_apart(tmp_path):
    (path := tmp_path / "x.mps").write_bytes(
        "ROWS\n N c\n E r\nCOLUMNS\n Б c 1\n Н r 1\nENDATA\n".encode("cp866")
    )
    assert karush.read_qps(path).n == 2


def test_a_mat_file_reads_the_same_however_it_is_compressed(tmp_path):
    (path := tmp_path / "x.mat").write_bytes(mat_file(False))
    plain = reading(path)
    for contents in mat_file(True), gzip.compress(mat_file(False)), gzip.compress(mat_file(True)):
        path.write_bytes(contents)
        assert reading(path) == plain
