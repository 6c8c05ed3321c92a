"""The central experiments of the papers that karush follows. docs/papers.md has the figures."""

import argparse
from pathlib import Path
from typing import Any

from .. import hock_schittkowski, qps
from . import eldersveld, huynh, jacobse, rose, sachsenberg
from .experiment import Inputs

PAPERS = {
    "jacobse": jacobse.EXPERIMENTS,
    "huynh": huynh.EXPERIMENTS,
    "rose": rose.EXPERIMENTS,
    "sachsenberg": sachsenberg.EXPERIMENTS,
    "eldersveld": eldersveld.EXPERIMENTS,
}


def repeat(given: argparse.Namespace) -> None:
    """Run each of a paper's experiments on those of its problems that are chosen and at hand."""
    files = {name: path for folder in given.folders for name, path in qps.files_in(folder).items()}
    inputs = Inputs(files, given.profile)
    offered = {experiment: experiment.problems(files) for experiment in PAPERS[given.paper]}
    known = [name for names in offered.values() for name in names]
    if not known:
        raise ValueError("give a folder with the paper's problems, as docs/papers.md describes")
    chosen = given.only.split(",") if given.only else known
    if missing := [name for name in chosen if name not in known]:
        raise ValueError(f"there is no problem {missing[0]!r}")
    for experiment, names in offered.items():
        if names := [name for name in names if name in chosen]:
            print(f"\n{experiment.title}\n", flush=True)
            experiment.run(names, inputs)
        elif not given.only:
            print(f"\n{experiment.title}\n\nSkipped: no folder has its problems.")


def add_commands(commands: Any) -> None:
    """Add `paper` and `hs` to argparse's subparsers. Each sets `run`, which takes the arguments."""
    about = "a paper's central experiment, beside the paper's figures"
    paper = commands.add_parser("paper", help=about, description=about)
    paper.add_argument("paper", choices=PAPERS, help="its first author")
    paper.add_argument("folders", type=Path, nargs="*", metavar="FOLDER")
    paper.add_argument("--only", help="problems' names, with commas between")
    paper.add_argument(
        "--profile", type=Path, metavar="PICTURE", help="for huynh, draw the back ends' profile"
    )
    paper.set_defaults(run=repeat)
    hock_schittkowski.add_command(commands)
