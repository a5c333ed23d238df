"""Progress and the closing summary, on standard error."""

import logging
import sys
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import chain

from rich.console import Console
from rich.progress import Progress
from rich.table import Column, Table
from rich.text import Text

from streamkoop.adapters.cli.options.common import Settings
from streamkoop.adapters.evaluation.wording import counted, plain_seconds
from streamkoop.adapters.fleet.stats import AssetStats
from streamkoop.adapters.live.warm_up import warm_up
from streamkoop.adapters.logs.sentinels import Sentinel
from streamkoop.adapters.outputs.console import printable
from streamkoop.adapters.parsing.timebase import TimeBase
from streamkoop.adapters.pipeline import FATES, Pipeline
from streamkoop.adapters.readings.selection import Selection
from streamkoop.adapters.readings.skips import Skips

logger = logging.getLogger(__name__)

_MOST_ASSETS_SHOWN = 20
_MOST_STRETCHES_SHOWN = 5
_MOST_SENTINELS_SHOWN = 10
_PATTERN_OPTIONS = {
    "on_change": "--on-change",
    "inputs": "--input",
    "bounds": "--bounds",
    "kinds": "--kind",
}


def load_kernels(*methods: str) -> None:
    """Get the estimator ready."""
    for method in methods or ["fused"]:
        warm_up({"method": method})


@contextmanager
def progress_bar(label: str, total: int, *, uses_stdout: bool) -> Iterator[Callable[[int], None]]:
    """Yield a function that takes the count done so far. The bar shows only on a terminal."""
    shown = sys.stderr.isatty() and not (uses_stdout and sys.stdout.isatty())
    screen = Console(stderr=True)
    with Progress(console=screen, transient=True, redirect_stdout=False, disable=not shown) as bar:
        task = bar.add_task(label, total=total)
        yield lambda done: bar.update(task, completed=done)


def console(*, stderr: bool = False) -> Console:
    """Prints text as it is. Where nobody is watching, long lines are not folded."""
    console = Console(stderr=stderr, highlight=False, markup=False)
    console.width = console.width if console.is_terminal else 400
    return console


def table_of(first: str, *others: str) -> Table:
    """A table with names in its first column and numbers in the rest."""
    numbers = (Column(title, justify="right", no_wrap=True) for title in others)
    return Table(Column(first, overflow="fold"), *numbers, box=None, pad_edge=False)


def print_counts(counts: Mapping[str, int]) -> None:
    words = (f"{name} {count:,}" for name, count in counts.items() if count)
    logger.info("counts: %s", ", ".join(words) or "nothing received")


def print_summary(pipeline: Pipeline, skips: Skips, timebase: TimeBase) -> None:
    """Say what became of every reading, and what events and anomalies there were."""
    estimator = pipeline.estimator
    status = estimator.status()
    skipped = skips.count + pipeline.skips.count
    step = f" of {estimator.step:g} s" if estimator.step else ""
    logger.info(
        "%s",
        f"{counted(pipeline.readings, 'reading')} in, {skipped:,} skipped; "
        f"{counted(pipeline.ticks, 'tick')}{step} out, in {counted(estimator.segments, 'segment')}",
    )
    if not status:
        return
    counts = [name for name in FATES if any(getattr(s, name) for s in status.values())]
    delays = ["delay (s)"] * ("late" in counts)
    if delays and "used" not in counts:
        counts.insert(0, "used")
    counts.sort(key=lambda name: name not in ("used", "late"))
    titles = ("of them late" if name == "late" else name for name in counts)
    table = table_of("sensor", "period (s)", *delays, *titles)
    for name, sensor in status.items():
        period = "" if sensor.period is None else plain_seconds(sensor.period)
        delay = [plain_seconds(sensor.delay) if sensor.late else ""] * len(delays)
        numbers = (f"{getattr(sensor, n) + sensor.late * (n == 'used'):,}" for n in counts)
        table.add_row(Text(printable(name)), period, *delay, *numbers)
    console(stderr=True).print(table)
    for line in pipeline.changes.lines(timebase):
        logger.info("%s", line)
    anomalies = pipeline.anomalies
    if anomalies.stretches or estimator.settings["reference"]:
        worst = anomalies.worst(_MOST_STRETCHES_SHOWN)
        cut = f"; the {len(worst)} worst follow" * (len(worst) < anomalies.stretches)
        logger.info("%s%s", anomalies.verdict(estimator, timebase), cut)
        for stretch in worst:
            logger.info("%s", stretch.in_words(timebase))


def print_fleet_summary(asset_stats: Mapping[str, AssetStats], skips: Skips) -> None:
    """Give the totals, and a line for each asset; in a large fleet, for the most troubled."""
    readings, ticks = (
        sum(getattr(t, n) for t in asset_stats.values()) for n in ("readings", "ticks")
    )
    skipped = skips.count + sum(stats.skips.count for stats in asset_stats.values())
    logger.info(
        "%s",
        f"{counted(readings, 'reading')} in, {skipped:,} skipped; "
        f"{counted(ticks, 'tick')} out, for {counted(len(asset_stats), 'asset')}",
    )
    if not asset_stats:
        return
    faults = {
        asset: stats.unused
        + Counter(skipped=stats.skips.count, events=stats.events)
        + Counter({"abnormal ticks": stats.anomalies.abnormal_ticks})
        for asset, stats in sorted(asset_stats.items())
    }
    ranked = sorted(
        faults, key=lambda asset: (not asset_stats[asset].failure, -faults[asset].total())
    )
    shown = sorted(ranked[:_MOST_ASSETS_SHOWN])
    for asset, stats in asset_stats.items():  # Late readings are used, so they do not rank.
        faults[asset]["late"] = stats.late
    totals = sum(faults.values(), Counter[str]())
    columns = [name for name in ("skipped", *FATES, "events", "abnormal ticks") if totals[name]]
    titles = ("used late" if name == "late" else name for name in columns)
    table = table_of("asset", "readings", "ticks", *titles)
    for asset in shown:
        stats = asset_stats[asset]
        counts = stats.readings, stats.ticks, *(faults[asset][name] for name in columns)
        label = printable(asset) + (" (left out)" if stats.failure else "")
        table.add_row(Text(label), *(f"{count:,}" for count in counts))
    if len(shown) < len(asset_stats):
        counts = readings, ticks, *(totals[name] for name in columns)
        table.add_row(f"all {len(asset_stats):,}", *(f"{count:,}" for count in counts))
    console(stderr=True).print(table)


def warn_of_unmatched(settings: Settings, sensors: Collection[str]) -> None:
    """Point out options that name no sensor, which is usually a slip of the keyboard."""
    declared = (settings.get(keyword, {}) for keyword in ("periods", "dead_times", "angles"))
    for name in dict.fromkeys(chain(*declared)):
        if name not in sensors:
            logger.warning("no sensor is named %r", name)
    for keyword, option in _PATTERN_OPTIONS.items():
        for pattern in settings.get(keyword, []):
            if not any(name in Selection([pattern]) for name in sensors):
                logger.warning("no sensor matches %s %r", option, pattern)


def warn_of_sentinels(sentinels: Sequence[Sentinel]) -> None:
    for sentinel in sentinels[:_MOST_SENTINELS_SHOWN]:
        logger.warning("%s", printable(str(sentinel)))
    if rest := sentinels[_MOST_SENTINELS_SHOWN:]:
        logger.warning("and %d more such values; `streamkoop inspect` lists them all", len(rest))
