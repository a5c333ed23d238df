"""Full state, forecasts and uncertainty from sensors that report at different rates."""

from importlib import import_module
from pkgutil import extend_path
from typing import TYPE_CHECKING

# In a checkout this folder shadows the installed package, which also holds the adapters.
__path__ = extend_path(__path__, __name__)

if TYPE_CHECKING:
    from streamkoop.errors import DamagedCheckpointError, InputError, NotReadyError, StreamkoopError
    from streamkoop.estimator import Estimator
    from streamkoop.models.equations import Equations
    from streamkoop.models.spectrum import Spectrum
    from streamkoop.records import Change, Estimate, Estimates, Quality, SensorStatus
    from streamkoop.trajectories import KoopmanModel, fit_trajectories

__all__ = [
    "Change",
    "DamagedCheckpointError",
    "Equations",
    "Estimate",
    "Estimates",
    "Estimator",
    "InputError",
    "KoopmanModel",
    "NotReadyError",
    "Quality",
    "SensorStatus",
    "Spectrum",
    "StreamkoopError",
    "fit_trajectories",
]

_MODULES = ("errors", "records", "models.equations", "models.spectrum", "estimator", "trajectories")


def __getattr__(name: str) -> object:
    """Import on first use, so that `streamkoop --help` does not wait for numba."""
    if name in __all__:
        for module in _MODULES:
            if (found := getattr(import_module(f"{__name__}.{module}"), name, None)) is not None:
                globals()[name] = found
                return found
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
