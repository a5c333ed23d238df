"""A report's verdict, and its tables of errors and data faults."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamkoop.adapters.evaluation.answers import ENOUGH_SCORED
from streamkoop.adapters.evaluation.uncertainty import RatioInterval, ratio_interval
from streamkoop.adapters.evaluation.wording import (
    clocks_left_out,
    counted,
    percent_range,
    percentage,
)
from streamkoop.adapters.readings.skips import Skips
from streamkoop.adapters.web.history import History
from streamkoop.adapters.web.page import Markup, note, number, table, tag
from streamkoop.estimator import Estimator
from streamkoop.records import Quality

if TYPE_CHECKING:
    from streamkoop.adapters.evaluation.scores import Evaluation

_CLEAR_GAIN = 0.9
_METHODS = {"fused": "streamkoop", "paper": "paper", "linear": "linear", "hold": "hold"}
_FAULTS = {
    "invalid": "a value or time that is missing or not finite",
    "expired": "it arrived too late to be used",
    "repeated": "the same time and value again",
    "conflicting": "a second value for one time",
    "outliers": "a lone value far outside the recent range",
    "mistimed": "a lone timestamp far from the rest",
    "overflow": "too many readings were waiting",
}


@dataclass(frozen=True)
class Truth:
    """What only a simulation knows."""

    state: Callable[[str, NDArray[np.float64]], NDArray[np.float64]]
    """A sensor's true values at some times, in seconds."""
    errors: Mapping[str, tuple[float, float]]
    """By sensor, the RMS errors of the state and of holding the last value."""
    scored_from: float


class Errors(NamedTuple):
    """A one-line verdict, and the figures behind it."""

    verdict: str
    details: list[Markup]


def errors_on_withheld(evaluation: "Evaluation") -> Errors:
    """The scores of `evaluate`."""
    sensors = evaluation.sensors.items()
    titles = ["sensor", *_METHODS.values(), "in 95% band"]

    def row(name: str, errors: Mapping[str, float | None], coverage: float | None) -> list[str]:
        return [name, *(number(errors.get(key)) for key in _METHODS), number(coverage, ".0%")]

    verdicts = (
        [name, f"{s.withheld:,}", *_with_interval(s.ratio, s.interval), s.verdict]
        for name, s in sensors
    )
    return Errors(
        evaluation.verdict,
        [
            note(
                "Root-mean-square errors on readings that were withheld or came late, beside the "
                "paper's method, linear extrapolation and holding the last value. The ratio is "
                "the state's error over the lesser of those last two. A difference is inconclusive "
                "where its interval includes 100%."
            ),
            table(["sensor", "scored", "ratio", "95% interval", "verdict"], verdicts),
            tag("h3", "State now"),
            table(titles, (row(name, s.nowcast, s.coverage) for name, s in sensors)),
            tag("h3", f"Forecast, {evaluation.horizon * evaluation.step:g} s ahead"),
            table(titles, (row(name, s.forecast, s.forecast_coverage) for name, s in sensors)),
        ],
    )


def errors_against_truth(truth: Truth) -> Errors:
    """The scores of a simulation."""
    rows = ([name, *_compared(*errors)] for name, errors in truth.errors.items())
    return Errors(
        _verdict("The state beats", list(truth.errors.values()), len(truth.errors)),
        [
            note(
                f"Root-mean-square error against the true state, from {truth.scored_from:g} s on."
            ),
            table(["sensor", "state", "hold", "ratio"], rows),
        ],
    )


def errors_in_stream(history: History, clocks: Collection[str] = ()) -> Errors:
    """What can be measured with no truth and nothing withheld."""
    advice = "To score the state between readings, run “streamkoop evaluate” on the log."
    scores = {
        name: score
        for name in history.names()
        if (score := history.sensors[name].score).count >= ENOUGH_SCORED
    }
    if not scores:
        cause = "too few readings met a forecast" if history.horizon else "there are no forecasts"
        return Errors(f"No errors were measured: {cause}.", [note(f"None measured. {advice}")])
    intervals = {
        name: ratio_interval(score.blocks.squares)
        for name, score in scores.items()
        if 0 < score.errors[1] < np.inf and score.errors[0] < np.inf
    }
    rows = (
        [
            *(name, f"{score.count:,}", *_compared(*score.errors)),
            " to ".join(number(end, ".2g") for end in intervals.get(name, ())) or number(None),
            number(score.coverage, ".0%"),
        ]
        for name, score in scores.items()
    )
    sure = [
        scores[name].errors
        for name, (low, high) in intervals.items()
        if name not in clocks and not low <= 1 <= high
    ]
    method = (
        "Measured on the stream itself: each reading against the forecast made for it "
        f"{counted(history.horizon, 'step')} earlier, beside holding the value known then. "
        "These root-mean-square errors include the sensor's noise, its outliers and the time "
        f"spent learning. Sensors with under {ENOUGH_SCORED} such readings are left out. {advice}"
    )
    verdict = _verdict("Forecasts beat", sure, sum(name not in clocks for name in scores))
    titles = ["sensor", "readings", "forecast", "hold", "ratio", "95% interval", "in band"]
    left_out = clocks_left_out([name for name in scores if name in clocks])
    return Errors(verdict + left_out, [note(method), table(titles, rows)])


def data_faults(history: History, estimator: Estimator, skips: Skips) -> list[Markup]:
    """What became of the readings, and how long each sensor was silent."""
    status = estimator.status()
    totals = {fault: sum(getattr(s, fault) for s in status.values()) for fault in _FAULTS}
    found = [fault for fault, total in totals.items() if total]
    delayed = any(sensor.late for sensor in status.values())
    rows = []
    for name in filter(status.__contains__, history.names()):
        sensor, ticks = status[name], history.sensors[name].qualities
        present = ticks.sum() - ticks[Quality.ABSENT]
        stale = ticks[Quality.STALE] / present if present else None
        late = [f"{sensor.late:,}", _seconds(sensor.delay or None)] * delayed
        counts = [f"{sensor.used:,}", *late, *(f"{getattr(sensor, fault):,}" for fault in found)]
        rows.append([name, _seconds(sensor.period), *counts, number(stale, ".1%")])
    summary = (
        f"Readings set aside: {sum(totals.values()):,}. Entries skipped in reading: "
        f"{skips.count:,}. Breaks in the stream: {max(estimator.segments - 1, 0):,}."
    )
    meanings = [f"{fault.capitalize()}: {_FAULTS[fault]}." for fault in found]
    if delayed:
        meanings.insert(0, "Late: it came after its tick had closed, and was used at its own time.")
    used = ["used on time", "used late", "delay (s)"] if delayed else ["used"]
    return [
        tag("p", summary),
        table(["sensor", "period (s)", *used, *found, "stale"], rows),
        note(" ".join([*meanings, "Stale: the share of ticks at which it was long overdue."])),
    ]


def _seconds(value: float | None) -> str:
    return number(value, ",.0f" if (value or 0) >= 1000 else ".4g")


def _compared(error: float, hold: float) -> list[str]:
    return [number(error), number(hold), number(error / hold if hold else None, ".2g")]


def _with_interval(ratio: float | None, interval: RatioInterval | None) -> list[str]:
    return [
        number(None) if ratio is None else percentage(ratio),
        percent_range(interval) or number(None),
    ]


def _verdict(subject: str, errors: Sequence[tuple[float, float]], sensors: int) -> str:
    """`errors` are those of the `sensors` that differ from holding's by more than chance."""
    gains = [error / hold for error, hold in errors if error < _CLEAR_GAIN * hold]
    losses = sum(hold < _CLEAR_GAIN * error for error, hold in errors)
    worse = f" Holding does better on {counted(losses, 'sensor')}." if losses else ""
    if not gains:
        return f"No clear gain over holding the last value.{worse}"
    share = f"{100 * np.median(gains):.2g}%" if np.median(gains) >= 0.001 else "under 0.1%"
    return (
        f"{subject} holding the last value on {len(gains)} of {counted(sensors, 'sensor')}, "
        f"at typically {share} of its error.{worse}"
    )
