"""Large NLPs as the field benchmarks them: AC power flow, COPS and Lukšan–Vlček.

They are CasADi's expressions, but CasADi is imported only when they are asked for.
"""

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from . import matpower
from .trial import IPOPT, differentiate, run

__all__ = ["IPOPT", "available", "differentiate", "run"]


def available(folders: list[Path]) -> dict[str, Callable[[], Any]]:
    """A problem for each grid in the folders, and the generated ones. Every file is read first."""
    if find_spec("casadi") is None:
        raise ValueError('casadi is not installed: pip install ".[peers]"')
    from . import cops, luksan_vlcek, power_flow

    grids: dict[str, Callable[[], Any]] = {}
    generated = cops.PROBLEMS | luksan_vlcek.PROBLEMS
    for folder in folders:
        for name, path in matpower.files_in(folder):
            if name in grids or name in generated:
                raise ValueError(f"{path} is a second problem with the name {name!r}")
            grids[name] = partial(power_flow.polar, matpower.read(path))
    return grids | generated
