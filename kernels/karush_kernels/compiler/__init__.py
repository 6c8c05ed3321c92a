"""What a kernel is written with: its decorator, its argument types and its blocks of state."""

from karush_kernels.compiler.block import (
    Block,
    ByteArray,
    FloatArray,
    Handle,
    IntArray,
    Integer,
    Link,
    LongArray,
    Real,
    Size,
)
from karush_kernels.compiler.decorators import Kernel, kernel, load_entries
from karush_kernels.compiler.numba_bridge import Bytes, Floats, Ints

__all__ = [
    "Block",
    "ByteArray",
    "Bytes",
    "FloatArray",
    "Floats",
    "Handle",
    "IntArray",
    "Integer",
    "Ints",
    "Kernel",
    "Link",
    "LongArray",
    "Real",
    "Size",
    "kernel",
    "load_entries",
]
