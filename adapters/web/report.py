"""`--report`: one self-contained page about a run."""

from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TextIO

from streamkoop.adapters.evaluation.angles import turns_in
from streamkoop.adapters.evaluation.recorded import discrete_sensors
from streamkoop.adapters.evaluation.wording import counted, kind_in_words
from streamkoop.adapters.logs.sentinels import Sentinel, sentinel_advice
from streamkoop.adapters.parsing.timebase import SECOND, TimeBase
from streamkoop.adapters.pipeline import Pipeline
from streamkoop.adapters.readings.skips import Skips
from streamkoop.adapters.web import anomalies, findings, modes, slow_sensors
from streamkoop.adapters.web.history import History
from streamkoop.adapters.web.page import (
    Markup,
    document,
    figure,
    legend,
    note,
    table,
    tag,
)
from streamkoop.adapters.web.trace import BUCKETS
from streamkoop.adapters.web.views import anomaly_view, sensor_views
from streamkoop.estimator import engine_of
from streamkoop.ingest.times import nanoseconds
from streamkoop.records import SensorStatus

if TYPE_CHECKING:
    from streamkoop.adapters.evaluation.scores import Evaluation


class Report:
    """Follows a pipeline in bounded memory, then writes its page."""

    def __init__(self, title: str, timebase: TimeBase, pipeline: Pipeline) -> None:
        self._title, self._timebase, self._pipeline = title, timebase, pipeline
        settings = pipeline.estimator.settings
        self._history = History(
            settings["horizon"],
            turns_in(settings),
            nanoseconds(settings["lateness"]),
            lambda: discrete_sensors(pipeline.estimator),
        )
        pipeline.taps.append(self._history.add_readings)
        pipeline.sinks.append(self._history.add_estimates)

    def write(
        self,
        file: TextIO,
        skips: Skips,
        evaluation: "Evaluation | None" = None,
        *,
        truth: findings.Truth | None = None,
        sentinels: Sequence[Sentinel] = (),
        clocks: Collection[str] = (),
    ) -> None:
        """Write the page. Its errors come from the evaluation, else the truth, else the stream."""
        pipeline, estimator = self._pipeline, self._pipeline.estimator
        history, step, status = self._history, estimator.step or 0.0, estimator.status()
        history.catch_up()
        if evaluation:
            errors = findings.errors_on_withheld(evaluation)
        elif truth:
            errors = findings.errors_against_truth(truth)
        else:
            errors = findings.errors_in_stream(history, clocks)
        found = modes.modes_view(engine_of(estimator).modal_analysis())
        charts = slow_sensors.AgeCharts(status)
        sections = {
            "What if": charts.what_ifs(evaluation.what_ifs if evaluation else []),
            "Anomalies": anomalies.section(pipeline.anomalies, estimator, self._timebase),
            "Sensors": self._sensors(step, status, with_truth=truth is not None),
            "Errors": errors.details,
            "Error against age": charts.in_stream(history),
            "Influences": slow_sensors.influences(estimator.influences(), history.names()),
            "Spectrum": _spectrum(found),
            "Data faults": [
                *findings.data_faults(history, estimator, skips),
                *(tag("p", str(sentinel)) for sentinel in sentinels),
                *(tag("p", f"Event: {line}.") for line in pipeline.changes.lines(self._timebase)),
            ],
        }
        sections = {title: content for title, content in sections.items() if content}
        header = tag(
            "header",
            tag("p", "streamkoop · ", self._title, class_="title"),
            tag("h1", errors.verdict),
            *([tag("p", sentinel_advice(sentinels))] if sentinels else []),
            note(self._extent(step)),
            tag("nav", *(tag("a", title, href=f"#{_anchor(title)}") for title in sections)),
        )
        parts = (
            tag("section", tag("h2", title), *content, id=_anchor(title))
            for title, content in sections.items()
        )
        data = {
            "dated": bool(self._timebase.dated),
            "gaps": [[start / SECOND, end / SECOND] for start, end in sorted(history.gaps_ns)],
            "sensors": sensor_views(history, step, truth, status),
            "modes": found,
            "charts": charts.data,
        }
        if history.span_ns and history.anomaly.count:
            scores = history.anomaly.overview(BUCKETS)
            data["anomaly"] = anomaly_view(scores, history.span_ns[1], estimator.reference_time)
        body = tag("main", header, *parts)
        file.write(document(f"{self._title} · streamkoop", body, "report.js", data))

    def _extent(self, step: float) -> str:
        history = self._history
        facts = [counted(len(history.sensors), "sensor"), counted(history.readings, "reading")]
        if history.departed:
            facts.insert(1, f"{history.departed:,} more that left are not shown")
        if history.span_ns:
            facts.append(f"{counted(history.ticks, 'tick')} of {step:g} s")
            facts.append(" to ".join(map(self._timebase.in_words, history.span_ns)))
        return " · ".join(facts)

    def _sensors(
        self, step: float, status: Mapping[str, SensorStatus], *, with_truth: bool
    ) -> list[Markup]:
        history = self._history
        if not history.ticks:
            return [note("No tick closed, so there is nothing to draw.")]
        keys = {"readings": "readings", "state": "state", "band": "95% band"}
        if history.horizon:
            keys["forecast"] = f"forecast made {history.horizon * step:g} s earlier"
        if with_truth:
            keys["truth"] = "true state"
        cards = (
            tag(
                "article",
                tag("h3", name),
                *_kind(status.get(name)),
                figure("Whole run", sensor=index, view="whole"),
                figure("Close-up of the end", sensor=index, view="close"),
                class_="card",
            )
            for index, name in enumerate(history.names())
        )
        hint = note(
            "The whole run shows the lowest and highest point of each stretch; the close-up shows "
            "every point. Drag to zoom, and double-click to see all."
        )
        return [legend(keys), *cards, hint]


def _kind(status: SensorStatus | None) -> list[Markup]:
    """Nothing for an ordinary sensor."""
    words = kind_in_words(status) if status else "continuous"
    return [] if words == "continuous" else [note(words)]


def _spectrum(found: Mapping[str, Any]) -> list[Markup]:
    listed = table(modes.TITLES, found["rows"]) if found["rows"] else note(modes.NONE)
    if not found["hertz"]:
        return [listed]
    chart = figure("Power spectrum", view="spectrum")
    return [note(modes.EXPLANATION), tag("div", chart, listed, class_="card")]


def _anchor(title: str) -> str:
    return title.lower().replace(" ", "-")
