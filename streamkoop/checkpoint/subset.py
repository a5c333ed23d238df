"""A checkpoint's contents, cut down to some of its sensors."""

from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray

from streamkoop._numba.vectors import padded
from streamkoop.arrays import Ints
from streamkoop.checkpoint.file import Header
from streamkoop.fusion.correlations import COUNT
from streamkoop.ingest.archive import SEGMENT_END
from streamkoop.methods.fused.experts.regression.state import MAX_INPUTS, new_regression
from streamkoop.methods.sections import Arrays, state_of

LOST = -2
"""The new number of a sensor or a column that is left out."""

_BY_SENSOR = ("core/sensors.", "models/outliers/")
_BY_COLUMN = (
    "core/columns.",
    *(f"models/{name}/sensors." for name in ("hankel", "kinds", "surprise", "detectors", "blend")),
    "models/anomaly/sensors.",
    "models/anomaly/recent.",
    "models/scaling/scales.",
    "models/backtest/scores.",
    "models/regression/",
)
"""Their first axis has the same number of rows for each column."""
_SHARED = tuple(
    f"models/regression/{name}" for name in ("clock.", "cycles/bins.", "cycles/open_bins.")
)
_LATER_AXIS = {
    "core/recent_ticks.": 1,
    "models/backtest/trials": 1,
    "models/experiments/cells": 2,
}
_SENSOR_KEYS = ("core/waiting.sensor", "core/set_aside.sensor", "core/awaiting_step.sensor")
_COLUMN_KEYS = (
    "core/recent_readings.column",
    "core/recent_gaps.column",
    "models/archive/readings.column",
)


def without_sensors(header: Header, arrays: Arrays, names: Collection[str]) -> Ints:
    """Change the header and replace its arrays. Returns each column's new number.

    The filters and EDMD are left as they are, and must be built again.
    """
    is_kept = np.array([name not in names for name in header["sensors"]], bool)
    columns = arrays["core/sensors.column"]
    has_column = np.zeros(np.count_nonzero(columns >= 0), bool)
    has_column[columns[is_kept & (columns >= 0)]] = True
    new_sensors, new_columns = _numbers(is_kept), _numbers(has_column)
    if is_kept.all():
        return new_columns
    header["sensors"] = [name for name in header["sensors"] if name not in names]
    for name, array in arrays.items():
        if name.startswith(_BY_SENSOR):
            array = array[is_kept]
        elif name.startswith(_BY_COLUMN) and not name.startswith(_SHARED) and len(array):
            array = array[np.repeat(has_column, len(array) // len(has_column))]
        for prefix, axis in _LATER_AXIS.items():
            array = array.compress(has_column, axis) if name.startswith(prefix) else array
        arrays[name] = array
    arrays["core/sensors.column"] = _renumbered(arrays["core/sensors.column"], new_columns)
    for key in (*_SENSOR_KEYS, *_COLUMN_KEYS):
        _keep_rows(arrays, key, new_sensors if key in _SENSOR_KEYS else new_columns)
    if has_column.any():
        _renumber_references(arrays, new_columns)
    if "regression" in header["models"]:
        _narrow_regression(arrays, new_columns)
    return new_columns


def _numbers(is_kept: NDArray[np.bool_]) -> Ints:
    return np.where(is_kept, np.cumsum(is_kept) - 1, LOST)


def _renumbered(old: Ints, new_numbers: Ints) -> Ints:
    """No column, and a segment's end, are both -1 and stay so."""
    return np.append(new_numbers, SEGMENT_END)[old]


def _keep_rows(arrays: Arrays, key: str, new_numbers: Ints) -> None:
    """Of the table that has this field, keep the rows whose owner stays."""
    arrays[key] = owners = _renumbered(arrays[key], new_numbers)
    for name in arrays:
        if name.partition(".")[0] == key.partition(".")[0]:
            arrays[name] = arrays[name][owners != LOST]


def _renumber_references(arrays: Arrays, new_columns: Ints) -> None:
    """A frozen regression that draws on a lost sensor tests nothing any more."""
    for model in ("own", "related"):
        prefix = f"models/anomaly/sensors.reference.{model}"
        columns, width = new_columns[arrays[f"{prefix}.columns"]], arrays[f"{prefix}.width"]
        is_used = np.arange(columns.shape[1]) < width[:, None]
        is_broken = ((columns == LOST) & is_used).any(axis=1)
        for field in ("width", "bias", "rms", "scatter"):
            arrays[f"{prefix}.{field}"][is_broken] = 0
        arrays[f"{prefix}.columns"] = np.maximum(columns, 0)


def _narrow_regression(arrays: Arrays, new_columns: Ints) -> None:
    """In place of a lost input stands the sensor itself, until another is chosen."""
    prefix, count = "models/regression/", int(np.count_nonzero(new_columns >= 0))
    inputs = new_columns[arrays[f"{prefix}sensors.columns"]]
    arrays[f"{prefix}sensors.columns"] = np.where(inputs == LOST, np.arange(count)[:, None], inputs)
    places = min(count - 1, MAX_INPUTS)
    arrays[f"{prefix}sensors.inputs"] = np.minimum(arrays[f"{prefix}sensors.inputs"], places)
    kept = arrays[f"{prefix}correlations"][..., np.flatnonzero(new_columns >= 0)]
    kept[:, COUNT, :1] = arrays[f"{prefix}correlations"][:, COUNT, :1]
    arrays[f"{prefix}correlations"] = np.pad(kept, ((0, 0), (0, 0), (0, padded(count) - count)))
    # Fewer sensors have fewer terms, and those are the first ones.
    for name, narrow in state_of(new_regression(min(count, MAX_INPUTS + 1), 0)).items():
        if name.endswith(("/grams", "/candidates")):
            wide, solved = (
                arrays[prefix + name],
                f"{prefix}{name.split('/')[0]}/progress.solved_rows",
            )
            arrays[prefix + name] = wide[..., : narrow.shape[-1]]
            arrays[solved] = arrays[solved] * (wide.shape[-1] == narrow.shape[-1])
