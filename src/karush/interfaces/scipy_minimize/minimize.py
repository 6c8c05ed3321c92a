"""A stand-in for `scipy.optimize.minimize`."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import scipy

from karush.interfaces.scipy_minimize.bounds import StartBox, read_box
from karush.interfaces.scipy_minimize.callbacks import Callback
from karush.interfaces.scipy_minimize.constraints import (
    RowBlock,
    read_constraints,
)
from karush.interfaces.scipy_minimize.following import FollowingSolver
from karush.interfaces.scipy_minimize.functions import Objective
from karush.interfaces.scipy_minimize.hessians import LagrangianHessian, all_given
from karush.interfaces.scipy_minimize.options import Settings
from karush.interfaces.scipy_minimize.results import Reporter, print_summary
from karush.interfaces.scipy_minimize.stacking import constraint_arguments, nonlinear_blocks
from karush.model.nlp import NLP
from karush.model.result import Iterate
from karush.model.types import VectorLike
from karush.nlp.solver import NLPSolver

Constraint: TypeAlias = (
    "dict[str, Any] | scipy.optimize.LinearConstraint | scipy.optimize.NonlinearConstraint"
)

# Variables. Beyond, one Hessian from n products or gradients can outlast a solve by L-BFGS.
_MOST_BY_PRODUCTS = 1000


def minimize(
    fun: Callable[..., Any],
    x0: VectorLike,
    args: object = (),
    method: str | None = None,
    jac: Callable[..., Any] | str | bool | None = None,
    hess: Callable[..., Any] | str | scipy.optimize.HessianUpdateStrategy | None = None,
    hessp: Callable[..., Any] | None = None,
    bounds: scipy.optimize.Bounds | Iterable[Sequence[float | None]] | None = None,
    constraints: Constraint | Iterable[Constraint] | None = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
    **more_options: Any,
) -> scipy.optimize.OptimizeResult:
    """Minimise a smooth function under bounds and constraints, with scipy's arguments and result.

    It stands in for `scipy.optimize.minimize`, and also serves as that function's custom method:
    `scipy.optimize.minimize(..., method=karush.minimize)`.

    Parameters
    ----------
    fun : callable
        The objective, `fun(x, *args)`.
    x0 : array_like
        The starting point, which is moved into the bounds.
    args : tuple, optional
        More arguments for `fun`, `jac`, `hess` and `hessp`.
    method : str, optional
        Any of scipy's names, or one of karush's NLP methods, in upper or lower case. scipy's names
        all run karush's "auto", and choose only the conventions of the options, the result and the
        callback.
    jac : callable, bool or str, optional
        The gradient; True if `fun` returns it too; or "2-point", "3-point" or "cs" for differences.
        Left out, it is by forward differences, which turn central near the solution.
    hess : callable, str or HessianUpdateStrategy, optional
        The objective's Hessian, which is used if every nonlinear constraint has a `hess` too.
        "2-point", "3-point" and "cs" take differences of `jac`, which must not be by differences
        itself. If any Hessian is missing, or is a `BFGS()` or an `SR1()`, none is called, and one
        quasi-Newton model stands for the whole Lagrangian. That model is SR1 if any such object
        is, and the objects' settings are not read.
    hessp : callable, optional
        The Hessian's product with a vector. The matrix is formed from n products, as it is from a
        `LinearOperator`. With over 1,000 variables and no constraints, projected L-BFGS runs, and
        neither `hessp` nor a `hess` by differences is used.
    bounds : Bounds or sequence of (min, max), optional
        No function is called outside them, whatever `keep_feasible` says. A bound of 1e19 or more
        in size is infinite, except in an equality.
    constraints : dict, LinearConstraint, NonlinearConstraint or a sequence of them, optional
        They may be mixed under any `method`. A constraint's `keep_feasible` is ignored with a
        warning, and its `finite_diff_rel_step` is not read.
    tol : float, optional
        It stands for the option `ftol`, or with "trust-constr" for `gtol`.
    callback : callable, optional
        It is called after each iteration, and ends the solve by raising `StopIteration`.
        `callback(xk)` gets a copy of the point. `callback(intermediate_result)` gets an
        `OptimizeResult` with the result's fields from `x` to `constr_violation`, and
        `callback(xk, state)` gets both. In that last style, and with "trust-constr" in any,
        returning True ends the solve too.
    options : dict, optional
        The following, and those of the named scipy method, which the notes list. Any other gives
        an `OptimizeWarning`.

        - `ftol`: the relative tolerance on the optimality conditions, kept between 1e-8, which is
          the default, and 1e-6. A constraint's tolerance grows slightly with its bound, whereas
          SLSQP's is absolute.
        - `gtol`: the same, kept between 1e-12 and 1e-6. Below 1e-8 it is the absolute tolerance
          too. With "trust-constr", the relative tolerance is a hundredth of it.
        - `maxiter`: the most iterations, with the default of `NLPSolver`.
        - `return_all`: the result's `allvecs` gets the start, and the best point after each
          iteration.
        - `disp`, or `verbose=1`: print a summary. `disp` with `iprint=2`, `verbose=2` and
          `verbose=True` print the iteration log.
        - `eps_abs`, `eps_rel`, `max_iter`, `time_limit`: as for `NLPSolver`. They override the
          options above.
        - `x_scale`, `hessian_blocks`: as for `NLP`.
        - A karush method's own, such as `hessian_model`. If no karush method is named, the first
          that has the option runs.
        - `eps`, `finite_diff_rel_step`: ignored. A step above 1e-5 gives a warning, as it suggests
          a noisy function.
        - `xtol`, `barrier_tol`, `sparse_jacobian`, `factorization_method`, `workers`, and the four
          `initial_*` of trust-constr: ignored.
    **more_options
        Options as keywords, which is how scipy passes them to a custom method.

    Returns
    -------
    scipy.optimize.OptimizeResult
        It has these fields under every `method`.

        - `x`, `fun`, `jac`: the solution, or else the best point seen, with its objective and
          gradient. Differences give NaN for a fixed variable.
        - `nit`, `nfev`, `njev`, `nhev`: the counts of iterations, of calls of `fun` including
          those for differences, of gradients, and of the objective's Hessians.
        - `multipliers`: SLSQP's, for the equalities and then the inequalities. Bounds aside, the
          gradient is the sum of the constraints' gradients times these. A constraint with two
          finite bounds has two.
        - `v`: trust-constr's multipliers, an array for each constraint and last one for any
          `bounds`. They are positive at an upper bound and negative at a lower one.
        - `optimality`, `constr_violation`: the largest entry of the Lagrangian's gradient, and the
          largest violation.
        - `success`, `status`, `message`, `method`: how the solve ended, and the karush method that
          ran.
        - `karush`: karush's own `Result`, in whose `y` the linear constraints come last.

        With "trust-constr", the gradient is `grad`, and `jac` lists the constraints' Jacobians,
        always sparse. There are also `lagrangian_grad`, `constr`, `constr_nfev`, `constr_njev`,
        `constr_nhev`, `niter` and `execution_time`, but not `tr_radius`, `constr_penalty`,
        `barrier_parameter`, `barrier_tolerance`, `cg_niter` or `cg_stop_cond`.

    Raises
    ------
    ValueError
        For an unknown `method` or `jac`, bounds that cross, a dict without "type", a constraint
        that returns a comparison such as `x[0] <= 1`, or an answer that would violate a bound of
        1e19 or more.

    Notes
    -----
    **Constraints' derivatives.** A dict without "jac" takes the objective's scheme of differences,
    or else forward ones, which it always takes with "trust-constr". `finite_diff_jac_sparsity`
    lets one call move many variables. If only some constraints have a Jacobian or a sparsity, each
    of the others is differenced by itself, centrally unless it asks for "cs". Complex steps are
    checked against real ones before success, except in such a constraint. A `LinearConstraint` is
    never differenced, and sparse matrices stay sparse.

    **Statuses.** `status` is 0 for `optimal`, 10 for `unbounded`, 11 for `evaluation_error`, 12
    for `time_limit`, and 99 if the callback stopped the solve. With "trust-constr" it is 1 for
    `optimal` and 3 for the callback. The other codes follow the named method, and so does the
    option that limits the calls of `fun`, which is checked after each iteration.

    ======================= ========== ========== =============== ================
    method                  infeasible inaccurate iteration_limit limit on calls
    ======================= ========== ========== =============== ================
    None                    4          8          9               9, by `maxfun`
    SLSQP, karush's methods 4          8          9
    trust-constr            4          8          0
    L-BFGS-B                4          2          1               1, by `maxfun`
    TNC                     -1         6          3               3, by `maxfun`
    Nelder-Mead, Powell     4          8          2               1, by `maxfev`
    COBYLA                  4          7          20              3, by `maxiter`
    COBYQA                  -1         8          6               5, by `maxfev`
    Any other               4          2          1
    ======================= ========== ========== =============== ================

    **scipy's other methods.** Bounds, constraints, `jac` and `hess` are used under every name. The
    options that only steer scipy's algorithm are ignored, and some names add a field.

    - L-BFGS-B ignores `maxls`, and adds `hess_inv`, an `LbfgsInvHessProduct` of the last `maxcor`
      steps, or 10. `maxcor` is also the `memory` of projected L-BFGS, where that runs.
    - BFGS ignores `norm`, `xrtol`, `c1`, `c2` and `hess_inv0`, and adds `hess_inv`, an array from
      the last 100 steps. Either `hess_inv` knows nothing of directions that no step took.
    - None takes the options of those two. With no constraints it adds `hess_inv`: the array for up
      to 200 variables and no `bounds`, and otherwise the operator.
    - CG and Newton-CG ignore `c1` and `c2`, and CG `norm` too.
    - TNC ignores `scale`, `offset`, `mesg_num`, `maxCGit`, `eta`, `stepmx`, `accuracy`, `minfev`
      and `rescale`.
    - dogleg, trust-ncg, trust-exact and trust-krylov ignore `initial_trust_radius`,
      `max_trust_radius`, `eta`, `inexact` and `subproblem_maxiter`. They add `hess`, by one more
      call.
    - Nelder-Mead ignores `xatol`, `fatol`, `initial_simplex` and `adaptive`, and Powell `direc`.
      The result has no `final_simplex` or `direc`.
    - COBYLA ignores `rhobeg`, `tol`, `catol` and `f_target`, and COBYQA `f_target`,
      `feasibility_tol`, `final_tr_radius` and `scale`. Both add `maxcv`.

    Examples
    --------
    >>> import karush
    >>> from scipy.optimize import rosen
    >>> disc = {"type": "ineq", "fun": lambda x: 1 - x @ x}
    >>> result = karush.minimize(rosen, [0, 0], constraints=disc)
    >>> print(result.success, result.x.round(4), result.multipliers.round(4))
    True [0.7864 0.6177] [0.1215]
    """
    if options is not None and not isinstance(options, Mapping):
        raise ValueError(f"options must be a dict, not a {type(options).__name__}")
    settings = Settings(method, tol, {**options, **more_options} if options else more_options)
    objective = Objective(fun, jac, args if isinstance(args, tuple) else (args,))
    box = read_box(x0, bounds)
    # SLSQP gives a dict without a Jacobian the objective's differences.
    inherits = isinstance(objective.jac, str) and not settings.trust_constr
    blocks = read_constraints(constraints, box.start, str(objective.jac) if inherits else "forward")
    settings.follow_problem(len(box.start), bounds is not None, any(block.size for block in blocks))
    nlp = _build_nlp(objective, hess, hessp, box, blocks, settings)
    reporter = Reporter(objective, blocks, bounds is not None, settings.trust_constr)

    def describe(iterate: Iterate) -> Any:
        sample = solver._method.last_iterate()[1]
        gradients = solver._evaluator.counts["gradient"]
        return reporter.state(iterate, sample, iterate.iteration, gradients)

    watcher = None if callback is None else Callback(callback, settings.trust_constr, describe)
    solver: NLPSolver
    if settings.needs_following:
        solver = FollowingSolver(nlp, objective, settings, callback=watcher, **settings.solver)
    else:
        solver = NLPSolver(nlp, callback=watcher, **settings.solver)
    solution = solver.solve()
    stopped = watcher is not None and watcher.stopped
    result = reporter.final(solution, solver._method.solution()[1], stopped, settings.convention)
    if isinstance(solver, FollowingSolver):
        solver.complete(result)
    if settings.convention.field == "hess" and callable(hess):
        result.update(hess=hess(result.x.copy(), *objective.args), nhev=result.nhev + 1)
    if settings.prints_summary:
        print_summary(result)
    return result


def _build_nlp(
    objective: Objective,
    hess: Any,
    hessp: Any,
    box: StartBox,
    blocks: list[RowBlock],
    settings: Settings,
) -> NLP:
    nonlinear = nonlinear_blocks(blocks)
    hessian = None
    is_given = all_given(objective, hess, hessp, nonlinear)
    is_costly = not callable(hess) and len(box.start) > _MOST_BY_PRODUCTS
    if is_given and not (is_costly and settings.suits_lbfgs):
        hessian = LagrangianHessian(objective, hess, hessp, nonlinear, box)
    elif any(isinstance(h, scipy.optimize.SR1) for h in [hess, *(b.hess for b in nonlinear)]):
        settings.prefer_sr1()
    else:
        settings.pass_on_maxcor()
    rest = settings.model | constraint_arguments(blocks, box)
    return NLP(objective.fun, box.start, gradient=objective.jac, hessian=hessian, **rest)
