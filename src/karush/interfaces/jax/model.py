"""Build an NLP from JAX functions."""

from functools import partial
from typing import Any

from karush.interfaces.jax.compression import Compression
from karush.interfaces.jax.functions import JaxFunctions
from karush.model.arguments import KeywordError, check_callable
from karush.model.capacity import check_size
from karush.model.nlp import NLP, Function
from karush.model.types import VectorLike


def nlp(
    objective: Function,
    x0: VectorLike,
    *,
    constraints: Function | None = None,
    hessian: bool = True,
    **arguments: Any,
) -> NLP:
    """An `NLP` whose derivatives JAX takes.

    Parameters
    ----------
    objective, constraints
        JaxFunctions that `jax.jit` can trace: of x, or of x and p if there are `parameters`.
    hessian
        False leaves second derivatives to the method's quasi-Newton model.
    x0, **arguments
        As for `NLP`, without `gradient` and `jacobian`. With `jacobian_structure` or
        `hessian_structure`, that matrix is found from a few products, by colouring.

    Raises
    ------
    ValueError
        For bad data or a function of the wrong shape or type. A solve raises it on meeting a
        derivative that a structure lacks.
    """
    for name in sorted({"gradient", "jacobian"} & arguments.keys()):
        raise KeywordError(f"there is no argument {name}=, as JAX takes the derivatives")
    if not isinstance(hessian, bool):
        raise ValueError(f"hessian must be True or False, not {hessian!r}")
    check_callable(objective, "objective")
    if constraints is not None:
        check_callable(constraints, "constraints")
    functions = JaxFunctions(objective, constraints)
    problem = NLP(
        partial(functions.call, "objective"),
        x0,
        gradient=partial(functions.call, "gradient"),
        constraints=None if constraints is None else partial(functions.call, "constraints"),
        jacobian=None if constraints is None else partial(functions.call, "jacobian"),
        hessian=functions.hessian if hessian else None,
        **arguments,
    )
    # The NLP has checked the data by now, so the plans can trust it.
    p = () if problem._parameters is None else (problem._parameters,)
    m, n = functions.count_constraints(problem.x0, *p), problem.n
    if problem._m not in (None, m):
        raise ValueError(f"constraints returns {m} values, but l and u are for {problem._m}")
    if isinstance(structure := problem._jacobian_structure, tuple):
        functions.jacobian_plan = Compression(structure, (m, n), "jacobian_structure", False)
    else:
        check_size("a dense Jacobian, as there is no jacobian_structure,", entries=m * n)
    if (triangle := problem._hessian_structure) is not None:
        functions.hessian_plan = Compression(triangle, (n, n), "hessian_structure", True)
    elif hessian:
        check_size("a dense Hessian, without hessian_structure or hessian=False,", entries=n * n)
    return problem
