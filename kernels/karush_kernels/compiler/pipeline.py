"""How a kernel is compiled: numba's own passes, less the work that kernels have no use for.

numba optimises and emits every function, and then again inside each caller. Here a kernel that
another calls is only translated; the one that Python calls links and optimises the whole, once.
"""

import re
from collections.abc import Callable
from functools import cache
from typing import Any

import llvmlite.binding as llvm
from numba import extending, types
from numba.core import (
    cgutils,
    codegen,
    compiler,
    compiler_machinery,
    registry,
    typed_passes,
    typing,
    untyped_passes,
)

from karush_kernels.compiler.numba_bridge import signature_of
from karush_kernels.compiler.processor import LEVEL
from karush_kernels.compiler.style import Style

_target = registry.cpu_target


_DEFINITION = re.compile(r"^(define .*\)[^!\n]*?)( !.*| \{)?$", re.MULTILINE)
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


def _for_level(text: str) -> str:
    """Each function names its processor, so numba's own code generator stays the host's."""
    if LEVEL is None:
        return text
    return _DEFINITION.sub(rf'\1 "target-cpu"="{LEVEL}" "target-features"=""\2', text)


@cache
def _builtin_for_level(library: Any) -> Any:
    """One of numba's own, such as `max`. LLVM inlines no host's function into a level's."""
    return llvm.parse_assembly(_for_level(str(library._get_module_for_linking())))


def target() -> object:
    """The processor that the code is for."""
    triple, *host = _target.target_context.codegen().magic_tuple()
    return triple, LEVEL or host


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
        parsed = llvm.parse_assembly(_for_level(text))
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
            if (library := pending.pop()) in linked:
                continue
            linked.add(library)
            if isinstance(library, _CalleeLibrary):
                pending += library._linking_libraries
                self._final_module.link_in(library._final_module, preserve=True)
            else:
                self._final_module.link_in(_builtin_for_level(library), preserve=True)
        codegen.JITCodeLibrary.finalize(self)

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if not (function.is_declaration or function.name in self._exported):
                function.linkage = "internal"
        tuning = llvm.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_vectorization, tuning.slp_vectorization = True, False
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(self._final_module, builder)

    get_pointer_to_function = codegen.JITCodeLibrary.get_pointer_to_function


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


def compile_kernel(function: Callable[..., Any], style: Style, entry: bool) -> Any:
    context, signature = _context(), signature_of(function)
    library = (_EntryLibrary if entry else _CalleeLibrary)(context.codegen(), function.__name__)
    library.style = style
    library.enable_object_caching()
    arguments: Any = function, signature.args, signature.return_type, _flags(style, entry), {}
    return compiler.compile_extra(
        context.typing_context, context, *arguments, library=library, pipeline_class=_Compiler
    )
