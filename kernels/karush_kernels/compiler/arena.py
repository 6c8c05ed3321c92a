"""Blocks that a kernel lays out one after another, in a vector of zeros within another block.

They get Python objects only when one is asked for, which spares a small problem most of its set-up.
Sizes and links count as constant, so the kernel that makes such blocks must not also read those.
"""

import struct
from collections.abc import Callable
from typing import Any

from karush_kernels.compiler.block import WORD, Block, Link, Size
from karush_kernels.compiler.numba_bridge import INT, Floats, numba_type, pack, primitive


class Arena(Block):
    """A block whose links may lead into its own memory. `outside` has their other targets."""

    outside: tuple[Block, ...] = ()

    def all_references(self) -> dict[str, Any]:
        if self.outside:
            self._follow_links(self, {block.address: block for block in self.outside})
            self.outside = ()
        return self.references

    def _follow_links(self, block: Block, known: dict[int, Block]) -> None:
        for name, link in block.fields.items():
            if not isinstance(link, Link):
                continue
            (address,) = struct.unpack_from("q", block.memory, link.offset)
            if address not in known:
                kind, memory = link.target, memoryview(self.memory)[address - self.address :]
                sizes = struct.unpack_from(f"{len(kind._bytes_per_size)}q", memory)
                view = object.__new__(kind)._adopt(sizes, memory[: kind.bytes_for(*sizes)], {})
                known[address] = view
                self._follow_links(view, known)
            block.references[name] = known[address]


def placer(kind: Any) -> Callable[..., Any]:
    """A function of (arena, start, sizes...) that gives the block there, and where it ends.

    If it ends past the arena, nothing is written. An empty arena thus serves to measure.
    """
    sizes = [field for field in kind.fields.values() if isinstance(field, Size)]
    fixed = kind.bytes_for(*(0 for _ in sizes))

    def place(context: Any, builder: Any, arena: Any, start: Any, *values: Any) -> Any:
        length = INT(fixed + WORD - 1)
        for size, value in zip(sizes, values, strict=True):
            each = kind.bytes_for(*(other is size for other in sizes)) - fixed
            length = builder.add(length, builder.mul(value, INT(each)))
        end = builder.add(start, builder.sdiv(length, INT(WORD)))
        first = builder.gep(builder.extract_value(arena, 0), [start])
        with builder.if_then(builder.icmp_signed("<=", end, builder.extract_value(arena, 1))):
            words = builder.bitcast(first, INT.as_pointer())
            for size, value in zip(sizes, values, strict=True):
                builder.store(value, builder.gep(words, [INT(size.place)]))
        return pack(builder, builder.bitcast(first, context.get_value_type(numba_type(kind))), end)

    return primitive(Floats, int, *(int for _ in sizes), returns=tuple[kind, int])(place)
