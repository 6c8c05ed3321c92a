import importlib
import pkgutil
import re

import pytest
from llvmlite.binding import llvm_version_info
from numba.core import config

import karush_kernels
from karush_kernels.compiler import Kernel, loading
from karush_kernels.compiler.style import Style

WIDE = re.compile(r"(load|store) <\d+ x \w+>|@llvm\.mem(set|cpy|move)")


def elementwise_kernels():
    for found in pkgutil.walk_packages(karush_kernels.__path__, "karush_kernels."):
        for name, value in vars(importlib.import_module(found.name)).items():
            own = isinstance(value, Kernel) and value._function.__module__ == found.name
            if own and value._style.elementwise:
                yield pytest.param(value, id=f"{found.name}.{name}")


@pytest.mark.skipif(loading.IS_PLAIN, reason="numba then decides for itself")
@pytest.mark.skipif(llvm_version_info < (20,), reason="an older LLVM leaves a few scalar")
@pytest.mark.skipif(config.BOUNDSCHECK, reason="a check in each pass keeps a loop scalar")
@pytest.mark.parametrize("kernel", list(elementwise_kernels()))
def test_an_elementwise_kernel_is_vectorized(kernel):
    compiled = loading.compile_entry(kernel._function, kernel._style)[0]
    body = compiled.library.get_function(compiled.fndesc.llvm_func_name)
    assert WIDE.search(str(body))


def clipped(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@pytest.mark.skipif(loading.IS_PLAIN, reason="numba then decides for itself")
def test_numbas_builtins_are_inlined():
    compiled = loading.compile_entry(clipped, Style())[0]
    body = compiled.library.get_function(compiled.fndesc.llvm_func_name)
    assert not re.search(r"call .*@(?!llvm\.)", str(body))
