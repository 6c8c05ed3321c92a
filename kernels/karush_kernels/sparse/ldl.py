"""LDL' of a quasi-definite system, with no pivoting: the two functions that a `System` calls."""

from karush_kernels.compiler import Floats, kernel
from karush_kernels.dense.vectors import fill
from karush_kernels.sparse import supernodal
from karush_kernels.sparse.border import (
    backward_border,
    eliminate_border,
    forward_border,
)
from karush_kernels.sparse.dense_layout import gather, load_dense, scatter
from karush_kernels.sparse.factor import Factor
from karush_kernels.sparse.simplicial import backward_simple, eliminate_simple, forward_simple
from karush_kernels.sparse.system import System


@kernel
def _load_sparse(factor: Factor, system: System) -> Floats:
    """Scatter the system's entries into the factor. Returns the shifts."""
    value, destination, entries = factor.value, factor.destination, system.value
    fill(value, 0.0)
    for e in range(system.entries):
        value[destination[e]] = entries[e]
    for j in range(system.n):
        shifted = value[factor.diagonal_slot[j]] = system.diagonal[j] + system.shift[j]
        factor.magnitude[j] = abs(shifted)
    return system.shift


@kernel(entry=True, addressable=True)
def factorize_ldl(factor: Factor, system: System) -> int:
    """Compute L D L' = K + diag(shift). Returns how many pivots came with the wrong sign."""
    factor.negative = factor.wrong_signs = factor.repaired = 0
    shift = load_dense(factor, system) if factor.dense else _load_sparse(factor, system)
    eliminate_border(factor, shift)
    eliminate_simple(factor, shift)
    supernodal.eliminate_supernodes(factor, shift)
    return factor.wrong_signs


@kernel(entry=True, addressable=True)
def solve_ldl(factor: Factor, vector: Floats) -> int:
    """Overwrite the vector with (L D L')⁻¹ times it. Returns 0: this solve cannot fail."""
    x = gather(factor, vector) if factor.dense else vector
    forward_border(factor, x)
    forward_simple(factor, x)
    supernodal.forward_supernodes(factor, x)
    supernodal.backward_supernodes(factor, x)
    backward_simple(factor, x)
    backward_border(factor, x)
    if factor.dense:
        scatter(factor, vector)
    return 0
