"""Tells the user why a first run is slow."""

import logging
import threading
from typing import Any
from weakref import WeakKeyDictionary

from numba.core import event

logger = logging.getLogger(__name__)

_PATIENCE = 2.0
_has_told = threading.Event()
_waits: WeakKeyDictionary[Any, str] = WeakKeyDictionary()


def explain_waits_for(dispatcher: Any, duration: str) -> None:
    """A compilation of it that is noticeably long is announced, once in a process."""
    _waits[dispatcher] = duration


class _Listener(event.Listener):  # type: ignore[misc]
    """numba compiles under one lock, so its events nest."""

    def __init__(self) -> None:
        self._timers: list[threading.Timer] = []

    def on_start(self, compilation: Any) -> None:
        if duration := _waits.get(compilation.data["dispatcher"]):
            self._timers.append(threading.Timer(_PATIENCE, _tell, [duration]))
            self._timers[-1].start()

    def on_end(self, compilation: Any) -> None:
        if compilation.data["dispatcher"] in _waits:
            self._timers.pop().cancel()


def _tell(duration: str) -> None:
    if not _has_told.is_set():
        _has_told.set()
        # A program that has not set logging up shows only warnings.
        level = logging.INFO if logger.isEnabledFor(logging.INFO) else logging.WARNING
        logger.log(level, "compiling the estimator, for %s; later runs start at once", duration)


event.register("numba:compile", _Listener())
