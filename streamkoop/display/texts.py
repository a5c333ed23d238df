"""Reprs that stay short however many ticks and sensors there are."""

from collections.abc import Collection, Mapping
from dataclasses import MISSING, fields
from datetime import timedelta
from itertools import islice
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from streamkoop.records import Estimate, Estimates, SensorStatus

_MOST_LISTED = 6
_LONGEST_VALUE = 60


def of_estimate(estimate: "Estimate") -> str:
    parts = [
        f"{_short(name)}: {value:.6g} ± {estimate.sd.get(name, 0.0):.2g}"
        for name, value in estimate.values.items()
    ]
    return f"Estimate(time={estimate.time}, {{{_listed(parts)}}})"


def of_estimates(estimates: "Estimates") -> str:
    ticks = f"{len(estimates):,} tick{'s' * (len(estimates) != 1)}"
    if len(estimates):
        ends = [_time(estimates, row) for row in (0, -1)]
        ticks += f" at {ends[0]}" if len(estimates) == 1 else f" from {ends[0]} to {ends[1]}"
    parts = [ticks, _sensors(estimates.sensors)]
    if estimates.forecast is not None:
        parts.append("with forecasts")
    if estimates.changes:
        parts.append(f"changes={len(estimates.changes)}")
    return f"Estimates({', '.join(parts)})"


def of_status(status: "SensorStatus") -> str:
    """Leaves out what is zero or as by default."""
    parts = []
    for field in fields(status):
        value, usual = getattr(status, field.name), 0 if field.default is MISSING else field.default
        if field.name == "quality":
            parts.append(f"quality={value.name}")
        elif field.name in ("period", "used") or value not in (None, usual):
            parts.append(f"{field.name}={f'{value:g}' if type(value) is float else _short(value)}")
    return f"SensorStatus({', '.join(parts)})"


def of_estimator(given: Mapping[str, Any], sensors: Collection[str], readings: int) -> str:
    parts = [f"{keyword}={_short(value)}" for keyword, value in given.items()]
    return f"Estimator({', '.join([*parts, _sensors(sensors), f'readings={readings}'])})"


def _time(estimates: "Estimates", row: int) -> str:
    if (epoch := estimates._epoch) is None:
        return f"{estimates.times[row]:.15g} s"
    since = timedelta(microseconds=int(estimates.times_ns[row]) // 1000)
    if (offset := epoch.utcoffset()) is None or epoch.tzinfo is None:
        return str(epoch + since)
    return str(epoch.tzinfo.fromutc(epoch - offset + since))


def _sensors(names: Collection[str]) -> str:
    return f"sensors=[{_listed([_short(name) for name in names])}]"


def _listed(parts: Collection[str]) -> str:
    rest = len(parts) - _MOST_LISTED
    return ", ".join(islice(parts, _MOST_LISTED)) + f", … {rest} more" * (rest > 0)


def _short(value: object) -> str:
    text = repr(value)
    return text if len(text) <= _LONGEST_VALUE else f"{text[: _LONGEST_VALUE - 2]}…{text[-1]}"
