"""Pyomo's expressions as CasADi's, in which whatever is fixed but may change is a parameter."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from karush.model.extras import import_extra

pyo = import_extra("pyomo.environ", "pyomo")
_nodes = import_extra("pyomo.core.expr", "pyomo")
_NUMBERS = import_extra("pyomo.common.numeric_types", "pyomo").native_types
ca = import_extra("casadi", "pyomo")

from karush.interfaces.nl.expressions import (  # noqa: E402
    CODES,
    NONLINEAR,
    Expression,
    apply,
    constant,
    variable,
)

_OPERATIONS = {
    _nodes.SumExpression: "sum",
    _nodes.ProductExpression: "mul",
    _nodes.DivisionExpression: "div",
    _nodes.PowExpression: "pow",
    _nodes.NegationExpression: "negate",
    _nodes.AbsExpression: "fabs",
    _nodes.Expr_ifExpression: "if_else",
    _nodes.EqualityExpression: "eq",
    _nodes.NotEqualExpression: "ne",
    _nodes.InequalityExpression: "inequality",
    _nodes.RangedExpression: "inequality",
    _nodes.numeric_expr.MaxExpression: "fmax",
    _nodes.numeric_expr.MinExpression: "fmin",
}
_SAME = "same"  # The operation of a node that stands for its one operand.
_FOREIGN = "foreign"  # One that Pyomo can evaluate, but CasADi cannot differentiate.
# These have finite derivatives everywhere.
_REGULAR = {_SAME, "sum", "mul", "negate", "exp", "sin", "cos", "sinh", "cosh", "tanh", "atan"}


def number(node: Any) -> float:
    """The value of something fixed, or NaN if it has none."""
    try:
        return float(node if type(node) in _NUMBERS else node(exception=False))
    except (ArithmeticError, TypeError, ValueError):
        return math.nan


def _is_zero(node: Any) -> bool:
    return number(node) == 0


def _low_power(node: Any) -> float | None:
    return power if (power := number(node)) in (0, 1, 2) else None


def _fixed_truth(node: Any) -> bool | None:
    return bool(pyo.value(node)) if _nodes.is_fixed(node) else None


def _operation(node: Any) -> str:
    for kind in type(node).__mro__:
        if kind in _OPERATIONS:
            return _OPERATIONS[kind]
    if isinstance(node, _nodes.UnaryFunctionExpression) and node.getname() in CODES:
        return str(node.getname())
    return _FOREIGN


class _Frame(NamedTuple):
    node: Any
    operation: str
    arguments: Any
    operands: list[Expression | None]  # None for one that is fixed.
    is_delicate: bool  # Whether the arguments lie under a function with a singular point.


class Translator:
    """Translates the expressions of one model, and knows for how long the translation holds.

    A fixed value that shapes an expression is built in, as an .nl file would have it: a low power,
    the condition of an `Expr_if`, and a factor of 0 that hides a singular point.
    """

    def __init__(self) -> None:
        self.variables: list[Any] = []
        self.parameters: list[Any] = []
        self._x: list[Expression] = []
        self._p: list[Expression] = []
        self._columns: dict[int, int] = {}  # By id, as Pyomo's components overload ==.
        self._places: dict[int, int] = {}
        self._fixed: dict[int, Any] = {}
        self._named: dict[tuple[int, bool], Expression | None] = {}
        self._bodies: list[tuple[Any, Any]] = []
        self._assumed: list[tuple[Callable[[Any], Any], Any, Any]] = []

    def holds(self) -> bool:
        """Whether the model is as it was, but for the values of the parameters."""
        return (
            not any(free.fixed for free in self.variables)
            and all(fixed.fixed for fixed in self._fixed.values())
            and all(named.arg(0) is body for named, body in self._bodies)
            and all(test(node) == outcome for test, node, outcome in self._assumed)
        )

    def watch(self, *bounds: Any) -> None:
        """A range's bound may hold variables, but only for as long as they are fixed."""
        for bound in bounds:
            if type(bound) not in _NUMBERS and bound.is_potentially_variable():
                self._assume(_nodes.is_fixed, bound)

    def symbols(self) -> tuple[Any, Any]:
        """x and p."""
        x, p = (ca.vcat([ca.SX(0, 1), *(s.value for s in part)]) for part in (self._x, self._p))
        return x, p

    def column(self, free: Any) -> int:
        if (j := self._columns.setdefault(id(free), len(self._x))) == len(self._x):
            self.variables.append(free)
            self._x.append(variable(ca.SX.sym("x"), j))
        return j

    def place(self, node: Any) -> int:
        """The index in p of something fixed."""
        if (k := self._places.setdefault(id(node), len(self._p))) == len(self._p):
            self.parameters.append(node)
            self._p.append(Expression(ca.SX.sym("p"), 0))
        return k

    def _fixed_term(self, node: Any) -> Expression:
        return constant(number(node)) if type(node) in _NUMBERS else self._p[self.place(node)]

    def _assume(self, test: Callable[[Any], Any], node: Any) -> Any:
        outcome = test(node)
        if type(node) not in _NUMBERS:
            self._assumed.append((test, node, outcome))
        return outcome

    def _frame(self, node: Any, is_delicate: bool) -> _Frame:
        if node.is_named_expression_type():
            if (body := node.arg(0)) is None:
                raise ValueError(f"{node.name} is used, but holds no expression")
            self._bodies.append((node, body))
            return _Frame(node, _SAME, (body,), [], is_delicate)
        operation, arguments = _operation(node), node.args
        if (
            operation == "if_else"
            and (truth := self._assume(_fixed_truth, arguments[0])) is not None
        ):
            return _Frame(node, _SAME, (arguments[1 if truth else 2],), [], is_delicate)
        is_square = operation == "pow" and type(arguments[1]) in _NUMBERS and arguments[1] == 2
        is_regular = operation in _REGULAR or is_square
        return _Frame(node, operation, arguments, [], is_delicate or not is_regular)

    def _combine(self, frame: _Frame) -> Expression | None:
        node, operation, arguments, operands, is_delicate = frame
        if operation == _SAME:
            self._named[id(node), is_delicate] = operands[0]
            return operands[0]
        if not any(operands):
            return None
        if operation == _FOREIGN:
            is_external = isinstance(node, _nodes.ExternalFunctionExpression)
            kind = "external functions" if is_external else f"a {type(node).__name__}"
            raise ValueError(f"karush does not take {kind}, such as {node.getname()}")
        if operation in ("mul", "div") and not all(operands):
            side = operands.index(None)
            hides = is_delicate or any(term and term.degree == NONLINEAR for term in operands)
            is_factor = operation == "mul" or side == 0
            if is_factor and hides and self._assume(_is_zero, arguments[side]):
                return constant(0.0)
        has_fixed_power = operation == "pow" and operands[1] is None
        if has_fixed_power and (power := self._assume(_low_power, arguments[1])) is not None:
            operands[1] = constant(power)
        terms = [term or self._fixed_term(a) for term, a in zip(operands, arguments, strict=True)]
        if operation != "inequality":
            return apply(CODES[operation], terms)
        strict = node.strict if len(terms) > 2 else (node.strict,)
        tests = [apply(CODES["lt" if s else "le"], terms[i : i + 2]) for i, s in enumerate(strict)]
        return apply(CODES["and"], tests) if len(tests) > 1 else tests[0]

    def expression(self, root: Any) -> Expression:
        """Walk the tree with a stack, so that no depth is too great."""
        stack = [top := _Frame(None, _SAME, (root,), [], False)]
        while not top.operands:
            frame = stack[-1]
            if len(frame.operands) == len(frame.arguments):
                stack.pop()
                stack[-1].operands.append(self._combine(frame))
                continue
            node, term = frame.arguments[len(frame.operands)], None
            if type(node) in _NUMBERS or not node.is_potentially_variable():
                pass
            elif node.is_variable_type():
                if node.fixed:
                    self._fixed[id(node)] = node
                else:
                    term = self._x[self.column(node)]
            elif (id(node), frame.is_delicate) in self._named:
                term = self._named[id(node), frame.is_delicate]
            else:
                stack.append(self._frame(node, frame.is_delicate))
                continue
            frame.operands.append(term)
        return top.operands[0] or self._fixed_term(root)

    def split(self, body: Any) -> tuple[list[tuple[int, float, int]], Expression]:
        """The linear terms, which need no differentiating, and the rest.

        Each is a column, a factor, and the place of a parameter that multiplies it, or else -1.
        """
        linear, rest = [], []
        for factor, node in _summands(body):
            coefficient, free = node.args if isinstance(node, _MONOMIAL) else (1, node)
            if type(free) in _NUMBERS or not free.is_variable_type() or free.fixed:
                term = self.expression(node)
                rest.append(term if factor == 1 else apply(CODES["mul"], [constant(factor), term]))
            elif type(coefficient) in _NUMBERS:
                linear.append((self.column(free), factor * coefficient, -1))
            else:
                linear.append((self.column(free), factor, self.place(coefficient)))
        return linear, apply(CODES["sum"], rest) if rest else _ZERO


_MONOMIAL, _ZERO = _nodes.MonomialTermExpression, constant(0.0)


def _summands(body: Any) -> Iterator[tuple[float, Any]]:
    """The terms of a sum, with the numbers that multiply them."""
    waiting = [(1.0, body)]
    while waiting:
        factor, node = waiting.pop()
        if isinstance(node, _nodes.SumExpression) and node.is_potentially_variable():
            waiting += [(factor, argument) for argument in reversed(node.args)]
        elif type(node) is _nodes.NegationExpression:
            waiting.append((-factor, node.arg(0)))
        elif type(node) is _nodes.ProductExpression and type(node.arg(0)) in _NUMBERS:
            if node.arg(0) != 0:
                waiting.append((factor * node.arg(0), node.arg(1)))
        else:
            yield factor, node
