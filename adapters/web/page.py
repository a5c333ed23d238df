"""Building HTML in which users' text stays text."""

import base64
import hashlib
import html
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from importlib.resources import files

from streamkoop.adapters.outputs.console import printable


class Markup(str):
    """HTML that is safe as it stands. Any other string is escaped on its way into a page."""


def tag(name: str, *children: str, **attributes: object) -> Markup:
    """An element. In an attribute's name, `_` stands for `-`, and a last one is dropped.

    >>> tag("p", "a < b", tag("b", "!"), class_="note")
    '<p class="note">a &lt; b<b>!</b></p>'
    """
    opening = name + "".join(
        f' {key.rstrip("_").replace("_", "-")}="{_escaped(str(value))}"'
        for key, value in attributes.items()
    )
    inside = "".join(child if isinstance(child, Markup) else _escaped(child) for child in children)
    return Markup(f"<{opening}>{inside}</{name}>")


def table(titles: Sequence[str], rows: Iterable[Sequence[str]]) -> Markup:
    """A table with names in its first column. It scrolls by itself where it does not fit."""
    head = tag("thead", tag("tr", *(tag("th", title) for title in titles)))
    body = tag("tbody", *(tag("tr", *(tag("td", cell) for cell in row)) for row in rows))
    return tag("div", tag("table", head, body), class_="scroll", tabindex=0)


def note(text: str) -> Markup:
    """A paragraph of explanation."""
    return tag("p", text, class_="note")


def legend(keys: Mapping[str, str]) -> Markup:
    """What the marks in the charts stand for, by their class in `style.css`."""
    return tag("p", *(tag("span", text, class_=key) for key, text in keys.items()), class_="legend")


def figure(caption: str, **data: object) -> Markup:
    """A place for a chart, which the page's script finds by `data`."""
    attributes = {f"data_{key}": value for key, value in data.items()}
    return tag("figure", tag("figcaption", caption), tag("div", class_="chart", **attributes))


def number(value: float | None, spec: str = ".3g") -> str:
    """A figure for a table, or a dash where there is none."""
    return "–" if value is None or not math.isfinite(value) else format(value, spec)


def document(title: str, body: Markup, script: str, data: object, *, live: bool = False) -> str:
    """A whole page: the shared styles and charts, `data` as JSON, and one more script of ours.

    Its content security policy lets no other script run. Only a `live` page may fetch anything,
    and only from its own server.
    """
    from plotly.offline import get_plotlyjs

    ours = ["time_axis.js", "charts.js", *["table.js"] * live, script]
    scripts = [get_plotlyjs(), *map(_asset, ours)]
    styles = "".join(map(_asset, ["style.css", *["live.css"] * live]))
    allowed = " ".join(f"'sha256-{_digest(source)}'" for source in scripts)
    policy = f"default-src 'none'; script-src {allowed}; style-src 'unsafe-inline'; img-src data:"
    if live:
        policy += "; connect-src 'self'"
    payload = json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    return "\n".join(
        [
            '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{policy}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            '<link rel="icon" href="data:,">',
            tag("title", title),
            tag("style", Markup(styles)),
            body,
            tag("script", Markup(payload), type="application/json", id="data"),
            *(tag("script", Markup(source)) for source in scripts),
            "</html>\n",
        ]
    )


def _escaped(text: str) -> str:
    return html.escape(printable(text))


def _asset(name: str) -> str:
    return files("streamkoop.adapters.web").joinpath(name).read_text(encoding="utf-8")


def _digest(source: str) -> str:
    return base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()
