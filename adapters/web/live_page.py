"""The live page: its fixed shell, and the contents that `live.js` fetches and fills in."""

from collections.abc import Collection

from streamkoop.adapters.evaluation.wording import counted
from streamkoop.adapters.outputs.console import printable
from streamkoop.adapters.parsing.timebase import TimeBase
from streamkoop.adapters.readings.anomalies import ABNORMAL, blame_in_words
from streamkoop.adapters.web import modes, sensor_table
from streamkoop.adapters.web.live_charts import LiveCharts
from streamkoop.adapters.web.page import (
    Markup,
    document,
    legend,
    note,
    number,
    table,
    tag,
)
from streamkoop.adapters.web.snapshot import AnomalySnapshot, FleetSnapshot, StreamSnapshot
from streamkoop.records import Quality

_MOST_ABNORMAL_NAMED = 5
_KEYS = {"readings": "readings", "state": "state", "band": "95% band", "forecast": "forecast"}


def shell(title: str) -> str:
    """The page before it has any data."""
    header = tag(
        "header",
        tag("p", "streamkoop · ", title, class_="title"),
        tag(
            "p",
            tag("label", "Asset ", tag("select", id="asset")),
            tag("span", id="census", class_="note"),
            id="fleet",
            hidden="",
        ),
        tag("h1", "Connecting…", id="headline"),
        tag("p", id="extent", class_="note"),
    )
    tabs = {
        "sensors": _sensors(),
        "anomalies": _anomalies(),
        "modes": _modes(),
        "events": _events(),
    }
    buttons = (tag("button", name.title(), data_tab=name) for name in tabs)
    sections = (tag("section", *parts, data_tab=name, hidden="") for name, parts in tabs.items())
    main = tag("main", header, tag("nav", *buttons), *sections)
    body = tag("div", tag("p", id="alert", role="alert"), main)
    return document(f"{title} · streamkoop", body, "live.js", None, live=True)


def _sensors() -> list[Markup]:
    field = '<input id="filter" type="search" placeholder="Filter" aria-label="Filter sensors">'
    titles = tag("tr", *(tag("th", title, scope="col") for title in sensor_table.TITLES))
    return [
        tag("div", Markup(field), tag("span", id="matches", role="status"), id="search"),
        tag("table", tag("thead", titles), id="sensors"),
        tag("template", legend(_KEYS), id="legend"),
    ]


def _anomalies() -> list[Markup]:
    card = tag(
        "div",
        tag("div", tag("b", "Score"), tag("span", id="score"), class_="heading"),
        tag("div", id="anomaly", class_="chart", data_view="anomaly"),
        tag("p", id="stretches"),
        class_="card single",
    )
    return [tag("p", id="verdict", class_="note"), card]


def _modes() -> list[Markup]:
    card = tag(
        "div",
        tag("div", id="spectrum", class_="chart", data_view="spectrum"),
        tag(
            "div",
            table(modes.TITLES, []),
            tag("p", modes.NONE, id="no-modes", hidden=""),
            id="modes",
        ),
        class_="card",
    )
    return [note(modes.EXPLANATION), card]


def _events() -> list[Markup]:
    return [
        tag("h2", "Faults and changes"),
        tag("p", id="events"),
        tag("p", "None so far. They are looked for with --detect-changes.", class_="note"),
        tag("h2", "Counts"),
        tag("p", id="counts"),
    ]


def contents(
    run: StreamSnapshot, charts: Collection[str], sparklines: Collection[str] = ()
) -> dict[str, object]:
    """All figures, and the drawings in sight: sensors by position, "anomaly" and "spectrum"."""
    draw, has_modes = LiveCharts(run), "spectrum" in charts and run.model.is_taken
    counts = {"skipped": run.skipped, "breaks in the stream": max(run.segments - 1, 0)}
    counts |= {name.replace("_", " "): count for name, count in run.counts.items()}
    return {
        "headline": _headline(run),
        "extent": _extent(run),
        "counts": "\n".join(f"{name}: {count:,}" for name, count in counts.items()),
        "events": "\n".join(map(printable, reversed(run.events))),
        "verdict": run.anomaly.verdict,
        "score": _score(run.anomaly),
        "abnormal": run.anomaly.score >= ABNORMAL,
        "stretches": "\n".join(map(printable, reversed(run.anomaly.stretches))),
        "anomaly": draw.anomaly() if "anomaly" in charts else None,
        "trouble": run.trouble(),
        "dated": run.dated,
        "modes": modes.modes_view(run.model.modes) if has_modes else None,
        "sensors": sensor_table.rows(run, draw, charts, sparklines),
    }


def fleet_contents(
    fleet: FleetSnapshot, chosen: str, own: dict[str, object] | None
) -> dict[str, object]:
    """The list of assets, with the chosen one's `own` contents, or the reason that it has none."""
    if not (asset := fleet.assets.get(chosen)):
        headline = "There is no such asset" if chosen else "Waiting for the first reading"
    elif asset.failure:
        headline, own = f"Left out: {printable(asset.failure)}", None
    else:
        headline = "Put away until its next message" if asset.state == "put_away" else "Loading…"
    texts = dict.fromkeys(["extent", "counts", "events", "verdict", "score", "stretches"], "")
    blank = {"headline": headline, "sensors": [], **texts}
    counts = (
        f"{n:,} {state.replace('_', ' ')}" for state, n in fleet.count_by_state().items() if n
    )
    return (own or blank) | {
        "trouble": fleet.trouble(),
        "asset": chosen,
        "assets": [[name, printable(name)] for name in fleet.assets],
        "census": " · ".join(
            [
                *counts,
                counted(fleet.readings, "reading"),
                f"{fleet.skipped:,} skipped",
                *_abnormal_assets(fleet),
            ]
        ),
    }


def _abnormal_assets(fleet: FleetSnapshot) -> list[str]:
    scores = {name: a.anomaly for name, a in fleet.assets.items() if a.anomaly >= ABNORMAL}
    worst = sorted(scores, key=lambda name: -scores[name])[:_MOST_ABNORMAL_NAMED]
    named = ", ".join([*map(printable, worst), *["…"] * (len(worst) < len(scores))])
    return [f"{len(scores):,} abnormal: {named}"] if scores else []


def _headline(run: StreamSnapshot) -> str:
    if not run.sensors:
        return "Waiting for the first reading"
    stale = sum(sensor.status.quality == Quality.STALE for sensor in run.sensors.values())
    abnormal = " · abnormal" * (run.anomaly.score >= ABNORMAL)
    return f"{counted(len(run.sensors), 'sensor')}, {stale or 'none'} stale{abnormal}"


def _score(anomaly: AnomalySnapshot) -> str:
    if anomaly.score >= ABNORMAL:
        blamed = printable(blame_in_words(anomaly.contributions))
        return f"{number(anomaly.score)} · most to blame: {blamed}"
    return number(min(anomaly.score, 0.99), ".2f")  # Never rounded up to 1.


def _extent(run: StreamSnapshot) -> str:
    facts = [counted(run.readings, "reading")]
    if run.skipped:
        facts.append(f"{run.skipped:,} skipped")
    if run.recent and run.step:
        timebase = TimeBase()
        timebase.dated = run.dated
        facts.append(f"{counted(run.ticks, 'tick')} of {run.step:g} s")
        facts[-1] += f"\nLatest tick: {timebase.in_words(run.recent[-1].time_ns)}"
    elif run.sensors and not run.step:
        facts.append("values are held until the step is known")
    return " · ".join(facts)
