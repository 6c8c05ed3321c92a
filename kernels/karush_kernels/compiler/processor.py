"""The instructions that kernels are compiled for: on x86-64 a level, and not one processor."""

import os
import platform

from numba.core import codegen, config

from karush_kernels.compiler.cache import read_note

# The features that each level of the x86-64 psABI adds.
LEVELS = {
    "x86-64": "",
    "x86-64-v2": "cx16 popcnt sahf sse3 sse4.1 sse4.2 ssse3",
    "x86-64-v3": "avx avx2 bmi bmi2 f16c fma lzcnt movbe xsave",
    "x86-64-v4": "avx512bw avx512cd avx512dq avx512f avx512vl",
}
VARIABLE, NOTE = "KARUSH_CPU_LEVEL", "cpu-level"


def _host_features() -> set[str]:
    stated = config.CPU_FEATURES
    features = codegen.get_host_cpu_features() if stated is None else stated
    return {feature[1:] for feature in str(features).split(",") if feature.startswith("+")}


def _level() -> str | None:
    """The host's, or a lower one that is asked for, or that a cache was made for."""
    if platform.machine().lower() not in ("x86_64", "amd64"):
        return None
    most, features = os.environ.get(VARIABLE) or read_note(NOTE), _host_features()
    if os.environ.get(VARIABLE) and most not in LEVELS:
        raise ValueError(f"{VARIABLE} must be one of {', '.join(LEVELS)}, not {most!r}")
    found = None
    for level, added in LEVELS.items():
        if found is not None and (found == most or not features.issuperset(added.split())):
            break
        found = level
    return found


LEVEL = _level()
REGISTER_DOUBLES = 8 if LEVEL == "x86-64-v4" else 4
