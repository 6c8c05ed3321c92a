"""Sums of products as accurate as in twice the working precision (Ogita, Rump and Oishi)."""

from typing import Any

from karush_kernels.compiler import kernel
from karush_kernels.compiler.numba_bridge import DOUBLE, call_llvm, primitive


@primitive(float, float, float, returns=float)
def _fused_multiply_add(context: Any, builder: Any, a: Any, b: Any, c: Any) -> Any:
    return call_llvm(builder, "llvm.fma.f64", DOUBLE, a, b, c)


@kernel(fused=False)
def add_product(total: float, error: float, a: float, b: float) -> tuple[float, float]:
    """Add a b to the sum total + error. `error` collects all that rounding takes from `total`."""
    product = a * b
    new = total + product
    part = new - total
    lost = (total - (new - part)) + (product - part)
    return new, error + (lost + _fused_multiply_add(a, b, -product))
