"""From a DataFrame of readings to one of states."""

import logging
import sys
from itertools import chain
from typing import Any, TypeVar, cast

import numpy as np

from streamkoop.adapters.outputs.csv_tables import (
    anomaly_cells,
    anomaly_columns,
    state_columns,
    state_fields,
)
from streamkoop.adapters.parsing.field_names import FRAME_TIMES
from streamkoop.adapters.pipeline import unused
from streamkoop.errors import InputError, needs_extra
from streamkoop.estimator import Estimator
from streamkoop.ingest.times import NO_TIME, SECOND, infer_step, to_nanoseconds
from streamkoop.records import Estimates

try:
    import pandas as pd
except ImportError:
    raise needs_extra("estimate_frame", "pandas") from None

logger = logging.getLogger(__name__)

Frame = TypeVar("Frame")
"""A DataFrame of pandas or of polars."""


def estimate_frame(
    frame: Frame,
    *,
    time: str | None = None,
    sensor: str | None = None,
    value: str | None = None,
    settled: bool = False,
    anomaly: bool = False,
    **settings: Any,
) -> Frame:
    """Estimate every sensor at every tick.

    Parameters
    ----------
    frame
        Wide, with a column per sensor and NaN where it did not report; or long, with the
        columns `sensor` and `value`. Rows may come in any order.
    time, sensor, value
        The columns' names, if they are not these. Without a time column, the index is the time.
        Times are seconds, dates or timedeltas.
    settled
        Give the settled states, which also use later readings, in place of the nowcasts.
    anomaly
        Add the anomaly score, the sensor most to blame, and each sensor's contribution. A
        `reference` among the settings does so too. Settled states have no score.
    **settings
        For `Estimator`.

    Returns
    -------
    DataFrame
        Indexed by tick, in the kind of time that came in, with the columns of the states CSV.
        A polars frame gives a polars frame, with the ticks in its first column.

    Examples
    --------
    >>> readings = pd.DataFrame({"time": [0, 1, 2], "a": [1.0, 2.0, 3.0], "b": [5.0, None, 7.0]})
    >>> estimate_frame(readings)["b"].tolist()
    [5.0, 5.0, 7.0]
    """
    polars = sys.modules.get("polars")  # Its frames exist only once it has been imported.
    if polars and isinstance(frame, polars.DataFrame | polars.LazyFrame):
        readings = _from_polars(frame.lazy().collect())
        states = _estimate(readings, time, sensor, value, settled, anomaly, settings)
        return cast(Frame, _to_polars(states, polars))
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"the frame must be of pandas or polars, not a {type(frame).__name__}")
    return cast(Frame, _estimate(frame, time, sensor, value, settled, anomaly, settings))


def _from_polars(frame: Any) -> pd.DataFrame:
    """By way of NumPy, as polars' own conversion needs pyarrow."""
    columns = {}
    for own in frame.get_columns():
        column = pd.Series(own.to_numpy())
        if zone := getattr(own.dtype, "time_zone", None):
            column = column.dt.tz_localize("UTC").dt.tz_convert(zone)
        columns[own.name] = column
    return pd.DataFrame(columns)


def _to_polars(states: pd.DataFrame, polars: Any) -> Any:
    ticks: Any = states.index
    zone = getattr(ticks, "tz", None)
    times = polars.Series(str(ticks.name), (ticks.tz_convert(None) if zone else ticks).to_numpy())
    if zone:
        times = times.dt.replace_time_zone("UTC").dt.convert_time_zone(str(zone))
    columns = [
        polars.Series(name, column.to_numpy(), nan_to_null=True)
        if column.dtype.kind == "f"
        else polars.Series(
            name, [None if pd.isna(cell) else cell for cell in column], polars.String
        )
        for name, column in states.items()
    ]
    return polars.DataFrame([times, *columns])


def _estimate(
    frame: pd.DataFrame,
    time: str | None,
    sensor: str | None,
    value: str | None,
    settled: bool,
    anomaly: bool,
    settings: dict[str, Any],
) -> pd.DataFrame:
    if settled and anomaly:
        raise InputError("settled states have no anomaly score; ask for each in its own call")
    time_column = _find(frame, time, FRAME_TIMES)
    if time_column is None and isinstance(frame.index, pd.RangeIndex) and not frame.index.name:
        raise InputError("the frame has no time column or index; name the column with time=")
    stamps = frame.index if time_column is None else pd.Index(frame[time_column])
    table = frame if time_column is None else frame.drop(columns=time_column)
    names, rows, values = _readings(table, sensor, value)
    times_ns = _nanoseconds(stamps)[rows]
    order = np.argsort(times_ns, kind="stable")
    if settings.get("step") is None and not settings.get("periods"):
        step_ns = infer_step(pd.factorize(names)[0], times_ns)
        settings["step"] = step_ns and step_ns / SECOND
    estimator = Estimator(**settings)
    dates = times_ns[order].view("datetime64[ns]")
    parts = [estimator.update_many(names[order], dates, values[order]), estimator.flush()]
    _warn_of_unused(estimator)
    anomaly = bool(anomaly or settings.get("reference"))
    fields = state_fields(forecasts=bool(settings.get("horizon")), anomaly=anomaly)
    if settled:
        fields = ["values"]
        parts = [part.settled for part in parts if part.settled is not None]
    return _as_frame(parts, stamps, list(dict.fromkeys(names)), fields)


def _find(frame: pd.DataFrame, given: str | None, usual: tuple[str, ...]) -> Any:
    if given is not None and given not in frame.columns:
        raise InputError(f"the frame has no column {given!r}")
    found = {str(column).lower(): column for column in frame.columns}
    return given or next((found[name] for name in usual if name in found), None)


def _readings(table: pd.DataFrame, sensor: str | None, value: str | None) -> tuple[Any, Any, Any]:
    """Each reading's sensor, row and value."""
    if not table.columns.is_unique:
        raise InputError("two of the frame's columns have one name")
    name_column, value_column = _find(table, sensor, ("sensor",)), _find(table, value, ("value",))
    if name_column is not None and value_column is not None:
        if table[name_column].isna().any():
            raise InputError(f"some rows have no sensor name in {name_column!r}")
        names = table[name_column].astype(str).to_numpy(object)
        return names, np.arange(len(table)), _numbers(table[value_column])
    numbers = {str(column): _numbers(table[column]) for column in table.columns}
    for column in table.columns:
        if np.isnan(numbers[str(column)]).all() and table[column].notna().any():
            # If it names the sensors, going on would mix all their values up.
            raise InputError(
                f"the column {column!r} holds no numbers; drop it, or give sensor= and value="
            )
    if not numbers:
        raise InputError("the frame has no columns of readings")
    cells = np.array(list(numbers.values()))
    columns, rows = np.nonzero(table.notna().to_numpy().T)
    return np.array(list(numbers), dtype=object)[columns], rows, cells[columns, rows]


def _numbers(column: "pd.Series[Any]") -> Any:
    """What is no number becomes NaN, which the estimator counts as invalid."""
    if column.dtype.kind in "Mmc":
        return np.full(len(column), np.nan)
    return pd.to_numeric(column, errors="coerce").to_numpy(np.float64, na_value=np.nan)


def _nanoseconds(stamps: "pd.Index[Any]") -> Any:
    if isinstance(stamps, pd.DatetimeIndex) and stamps.tz:
        stamps = stamps.tz_convert(None)
    if stamps.dtype.kind not in "Mmfiu":
        raise InputError("times must be seconds, dates or timedeltas; see pandas.to_datetime")
    times_ns = to_nanoseconds(stamps.to_numpy())
    if len(times_ns) and (times_ns == NO_TIME).all():
        raise InputError("no time is possible as seconds; for epochs, see pandas.to_datetime")
    return times_ns


def _warn_of_unused(estimator: Estimator) -> None:
    for name, status in estimator.status().items():
        if counts := ", ".join(f"{count} {fate}" for fate, count in unused(status).items()):
            logger.warning("readings of %r were not used: %s", name, counts)


def _as_frame(
    parts: list[Estimates], stamps: "pd.Index[Any]", sensors: list[str], fields: list[str]
) -> pd.DataFrame:
    tables, columns = [], state_columns(sensors, fields)
    for part in parts:
        cells = {
            column: getattr(part, field)[:, part.sensors.index(name)]
            for column, (name, field) in columns.items()
            if name in part.sensors
        }
        tables.append(pd.DataFrame(cells, index=range(len(part))).reindex(columns=list(columns)))
    times_ns = np.concatenate([part.times_ns for part in parts])
    index: pd.Index[Any]
    if isinstance(stamps, pd.DatetimeIndex):
        index = pd.to_datetime(times_ns, utc=True).tz_convert(stamps.tz)
    elif isinstance(stamps, pd.TimedeltaIndex):
        index = pd.to_timedelta(times_ns)
    else:
        index = pd.Index(np.concatenate([part.times for part in parts]))
    frame = pd.concat(tables).set_index(index.rename(stamps.name or "time"))
    if not (added := anomaly_columns(fields)):
        return frame
    by_column = zip(added, zip(*map(anomaly_cells, parts), strict=True), strict=True)
    return frame.assign(**{column: list(chain(*pieces)) for column, pieces in by_column})
