"""A stand-in for `scipy.optimize.minimize`."""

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
    hess: "Callable[..., Any] | str | scipy.optimize.HessianUpdateStrategy | None" = None,
    hessp: Callable[..., Any] | None = None,
    bounds: "scipy.optimize.Bounds | Iterable[Sequence[float | None]] | None" = None,
    constraints: "Constraint | Iterable[Constraint] | None" = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
    **more_options: Any,
) -> "scipy.optimize.OptimizeResult":
    """Minimise a function under bounds and constraints, with scipy's arguments and result.

    It also serves as a custom method: `scipy.optimize.minimize(..., method=karush.minimize)`.

    Parameters
    ----------
    fun, x0, args
        The objective `fun(x, *args)`, and the start, which is moved into the bounds.
    method
        None, any of scipy's names, or one of karush's NLP methods. scipy's names choose only the
        conventions of the options, the result and the callback.
    jac
        A function; True if `fun` returns the gradient too; or None, "2-point", "3-point" or "cs".
    hess, hessp
        Used if every nonlinear constraint has a `hess` too. Otherwise a quasi-Newton model is.
    bounds
        A `Bounds`, or a pair (min, max) for each variable. No function is called outside them.
    constraints
        Dicts, `LinearConstraint`s and `NonlinearConstraint`s: one, or a sequence in any mixture.
    tol
        Stands for the option `ftol`, or with "trust-constr" for `gtol`. Neither loosens the test
        of optimality beyond 1e-6.
    callback
        `callback(xk)`, `callback(intermediate_result)` or `callback(xk, state)`, after each
        iteration. It ends the solve by raising `StopIteration`.
    options, **more_options
        scipy's, such as `maxiter`, `ftol`, `gtol` and `disp`, and karush's own.

    Returns
    -------
    scipy.optimize.OptimizeResult
        With SLSQP's `multipliers`, trust-constr's `v`, the named method's own fields such as
        `hess_inv`, and karush's own result as `karush`.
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
