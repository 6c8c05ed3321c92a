"""Run notebooks, with the code of their folded solutions, and check or store their outputs."""

import argparse
import hashlib
import re
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbformat import NotebookNode

FOLDER = Path(__file__).parent
STAMP = "outputs_of"  # In a notebook's metadata: the digest of the code that made its outputs.


def digest(notebook: NotebookNode) -> str:
    code = [cell.source for cell in notebook.cells if cell.cell_type == "code"]
    return hashlib.sha256("\0".join(code).encode()).hexdigest()[:16]


def solutions(notebook: NotebookNode) -> list[str]:
    prose = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "markdown")
    folded = "\n".join(re.findall(r"<details>.*?</details>", prose, re.S))
    return re.findall(r"```python\n(.*?)```", folded, re.S)


def execute(notebook: NotebookNode) -> None:
    """Fill in the outputs. The solutions run last, and theirs are dropped."""
    count = len(notebook.cells)
    notebook.cells += map(nbformat.v4.new_code_cell, solutions(notebook))
    client = NotebookClient(notebook, timeout=600, record_timing=False, coalesce_streams=True)
    client.execute(cwd=str(FOLDER))
    del notebook.cells[count:]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, help="default: the whole course")
    parser.add_argument("--store", action="store_true", help="write the outputs to the files")
    given = parser.parse_args(arguments)
    for path in given.notebooks or sorted(FOLDER.glob("*.ipynb")):
        print(path.name, flush=True)
        notebook = nbformat.read(path, as_version=4)
        if not given.store and notebook.metadata.get(STAMP) != digest(notebook):
            sys.exit(f"{path}: the code has changed since its outputs. Run this with --store.")
        execute(notebook)
        if given.store:
            kept = {"kernelspec": notebook.metadata.kernelspec, "language_info": {"name": "python"}}
            notebook.metadata = nbformat.from_dict(kept | {STAMP: digest(notebook)})
            nbformat.write(notebook, path)


if __name__ == "__main__":
    main()
