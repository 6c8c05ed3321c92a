"""A stand-in for `scipy.optimize.least_squares`."""

from __future__ import annotations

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
    bounds: tuple[VectorLike, VectorLike] | scipy.optimize.Bounds = (-math.inf, math.inf),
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
    constraints: Constraint | Iterable[Constraint] | None = (),
    max_iter: int | None = None,
    time_limit: float | None = None,
) -> scipy.optimize.OptimizeResult:
    """Minimise half the sum of squared residuals, with scipy's arguments and result.

    It stands in for `scipy.optimize.least_squares`, and also takes constraints.

    Parameters
    ----------
    fun : callable
        `fun(x, *args, **kwargs)`, which returns the vector of residuals.
    x0 : array_like
        The starting point, within the bounds.
    jac : callable or str, default "2-point"
        A function that returns the Jacobian, dense or sparse; or "2-point", "3-point" or "cs" for
        differences. A `LinearOperator` is made a sparse matrix, by one product for each variable.
    bounds : Bounds or (lb, ub), optional
        Numbers or vectors, where a vector of length 1 stands for all. Equal bounds fix a variable.
        Iterates may lie on a bound, but no call is made outside.
    method : str, default "trf"
        scipy's "trf", "dogbox" and "lm" all stand for "auto", which runs filter SQP with SQP-IPM in
        reserve. Each takes every other argument, and fewer residuals than variables. karush's
        methods may be named too. "sqp-ipm" forms J'J, so it crawls or fails where J's condition
        number passes about 1e6. "reduced-sqp" and "projected-lbfgs" keep their quasi-Newton models.
    ftol, xtol, gtol : float or None, default 1e-8
        The least of them, kept between 1e-12 and 1e-6, is the tolerance of the test of optimality.
        A small change in the cost or in x never counts as success.
    x_scale : array_like or "jac", optional
        A vector of typical sizes, which the test of optimality uses too. With None, "jac" or one
        number, the solver finds them.
    loss : str or callable, default "linear"
        "linear", "soft_l1", "huber", "cauchy" or "arctan"; or a function of the squared residuals
        that returns ρ and its first two derivatives, as three rows.
    f_scale : float, default 1.0
        The size of residual at which the loss begins to treat it as an outlier.
    diff_step : float or array_like, optional
        A relative step for differences, for a function with noise. It can only lengthen the steps,
        which are then central. Residuals in single precision get longer steps without it.
    tr_solver, tr_options, workers : optional
        They are accepted, and have no effect.
    jac_sparsity : array_like or sparse matrix, optional
        The Jacobian's pattern, with which differences move many variables in one call.
    max_nfev : int, optional
        A limit on `nfev`. It is checked between iterations, so a few more calls may be made.
    verbose : int, default 0
        1 prints a summary, and 2 the iteration log.
    args : tuple, optional
        More arguments for `fun` and `jac`.
    kwargs : dict, optional
        Keyword arguments for them.
    callback : callable, optional
        `callback(x)` or `callback(intermediate_result)`, which is called after each iteration, and
        ends the fit by raising `StopIteration`.
    constraints : dict, LinearConstraint, NonlinearConstraint or a sequence of them, optional
        As for `minimize`, but a constraint's `hess` is not used.
    max_iter : int, optional
        The most iterations. Left out, it is 3,000.
    time_limit : float, optional
        The most seconds.

    Returns
    -------
    scipy.optimize.OptimizeResult
        It has these fields.

        - `x`, `cost`, `fun`, `jac`, `grad`, `active_mask`, `message`: as in scipy.
        - `success`, `status`: `status` is 1 for `optimal`, 0 at a limit, -2 if the callback
          stopped the fit, and otherwise -1. It is never 2, 3 or 4.
        - `nit`, `nfev`, `njev`: the counts of iterations, of calls of `fun` other than those for
          differences, and of Jacobians.
        - `optimality`, `constr_violation`: the largest entry of the Lagrangian's gradient, and the
          largest violation.
        - `v`: an array of multipliers for each constraint, positive at an upper bound.
        - `covariance`: a function, `covariance(absolute_sigma=False)`, which computes the matrix
          that `curve_fit` returns as `pcov`.
        - `karush`: karush's own `Result`, whose `evaluations` count every call.

    Raises
    ------
    ValueError
        For a bad argument, which it names, or if the residuals at `x0` are not finite.

    Notes
    -----
    The Hessian model is `J'J + S + λD²`. The damping `λD²` keeps the step within a radius, where D
    divides each variable by its typical size. S is a secant estimate of the curvature of the
    residuals and constraints, which is used while it predicts better than none. Beyond 200
    variables it is a multiple of D², so strongly curved constraints converge slowly.

    Filter SQP never forms J'J. It takes a singular value decomposition of a dense J. With a sparse
    J, constraints or a bound in the way, it solves a QP that has the linearized residuals as
    variables. Second-order corrections bend the step along a curved valley. The first step is at
    most about half as long as x, whereas scipy's is as long, and so can land exactly on a solution
    at 0. Differences turn central for the last iterate, and the path depends on `jac_sparsity`.

    A fit is `optimal` only if it passes the test of any NLP, the undamped Gauss–Newton step gains
    nothing, and each column of J by differences agrees with one from shorter steps. A step that
    gains is neglected only if it is short beside x itself, so parameters far below their starts
    keep their digits. Where the steps lead to 0, one call there tells a root from a tiny solution.

    Examples
    --------
    Locate a receiver from its measured distances to three beacons:

    >>> import numpy as np
    >>> import karush
    >>> beacons = np.array([[0, 0], [10, 0], [0, 10]])
    >>> measured = np.array([5.0, 8.1, 6.7])
    >>> fit = karush.least_squares(lambda x: np.hypot(*(beacons - x).T) - measured, [5, 5])
    >>> print(fit.success, fit.x.round(2))
    True [2.97 4.01]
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
