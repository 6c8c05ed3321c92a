"""JAX functions and their derivatives, compiled, as the functions that an NLP calls."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from karush.interfaces.jax.compression import Compression
from karush.interfaces.jax.precision import compiled, from_trace, jax
from karush.model.nlp import Function
from karush_kernels.compiler import Floats

jnp = jax.numpy


def _checked(value: Any, name: str) -> Any:
    value = jnp.asarray(value)
    if jnp.issubdtype(value.dtype, jnp.inexact) and value.dtype != np.float64:
        raise ValueError(f"{name} returns {value.dtype}, but must compute in float64")
    return value.astype(np.float64)


def _sparse_jacobian(function: Function, plan: Compression) -> Function:
    """The entries of a vector function's Jacobian in its first argument."""

    def pulled(left: Any, x: Any, *rest: Any) -> Any:
        return jax.vmap(jax.vjp(lambda x: function(x, *rest), x)[1])(left)[0]

    def products(right: Any, left: Any, x: Any, *rest: Any) -> Any:
        def pushed(seed: Any) -> Any:
            return jax.jvp(lambda x: function(x, *rest), (x,), (seed,))[1]

        return jax.vmap(pushed)(right), pulled(left, x, *rest) if len(left) else left

    both, rows, m = compiled(products), compiled(pulled), plan.left.shape[1]

    def entries(*arguments: Any) -> Floats:
        right, left = both(plan.right, plan.left, *arguments)
        return plan.entries(right, left, lambda i: rows(np.eye(1, m, i), *arguments)[0])

    return entries


class JaxFunctions:
    """The functions of x and perhaps parameters `p`, which are traced and so never recompile."""

    def __init__(self, objective: Function, constraints: Function | None) -> None:
        self._objective, self._constraints = objective, constraints
        self.jacobian_plan: Compression | None = None
        self.hessian_plan: Compression | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_code"}

    def count_constraints(self, x: Floats, *p: Floats) -> int:
        """The number of constraints, from a trace that checks both functions and runs neither."""
        return from_trace(
            lambda *at: (self._f(*at), self._c(*at)), (x, *p), lambda t: t.out_info[1].size
        )

    def call(self, name: str, x: Floats, *p: Floats) -> Floats:
        return self._code[name](x, *p)

    def hessian(self, x: Floats, y: Floats, obj_factor: float, *p: Floats) -> Floats:
        return self._code["hessian"](x, y, np.float64(obj_factor), *p)

    @cached_property
    def _code(self) -> dict[str, Callable[..., Floats]]:
        slope, jacobian, hessian = jax.grad(self._lagrangian), self.jacobian_plan, self.hessian_plan
        return {
            "objective": compiled(self._f),
            "gradient": compiled(jax.grad(self._f)),
            "constraints": compiled(self._c),
            "jacobian": (
                _sparse_jacobian(self._c, jacobian) if jacobian else compiled(self._jacobian)
            ),
            "hessian": _sparse_jacobian(slope, hessian) if hessian else compiled(self._hessian),
        }

    def _f(self, x: Any, *p: Any) -> Any:
        value = _checked(self._objective(x, *p), "objective")
        if value.size != 1:
            raise ValueError(f"objective must return a number, but its shape is {value.shape}")
        return value.reshape(())

    def _c(self, x: Any, *p: Any) -> Any:
        if self._constraints is None:
            return jnp.zeros(0)
        value = _checked(self._constraints(x, *p), "constraints")
        if value.ndim > 1:
            raise ValueError(f"constraints must return a vector, but its shape is {value.shape}")
        return value.reshape(-1)

    def _lagrangian(self, x: Any, y: Any, obj_factor: Any, *p: Any) -> Any:
        return obj_factor * self._f(x, *p) + y @ self._c(x, *p)

    def _jacobian(self, x: Any, *p: Any) -> Any:
        wide = self._c(x, *p).size < x.size
        return (jax.jacrev if wide else jax.jacfwd)(self._c)(x, *p)

    def _hessian(self, *arguments: Any) -> Any:
        whole = jax.hessian(self._lagrangian)(*arguments)
        return (whole + whole.T) / 2  # Where terms cancel, rounding alone can fail an NLP's check.
