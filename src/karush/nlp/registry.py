"""The NLP methods by name, and the compiling of any method."""

from karush.jit import workspaces  # noqa: F401  (It declares the kernels of karush.jit.)
from karush.nlp.auto import Kind, NLPAuto, first_choice
from karush.nlp.evaluation.evaluator import Evaluator
from karush.nlp.methods.filter_sqp.method import FilterSQP
from karush.nlp.methods.projected_lbfgs.method import ProjectedLBFGS
from karush.nlp.methods.reduced_sqp.method import ReducedSQP
from karush.nlp.methods.sqp_ipm.method import SQPIPM
from karush.qp.strategies import registry as qp_methods
from karush.solving.options import one_of
from karush_kernels.compiler import load_entries

METHODS: dict[str, Kind] = {
    kind.name: kind for kind in (FilterSQP, SQPIPM, ReducedSQP, ProjectedLBFGS)
}
NAMES = ("auto", *METHODS)
OPTION_CLASSES = {name: method.Options for name, method in METHODS.items()}


def choose(name: str) -> Kind | type[NLPAuto]:
    return NLPAuto if one_of(name, "method", NAMES) == "auto" else METHODS[name]


def alone_if_best(kind: Kind | type[NLPAuto], evaluator: Evaluator) -> Kind | type[NLPAuto]:
    """Where `auto` picks projected L-BFGS, any other method has the same model at far more cost."""
    is_alone = kind is NLPAuto and evaluator.m == 0 and first_choice(evaluator) is ProjectedLBFGS
    return ProjectedLBFGS if is_alone else kind


def precompile(*methods: str) -> None:
    """Compile the kernels of the named methods, and store them in the cache on disk.

    A kernel is otherwise compiled when a solve first needs it. Call this when building an image or
    before a control loop. Kernels that the cache already has are only loaded.

    Parameters
    ----------
    *methods : str
        Names of QP or NLP methods. With none, every kernel is compiled, including those of
        `karush.jit`. "auto" is the QP solver's "auto". Crossover needs both "interior-point" and
        "block-lu".

    Raises
    ------
    ValueError
        For an unknown name.

    Examples
    --------
    >>> import karush
    >>> karush.precompile("interior-point", "filter-sqp")
    """
    known = (*qp_methods.NAMES, *METHODS)
    names = [one_of(name, "method", known) for name in methods or known]
    packages = qp_methods.kernel_packages([name for name in names if name not in METHODS])
    packages += [
        package for name in METHODS.keys() & names for package in METHODS[name].kernel_packages
    ]
    load_entries(*packages, *(() if methods else ("jit",)))
