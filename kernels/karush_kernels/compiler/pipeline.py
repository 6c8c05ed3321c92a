"""How a kernel is compiled: numba's own passes, less the work that kernels have no use for.

numba optimises and emits every function, and then again inside each caller. Here a kernel that
another calls is only translated; the one that Python calls links and optimises the whole, once.
"""

import gc
import inspect
import pickle
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

import llvmlite
import llvmlite.binding as llvm
import numba
from numba import extending, types
from numba.core import (
    cgutils,
    codegen,
    compiler,
    compiler_machinery,
    config,
    registry,
    serialize,
    typed_passes,
    typing,
    untyped_passes,
)
from numba.core.compiler_lock import global_compiler_lock

from karush_kernels.compiler.cache import CacheEntry
from karush_kernels.compiler.numba_bridge import function_type, is_array, numba_type

_target = registry.cpu_target


class Style(NamedTuple):
    """How one kernel is compiled; see `kernel`."""

    elementwise: bool = False
    inline: bool = False
    fused: bool = True
    addressable: bool = False


_BRANCH = re.compile(r"^  br .*$", re.MULTILINE)
_ACCESS = re.compile(r"^  (store |%\S+ = load |(%\S+ = )?call ).*$", re.MULTILINE)
_LOOP_HINTS = """
!900000 = distinct !{!900000, !900001, !900002, !900003}
!900001 = !{!"llvm.loop.unroll.disable"}
!900002 = !{!"llvm.loop.interleave.count", i32 1}
!900004 = distinct !{}
!900003 = """


def _with_loop_hints(text: str, elementwise: bool) -> str:
    text = _BRANCH.sub(r"\g<0>, !llvm.loop !900000", text) + _LOOP_HINTS
    if not elementwise:
        return text + '!{!"llvm.loop.vectorize.width", i32 1}'
    text = _ACCESS.sub(r"\g<0>, !llvm.access.group !900004", text)
    return text + '!{!"llvm.loop.parallel_accesses", !900004}'


class _Builtin(types.Function):  # type: ignore[misc]
    """An operator or function that remembers its signatures.

    At each use, numba would try all its templates again, those for whole arrays included.
    """

    def __init__(self, templates: Any) -> None:
        super().__init__(templates)
        self._signatures: dict[Any, Any] = {}

    def get_call_type(self, context: Any, args: Any, kws: Any) -> Any:
        key = tuple(args), tuple(dict(kws).items())
        if (signature := self._signatures.get(key)) is None:
            signature = self._signatures[key] = super().get_call_type(context, args, kws)
        return signature


extending.register_model(_Builtin)(extending.models.OpaqueModel)


@cache
def _remembering(templates: Any) -> _Builtin:
    return _Builtin(templates)


class _Typing(typing.Context):  # type: ignore[misc]
    """A view of numba's typing context, so that users' own functions compile as ever."""

    def __init__(self) -> None:
        self.__dict__.update(vars(_target.typing_context))

    def refresh(self) -> None:
        _target.typing_context.refresh()

    def _get_global_type(self, value: Any) -> Any:
        kind = super()._get_global_type(value)
        return _remembering(kind.templates) if type(kind) is types.Function else kind


class _Compiler(compiler.CompilerBase):  # type: ignore[misc]
    """numba's passes, less those for closures, `with` blocks, literals and reference counts."""

    def define_pipelines(self) -> list[Any]:
        manager = compiler_machinery.PassManager("kernel")
        for step in (
            untyped_passes.TranslateByteCode,
            untyped_passes.FixupArgs,
            untyped_passes.IRProcessing,
            untyped_passes.ReconstructSSA,
            typed_passes.NopythonTypeInference,
            typed_passes.PreLowerStripPhis,
            typed_passes.NativeLowering,
            typed_passes.NoPythonBackend,
        ):
            manager.add_pass(step, step.name())
        manager.finalize()
        return [manager]


class _CalleeLibrary(codegen.JITCodeLibrary):  # type: ignore[misc]
    """Holds a kernel's instructions for its callers to link in, and emits no code."""

    style: Style
    _linking_libraries: list[Any]

    def add_ir_module(self, module: Any) -> None:
        text = _with_loop_hints(cgutils.normalize_ir_text(str(module)), self.style.elementwise)
        parsed = llvm.parse_assembly(text)
        parsed.data_layout = self._codegen._data_layout
        self._final_module.link_in(parsed)

    def finalize(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0


class _EntryLibrary(_CalleeLibrary):
    """Optimises a kernel with all its callees, and emits its code."""

    def finalize(self) -> None:
        self._exported = {f.name for f in self._final_module.functions if not f.is_declaration}
        pending, linked = self._linking_libraries, set()
        self._linking_libraries = []
        while pending:
            if not isinstance(library := pending.pop(), _CalleeLibrary):
                self._linking_libraries.append(library)  # numba links in its own.
            elif library not in linked:
                linked.add(library)
                pending += library._linking_libraries
                self._final_module.link_in(library._final_module, preserve=True)
        codegen.JITCodeLibrary.finalize(self)

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if not (function.is_declaration or function.name in self._exported):
                function.linkage = "internal"
        builder = self._codegen._pass_builder(opt=2)
        builder.getModulePassManager().run(self._final_module, builder)

    get_pointer_to_function = codegen.JITCodeLibrary.get_pointer_to_function


def _signature(function: Callable[..., Any]) -> Any:
    annotations = dict(inspect.get_annotations(function))
    returns = annotations.pop("return")
    return numba_type(returns)(*map(numba_type, annotations.values()))


def _flags(style: Style, entry: bool) -> Any:
    flags = compiler.Flags()
    flags.nrt = False
    flags.error_model = "numpy"
    flags.no_rewrites = True
    flags.forceinline = style.inline
    flags.release_gil = entry
    flags.no_compile = flags.no_cpython_wrapper = not entry
    flags.no_cfunc_wrapper = not (entry and style.addressable)
    # Never "nnan" or "ninf": limits are infinite, and NaN must be noticed.
    flags.fastmath = {"contract"} if style.fused else False
    return flags


@cache
def _context() -> Any:
    return _target.target_context.subtarget(typing_context=_Typing())


@contextmanager
def _compiling() -> Iterator[None]:
    # Users set NUMBA_DISABLE_JIT to debug their own code, but numba's built-ins need the JIT.
    disabled, config.DISABLE_JIT = config.DISABLE_JIT, False
    collecting = gc.isenabled()
    gc.disable()  # Nearly all that is built stays in use, so collections would find nothing.
    try:
        yield
    finally:
        config.DISABLE_JIT = disabled
        if collecting:
            gc.enable()


def _compile(function: Callable[..., Any], style: Style, entry: bool) -> Any:
    context, signature = _context(), _signature(function)
    library = (_EntryLibrary if entry else _CalleeLibrary)(context.codegen(), function.__name__)
    library.style = style
    library.enable_object_caching()
    arguments = function, signature.args, signature.return_type, _flags(style, entry)
    with _compiling():
        return compiler.compile_extra(
            context.typing_context,
            context,
            *arguments,
            {},
            library=library,
            pipeline_class=_Compiler,
        )


def compile_callee(function: Callable[..., Any], style: Style) -> tuple[Any, Any]:
    """Translate a kernel for other kernels to call. Returns its code and its numba type."""
    with global_compiler_lock:
        compiled = _compile(function, style, entry=False)
        _target.target_context.insert_user_function(function, compiled.fndesc, [compiled.library])
    return compiled, function_type(function, compiled.signature)


def compile_entry(
    function: Callable[..., Any], style: Style, stored: CacheEntry, announce: Callable[[], None]
) -> Any:
    """Load or compile a kernel for Python to call."""
    with global_compiler_lock:
        _signature(function)  # Gives each block class its numba type.
        if (payload := stored.read()) is not None:
            parts = pickle.loads(payload)
            compiled = compiler.CompileResult._rebuild(_target.target_context, *parts)
        else:
            announce()
            compiled = _compile(function, style, entry=True)
            stored.write(serialize.dumps(compiled._reduce()))
    return compiled


def python_function(function: Callable[..., Any], compiled: Any) -> Any:
    """What Python calls. Where it takes arrays, their types are checked, at half a microsecond."""
    if not any(is_array(kind) for kind in compiled.signature.args):
        return compiled.entry_point
    dispatcher = registry.CPUDispatcher(function, targetoptions={"nopython": True})
    dispatcher.add_overload(compiled)
    dispatcher.disable_compile()
    return dispatcher


def function_address(compiled: Any) -> int:
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_cfunc_wrapper_name))


@cache
def machine_description() -> str:
    """All but the source that compiled code depends on."""
    versions = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__
    processor = _target.target_context.codegen().magic_tuple()
    return repr((versions, processor, bool(config.BOUNDSCHECK)))
