"""Build an NLP from JAX functions."""

from __future__ import annotations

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
    """Make a `karush.NLP` from JAX functions, with exact derivatives in double precision.

    Parameters
    ----------
    objective : callable
        `objective(x)`, or `objective(x, p)` if there are `parameters`. `jax.jit` must be able to
        trace it, and it must allow both forward and reverse mode.
    x0 : array_like
        The starting point.
    constraints : callable, optional
        The constraint functions, with the same arguments and requirements.
    hessian : bool, default True
        Whether JAX takes the Hessian of the Lagrangian. If not, a quasi-Newton model stands in.
    **arguments
        The other arguments of `karush.NLP`, except `gradient` and `jacobian`. The Jacobian and
        the Hessian are dense unless `jacobian_structure` and `hessian_structure` are given.

    Returns
    -------
    NLP
        The problem. It pickles if your functions do, and compiles again where it is loaded.

    Raises
    ------
    ValueError
        For bad data, or for a function that returns the wrong shape or float32. A solve raises it
        on finding an entry that a structure lacks, if that exceeds 1e-8 of its row's largest.

    Notes
    -----
    Each function compiles at its first call, and new parameters compile nothing. Sensitivities
    to parameters take differences of the exact gradients.

    With a structure, columns that share no row get one colour, and so share a forward-mode
    product. A row with many entries gets a reverse-mode product of its own. Each evaluation
    checks the structure with one more product.

    The functions run in float64, and `jax_enable_x64` stays as you set it. While it is off, JAX
    cannot cache traces of one numpy array in both precisions. Where that could happen, as with a
    function that you jitted yourself or a 32-bit numpy constant, karush calls `jax.clear_caches()`
    as it compiles, and your other jitted functions then compile again.

    Examples
    --------
    Find the point of the unit disc that is nearest to (3, 4):

    >>> import numpy as np
    >>> import karush
    >>> from karush.interfaces.jax import nlp
    >>> target = np.array([3.0, 4.0])
    >>> problem = nlp(lambda x: ((x - target) ** 2).sum(), [1, 0], constraints=lambda x: x @ x, u=1)
    >>> karush.solve_nlp(problem).x.round(4)
    array([0.6, 0.8])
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
