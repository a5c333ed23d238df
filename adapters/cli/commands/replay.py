"""`streamkoop replay`."""

from pathlib import Path
from typing import Annotated

import typer

from streamkoop.adapters.cli.options.assets import with_logged_fleet_options
from streamkoop.adapters.cli.options.common import (
    Settings,
    duration_option,
    speed_option,
    with_estimator_options,
)
from streamkoop.adapters.cli.options.logs import LogPaths, with_log_options
from streamkoop.adapters.cli.options.report import ReportPath
from streamkoop.adapters.cli.options.web import with_web_options
from streamkoop.adapters.fleet.options import FleetOptions
from streamkoop.adapters.logs.options import ReadOptions
from streamkoop.adapters.outputs.files import STANDARD_STREAM
from streamkoop.adapters.web.options import WebOptions


@with_web_options
@with_log_options
@with_logged_fleet_options
@with_estimator_options
def replay(
    logs: LogPaths,
    settings: Settings,
    fleet: FleetOptions | None,
    reading: ReadOptions,
    web: WebOptions | None,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="Where the states go.")
    ] = STANDARD_STREAM,
    settled: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write the settled states.")
    ] = None,
    anomaly: Annotated[
        bool,
        typer.Option("--anomaly", help="Add the anomaly score to the states, as --reference does."),
    ] = False,
    report: ReportPath = None,
    save: Annotated[
        Path | None,
        typer.Option(metavar="PATH", help="Also write the model; with --assets, to a folder."),
    ] = None,
    speed: Annotated[float | None, speed_option("flat out, or 1 with --web")] = None,
    lateness: Annotated[
        float | None,
        duration_option("How long a tick waits for arrivals. Default: 0, or a record's own."),
    ] = None,
) -> None:
    """Estimate states from recorded logs, and write them as CSV."""
    from streamkoop.adapters.cli.replaying import Replay

    if lateness is not None:
        settings = {**settings, "lateness": lateness}
    job = Replay(logs, settings, reading, output, settled, anomaly, report, save, speed, web)
    if fleet:
        job.run_fleet(fleet)
    else:
        job.run()
