"""AMPL's protocol: `karush STUB -AMPL` reads STUB.nl, and writes STUB.sol."""

import os
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from karush._version import __version__
from karush.interfaces.ipopt_options import Options
from karush.interfaces.nl.model import NlModel
from karush.interfaces.nl.reader import read_nl
from karush.model.result import Result
from karush.model.status import Status

_VARIABLE = "karush_options"
# AMPL's solve_result_num. Callers count 100 to 199, "solved?", as a success, so none is given.
_CODES = {
    Status.OPTIMAL: 0,
    Status.INFEASIBLE: 200,
    Status.UNBOUNDED: 300,
    Status.ITERATION_LIMIT: 400,
    Status.TIME_LIMIT: 401,
    Status.INTERRUPTED: 403,
    Status.INACCURATE: 500,
    Status.NONCONVEX: 510,
    Status.EVALUATION_ERROR: 550,
}
_SETTING = re.compile(r"""\s*([^\s=]+)(?:\s*=\s*|\s+)("[^"]*"|'[^']*'|[^\s=]+)""")
_REAL_ON_VARIABLES = 4  # A suffix's kind.


def _settings(text: str, place: str) -> dict[str, str]:
    """Pairs as `name=value` or `name value`. A value may be in quotes."""
    found, at = {}, 0
    while match := _SETTING.match(text, at):
        found[match[1]], at = match[2].strip("\"'"), match.end()
    if rest := text[at:].strip():
        raise ValueError(f"{place} has {rest!r}, but an option must read name=value")
    return found


def _options(words: Sequence[str]) -> Options:
    """Those of the command line, over those of the environment."""
    # The shell has taken the quotes from a value with spaces.
    quoted = (re.sub(r"""^(\w+=)([^"'].*\s.*)$""", r'\1"\2"', word) for word in words)
    given = _settings(os.environ.get(_VARIABLE, ""), _VARIABLE)
    given |= _settings(" ".join(quoted), "the command line")
    given.pop("wantsol", None)  # With -AMPL, the file is always wanted.
    with warnings.catch_warnings(record=True, action="always") as ignored:
        options = Options.of(given)
    for warning in ignored or ():
        print(warning.message, file=sys.stderr)
    return options


def _solution_lines(model: NlModel, result: Result) -> Iterator[object]:
    yield f"karush {__version__}: {result.status}. {' '.join(result.message.split())}\n\nOptions"
    options, tolerance = list(model.ampl_options), []
    count = len(options)
    if count > 2 and options[1] == "3":  # The last is then a tolerance, which counts twice.
        options, tolerance, count = options[:-1], options[-1:], count + 1
    m, n = len(result.y), len(result.x)
    yield from (count, *options, m, m, n, n, *tolerance)
    multipliers = model.stated_multipliers(result)
    for vector in multipliers["dual"], result.x:
        yield from np.where(np.isfinite(vector), vector, 0.0).tolist()
    yield f"objno 0 {_CODES[result.status]}"
    for name in "ipopt_zL_out", "ipopt_zU_out":
        values = multipliers[name]
        bounded = np.isfinite(model.limits["lb" if "zL" in name else "ub"]) & np.isfinite(values)
        if bounded.any():
            yield f"suffix {_REAL_ON_VARIABLES} {bounded.sum()} {len(name) + 1} 0 0\n{name}"
            yield from (f"{j} {float(values[j])!r}" for j in np.flatnonzero(bounded))


def answer(words: Sequence[str]) -> None:
    """Solve the file that the first word names, with the options that the others give."""
    if not words:
        raise ValueError("-AMPL needs a file, as in: karush STUB -AMPL")
    stub = words[0].removesuffix(".nl")
    model, solution = read_nl(Path(f"{stub}.nl")), Path(f"{stub}.sol")
    solution.unlink(missing_ok=True)  # After a failure, an old one would pass for the answer.
    options = _options(words[1:])
    if model.warning is not None:
        print(f"karush: {model.warning}", file=sys.stderr)
    model.follow(options)
    lines = _solution_lines(model, model.solve(**options.for_logging_solver()))
    text = "".join(f"{line}\n" for line in lines)
    solution.write_text(text, encoding="utf-8", newline="\n")
