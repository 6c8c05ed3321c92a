"""A stand-in for `scipy.optimize.least_squares`."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import scipy

from karush.interfaces.scipy_fitting import arguments
from karush.interfaces.scipy_fitting.results import FitSolver, print_summary
from karush.interfaces.scipy_minimize.callbacks import Callback
from karush.interfaces.scipy_minimize.constraints import read_constraints
from karush.interfaces.scipy_minimize.functions import derivative
from karush.interfaces.scipy_minimize.minimize import Constraint
from karush.interfaces.scipy_minimize.stacking import constraint_arguments
from karush.model.residuals import ResidualNLP
from karush.model.types import MatrixLike, VectorLike
from karush.solving.options import whole_number


def least_squares(
    fun: Callable[..., Any],
    x0: VectorLike,
    jac: Callable[..., Any] | str | None = "2-point",
    bounds: "tuple[VectorLike, VectorLike] | scipy.optimize.Bounds" = (-math.inf, math.inf),
    method: str | None = "trf",
    ftol: float | None = 1e-8,
    xtol: float | None = 1e-8,
    gtol: float | None = 1e-8,
    x_scale: VectorLike | str | None = None,
    loss: Callable[..., Any] | str = "linear",
    f_scale: float = 1.0,
    diff_step: VectorLike | None = None,
    tr_solver: str | None = None,
    tr_options: Mapping[str, Any] | None = None,
    jac_sparsity: MatrixLike | None = None,
    max_nfev: int | None = None,
    verbose: int = 0,
    args: Iterable[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    callback: Callable[..., Any] | None = None,
    workers: Any = None,
    *,
    constraints: "Constraint | Iterable[Constraint] | None" = (),
    max_iter: int | None = None,
    time_limit: float | None = None,
) -> "scipy.optimize.OptimizeResult":
    """Minimise half the sum of squared residuals, with scipy's arguments and result.

    Parameters
    ----------
    fun, x0, args, kwargs
        The residuals `fun(x, *args, **kwargs)`, and a start within the bounds.
    jac
        A function that returns an array, a sparse matrix or a `LinearOperator`; or "2-point",
        "3-point" or "cs" for differences.
    bounds
        A `Bounds`, or a pair (lb, ub). Equal bounds fix a variable. No call is made outside them.
    method
        One of karush's NLP methods. scipy's "trf", "dogbox" and "lm" all stand for "auto".
    ftol, xtol, gtol
        The least of them is the tolerance of the test of optimality, from 1e-12 to 1e-6.
    x_scale
        A vector of typical sizes. With None, "jac" or one number, the solver finds them.
    loss, f_scale
        "linear", "soft_l1", "huber", "cauchy", "arctan", or a function of the squares that returns
        ρ and its two derivatives; and the residual at which an outlier begins.
    diff_step
        A longer relative step for differences, for a function with noise.
    jac_sparsity
        The Jacobian's pattern, with which differences move many variables at once.
    max_nfev, max_iter, time_limit
        Limits on the calls of `fun`, less those for differences; on iterations; and on seconds.
    verbose
        1 prints a summary, and 2 the iteration log.
    callback
        `callback(x)` or `callback(intermediate_result)`, which may raise `StopIteration`.
    tr_solver, tr_options, workers
        Accepted, and without effect.
    constraints
        Dicts, `LinearConstraint`s and `NonlinearConstraint`s, as for `minimize`.

    Returns
    -------
    scipy.optimize.OptimizeResult
        With scipy's fields, the constraints' multipliers `v` and `constr_violation`, the function
        `covariance(absolute_sigma=False)`, and karush's own result as `karush`.

    Raises
    ------
    ValueError
        For a bad argument, which it names, or if the residuals at `x0` are not finite.
    """
    options = arguments.solver_options(method, ftol=ftol, xtol=xtol, gtol=gtol)
    arguments.check_unused(tr_solver, tr_options, workers)
    level = whole_number(int(verbose) if isinstance(verbose, bool) else verbose, "verbose", most=2)
    most_calls = math.inf if max_nfev is None else whole_number(max_nfev, "max_nfev", least=1)
    box, cost = arguments.read_start(x0, bounds), arguments.read_loss(loss, f_scale)
    n, residuals = len(box.start), arguments.bound(fun, "fun", args, kwargs)
    scale = arguments.read_scale(x_scale, n)
    steps = None if diff_step is None else arguments.positive_vector(diff_step, "diff_step", n)
    jacobian: Any = (
        arguments.bound(jac, "jac", args, kwargs)
        if callable(jac)
        else derivative(jac, (), "jac", "forward")
    )
    watcher = (
        None if callback is None else Callback(callback, False, lambda at: solver.describe(at))
    )
    blocks = read_constraints(constraints, box.start, "forward")
    first = arguments.first_residuals(value := residuals(box.start.copy()))
    is_single = getattr(value, "dtype", None) == np.float32
    nlp = ResidualNLP(
        residuals,
        box.start,
        first,
        loss=cost,
        sparsity=arguments.read_sparsity(jac_sparsity, len(first), n),
        precision=float(np.finfo(np.float32 if is_single else float).eps),
        steps=steps,
        gradient=jacobian,
        x_scale=scale,
        **constraint_arguments(blocks, box),
    )
    options |= {"max_iter": max_iter, "time_limit": time_limit, "verbose": level == 2}
    solver: FitSolver = FitSolver(nlp, blocks, most_calls, callback=watcher, **options)
    result = solver.final(solver.solve(), watcher is not None and watcher.stopped)
    if level == 1:
        print_summary(result)
    return result
