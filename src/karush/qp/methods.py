"""The QP methods by name."""

from karush.qp.interior_point import InteriorPoint
from karush.qp.options import one_of
from karush_kernels.model.problem import adopt_matrices, store_matrices, store_vectors

METHODS = {InteriorPoint.name: InteriorPoint}
NAMES = ("auto", *METHODS)
OPTION_CLASSES = {name: method.Options for name, method in METHODS.items()}


def choose(name: str) -> type[InteriorPoint]:
    return InteriorPoint if one_of(name, "method", NAMES) == "auto" else METHODS[name]


def precompile(*methods: str) -> None:
    """Compile and cache the kernels of the named methods now. With none named, those of all."""
    chosen = [choose(name) for name in methods or METHODS]
    for kernel in (store_matrices, store_vectors, adopt_matrices):
        kernel.load()
    for method in chosen:
        for step in method.kernels:
            step.load()
