"""How kernels are compiled."""

import functools
import gc
import hashlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

import numba
from numba.extending import overload

from streamkoop._numba.notice import explain_waits_for
from streamkoop._numba.tuples import type_of

Function = TypeVar("Function", bound=Callable[..., Any])

_KNOWN_VERSIONS = {(0, minor) for minor in range(61, 69)}
"""Of numba, on which `pipeline.py` has been tested. Any other gets numba's own pipeline."""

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


def _source_digest() -> str:
    digest = hashlib.sha256()
    package = Path(__file__).parent.parent
    for path in sorted(package.rglob("*.py")):
        if path.relative_to(package).parts[0] not in _WITHOUT_KERNELS:
            digest.update(path.read_bytes())
    return digest.hexdigest()


_SOURCE_DIGEST = _source_digest()


_OPTIONS = {
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz"},  # lets sums vectorise; NaN still propagates
    "nogil": True,
    "no_cfunc_wrapper": True,
    "_nrt": False,  # no heap, so no reference counts to keep on every array
}
_KERNEL_OPTIONS, _ENTRY_OPTIONS = dict(_OPTIONS), dict(_OPTIONS)

_IS_KNOWN = numba.version_info.short in _KNOWN_VERSIONS
if _IS_KNOWN:
    from streamkoop._numba import pipeline

    _KERNEL_OPTIONS["pipeline_class"] = pipeline.KernelCompiler
    _ENTRY_OPTIONS["pipeline_class"] = pipeline.EntryCompiler
else:
    # numba runs whichever copy of a kernel was loaded first, so all must round alike.
    _KERNEL_OPTIONS["fastmath"] = _ENTRY_OPTIONS["fastmath"] = False


def kernel(function: Function) -> Function:
    """Compiled into the entry points that call it, and unable to allocate there.

    Called from Python, it runs as plain Python.
    """
    overload(function, jit_options=_KERNEL_OPTIONS, strict=False)(lambda *_: function)
    return function


def inlined(function: Function) -> Function:
    """A kernel that is pasted into its callers, and so can return a tuple of records."""
    overload(function, jit_options=_OPTIONS, strict=False, inline="always")(lambda *_: function)
    # Marked as `njit(inline="always")` would, it is pasted before numba tries the overload.
    # That would compile it alone too, which takes half a minute, as it copies the records out.
    vars(function).update(py_func=function, targetoptions={"inline": "always"})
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
    compiled_for = _compiler(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return compiled_for(*map(type_of, arguments))(*arguments)

    return cast(Function, call)


def hot_entry(function: Function) -> Function:
    """An `entry` that checks its arguments' types only once, so they must never change.

    Checking the estimator's whole state would take longer than a tick does.
    """
    compiled_for, compiled = _compiler(function), None

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal compiled
        compiled = compiled or compiled_for(*map(type_of, arguments))
        return compiled(*arguments)

    return cast(Function, call)


def _compiler(function: Function) -> Callable[..., Callable[..., Any]]:
    """Gives the function's machine code for some types of argument."""
    dispatcher = _cached(function, _SOURCE_DIGEST, _ENTRY_OPTIONS)
    explain_waits_for(dispatcher, "under a minute" if _IS_KNOWN else "several minutes")

    @functools.cache
    def compiled_for(*kinds: Any) -> Any:
        with _without_garbage_collection():
            return dispatcher.compile(kinds)

    return compiled_for


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Searching the millions of objects that compiling keeps would take a tenth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def exact(function: Function) -> Function:
    """An entry point with no fast-math, which rounds alike on every processor."""
    source = Path(function.__code__.co_filename).read_bytes()
    digest = hashlib.sha256(source).hexdigest()
    return cast(Function, _cached(function, digest, {"inline": "always"}))


def _cached(function: Any, digest: str, options: dict[str, Any]) -> Any:
    """Cached under a digest of the source, as numba would miss an edit to another file."""
    if not _IS_KNOWN:
        function = _renamed(function, f"{function.__qualname__}_{digest[:12]}")
    dispatcher = numba.njit(**options)(function)
    with suppress(RuntimeError):  # nowhere to write: compile in every process
        dispatcher.enable_caching()
        if _IS_KNOWN:
            pipeline.stamp_cache(dispatcher, digest)
    return dispatcher


def _renamed(function: Any, name: str) -> Any:
    """A copy. numba names a function's cache files after it."""
    copy = FunctionType(
        function.__code__, function.__globals__, None, function.__defaults__, function.__closure__
    )
    copy.__qualname__ = name
    return copy
