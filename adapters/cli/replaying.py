"""The work of `streamkoop replay`, for one machine or for a fleet."""

import math
import tempfile
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TextIO

from streamkoop.adapters.cli import terminal
from streamkoop.adapters.cli.options.common import Settings
from streamkoop.adapters.cli.options.report import DEFAULT_HORIZON
from streamkoop.adapters.fleet.logs import AssetLogs
from streamkoop.adapters.fleet.options import FleetOptions
from streamkoop.adapters.fleet.replay import FleetReplay, Outputs
from streamkoop.adapters.logs.clocks import find_clocks
from streamkoop.adapters.logs.log import Log, open_logs
from streamkoop.adapters.logs.options import ReadOptions
from streamkoop.adapters.logs.sentinels import find_sentinels
from streamkoop.adapters.outputs.csv_tables import TickTable, state_fields
from streamkoop.adapters.outputs.files import STANDARD_STREAM, check_distinct, open_output
from streamkoop.adapters.pipeline import Pipeline
from streamkoop.adapters.readings.pacing import paced_blocks
from streamkoop.adapters.readings.selection import Selection
from streamkoop.adapters.readings.skips import Skips
from streamkoop.adapters.web.options import WebOptions
from streamkoop.errors import InputError
from streamkoop.estimator import Estimator

_NO_STATES = "no states: too few usable readings, or too long a --step"


@dataclass(frozen=True)
class Replay:
    """The command's options."""

    logs: list[Path]
    settings: Settings
    reading: ReadOptions
    output: Path
    settled: Path | None
    anomaly: bool
    report: Path | None
    save: Path | None
    speed: float | None
    web: WebOptions | None

    def __post_init__(self) -> None:
        check_distinct(self.logs, filter(None, [*self._paths, self.save]))
        Estimator(**self.settings)  # A bad setting should not wait for a long log to be read.

    def run(self) -> None:
        save, skips = self.save, Skips()
        if save and (save == STANDARD_STREAM or save.is_dir() or not save.parent.is_dir()):
            raise InputError(f"cannot write to {save}: --save takes a file in a folder that exists")
        with ExitStack() as stack:
            files = self._open_files(stack)
            log = stack.enter_context(open_logs(self.logs, self.reading, skips))
            settings = log.completed(self.settings)
            terminal.warn_of_unmatched(settings, log.sensors)
            terminal.warn_of_sentinels(sentinels := find_sentinels(log))
            if self.report:
                settings["horizon"] = settings.get("horizon") or DEFAULT_HORIZON
            pipeline = Pipeline(Estimator(**settings), replays_record=log.lateness is not None)
            for table, file in self._outputs(files, log, by_asset=False):
                file.write(table.header())
                pipeline.sinks.append(table.writer(file))
            if self.report:
                from streamkoop.adapters.web.report import Report

                page = Report(self._title, log.timebase, pipeline)
            terminal.load_kernels(self._method)
            blocks = paced_blocks(log.blocks(), self.speed or math.inf)
            if self.web:
                from streamkoop.adapters.web.live import LiveView, serving

                view = LiveView(self._title, pipeline, log.timebase, skips)
                stack.enter_context(serving(view, self.web, self._method))
                blocks = paced_blocks(log.blocks(), self.speed or 1.0, view.refresh)
            with self._progress_bar(log) as show:
                for block in blocks:
                    pipeline.feed(block)
                    show(pipeline.readings)
            pipeline.finish()
            terminal.print_summary(pipeline, skips, log.timebase)
            if not pipeline.ticks:
                raise InputError(_NO_STATES)
            if save:
                pipeline.estimator.save(save)
            if self.report:
                page.write(files[self.report], skips, sentinels=sentinels, clocks=find_clocks(log))

    def run_fleet(self, fleet: FleetOptions) -> None:
        if self.report:
            raise InputError("--report shows one machine; pick it with --sensor, not --assets")
        if self.save == STANDARD_STREAM:
            raise InputError("with --assets, --save takes a folder")
        if self.save:
            self.save.mkdir(exist_ok=True)
        with ExitStack() as stack:
            files, skips = self._open_files(stack), Skips()
            # Patterns may match the names after the asset, which the readers do not know.
            everything = replace(self.reading, sensors=(), exclude=())
            log = stack.enter_context(
                open_logs(self.logs, everything, skips, fleet.pattern.own_name)
            )
            selection = Selection(self.reading.sensors, self.reading.exclude)
            scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="streamkoop-")))
            assets = AssetLogs(log, fleet.pattern, selection, scratch / "readings")
            skips.count += assets.unassigned
            if len(assets.logs) > fleet.max_assets:
                raise InputError(
                    f"{len(assets.logs):,} assets are over the limit of {fleet.max_assets:,}; "
                    "check --assets, or raise --max-assets"
                )
            outputs = self._outputs(files, log, by_asset=True)
            job = FleetReplay(assets, self.settings, outputs, self.save)
            terminal.warn_of_unmatched(self.settings, job.sensors)
            suspects = ((s, fleet.pattern.own_name(s.sensor)) for s in find_sentinels(log))
            terminal.warn_of_sentinels([s for s, own in suspects if selection.wants(s.sensor, own)])
            terminal.load_kernels(self._method)
            blocks = paced_blocks(log.blocks(), self.speed or math.inf)
            if self.web:
                from streamkoop.adapters.web.fleet import FleetView
                from streamkoop.adapters.web.live import serving

                view = FleetView(self._title, job.asset_stats, skips)
                for asset, pipeline in job.start_together().items():
                    view.add(asset, pipeline, log.timebase)
                stack.enter_context(serving(view, self.web, self._method))
                blocks = paced_blocks(log.blocks(), self.speed or 1.0, view.refresh)
            with self._progress_bar(log) as show:
                if self.web or (self.speed or math.inf) < math.inf:
                    job.run_together(blocks, show)
                else:
                    job.run_apart(scratch, show)
            terminal.print_fleet_summary(job.asset_stats, skips)
            if not any(stats.ticks for stats in job.asset_stats.values() if not stats.failure):
                raise InputError(_NO_STATES)

    @property
    def _paths(self) -> list[Path]:
        return [path for path in (self.output, self.settled, self.report) if path]

    @property
    def _method(self) -> str:
        return str(self.settings.get("method", "fused"))

    @property
    def _title(self) -> str:
        return ", ".join(path.name for path in self.logs)

    def _open_files(self, stack: ExitStack) -> dict[Path, TextIO]:
        return {path: stack.enter_context(open_output(path)) for path in self._paths}

    def _outputs(self, files: dict[Path, TextIO], log: Log, *, by_asset: bool) -> Outputs:
        anomaly = self.anomaly or "reference" in self.settings
        fields = state_fields(forecasts=bool(self.settings.get("horizon")), anomaly=anomaly)
        states = TickTable(log.sensors, fields, log.timebase, by_asset=by_asset)
        tables = {self.output: states}
        if self.settled:
            tables[self.settled] = replace(states, fields=["values"], settled=True)
        return [(table, files[path]) for path, table in tables.items()]

    def _progress_bar(self, log: Log) -> AbstractContextManager[Callable[[int], None]]:
        uses_stdout = STANDARD_STREAM in self._paths
        return terminal.progress_bar("replaying", len(log), uses_stdout=uses_stdout)
