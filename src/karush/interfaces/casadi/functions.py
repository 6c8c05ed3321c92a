"""CasADi's expressions as an NLP's functions."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

import numpy as np

from karush.interfaces.casadi.derivatives import lower_hessian, sparse_jacobian
from karush.interfaces.casadi.interrupts import Interrupts
from karush.model.extras import import_extra
from karush.model.nlp import NLP
from karush_kernels.compiler import Floats

ca = import_extra("casadi", "casadi")

# Merging common subexpressions costs as much as a thousand evaluations, and saves a part of each.
# That pays for a small model, which is solved again and again. Its derivatives then have few left.
_MERGED_VARIABLES, _MERGED_INSTRUCTIONS = 2000, 50_000


class Buffered:
    """A function with one output, which reads fixed arrays and fills another."""

    def __init__(self, function: Any, inputs: list[Floats], interrupts: Interrupts) -> None:
        self._interrupts = interrupts
        self._function, self._inputs = function, inputs  # CasADi holds only their addresses.
        self._output = np.zeros(function.nnz_out(0))
        self._buffer, self._run = function.buffer()
        for i, array in enumerate(inputs):
            self._buffer.set_arg(i, array.data)
        self._buffer.set_res(0, self._output.data)

    def __call__(self) -> Floats:
        try:
            self._run()
            failed, message = self._buffer.ret(), ""
        except RuntimeError as error:
            failed, message = True, str(error)
        if failed:  # Such as an integrator that gives up: the solver then shortens its step.
            self._interrupts.pass_on(message)
            self._output[:] = np.nan
        return self._output


@contextmanager
def first_derivatives() -> Iterator[None]:
    """Turns CasADi's failure to derive them into an error that says what to do."""
    try:
        yield
    except RuntimeError as error:
        Interrupts().pass_on(str(error))
        raise ValueError(
            "the model has a function with no first derivatives: give its Callback a Jacobian, "
            "or construct it with the option enable_fd"
        ) from error


def _merged(x: Any, p: Any, f: Any, g: Any) -> list[Any]:
    is_small = isinstance(x, ca.SX) and x.numel() <= _MERGED_VARIABLES
    if is_small and ca.Function("model", [x, p], [f, g]).n_instructions() <= _MERGED_INSTRUCTIONS:
        return ca.cse([f, g])
    return [f, g]


def unwrapped(value: Any) -> Any:
    """The matrix in a `casadi.tools` structure, or in whatever else CasADi would convert."""
    if not isinstance(value, ca.SX | ca.MX | ca.DM):
        for conversion in "__DM__", "__SX__", "__MX__":
            if hasattr(type(value), conversion):
                return getattr(value, conversion)()
    return value


def _expressions(problem: Any) -> tuple[Any, Any, Any, Any]:
    """x, p, f and g, as dense columns of one symbolic type."""
    if not isinstance(problem, Mapping):
        raise TypeError(
            f"problem must be a dict of x, p, f and g, not a {type(problem).__name__}. "
            "An Opti model goes to OptiSolver"
        )
    for key in problem.keys() - set("xpfg"):
        raise ValueError(f"problem has the key {key!r}, but takes only x, p, f and g")
    problem = {key: unwrapped(part) for key, part in problem.items()}
    kind: Any = type(problem.get("x"))
    if kind not in (ca.SX, ca.MX):
        raise ValueError("problem['x'] must be SX or MX symbols")
    parts = {}
    for key in "xpfg":
        try:
            parts[key] = ca.vec(kind(problem.get(key, 0 if key == "f" else kind(0, 1))))
        except (NotImplementedError, TypeError, RuntimeError):
            raise ValueError(f"problem[{key!r}] must be {kind.__name__}, as x is") from None
    for key in "xp":
        if not (parts[key].is_valid_input() and parts[key].is_dense()):
            raise ValueError(f"problem[{key!r}] must be dense, and hold only symbols")
    if parts["x"].numel() == 0:
        raise ValueError("problem['x'] is empty, but a problem needs a variable")
    if parts["f"].numel() != 1:
        raise ValueError(f"problem['f'] must be a scalar, but has {parts['f'].numel()} entries")
    return parts["x"], parts["p"], ca.densify(parts["f"]), ca.densify(parts["g"])


def checked_expressions(problem: Any, expand: bool) -> tuple[Any, Any, Any, Any]:
    """x, p, f and g, with no other symbols."""
    x, p, f, g = _expressions(problem)
    try:
        model = ca.Function("model", [x, p], [f, g], {"allow_free": True})
    except RuntimeError:
        raise ValueError("problem['x'] and problem['p'] must not repeat a symbol") from None
    if model.has_free():
        free = ", ".join(model.get_free()[:5])
        raise ValueError(f"problem has symbols that are in neither x nor p: {free}")
    if not (expand and isinstance(x, ca.MX)):
        return x, p, f, g
    try:
        model = model.expand()
    except RuntimeError as error:
        raise ValueError("expand is set, but CasADi cannot expand this model") from error
    x, p = model.sx_in()
    return x, p, *model(x, p)


class CasadiFunctions:
    """The objective, the constraints and their derivatives, at the parameters in `p`."""

    def __init__(self, problem: Any, expand: bool = False, jacobian: Any = None) -> None:
        x, p, f, g = checked_expressions(problem, expand)
        f, g = _merged(x, p, f, g)
        self.n, self.m = x.numel(), g.numel()
        self.p, self._x, self._y = np.zeros(p.numel()), np.zeros(self.n), np.zeros(self.m)
        self._factor = np.ones(1)
        self.interrupts = Interrupts()
        y, factor = type(x).sym("y", self.m), type(x).sym("factor")
        lagrangian = factor * f + ca.dot(y, g)
        self._symbols, self._lagrangian = [x, p, y, factor], lagrangian
        self._f, self._g = self._buffered("f", f), self._buffered("g", g)
        with first_derivatives():
            jacobian = sparse_jacobian(g, x, p) if jacobian is None else jacobian
            gradient = ca.densify(ca.gradient(f, x))
        self._J_pattern = jacobian.sparsity().get_triplet()
        self._gradient = self._buffered("gradient", gradient)
        self._jacobian = self._buffered("J", jacobian)

    @cached_property
    def _hessian(self) -> tuple[Buffered, Any] | None:
        """With its pattern. None if a function in the model has first derivatives only."""
        try:
            hessian = lower_hessian(self._lagrangian, *self._symbols)
        except RuntimeError as error:
            self.interrupts.pass_on(str(error))
            return None
        return self._buffered("H", hessian), hessian.sparsity().get_triplet()

    def _buffered(self, name: str, output: Any) -> Buffered:
        function = ca.Function(name, self._symbols, [output])
        return Buffered(function, [self._x, self.p, self._y, self._factor], self.interrupts)

    @cached_property
    def _slope(self) -> Buffered:
        p = self._symbols[1]
        try:
            slope = ca.densify(ca.gradient(self._lagrangian, p))
        except RuntimeError:  # A parameter may have no derivative, as an index has none.
            slope = type(p).nan(p.numel(), 1)
        return self._buffered("slope", slope)

    def _at(self, function: Buffered) -> Any:
        def call(x: Floats, _: Floats) -> Floats:
            self._x[:] = x
            return function()

        return call

    def _objective(self, x: Floats, _: Floats) -> float:
        self._x[:] = x
        return self._f().item()

    def _curvature(
        self, hessian: Buffered, x: Floats, y: Floats, factor: float, _: Floats
    ) -> Floats:
        self._x[:], self._y[:], self._factor[0] = x, y, factor
        return hessian()

    def parameter_gradient(self, x: Floats, y: Floats) -> Floats:
        """The gradient of f + y'g in p."""
        if not len(self.p):  # CasADi would sweep the whole model, to derive nothing.
            return np.zeros(0)
        self._x[:], self._y[:], self._factor[0] = x, y, 1.0
        return self._slope().copy()

    def nlp(
        self,
        x0: Floats,
        limits: Mapping[str, Floats],
        x_scale: Any = None,
        hessian_model: object = "auto",
    ) -> NLP:
        """The NLP, with empty `parameters` as `p` may be infinite. Update them if `p` changes.

        It has a Hessian if `hessian_model` would use one and CasADi can derive it.
        """
        parts: dict[str, Any] = {}
        if hessian_model in ("auto", "exact") and self._hessian is not None:
            hessian, pattern = self._hessian
            parts.update(hessian=partial(self._curvature, hessian), hessian_structure=pattern)
        elif hessian_model == "exact":
            raise ValueError(
                "hessian_model='exact' needs second derivatives, and a function in problem has none"
            )
        if self.m:
            parts.update(l=limits["l"], u=limits["u"], constraints=self._at(self._g))
            parts.update(jacobian=self._at(self._jacobian), jacobian_structure=self._J_pattern)
        return NLP(
            self._objective,
            x0,
            gradient=self._at(self._gradient),
            lb=limits["lb"],
            ub=limits["ub"],
            parameters=(),
            x_scale=unwrapped(x_scale),
            **parts,
        )
