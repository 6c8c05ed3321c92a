"""The `karush` command."""

import argparse
import io
import os
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

from karush._version import __version__
from karush.demo import heated_plate
from karush.formats.lp_reader import read_lp
from karush.formats.mat_reader import read_mat
from karush.formats.options_file import OptionsFile
from karush.formats.qps_reader import read_qps
from karush.formats.solution import stated_objective, write_solution
from karush.model import display, explanation
from karush.model.qp import QP
from karush.model.result import Result
from karush.model.status import Status
from karush.nlp.registry import METHODS as NLP_METHODS
from karush.nlp.registry import precompile
from karush.qp.solver import QPSolver
from karush.qp.strategies import registry

BAD_INPUT, BAD_USAGE, INTERRUPTED = 1, 2, 130
EXIT_CODES = {
    Status.OPTIMAL: 0,
    Status.INFEASIBLE: 3,
    Status.UNBOUNDED: 4,
    Status.NONCONVEX: 5,
    Status.INACCURATE: 6,
    Status.ITERATION_LIMIT: 7,
    Status.TIME_LIMIT: 8,
    Status.EVALUATION_ERROR: 9,
    Status.INTERRUPTED: INTERRUPTED,
}
_READERS = {".mat": read_mat, ".lp": read_lp}
_FLAG_OPTIONS = "method", "eps_abs", "eps_rel", "max_iter", "time_limit", "verbose"


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="karush",
        description="Solve sparse linear, quadratic and nonlinear programs.",
        allow_abbrev=False,  # An abbreviation would break when a later flag shares it.
    )
    parser.add_argument("--version", action="version", version=f"karush {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    codes = {code: str(status) for status, code in EXIT_CODES.items()}
    codes |= {BAD_INPUT: "bad file or option", BAD_USAGE: "bad usage"}
    solve = commands.add_parser(
        "solve",
        help="solve an MPS, QPS, .lp, .mat or .nl file",
        description="Solve an LP or a QP in an MPS, QPS, .lp or .mat file, or a nonlinear "
        "program in an .nl file. Each may be gzipped.",
        epilog="exit codes: " + ", ".join(f"{code} {codes[code]}" for code in sorted(codes)),
        allow_abbrev=False,
    )
    solve.set_defaults(run=_solve)
    add = solve.add_argument
    add("file", type=Path, metavar="FILE")
    add("--method", choices=(*registry.NAMES, *NLP_METHODS), help="default: auto")
    add("--eps-abs", type=float, metavar="EPS", help="absolute tolerance; default: 1e-8")
    add("--eps-rel", type=float, metavar="EPS", help="relative tolerance; default: 1e-8")
    add("--max-iter", type=int, metavar="N", help="iteration limit")
    add("--time-limit", type=float, metavar="SECONDS", help="time limit for the iterations")
    add("--options", type=Path, metavar="FILE.toml", help="solver options; flags override them")
    add("-o", "--output", type=Path, metavar="FILE.json", help="write the solution here")
    add("-v", "--verbose", action="store_true", default=None, help="print the iteration log")
    compiling = commands.add_parser("precompile", help="compile and cache the kernels now")
    compiling.set_defaults(run=_precompile)
    compiling.add_argument("methods", nargs="*", metavar="METHOD", help="default: all")
    demo = commands.add_parser("demo", help="solve a built-in problem, and show the log")
    demo.set_defaults(run=_demo)
    return parser


def _solve_file(path: Path, options: dict[str, Any]) -> tuple[QP, Result]:
    name = path.name.lower().removesuffix(".gz")
    if name.endswith(".nl"):
        from karush.interfaces.nl.reader import read_nl  # It needs CasADi.

        if (model := read_nl(path)).warning is not None:
            print(f"karush: {model.warning}", file=sys.stderr)
        # Reports read only the sense and the names, which the model has as a QP does.
        return cast(QP, model), model.solve(**options)
    qp = _READERS.get(Path(name).suffix, read_qps)(path)
    return qp, QPSolver(qp, **options).solve()


def _check_output(output: Path, inputs: Sequence[Path | None]) -> None:
    """Refuse an output that cannot be written, before a long solve and not after it."""
    if output.is_dir() or not output.parent.is_dir():
        raise ValueError(f"--output {output} is not a file in a folder that exists")
    if not os.access(output if output.exists() else output.parent, os.W_OK):
        raise ValueError(f"--output {output} cannot be written")
    if output.exists() and any(path and path.exists() and output.samefile(path) for path in inputs):
        raise ValueError(f"--output {output} would overwrite an input")


def _solve(arguments: argparse.Namespace) -> int:
    flags = {name: v for name in _FLAG_OPTIONS if (v := getattr(arguments, name)) is not None}
    file = None if arguments.options is None else OptionsFile(arguments.options)
    options = flags if file is None else file.values | flags
    if arguments.output is not None:
        _check_output(arguments.output, [arguments.file, arguments.options])
    try:
        qp, result = _solve_file(arguments.file, options)
    except ValueError as error:
        raise error if file is None else file.placed(error, overridden=flags) from None
    if arguments.output is not None:
        write_solution(qp, result, arguments.output)
    summary = result._summary() | {"objective": stated_objective(qp, result)}
    if qp.negated:
        summary["sense"] = "maximise, solved as the minimum of the negated objective"
    if options.get("verbose"):
        print()
    print(display.as_text(summary), flush=True)
    if not result.success:
        _print_explanation(result)
    return EXIT_CODES[result.status]


def _print_explanation(result: Result) -> None:
    found = result.explain()
    try:
        print("\n" + explanation.as_text(found, whole_conflict=found.irreducible), flush=True)
    except BrokenPipeError:  # The reader wanted only the verdict, whose exit code stands.
        _discard_output()


def _discard_output() -> None:
    """Send standard output nowhere, so that Python does not flush to a closed pipe on exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _precompile(arguments: argparse.Namespace) -> int:
    begun = time.perf_counter()
    precompile(*arguments.methods)
    print(f"The kernels are ready ({time.perf_counter() - begun:.1f} s).")
    return 0


def _demo(arguments: argparse.Namespace) -> int:
    precompile("auto")  # So that the log's times are the solver's own.
    print("Heating a plate to a wanted temperature, on a grid of 100 by 100 points.\n")
    return EXIT_CODES[QPSolver(heated_plate(), verbose=True).solve().status]


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # A name may not fit the terminal's encoding.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        return arguments.run(arguments)
    except KeyboardInterrupt:
        print("karush: interrupted", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:
        _discard_output()
    except OSError as error:
        cause = f"{error.filename}: {error.strerror}" if error.filename else str(error)
        print(f"karush: {cause}", file=sys.stderr)
    except (ValueError, MemoryError, ImportError) as error:
        print(f"karush: {str(error) or 'out of memory'}", file=sys.stderr)
    return BAD_INPUT
