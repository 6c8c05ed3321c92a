"""The notebooks' outputs are stored, and their runner notices stale ones."""

import runpy

import pytest

from tests.checks import ROOT

pytest.importorskip("nbclient")
nbformat = pytest.importorskip("nbformat")
RUNNER = runpy.run_path(str(ROOT / "notebooks" / "run.py"))
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_the_stored_outputs_are_small_and_current(path):
    notebook = nbformat.read(path, as_version=4)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert notebook.metadata.outputs_of == RUNNER["digest"](notebook)
    assert any("image/png" in output.get("data", ()) for output in outputs)
    assert not any(output.get("name") == "stderr" for output in outputs)
    assert path.stat().st_size < 300_000


def test_changed_code_is_refused(tmp_path):
    notebook = nbformat.read(NOTEBOOKS[0], as_version=4)
    next(cell for cell in notebook.cells if cell.cell_type == "code").source += "\nprint(1)"
    nbformat.write(notebook, path := tmp_path / "edited.ipynb")
    with pytest.raises(SystemExit, match="the code has changed"):
        RUNNER["main"]([str(path)])


def test_only_folded_code_counts_as_a_solution():
    prose = "```python\nshown\n```\n<details>\n\n```python\nfolded\n```\n\n</details>"
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_markdown_cell(prose)])
    assert RUNNER["solutions"](notebook) == ["folded\n"]
