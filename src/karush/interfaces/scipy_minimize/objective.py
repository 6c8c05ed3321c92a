"""The objective and its gradient, in the forms that scipy allows."""

from typing import Any

from karush.interfaces.scipy_minimize.functions import Counted, derivative


class Objective:
    """`jac` is a function, the name of some differences, or True if `fun` returns it too."""

    jac: Counted | str | bool
    hess_calls = 0

    def __init__(self, fun: Any, jac: Any, args: tuple[Any, ...]) -> None:
        # Given jac=True, scipy hands a custom method a wrapper that remembers only one point.
        if type(fun).__name__ == "MemoizeJac" and getattr(jac, "__self__", 0) == fun:
            fun, jac = fun.fun, True
        self.fun, self.args = Counted(fun, args, "fun"), args
        self.jac = True if jac is True else derivative(jac, args, "jac", "forward")

    def gradient_calls(self, by_differences: int) -> int:
        if isinstance(self.jac, Counted):
            return self.jac.calls
        return self.fun.calls if self.jac is True else by_differences
