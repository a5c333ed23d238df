"""Compiles or loads the kernels ahead of their use, so that no reading waits for them."""

import io
from collections.abc import Mapping
from typing import Any

import numpy as np

from streamkoop.estimator import Estimator, engine_of
from streamkoop.reconfiguration import reconfigured

_TICKS = 200
_SELECT_CODE = ("method", "dictionary", "detect_changes")


def warm_up(settings: Mapping[str, Any], *, live: bool = False) -> None:
    """Run a scratch estimator. With `live`, also do all that a service or its page may ask."""
    own = {name: settings[name] for name in _SELECT_CODE if name in settings}
    inputs = ["u"] if settings.get("inputs") else []
    scratch, readings = Estimator(step=1.0, horizon=1, inputs=inputs, **own), np.arange(2 * _TICKS)
    scratch.update_many(["u", "x"] * _TICKS, readings // 2, np.sin(readings))
    if live:
        scratch.advance(_TICKS + 1)
        scratch.status()
        scratch.forecast(1)
        scratch.influences()
        engine_of(scratch).modal_analysis()
        scratch.save(io.BytesIO())
        reconfigured(scratch, {"step": 1.0, **own}, without=["u"])
    scratch.restart()
