"""`--report`, for the commands that can write a page of charts."""

from pathlib import Path
from typing import Annotated

import typer

DEFAULT_HORIZON = 10
"""For a report or an evaluation, which show forecasts whether or not they were asked for."""

ReportPath = Annotated[
    Path | None,
    typer.Option("--report", metavar="FILE.html", help="Also write a page of charts."),
]
