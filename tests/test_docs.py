"""The manual's examples run, print what it shows, and its links lead somewhere."""

import ast
import dataclasses
import doctest
import json
import re
import runpy
import shlex
import shutil
import sys
from itertools import pairwise

import pytest

import benchmarks.__main__
import karush
from karush import cli
from karush.nlp import registry as nlp_methods
from karush.qp.strategies import registry as qp_methods
from tests.checks import ROOT, import_or_skip

DOCS, COURSE = ROOT / "docs", ROOT / "notebooks" / "README.md"
PAGES = [ROOT / "README.md", COURSE, *sorted(DOCS.glob("**/*.md"))]
GALLERY = DOCS / "gallery" / "README.md"
NOTEBOOKS = sorted(COURSE.parent.glob("*.ipynb"))
SCRIPTS = sorted((ROOT / "examples").glob("*.py"))
OPTION_CLASSES = qp_methods.OPTION_CLASSES | nlp_methods.OPTION_CLASSES


def short(path):
    return path.relative_to(ROOT).as_posix()


def read(path):
    """A page's text, or a notebook's prose."""
    text = path.read_text(encoding="utf-8")
    if path.suffix != ".ipynb":
        return text
    cells = [cell for cell in json.loads(text)["cells"] if cell["cell_type"] == "markdown"]
    return "\n".join("".join(cell["source"]) for cell in cells)


def blocks(path, language):
    return re.findall(rf"```{language}\n(.*?)```", read(path), re.S)


def prose(path):
    return re.sub(r"```.*?```", "", read(path), flags=re.S)


def links(path):
    return re.findall(r"\]\(([^)#]*)#?([^)]*)\)", prose(path))


def anchors(path):
    headings = re.findall(r"^#+ (.*)", prose(path), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def commands(start):
    """The arguments of each shell line that starts so. One with [options] is a synopsis."""
    lines = (line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines())
    chosen = (line for line in lines if line.startswith(start) and "[" not in line)
    return list(dict.fromkeys(line.removeprefix(start) for line in chosen))


def names_in(text):
    return set(re.findall(r"\w+", " ".join(re.findall(r"`([^`]*)`", text))))


def defaults_in(path):
    """From the rows "| `name` | default | meaning |", each name's default."""
    found = {}
    for names, default in re.findall(r"^\| (`[^|]*`) \| `?([^|`]*)`? \|.*\|$", prose(path), re.M):
        try:
            found |= dict.fromkeys(names_in(names), ast.literal_eval(default))
        except (ValueError, SyntaxError):
            continue
    return found


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=short)
def test_python_blocks_print_what_the_page_shows(page, scratch, capsys):
    """A `text` block straight after a `python` block is its output, with ... for what varies."""
    import_or_skip("\n".join(blocks(page, "python")))
    pairs = re.findall(r"```python\n(.*?)```\n(?:\n?```text\n(.*?)```)?", read(page), re.S)
    # From a file, as numba's cache needs one. A form feed ends each block's output.
    code = "print(end='\\f')\n".join(code for code, _ in pairs)
    (scratch / "example.py").write_text(code, encoding="utf-8")
    runpy.run_path("example.py")
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    for (code, shown), printed in zip(pairs, capsys.readouterr().out.split("\f"), strict=True):
        assert not re.search(r"^\s*assert ", code, re.M)
        assert doctest.OutputChecker().check_output(shown, printed, flags), f"It prints\n{printed}"


@pytest.mark.parametrize("line", commands("karush "))
def test_karush_commands_succeed(line, scratch):
    if ".nl" in line or "-AMPL" in line:
        pytest.importorskip("casadi")
    assert cli.main(shlex.split(line, comments=True)) == 0


@pytest.mark.parametrize("line", commands("python -m benchmarks "))
def test_benchmark_commands_are_understood(line):
    arguments = shlex.split(line, comments=True)
    assert benchmarks.__main__.parser().parse_args(arguments).command == arguments[0]


@pytest.mark.parametrize("script", SCRIPTS, ids=short)
def test_scripts_run(script, scratch, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [script.name])
    runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    assert printed and not names_in(f"`{printed}`") & (set(karush.Status) - {"optimal"})


@pytest.mark.parametrize("page", [*PAGES, *NOTEBOOKS], ids=short)
def test_links_lead_to_a_file_and_a_heading(page):
    for name, anchor in links(page):
        if not name and anchor.startswith("karush."):  # Sphinx checks links to the reference.
            continue
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


def test_the_readme_lists_every_page():
    listed = {page.parent / name for page in (PAGES[0], GALLERY) for name, _ in links(page)}
    assert listed >= set(PAGES[1:])


def test_the_notebooks_form_one_course():
    listed = [name for name, _ in links(COURSE) if name.endswith(".ipynb")]
    assert listed == [notebook.name for notebook in NOTEBOOKS]
    for notebook, following in pairwise([*NOTEBOOKS, COURSE]):
        _, exercise = read(notebook).split("## Exercise")
        assert f"]({following.name})" in exercise and "<details>" in exercise, notebook.name


def test_the_citation_and_the_changelog_name_this_release():
    assert f"\nversion: {karush.__version__}\n" in read(ROOT / "CITATION.cff")
    assert f"\n## {karush.__version__}\n" in read(ROOT / "CHANGELOG.md")


def test_the_page_on_statuses_has_each():
    assert set(karush.Status) <= names_in(prose(DOCS / "verdicts.md"))


@pytest.mark.parametrize("method", OPTION_CLASSES)
def test_each_methods_page_has_its_options_and_their_defaults(method):
    page = DOCS / f"{method}.md"
    documented = defaults_in(page)
    if method == "sqp-ipm":  # Its page refers to filter SQP's for the options that they share.
        shared = defaults_in(DOCS / "filter-sqp.md")
        documented |= {name: shared[name] for name in shared.keys() & names_in(prose(page))}
    assert documented == {f.name: f.default for f in dataclasses.fields(OPTION_CLASSES[method])}
    assert f"({page.name}" in read(DOCS / "choosing.md")
