"""`Estimates` as a plotly figure."""

import html
from collections.abc import Iterable
from datetime import datetime
from typing import TYPE_CHECKING, Any

import numpy as np

from streamkoop.errors import InputError

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

    from streamkoop.records import Estimates

_SDS_IN_BAND = 1.96
_LINE, _BAND = "rgb(31, 119, 180)", "rgba(31, 119, 180, 0.25)"
_PANEL_PIXELS, _MARGIN_PIXELS = 170, 110


def plot(
    estimates: "Estimates", sensors: str | Iterable[str] | None, dates: bool | None
) -> "Figure":
    from plotly.subplots import make_subplots  # slow to import

    chosen = estimates.sensors if sensors is None else sensors
    names = [chosen] if isinstance(chosen, str) else list(chosen)
    if unknown := [name for name in names if name not in estimates.sensors]:
        raise InputError(f"these estimates have no sensor {unknown[0]!r}")
    times, label = _time_axis(estimates, dates)
    panels = max(len(names), 1)
    titles = [html.escape(name, quote=False) for name in names]  # plotly reads tags in text
    figure = make_subplots(
        panels, 1, shared_xaxes=True, subplot_titles=titles, vertical_spacing=0.22 / panels
    )
    for row, (name, title) in enumerate(zip(names, titles, strict=True), 1):
        column = estimates.sensors.index(name)
        values, half = estimates.values[:, column], _SDS_IN_BAND * estimates.sd[:, column]
        shared = {"x": times, "mode": "lines", "row": row, "col": 1}
        edge = {"line_width": 0, "hoverinfo": "skip", "name": "95% band", **shared}
        figure.add_scatter(y=values - half, **edge)
        figure.add_scatter(y=values + half, fill="tonexty", fillcolor=_BAND, **edge)
        figure.add_scatter(y=values, name=title, line={"color": _LINE, "width": 1.5}, **shared)
    figure.update_annotations(font_size=13, x=0, xanchor="left")
    figure.update_xaxes(title_text=label, row=panels, col=1)
    return figure.update_layout(
        template="plotly_white",
        showlegend=False,
        hovermode="x",
        height=_PANEL_PIXELS * panels + _MARGIN_PIXELS,
        margin={"l": 60, "r": 20, "t": 40, "b": 50},
    )


def _time_axis(estimates: "Estimates", dates: bool | None) -> tuple[Any, str]:
    """plotly knows no zones, so dates are given as the zone's clocks show them."""
    if not (estimates._epoch if dates is None else dates):
        return estimates.times, "time (s)"
    if not (estimates._epoch and (zone := estimates._epoch.tzinfo)):
        return estimates.times_ns.astype("datetime64[ns]").astype("datetime64[us]"), "time"
    local = [datetime.fromtimestamp(time, zone).replace(tzinfo=None) for time in estimates.times]
    return np.array(local, "datetime64[us]"), f"time ({zone})"
