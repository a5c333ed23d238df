"""Keeps one asset's fault from stopping the others."""

from collections.abc import Callable

from streamkoop.adapters.readings.assets import current_asset
from streamkoop.errors import StreamkoopError


class Isolation:
    """A block whose log messages name the asset, and whose failure goes to `on_failure`.

    It is entered for every message, and a class takes a third of a generator's time.
    """

    __slots__ = ("_asset", "_on_failure", "_token")

    def __init__(self, asset: str, on_failure: Callable[[str, str], None]) -> None:
        self._asset, self._on_failure = asset, on_failure

    def __enter__(self) -> None:
        self._token = current_asset.set(self._asset)

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> bool:
        try:
            # An OSError is that of an output, which all share.
            if not isinstance(error, Exception) or isinstance(error, OSError):
                return False
            reason = str(error) if isinstance(error, StreamkoopError) else repr(error)
            self._on_failure(self._asset, reason)
            return True
        finally:
            current_asset.reset(self._token)
