"""The anomaly score on a report."""

from streamkoop.adapters.parsing.timebase import TimeBase
from streamkoop.adapters.readings.anomalies import AnomalyLog, blame_in_words
from streamkoop.adapters.web.page import Markup, figure, note, number, table, tag
from streamkoop.estimator import Estimator


def section(log: AnomalyLog, estimator: Estimator, timebase: TimeBase) -> list[Markup]:
    """The chart, and the worst stretches with the sensors to blame."""
    if not log.ticks:
        return []
    parts = [
        tag("p", f"In this run, {log.verdict(estimator, timebase)}."),
        tag(
            "div",
            figure("Anomaly score; 1 or more is abnormal", view="anomaly"),
            class_="card single",
        ),
    ]
    if worst := log.worst():
        rows = (
            [
                *(timebase.in_words(time_ns) for time_ns in (stretch.start_ns, stretch.end_ns)),
                f"{stretch.ticks:,}",
                number(stretch.peak),
                blame_in_words(stretch.contributions),
            ]
            for stretch in worst
        )
        titles = ["from", "to", "ticks", "peak", "most to blame"]
        parts.append(tag("div", table(titles, rows), class_="prose"))
    remarks = [f"These are the {len(worst)} worst stretches."] * (len(worst) < log.stretches)
    if estimator.reference_time is not None:
        remarks.append("The reference is shaded.")
    else:
        remarks.append(
            "Against the recent past, a fault that lasts comes to pass for normal. "
            "With --reference DURATION, the run is judged against that much of its start."
        )
    return [*parts, note(" ".join(remarks))]
