"""Power grids from MATPOWER's case files, of version 2, as PGLib-OPF publishes them."""

import gzip
import re
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np

REFERENCE, ISOLATED = 3, 4  # Kinds of bus.
POLYNOMIAL = 2  # A kind of cost.
# The leading columns of each table. A file may have more.
COLUMNS = {
    "bus": "number kind pd qd gs bs area vm va base_kv zone vmax vmin",
    "gen": "bus pg qg qmax qmin vg base status pmax pmin",
    "branch": "source target r x b rate rate_b rate_c ratio shift status angmin angmax",
    "gencost": "kind startup shutdown count",
}
LIMITS = {"qmax", "qmin", "pmax", "pmin", "rate", "rate_b", "rate_c"}  # These may be infinite.


class Grid(NamedTuple):
    """What is in service, in the file's units. A bus is referred to by its place in `buses`."""

    base: float
    buses: np.recarray
    generators: np.recarray
    branches: np.recarray
    costs: np.ndarray  # A polynomial for each generator, with its highest power first.


def files_in(folder: Path) -> list[tuple[str, Path]]:
    """The folder's grids, each with its name."""
    if not folder.is_dir():
        raise ValueError(f"there is no folder {folder}")
    found = [
        (named[1], path)
        for path in sorted(folder.iterdir())
        if (named := re.fullmatch(r"(?:pglib_opf_)?(.+)\.m(?:\.gz)?", path.name))
    ]
    if not found:
        raise ValueError(f"{folder} has no MATPOWER file that ends in .m or .m.gz")
    return found


class _Table:
    """The rows of `mpc.NAME = [...]`, and errors that give their lines."""

    def __init__(self, path: Path, text: str, name: str) -> None:
        self.path, self.lines = path, []
        if not (found := re.search(rf"\bmpc\.{name}\s*=\s*\[([^\]=]*)\]", text)):
            raise ValueError(f"{path} has no whole table mpc.{name}")
        rows = []
        for at, line in enumerate(found[1].split("\n"), text.count("\n", 0, found.start(1)) + 1):
            for row in filter(None, map(str.split, line.replace(",", " ").split(";"))):
                try:
                    rows.append([float(field) for field in row])
                except ValueError as error:
                    raise ValueError(f"{path}, line {at}: {error}") from None
                self.lines.append(at)
        if not rows:
            raise ValueError(f"{path} has no row in mpc.{name}")
        names = COLUMNS[name].split()
        width = max(len(names), len(rows[0]))
        self.refuse([len(row) != width for row in rows], f"this row needs {width} numbers")
        self.values = np.array(rows)
        self.named = np.rec.fromarrays(self.values.T[: len(names)], names=names)
        self.refuse(np.isnan(self.values).any(axis=1), "this row has a NaN")
        for column in names:
            if column not in LIMITS:
                self.refuse(np.isinf(self.named[column]), f"{column} must be finite")

    def refuse(self, bad: np.ndarray | list[bool], cause: str) -> None:
        for i in np.flatnonzero(bad)[:1]:
            raise ValueError(f"{self.path}, line {self.lines[i]}: {cause}")


def _text(path: Path) -> str:
    """The file without its comments."""
    content = path.read_bytes()
    try:
        content = gzip.decompress(content) if path.suffix == ".gz" else content
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"{path} cannot be unpacked: {error}") from None
    return re.sub(r"%.*", "", content.decode("latin-1"))


def _base(path: Path, text: str) -> float:
    found = re.search(r"\bmpc\.baseMVA\s*=\s*(\d+\.?\d*(?:[eE][-+]?\d+)?)\s*(?:;|$)", text, re.M)
    if not (found and 0 < float(found[1]) < np.inf):
        raise ValueError(f"{path} is no MATPOWER case: it needs a positive mpc.baseMVA")
    return float(found[1])


def _costs(table: _Table, generators: int) -> np.ndarray:
    if len(table.values) != generators:
        raise ValueError(f"{table.path} needs one row of mpc.gencost for each generator")
    given, counts = table.values[:, 4:], table.named["count"]
    width = given.shape[1]
    table.refuse(table.named.kind != POLYNOMIAL, "only polynomial costs, of model 2, are read")
    table.refuse(~np.isin(counts, range(width + 1)), "the count of coefficients does not fit")
    table.refuse(np.isinf(given).any(axis=1), "a cost must be finite")
    pairs = zip(given, counts.astype(int), strict=True)
    return np.array([np.r_[np.zeros(width - count), row[:count]] for row, count in pairs])


def read(path: Path) -> Grid:
    text = _text(path)
    base = _base(path, text)
    bus, gen, branch, gencost = (_Table(path, text, name) for name in COLUMNS)
    if re.search(r"\bmpc\.dcline\s*=\s*\[\s*\d", text):
        raise ValueError(f"{path} has DC lines, which the model lacks")
    buses, generators, branches = bus.named, gen.named, branch.named
    costs = _costs(gencost, len(generators))

    firsts = np.unique(buses.number, return_index=True)[1]
    bus.refuse(~np.isin(np.arange(len(buses)), firsts), "this bus is given twice")
    if not (buses.kind == REFERENCE).any():
        raise ValueError(f"{path} has no reference bus, of type {REFERENCE}")
    live = buses.kind != ISOLATED
    places = dict(zip(buses.number, np.where(live, np.cumsum(live) - 1, -1), strict=True))
    for table, column in (gen, "bus"), (branch, "source"), (branch, "target"):
        table.refuse(~np.isin(table.named[column], buses.number), "mpc.bus has no such bus")
        table.named[column] = [places[number] for number in table.named[column]]

    running = (generators.status > 0) & (generators.bus >= 0)
    closed = (branches.status > 0) & (branches.source >= 0) & (branches.target >= 0)
    crossed = "a lower limit is above its upper one"
    bus.refuse(live & (buses.vmin > buses.vmax), crossed)
    gen.refuse(running & (generators.pmin > generators.pmax), crossed)
    gen.refuse(running & (generators.qmin > generators.qmax), crossed)
    branch.refuse(closed & (branches.angmin > branches.angmax), crossed)
    branch.refuse(closed & (branches.r == 0) & (branches.x == 0), "this branch has no impedance")
    if not (running.any() and closed.any()):
        raise ValueError(f"{path} needs a generator and a branch in service")
    return Grid(base, buses[live], generators[running], branches[closed], costs[running])
