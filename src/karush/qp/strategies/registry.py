"""The QP methods by name."""

from typing import Any

from karush.model.operators import refuse_operators
from karush.qp.method import Method
from karush.qp.methods.active_set.block_lu.method import BlockLU
from karush.qp.methods.active_set.elastic.method import Elastic
from karush.qp.methods.active_set.null_space.method import NullSpace
from karush.qp.methods.dual.method import Dual
from karush.qp.methods.interior_point.method import InteriorPoint
from karush.qp.strategies.auto import Auto
from karush.qp.strategies.crossover import Crossover
from karush.qp.strategies.least_violation import LeastViolation
from karush.solving.options import Tolerances, one_of
from karush_kernels.compiler import load_entries
from karush_kernels.model.problem import Problem

SHARED_KERNELS = "dense", "sparse", "model", "qp.termination"

Kind = type[InteriorPoint] | type[BlockLU] | type[Elastic] | type[NullSpace] | type[Dual]

METHODS: dict[str, Kind] = {
    kind.name: kind for kind in (InteriorPoint, BlockLU, Elastic, NullSpace, Dual)
}
NAMES = ("auto", *METHODS)
OPTION_CLASSES = {name: method.Options for name, method in METHODS.items()}


def choose(name: str) -> Kind | type[Auto]:
    return Auto if one_of(name, "method", NAMES) == "auto" else METHODS[name]


def check_takes(name: str, problem: Problem) -> None:
    if name != Elastic.name:
        refuse_operators(problem, f"the method {name!r}")


def build(
    kind: Kind | type[Auto], problem: Problem, tolerances: Tolerances, options: Any
) -> Method:
    """The method with these options, or with its defaults for None."""
    check_takes("auto" if kind is Auto else str(kind.name), problem)
    if kind is Elastic and options is not None and options.least_violation:
        return LeastViolation(problem, tolerances, options)
    if options is None or kind not in (InteriorPoint, BlockLU) or not options.crossover:
        return kind(problem, tolerances, options or kind.default_options)  # type: ignore[arg-type]
    interior = options if kind is InteriorPoint else InteriorPoint.default_options
    active = options if kind is BlockLU else BlockLU.default_options
    parts = (InteriorPoint(problem, tolerances, interior), BlockLU(problem, tolerances, active))
    return Crossover(str(kind.name), *parts)


def kernel_packages(names: list[str]) -> list[str]:
    return [
        *SHARED_KERNELS,
        *(package for name in names for package in choose(name).kernel_packages),
    ]


def precompile(names: list[str]) -> None:
    load_entries(*kernel_packages(names))
