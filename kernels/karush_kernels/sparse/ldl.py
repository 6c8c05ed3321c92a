"""LDL' of a quasi-definite system, with no pivoting: the two functions that a `System` calls."""

from karush_kernels.compiler import Floats, kernel
from karush_kernels.dense.vectors import fill
from karush_kernels.sparse import supernodal
from karush_kernels.sparse.border import (
    backward_border,
    eliminate_border,
    forward_border,
    load_dense,
)
from karush_kernels.sparse.factor import Factor
from karush_kernels.sparse.simplicial import backward_simple, eliminate_simple, forward_simple
from karush_kernels.sparse.system import System


@kernel(entry=True, addressable=True)
def factorize_ldl(factor: Factor, system: System) -> int:
    """Compute L D L' = K + diag(shift). Returns how many pivots came with the wrong sign."""
    value, destination, entries = factor.value, factor.destination, system.value
    if system.is_dense:
        load_dense(factor, system)
    else:
        fill(value, 0.0)
        for e in range(system.entries):
            value[destination[e]] = entries[e]
    for j in range(system.n):
        shifted = value[factor.diagonal_slot[j]] = system.diagonal[j] + system.shift[j]
        factor.magnitude[j] = abs(shifted)
    factor.negative = factor.wrong_signs = factor.repaired = 0
    eliminate_border(factor, system.shift)
    eliminate_simple(factor, system.shift)
    supernodal.eliminate_supernodes(factor, system.shift)
    return factor.wrong_signs


@kernel(entry=True, addressable=True)
def solve_ldl(factor: Factor, x: Floats) -> int:
    """Overwrite x with (L D L')⁻¹ x. Returns 0: this solve cannot fail."""
    forward_border(factor, x)
    forward_simple(factor, x)
    supernodal.forward_supernodes(factor, x)
    supernodal.backward_supernodes(factor, x)
    backward_simple(factor, x)
    backward_border(factor, x)
    return 0
