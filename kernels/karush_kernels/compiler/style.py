"""The choices that a kernel's decorator takes."""

from typing import NamedTuple


class Style(NamedTuple):
    """How one kernel is compiled; see `kernel`."""

    elementwise: bool = False
    inline: bool = False
    fused: bool = True
    addressable: bool = False
    shared: bool = False
