"""From the kernels' LLVM IR to an entry point's machine code, optimising each kernel once.

numba would link, optimise and assemble a kernel again at every level of the call tree.
"""

from typing import Any

from llvmlite import binding as llvm
from numba.core.codegen import JITCodeLibrary

_MOST_INLINED_BLOCKS = 25


class KernelLibrary:
    """Keeps a function's IR for its callers, and makes no machine code of its own."""

    recorded_timings = None
    has_dynamic_globals = False

    def __init__(self, codegen: Any, name: str) -> None:
        self.codegen, self.name = codegen, name
        self.source = ""
        self.called: list[Any] = []
        self._reload_init: set[Any] = set()

    def create_ir_module(self, name: str) -> Any:
        return self.codegen._create_empty_module(name)

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            # Inlining everything would make one huge function, which takes LLVM much longer.
            is_large = len(function.blocks) > _MOST_INLINED_BLOCKS
            if is_large and "alwaysinline" not in function.attributes:
                function.attributes.add("noinline")
            if function.blocks and not function.linkage:
                function.linkage = "weak_odr"  # kept by the linker, then made internal
        self.source = str(module)

    def add_linking_library(self, library: Any) -> None:
        self.called.append(library)


class EntryLibrary(JITCodeLibrary):  # type: ignore[misc]
    """Uses only its own copies of the kernels that it calls.

    Another entry point's copy may round differently, and results would then depend on which
    was loaded first.
    """

    def __init__(self, codegen: Any, name: str) -> None:
        super().__init__(codegen, name)
        self._kernels: list[KernelLibrary] = []
        self.enable_object_caching()

    def add_linking_library(self, library: Any) -> None:
        if not isinstance(library, KernelLibrary):
            super().add_linking_library(library)
        elif library not in self._kernels:
            self._kernels.append(library)
            for called in library.called:
                self.add_linking_library(called)

    def finalize(self) -> None:
        modules = [llvm.parse_assembly(kernel.source) for kernel in self._kernels]
        # Linking takes as long as the larger module is large, so they are merged in pairs.
        while len(modules) > 1:
            for left, right in zip(modules[::2], modules[1::2], strict=False):
                left.link_in(right)
            modules = modules[::2]
        for module in modules:
            self._final_module.link_in(module)
        super().finalize()

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage.name in ("linkonce_odr", "weak_odr"):
                function.linkage = "internal"
        # One pass is enough, and the rows are too short to repay unrolling or vectorising.
        tuning = llvm.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_vectorization = tuning.loop_unrolling = False
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(self._final_module, builder)
