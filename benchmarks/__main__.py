"""Run karush beside its peers, and check every answer. docs/benchmarks.md gives the method."""

import argparse
import sys
from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

from . import dense, field, nlps, papers, qps, rows, sequences, trials
from .workers import Job, Worker, compile_kernels, module_of

Loaders = dict[str, Callable[[], Any]]
QP_PEERS = "piqp", "piqp:dense", "piqp:multistage", "osqp", "daqp", "highs", "clarabel"


def from_files(folders: list[Path], identity: bool = False) -> Loaders:
    found = {name: path for folder in folders for name, path in qps.files_in(folder).items()}
    return {name: partial(qps.read, path, identity) for name, path in found.items()}


def large_nlps(folders: list[Path]) -> Loaders:
    return {name: partial(nlps.published, name) for name in nlps.PUBLISHED}


class Suite(NamedTuple):
    about: str
    problems: Callable[[list[Path]], Loaders]
    trial: Callable[..., trials.Trial]
    solvers: str
    relative: bool = True
    limit: float = 10
    peers: tuple[str, ...] = QP_PEERS
    tightenings: tuple[float, ...] = 1, 1e-1, 1e-2, 1e-3
    automatic: tuple[str, ...] = ("auto",)
    prepare: Callable[[str, Any], object] | None = None


SUITES = {
    "qp": Suite(
        "cold solves of the folder's QPs",
        from_files,
        trials.cold,
        "karush,piqp,clarabel",
        relative=False,
    ),
    "lp": Suite(
        "cold solves of the folder's LPs", from_files, trials.cold, "karush:null-space,highs"
    ),
    "lp-identity": Suite(
        "the same LPs with P = I",
        partial(from_files, identity=True),
        trials.cold,
        "karush:block-lu,highs",
    ),
    "resolve": Suite(
        "sequences of related QPs, generated or from the folders",
        sequences.available,
        trials.resolves,
        "karush,osqp,daqp,piqp,piqp:multistage",
    ),
    "dense": Suite(
        "cold solves of generated dense QPs", dense.problems, trials.cold, "karush,daqp,piqp:dense"
    ),
    "loops": Suite(
        "generated sequences whose matrices change",
        dense.loops,
        trials.resolves,
        "karush,daqp,piqp:dense,piqp",
    ),
    "nlp": Suite(
        "large generated NLPs",
        large_nlps,
        trials.nonlinear,
        "karush:sqp-ipm,ipopt",
        limit=60,
        peers=("ipopt",),
        tightenings=(1,),
        automatic=("filter-sqp", "sqp-ipm", "reduced-sqp"),
    ),
    "field": Suite(
        "AC power flow on the folders' grids, and problems of COPS and of Lukšan and Vlček",
        field.available,
        field.run,
        f"karush,{field.IPOPT}",
        limit=60,
        peers=(field.IPOPT, "ipopt"),
        tightenings=(1,),
        automatic=("filter-sqp", "sqp-ipm", "reduced-sqp", "projected-lbfgs"),
        prepare=field.differentiate,
    ),
}


def positive(text: str) -> float:
    if not 0 < (value := float(text)) < float("inf"):
        raise ValueError(text)
    return value


def parser() -> argparse.ArgumentParser:
    main = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    commands = main.add_subparsers(dest="command", required=True)
    for name, suite in SUITES.items():
        command = commands.add_parser(name, help=suite.about, description=suite.about)
        add = command.add_argument
        add("--solvers", default=suite.solvers, help="with commas between (default: %(default)s)")
        add("--only", help="problems' names, with commas between")
        add("--max-size", type=positive, help="the most rows and columns together")
        add(
            "--limit",
            type=positive,
            default=suite.limit,
            help="seconds for a run (default: %(default)s)",
        )
        add("--save", type=Path, metavar="CSV", help="write a row for each problem and solver")
        command.set_defaults(run=compare, folders=[], tolerance=1e-6, relative=suite.relative)
        if suite.problems not in (large_nlps, dense.problems, dense.loops):
            add("folders", type=Path, nargs="*", metavar="FOLDER")
        if suite.trial not in (trials.nonlinear, field.run):
            add("--tolerance", type=positive, help="on the residuals and the gap (default: 1e-6)")
            scaled = f"divide each error by its terms (default: {suite.relative})"
            add("--relative", action=argparse.BooleanOptionalAction, help=scaled)
    report = commands.add_parser("report", help="sum up saved rows, and draw their profile")
    report.add_argument("saved", type=Path, metavar="CSV")
    report.add_argument("--profile", type=Path, metavar="PICTURE")
    report.add_argument("--title")
    report.set_defaults(run=report_saved)
    papers.add_commands(commands)
    return main


def chosen_solvers(suite: Suite, names: str) -> list[str]:
    for name in (solvers := names.split(",")):
        if name.partition(":")[0] != "karush" and name not in suite.peers:
            known = ", ".join(("karush", "karush:METHOD", *suite.peers))
            raise ValueError(f"there is no solver {name!r}; there are {known}")
        if find_spec(module_of(name)) is None:
            raise ValueError(f'{name} is not installed: pip install ".[peers]"')
        compile_kernels(name, suite.automatic)
    return solvers


def chosen_problems(suite: Suite, folders: list[Path], only: str | None) -> Loaders:
    if not (problems := suite.problems(folders)):
        raise ValueError(f"give a folder with files that end in {', '.join(qps.ENDINGS)}")
    names = only.split(",") if only else list(problems)
    if missing := [name for name in names if name not in problems]:
        raise ValueError(f"there is no problem {missing[0]!r}")
    return {name: problems[name] for name in names}


def measure(suite: Suite, given: argparse.Namespace) -> list[rows.Row]:
    """The solvers take turns on each problem, so that they share any drift in the machine."""
    problems = chosen_problems(suite, given.folders, given.only)
    solvers = chosen_solvers(suite, given.solvers)
    tolerance, measured = qps.Tolerance(given.tolerance, given.relative), []
    with ExitStack() as stack:
        workers = [stack.enter_context(closing(Worker(solver))) for solver in solvers]
        for name, load in problems.items():
            size = load().size
            if given.max_size and size > given.max_size:
                continue
            job = Job(
                load, suite.trial, tolerance, suite.tightenings, suite.automatic, suite.prepare
            )
            for worker in workers:
                trial = worker.measure(job, given.limit)
                measured.append(row := rows.Row(name, size, worker.solver, tolerance.size, *trial))
                miss = f"misses by {row.error:.1e}" if row.status == "optimal" else row.status
                outcome = f"{1e3 * row.seconds:12.4f} ms" if row.solved else miss
                print(f"{name:22}{size:8}  {row.solver:24}{outcome}", flush=True)
            if given.save:
                rows.save(measured, given.save)
    return measured


def print_summary(measured: list[rows.Row]) -> None:
    print(f"\n{rows.summary(measured)}\nRatios are to the fastest peer that solves each problem.")


def compare(given: argparse.Namespace) -> None:
    print_summary(measure(SUITES[given.command], given))


def report_saved(given: argparse.Namespace) -> None:
    measured = rows.load(given.saved)
    if given.profile:
        rows.draw_profile(measured, given.profile, given.title)
    print_summary(measured)


def main(arguments: list[str] | None = None) -> None:
    given = parser().parse_args(arguments)
    try:
        given.run(given)
    except (OSError, ValueError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
