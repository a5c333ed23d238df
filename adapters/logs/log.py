"""One or more log files as a single stream, in order of arrival."""

import logging
import os
import shlex
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamkoop.adapters.logs.arrivals import Delays
from streamkoop.adapters.logs.intake import LogIntake
from streamkoop.adapters.logs.options import ReadOptions
from streamkoop.adapters.logs.spool import ROW, Rows
from streamkoop.adapters.logs.step import log_step
from streamkoop.adapters.parsing.timebase import SECOND, TimeBase
from streamkoop.adapters.readings.blocks import Readings
from streamkoop.adapters.readings.pacing import BLOCK_SIZE
from streamkoop.adapters.readings.skips import Skips
from streamkoop.errors import InputError
from streamkoop.settings import MAX_SENSORS

logger = logging.getLogger(__name__)

_STEP_EVIDENCE = 200_000


@dataclass
class Log:
    """Readings that wait on disk, to be gone through as often as needed.

    Readings of one instant come in the order of their sensors' names, so that the order of a
    file's rows makes no difference. Only a service's record keeps its order.

    Attributes
    ----------
    rows
        Each call goes through the readings as they arrive. A row's sensor is a place in `names`.
    guesses
        By file, what was guessed about it.
    has_arrivals
        Whether its blocks have `arrivals_ns`. If not, they are in time order.
    lateness
        That of the service, if this is its record.
    """

    rows: Callable[[], Iterator[Rows]]
    names: list[str]
    count: int
    timebase: TimeBase
    guesses: dict[str, dict[str, str]] = field(default_factory=dict)
    has_arrivals: bool = False
    lateness: float | None = None

    def __len__(self) -> int:
        return self.count

    @property
    def sensors(self) -> list[str]:
        return sorted(self.names)

    def blocks(self) -> Iterator[Readings]:
        names = np.array(self.names, dtype=object)
        for rows in self.rows():
            for start in range(0, len(rows), BLOCK_SIZE):
                part = rows[start : start + BLOCK_SIZE]
                times, values = part["time"].copy(), part["value"].copy()
                arrivals = part["arrival"].copy() if self.has_arrivals else None
                yield Readings(names[part["sensor"]], times, values, arrivals)

    def step(self) -> float | None:
        """The period of the fastest sensor, in seconds; None if none has two readings."""
        rows = np.empty(0, ROW)
        for more in self.rows():
            rows = np.concatenate((rows, more[np.isfinite(more["value"])]))[:_STEP_EVIDENCE]
            if len(rows) == _STEP_EVIDENCE:
                break
        step_ns = log_step(rows["sensor"], rows["time"])
        return step_ns / SECOND if step_ns else None

    def completed(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        """An estimator's keywords for this log, with its step and lateness if they have none."""
        if len(self.names) > MAX_SENSORS:
            raise InputError(
                f"{len(self.names):,} sensors are over the limit of {MAX_SENSORS}; "
                "pick those that belong together with --sensor, --exclude or --assets, "
                f"such as --sensor {shlex.quote(self._likely_pattern())}; "
                "`streamkoop inspect` lists them"
            )
        if self.lateness is not None:
            settings = {"lateness": self.lateness, **settings}
        if "step" in settings:
            return dict(settings)
        declared = settings.get("periods", {})
        steps = [step for step in (self.step(), *declared.values()) if step]
        if not steps:
            raise InputError("no sensor has two readings to infer a step from; give --step")
        return {**settings, "step": min(steps)}

    def _likely_pattern(self) -> str:
        """The largest group of sensors that one estimator can take."""
        groups = Counter(name.partition("/")[0] for name in self.names if "/" in name)
        fitting = (f"{group}/*" for group, size in groups.most_common() if size <= MAX_SENSORS)
        return next(fitting, self.sensors[0])


@contextmanager
def open_logs(
    paths: Iterable[Path],
    options: ReadOptions,
    skips: Skips,
    own_name: Callable[[str], str] = str,
) -> Iterator[Log]:
    """Read the files to their ends. The log lasts as long as the block.

    `own_name` takes an asset's part off a sensor's name, for the patterns of `delays`.
    """
    with ExitStack() as stack:
        intake, delays = LogIntake(options, skips, stack), Delays(options.delays or {}, own_name)
        intake.read(list(paths))
        has_arrivals = any(found.has_arrivals for found in intake.traits)
        if options.arrival_column is not None and not has_arrivals:
            raise InputError(f"--arrival-column: no log has a column {options.arrival_column!r}")
        intake.name_and_sort(delays)
        delays.warn_of_unmatched()
        ranks = np.argsort([intake.codes[name] for name in sorted(intake.codes)])
        yield Log(
            lambda: intake.spool.merged(ranks),
            list(intake.codes),
            len(intake.spool),
            intake.timebase,
            intake.guesses,
            has_arrivals or bool(options.delays),
            max((t.lateness for t in intake.traits if t.lateness is not None), default=None),
        )


class ReadingArrays(NamedTuple):
    """Readings in order of arrival, as `Estimator.update_many` takes them."""

    sensors: NDArray[np.object_]
    times: NDArray[Any]
    """Seconds, or `datetime64[ns]` in UTC if the log has dates or epochs."""
    values: NDArray[np.float64]


def read_log(*paths: str | os.PathLike[str], **options: Any) -> ReadingArrays:
    """Read logs of any supported kind into memory, merged by time or by arrival.

    Rows that cannot be read are skipped, with a warning on the `streamkoop` logger. A file that
    cannot be read raises `InputError`.

    Parameters
    ----------
    paths
        Logs, or folders or archives of them. "-" is standard input.
    options
        The command line's reading options, such as `timezone` or `time_unit`. Each overrides a
        guess. The repeatable ones are lists named `sensors`, `exclude`, `missing`, `time_columns`
        and `name_columns`. `delays` is a dict: by pattern, the seconds until a reading arrives.

    Returns
    -------
    tuple
        The arrays `sensors`, `times` and `values`, as `Estimator.update_many` takes them. Times
        are seconds, or `datetime64[ns]` in UTC if the log has dates or epochs.
    """
    skips = Skips()
    with open_logs(map(Path, paths), ReadOptions(**options), skips) as log:
        whole = Readings.joined(log.blocks())
    if skips.count:
        logger.warning("skipped %d rows or cells in all", skips.count)
    times = whole.times_ns.view("datetime64[ns]") if log.timebase.dated else whole.times_ns / SECOND
    return ReadingArrays(whole.sensors, times, whole.values)
