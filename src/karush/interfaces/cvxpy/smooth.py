"""CVXPY's smooth form of a problem, checked, and rewritten so that its Hessian stays sparse."""

from typing import Any

import numpy as np

from karush.interfaces.cvxpy.functions import Oracles
from karush.interfaces.cvxpy.host import cvxpy
from karush.model.extras import import_extra
from karush_kernels.compiler import Floats

_REWRITTEN = import_extra(
    "cvxpy.reductions.dnlp2smooth.canonicalizers", "cvxpy"
).SMOOTH_CANON_METHODS
_kinds = cvxpy.constraints

_ROWS = _kinds.Equality, _kinds.Zero, _kinds.Inequality, _kinds.NonNeg, _kinds.NonPos
# CVXPY's smooth form has no place for these, or for a symmetric variable no start.
_OTHER_DOMAINS = "symmetric", "PSD", "NSD", "complex", "imag", "hermitian"
_SMALL_BLOCK = 100  # A dense block of the Hessian costs little up to this order.
_FILL = 10  # The Hessian's entries, over those of the equalities that would stand for them.


def is_smooth(problem: Any) -> bool:
    """Whether `nlp=True` takes the user's problem. `is_dnlp` alone admits more, or raises."""
    if any(v.attributes[kind] for v in problem.variables() for kind in _OTHER_DOMAINS):
        return False
    if not all(isinstance(constraint, _ROWS) for constraint in problem.constraints):
        return False
    parts = problem.objective.expr, *(constraint.expr for constraint in problem.constraints)
    return all(map(_has_smooth_form, parts)) and problem.is_dnlp()


def _has_smooth_form(expression: Any) -> bool:
    if expression.is_affine():
        return True
    if isinstance(expression, cvxpy.Pnorm) and (expression.p != 2 or expression.size > 1):
        return False
    is_known = type(expression) in _REWRITTEN or expression.is_atom_affine()
    return is_known and all(map(_has_smooth_form, expression.args))


def smooth_form(problem: Any) -> Any:
    """The same problem, with each constraint as `g == 0` or `0 <= g` under its old id.

    CVXPY's base class drops any other kind of constraint, and ignores integrality. It also orders
    the bounds and the start by the variables of `lhs <= rhs`, but x by those of `rhs - lhs`.
    """
    if problem.is_mixed_integer():
        raise cvxpy.SolverError("KARUSH takes no integer variables: use a mixed-integer solver")
    lifting = _Lifting()
    objective = cvxpy.Minimize(lifting.rewrite(problem.objective.expr))
    constraints, zero = [], cvxpy.Constant(0.0)
    for constraint in problem.constraints:
        if not isinstance(constraint, _ROWS):
            raise cvxpy.SolverError(
                f"KARUSH takes no cones, and this problem needs {type(constraint).__name__}: "
                'use a conic solver, such as solver="CLARABEL"'
            )
        g, key = lifting.rewrite(constraint.expr), constraint.id
        if isinstance(constraint, _kinds.Equality | _kinds.Zero):
            constraints.append(_kinds.Equality(g, zero, key))
        else:
            is_nonneg = isinstance(constraint, _kinds.NonNeg)
            constraints.append(_kinds.Inequality(zero, g if is_nonneg else -g, key))
    return cvxpy.Problem(objective, constraints + lifting.equalities)


def variable_bounds(problem: Any) -> tuple[Floats, Floats]:
    """In the order of x. CVXPY's `get_bounds` leaves out those that hold a parameter."""
    lowers, uppers = [], []
    for variable in problem.variables():
        lower, upper = variable.get_bounds()
        stated_lower, stated_upper = variable.attributes["bounds"] or (None, None)
        if isinstance(stated_lower, cvxpy.Expression):
            lower = np.maximum(lower, stated_lower.value)
        if isinstance(stated_upper, cvxpy.Expression):
            upper = np.minimum(upper, stated_upper.value)
        lowers.append(np.ravel(lower, order="F"))
        uppers.append(np.ravel(upper, order="F"))
    return np.concatenate(lowers, dtype=float), np.concatenate(uppers, dtype=float)


class _Lifting:
    """Gives a variable of its own to each argument that would make the Hessian dense.

    The Hessian of `sum_squares(F @ w)` is F'F, whose size is the square of w's. With `t == F @ w`
    it is diagonal, and the linear algebra sees only F.
    """

    def __init__(self) -> None:
        self.equalities: list[Any] = []

    def rewrite(self, expression: Any) -> Any:
        if expression.is_affine():
            return expression
        arguments = [self.rewrite(argument) for argument in expression.args]
        if _is_curved(expression):
            arguments = [self._lifted(a) if _fills_hessian(a) else a for a in arguments]
        is_same = all(new is old for new, old in zip(arguments, expression.args, strict=True))
        return expression if is_same else expression.copy(arguments)

    def _lifted(self, argument: Any) -> Any:
        variable = cvxpy.Variable(argument.shape)
        variable.save_value(np.asarray(argument.value, float))
        self.equalities.append(variable == argument)
        return variable


def _is_curved(atom: Any) -> bool:
    """Whether the atom itself has second derivatives, as a product of two unknowns does."""
    if isinstance(atom, cvxpy.MulExpression):
        return not any(argument.is_constant() for argument in atom.args)
    return not atom.is_atom_affine()


def _fills_hessian(argument: Any) -> bool:
    variables = argument.variables()
    if isinstance(argument, cvxpy.Variable) or sum(v.size for v in variables) <= _SMALL_BLOCK:
        return False
    if not np.isfinite(argument.value).all():
        return False
    alone = cvxpy.Problem(cvxpy.Minimize(0), [argument == 0])
    rows, columns = Oracles(alone, with_hessian=False).jacobian_structure
    lengths, order = np.bincount(rows).astype(float), np.count_nonzero(np.bincount(columns))
    block = min(lengths @ lengths, order**2) / 2
    return bool(block > max(_SMALL_BLOCK**2 / 2, _FILL * (len(rows) + argument.size)))
