"""How kernels are compiled. All use of numba's internals is in this file."""

import functools
import hashlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import binding as llvm
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.extending import overload

from streamkoop._numba.notice import explaining_the_wait

Function = TypeVar("Function", bound=Callable[..., Any])

_MOST_INLINED_BLOCKS = 45
_WITHOUT_KERNELS = (
    "adapters",
    "simulators",
    "analysis",
    "checkpoint",
    "estimator.py",
    "engine.py",
    "results.py",
    "status.py",
    "arguments.py",
    "reconfiguration.py",
    "display",
    "mistakes",
)
"""Parts of the installed package that no kernel draws on, so that editing them compiles nothing."""


class _LinkOnlyLibrary(JITCodeLibrary):  # type: ignore[misc]
    """Keeps a function's IR for its callers, and makes no machine code of its own.

    numba would otherwise link, optimise and assemble it again at every level of the call tree.
    """

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _verify_declare_only_symbols(self) -> None:
        pass

    def finalize(self) -> None:
        self._finalized = True
        for function in self._final_module.functions:
            # Inlining everything would make one huge function, which takes LLVM much longer.
            if sum(1 for _ in function.blocks) > _MOST_INLINED_BLOCKS:
                function.add_function_attribute("noinline")
        self._get_module_for_linking()
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"
        self._finalize_final_module()


class _SealedLibrary(JITCodeLibrary):  # type: ignore[misc]
    """Uses only its own copies of the kernels that it calls.

    Another entry point's copy may round differently, and results would then depend on which
    was loaded first.
    """

    def finalize(self) -> None:
        called = self._linking_libraries
        for library in called:  # The list grows as it is read, until it holds the whole call tree.
            if isinstance(library, _LinkOnlyLibrary):
                called += [new for new in library._linking_libraries if new not in called]
        super().finalize()

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage.name == "linkonce_odr":
                function.linkage = "internal"
        # One pass is enough, and the rows are too short to repay unrolling or vectorising.
        tuning = llvm.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_vectorization = tuning.loop_unrolling = False
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(self._final_module, builder)


class _KernelCompiler(Compiler):  # type: ignore[misc]
    library_class: type = _LinkOnlyLibrary

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        library = self.library_class(self.state.targetctx.codegen(), function.__qualname__)
        library.enable_object_caching()
        self.state.library = library
        return super().compile_extra(function)


class _EntryCompiler(_KernelCompiler):
    library_class = _SealedLibrary

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        with explaining_the_wait():
            return super().compile_extra(function)


def _source_digest() -> bytes:
    digest = hashlib.sha256()
    package = Path(__file__).parent.parent
    for path in sorted(package.rglob("*.py")):
        if path.relative_to(package).parts[0] not in _WITHOUT_KERNELS:
            digest.update(path.read_bytes())
    return digest.digest()


_SOURCE_DIGEST = _source_digest()


_OPTIONS = {
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz"},  # lets sums vectorise; NaN still propagates
    "nogil": True,
    "no_cfunc_wrapper": True,
    "_nrt": False,  # no heap, so no reference counts to keep on every array
}


def kernel(function: Function) -> Function:
    """Compiled into the entry points that call it, and unable to allocate there.

    Called from Python, it runs as plain Python.
    """
    options = {**_OPTIONS, "pipeline_class": _KernelCompiler}
    overload(function, jit_options=options, strict=False)(lambda *_: function)
    return function


def inlined(function: Function) -> Function:
    """A kernel that is pasted into its callers, and so can return a tuple of records."""
    overload(function, jit_options=_OPTIONS, strict=False, inline="always")(lambda *_: function)
    return function


def chained(kernels: Sequence[Callable[..., None] | None]) -> Callable[..., None]:
    """One kernel, (states, *arguments), that runs each kernel as (its own state, *arguments).

    The states differ in type, so no compiled loop could run over them.
    """

    def linked(before: Any, own: Callable[..., None], index: int) -> Callable[..., None]:
        def first(states: Any, *arguments: Any) -> None:
            own(states[index], *arguments)

        def later(states: Any, *arguments: Any) -> None:
            before(states, *arguments)
            own(states[index], *arguments)

        return kernel(later if before else first)

    chain = None
    for index, own in enumerate(kernels):
        chain = linked(chain, own, index) if own else chain
    return chain or kernel(lambda *_: None)


def entry(function: Function) -> Function:
    """A kernel that Python calls: compiled on first use, cached on disk, and free of the GIL."""
    compiled = numba.njit(pipeline_class=_EntryCompiler, **_OPTIONS)(function)
    return cast(Function, _cached(compiled, _SOURCE_DIGEST))


def exact(function: Function) -> Function:
    """An entry point with no fast-math, which rounds alike on every processor."""
    source = Path(function.__code__.co_filename).read_bytes()
    compiled = numba.njit(inline="always")(function)
    return cast(Function, _cached(compiled, hashlib.sha256(source).digest()))


def _cached(dispatcher: Any, digest: bytes) -> Any:
    with suppress(RuntimeError):  # nowhere to write: compile in every process
        dispatcher.enable_caching()
        # numba would miss an edit to a kernel in another file. And it compares only this version
        # before it unpickles an old index, which may name classes that are gone.
        dispatcher._cache._cache_file._version = (numba.__version__, digest)
    return dispatcher


def hot_entry(function: Function) -> Function:
    """An `entry` that checks its arguments' types only once, so they must never change.

    Checking the estimator's whole state would take longer than a tick does.
    """
    dispatcher: Any = entry(function)
    compiled = None

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal compiled
        compiled = compiled or dispatcher.compile(tuple(map(numba.typeof, arguments)))
        return compiled(*arguments)

    return cast(Function, call)
