"""The operators of .nl files, applied to CasADi's expressions."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

from karush.interfaces.casadi.functions import ca
from karush.model.capacity import check_memory

NONLINEAR = 3
_BYTES_AN_ENTRY = 100  # The least that CasADi holds for each second derivative.


class Expression(NamedTuple):
    """An expression, with what is known of it before CasADi takes any derivative."""

    value: Any
    degree: int  # NONLINEAR, unless it is at most quadratic.
    leader: int = -1  # One of its variables, if it has any.
    width: int = 0  # It has at least so many variables, and so many entries in its Hessian.
    entries: int = 0

    def check_fits(self, subject: str) -> None:
        check_memory(f"{subject}'s dense Hessian", _BYTES_AN_ENTRY * self.entries)


def _exponential(base: Any, exponent: Any) -> Any:
    """A fixed base to a varying power. The chain rule would give 0**b the derivative 0 log 0."""
    if base.is_constant() and not base.is_zero():
        return ca.power(base, exponent)
    is_zero = ca.eq(base, 0)
    return ca.power(base + is_zero, exponent) * ca.power(1 - is_zero, ca.sign(exponent))


def _primitive(maker: Callable[..., Any], name: str) -> Callable[..., Any]:
    """As casadi.sin and the like, which spend most of their time choosing among overloads."""
    return partial(maker, getattr(ca, f"OP_{name.upper()}"))


def _folding(function: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    return lambda *values: reduce(function, values)


_PLUS, _MINUS, _TIMES, _DIVIDE, _POWER, _NEGATE, _SUM = 0, 1, 2, 3, 5, 16, 54
_UNARY = {13: "floor", 14: "ceil", 15: "fabs", 34: "not", 37: "tanh", 38: "tan", 39: "sqrt"}
_UNARY |= {40: "sinh", 41: "sin", 43: "log", 44: "exp", 45: "cosh", 46: "cos"}
_UNARY |= {47: "atanh", 49: "atan", 50: "asinh", 51: "asin", 52: "acosh", 53: "acos"}
_BINARY = {_PLUS: "add", _MINUS: "sub", _TIMES: "mul", _DIVIDE: "div", _POWER: "pow"}
_BINARY |= {4: "fmod", 20: "or", 21: "and", 22: "lt", 23: "le", 24: "eq", 30: "ne", 48: "atan2"}
CODES = {name: code for code, name in (_UNARY | _BINARY).items()}
CODES |= {"log10": 42, "fmin": 11, "fmax": 12, "negate": _NEGATE, "if_else": 35, "sum": _SUM}
_CURVED = {42, *_UNARY} - {13, 14, 15, 34}

# By code: the number of operands, or None where the next line gives it, and the function.
OPERATORS: dict[int, tuple[int | None, Callable[..., Any]]] = {
    **{code: (1, _primitive(ca.SX.unary, name)) for code, name in _UNARY.items()},
    **{code: (2, _primitive(ca.SX.binary, name)) for code, name in _BINARY.items()},
    42: (1, ca.log10),
    28: (2, ca.ge),
    29: (2, ca.gt),
    6: (2, lambda a, b: ca.fmax(a - b, 0)),
    11: (None, _folding(ca.fmin)),
    12: (None, _folding(ca.fmax)),
    _NEGATE: (1, _primitive(ca.SX.unary, "neg")),
    35: (3, ca.if_else),
    _SUM: (None, _folding(_primitive(ca.SX.binary, "add"))),
}


def constant(number: float) -> Expression:
    return Expression(ca.SX(number), 0)


def variable(symbol: Any, index: int) -> Expression:
    return Expression(symbol, 1, index, 1)


def _new_entries(code: int, terms: list[Expression], degree: int) -> int:
    """The Hessian's entries that an operator makes. A curved function of a long sum is dense."""
    if code == _TIMES:
        return terms[0].width * terms[1].width
    if code in _CURVED or (code == _POWER and degree > terms[0].degree):
        return terms[0].width ** 2
    return terms[1].width ** 2 if code == _DIVIDE else 0


def _degree(code: int, terms: list[Expression]) -> int:
    """The result's degree. Derivatives cannot tell it, as those of floor(x) vanish."""
    degrees = [term.degree for term in terms]
    if code in (_PLUS, _MINUS, _NEGATE, _SUM) or not any(degrees):
        return max(degrees)
    if code == _TIMES or (code == _DIVIDE and degrees[1] == 0):
        return sum(degrees)
    if code == _POWER and terms[1].value.is_constant() and float(terms[1].value) in (1, 2):
        return degrees[0] * int(float(terms[1].value))
    return NONLINEAR


def apply(code: int, terms: list[Expression]) -> Expression:
    function = OPERATORS[code][1]
    if code == _POWER and terms[1].degree and (not terms[0].degree or terms[0].value.is_zero()):
        function = _exponential
    value = function(*(term.value for term in terms))
    degree = min(_degree(code, terms), NONLINEAR)
    leaders = {term.leader for term in terms if term.width}
    width = max(len(leaders), *(term.width for term in terms))
    entries = max(_new_entries(code, terms, degree), *(term.entries for term in terms))
    return Expression(value, degree, min(leaders, default=-1), width, entries)
