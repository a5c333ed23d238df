"""A quicker way through numba's compiler, with only the passes that kernels need.

This file, `inference.py`, `lowering.py` and `linking.py` use numba's private parts.
"""

from collections.abc import Callable
from typing import Any

import numba
from numba import _dynfunc
from numba.core import typed_passes, untyped_passes
from numba.core.compiler import CompilerBase
from numba.core.compiler_machinery import FunctionPass, PassManager, register_pass
from numba.core.ir_utils import build_definitions
from numba.core.rewrites import rewrite_registry
from numba.core.ssa import reconstruct_ssa

from streamkoop._numba.inference import infer_types
from streamkoop._numba.linking import EntryLibrary, KernelLibrary
from streamkoop._numba.lowering import KernelLowering


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.BaseNativeLowering):  # type: ignore[misc]
    _name = "kernel_lowering"
    lowering_class = KernelLowering


@register_pass(mutates_CFG=True, analysis_only=False)
class _Rewriting(FunctionPass):  # type: ignore[misc]
    """Finds constant indices and exponents. numba's own pass then works out lifetimes too."""

    _name = "kernel_rewriting"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        blocks = state.func_ir.blocks
        for kind in rewrite_registry.rewrites["before-inference"]:
            rewrite = kind(state)
            for label in blocks:
                while rewrite.match(state.func_ir, blocks[label], None, None):
                    blocks[label] = rewrite.apply()
        return True


@register_pass(mutates_CFG=True, analysis_only=False)
class _Typing(typed_passes.PreLowerStripPhis):  # type: ignore[misc]
    """Into static single assignment, type inference, and out of it again."""

    _name = "kernel_typing"

    def run_pass(self, state: Any) -> bool:
        function = reconstruct_ssa(state.func_ir)
        function._definitions = build_definitions(function.blocks)
        state.typemap, state.return_type, state.calltypes = infer_types(state, function)
        state.func_ir = self._strip_phi_nodes(function)
        state.func_ir._definitions = build_definitions(state.func_ir.blocks)
        return True


_PASSES = (
    untyped_passes.TranslateByteCode,
    untyped_passes.FixupArgs,
    _Rewriting,
    untyped_passes.InlineInlinables,
    _Typing,
    _Lowering,
    typed_passes.NoPythonBackend,
)


class _Compiler(CompilerBase):  # type: ignore[misc]
    def define_pipelines(self) -> list[Any]:
        manager = PassManager("kernel")
        for step in _PASSES:
            manager.add_pass(step)
        manager.finalize()
        return [manager]


class KernelCompiler(_Compiler):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.targetctx = self.state.targetctx.subtarget(get_executable=_placeholder)
        self.state.library = KernelLibrary(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


def _placeholder(library: Any, descriptor: Any, environment: Any) -> Any:
    """numba knows a kernel by a built-in function, which nothing calls."""
    return _dynfunc.make_function(descriptor.lookup_module(), library.name, "", 0, environment, ())


class EntryCompiler(_Compiler):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = EntryLibrary(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


def stamp_cache(dispatcher: Any, digest: str) -> None:
    """numba compares this before it unpickles an index, which may name classes that are gone."""
    dispatcher._cache._cache_file._version = (numba.__version__, digest)
