"""From files to sorted rows on disk, under their sensors' final names."""

import logging
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import IO

import numpy as np
from numpy.typing import NDArray

from streamkoop.adapters.logs.archives import files_in
from streamkoop.adapters.logs.arrivals import Delays, EarlyArrivals
from streamkoop.adapters.logs.coarse_times import spread_out
from streamkoop.adapters.logs.expansion import LimitError
from streamkoop.adapters.logs.files import LogFile, LogTraits, log_name, rereadable
from streamkoop.adapters.logs.options import ReadOptions
from streamkoop.adapters.logs.reader import read_file, sentinels_of
from streamkoop.adapters.logs.same_names import Source, labels_of, prefixes
from streamkoop.adapters.logs.spool import ROW, Rows, Spool
from streamkoop.adapters.parsing.timebase import LATEST_NS, TimeBase
from streamkoop.adapters.readings.blocks import Readings
from streamkoop.adapters.readings.selection import Selection
from streamkoop.adapters.readings.skips import Skips
from streamkoop.errors import InputError
from streamkoop.ingest.times import NO_TIME
from streamkoop.settings import matches

logger = logging.getLogger(__name__)

MAX_NAMES = 100_000
_ROWS_AT_ONCE = 50_000


class LogIntake:
    """Sorts by time first, to compare the files; then again, if names or arrivals call for it."""

    def __init__(self, options: ReadOptions, skips: Skips, stack: ExitStack) -> None:
        self.timebase = TimeBase(options.zone())
        self.codes: dict[str, int] = {}
        self.guesses: dict[str, dict[str, str]] = {}
        self.traits: list[LogTraits] = []
        self._options, self._skips, self._stack = options, skips, stack
        self._sources: list[Source] = []
        self._selects_late = False
        self.spool = self._new_spool()

    def read(self, paths: list[Path]) -> None:
        with ExitStack() as stack:
            given = [self._file(path, stack) for path in paths]
            members = [files_in(file, stack) for file in given]
            names = [file.name for files in members for file in files]
            options = self._reading_options(names)
            for whole, files in zip(given, members, strict=True):
                if files and files[0] is whole:
                    self._add(replace(whole, options=options))
                else:
                    self._add_members([replace(file, options=options) for file in files], whole)

    def name_and_sort(self, delays: Delays) -> None:
        """Name the sensors of different files apart, and put the rows in order of arrival."""
        options, names = self._options, list(self.codes)
        by_time = partial(self.spool.merged, np.arange(len(names)))
        contested, labels = prefixes(self._sources, by_time(), options.same_names)
        has_arrivals = any(t.has_arrivals and t.lateness is None for t in self.traits)
        if not (contested or has_arrivals or options.delays or self._selects_late):
            return
        self.codes, self.spool = {}, self._new_spool()
        selection, sentinels = Selection(options.sensors, options.exclude), sentinels_of(options)
        for rows in by_time():
            keys = rows["source"].astype(np.int64) * len(names) + rows["sensor"]
            distinct, places = np.unique(keys, return_inverse=True)
            codes, delays_ns = np.full(len(distinct), -1), np.zeros(len(distinct), np.int64)
            for at, key in enumerate(distinct.tolist()):
                source, sensor = divmod(key, len(names))
                name = own = names[sensor]
                if sensor in contested and source in labels:
                    name = f"{labels[source]}/{own}"
                    for value in (value for chosen, value in sentinels if name in chosen):
                        rows["value"][(places == at) & (rows["value"] == value)] = np.nan
                if selection.wants(name, own):
                    codes[at], delays_ns[at] = self._code(name), delays.of(name, own)
            rows["sensor"] = codes[places]
            self.spool.add(_by_arrival(rows, delays_ns[places])[rows["sensor"] >= 0])
        self.spool.end_run()

    def _file(self, path: Path, stack: ExitStack) -> LogFile:
        stored = stack.enter_context(rereadable(path))
        return LogFile(stored, log_name(path), self._options, self.timebase, self._skips, {})

    def _reading_options(self, files: list[str]) -> ReadOptions:
        """A pattern that may mean a file's part of a name waits for the final names."""
        heads = [pattern.partition("/")[0] for pattern in self._options.sensors]
        labels = (label.partition("/")[0] for name in files for label in labels_of(name))
        self._selects_late = len(files) > 1 and any(matches(label, heads) for label in labels)
        return replace(self._options, sensors=()) if self._selects_late else self._options

    def _add_members(self, files: list[LogFile], archive: LogFile) -> None:
        faults = []
        for file in files:
            dated, known = self.timebase.dated, len(self.codes)
            try:
                self._add(file)
            except LimitError:
                raise
            except InputError as error:
                self.timebase.dated = dated
                self.codes = dict(islice(self.codes.items(), known))
                faults.append(str(error) if file.name in str(error) else f"{file.name}: {error}")
        if len(faults) == len(files):
            cause = f"; {faults[0]}" if faults else ""
            raise InputError(f"{archive.name} holds no log that can be read{cause}")
        for fault in faults:  # Each is named, however many rows were skipped before.
            logger.warning("skipped a file: %s", fault)
        self._skips.count += len(faults)

    def _add(self, file: LogFile) -> None:
        """Nothing is kept of a file that fails, even at its end."""
        with tempfile.TemporaryFile() as scratch:
            for rows in self._rows(file):
                scratch.write(rows.data)
            source = Source(file.name, is_wide=file.guesses.get("layout") == "wide")
            stored, is_record = partial(_stored_rows, scratch), file.traits.lateness is not None
            for rows in stored() if is_record else spread_out(stored, file):
                self.spool.add(rows)
                if not is_record:
                    source.add(rows)
        self.spool.end_run()
        self._sources.append(source)
        self.traits.append(file.traits)
        self.guesses[file.name] = file.guesses

    def _rows(self, file: LogFile) -> Iterator[Rows]:
        early, latest_ns = EarlyArrivals(file.timebase), NO_TIME
        for block in read_file(file):
            is_record = file.traits.lateness is not None
            rows = self._coded(block if is_record else early.corrected(block))
            if is_record and not file.options.delays:
                rows["keeps_order"] = True
                due = np.maximum(rows["arrival"], rows["time"])
                rows["due"] = np.maximum.accumulate(np.maximum(due, latest_ns))
                latest_ns = int(rows["due"][-1])
            yield rows
        early.warn(file.name)

    def _coded(self, block: Readings) -> Rows:
        codes = {name: self._code(name) for name in block.names()}
        rows = np.zeros(len(block), ROW)
        rows["due"] = rows["time"] = block.times_ns
        rows["arrival"], rows["value"] = block.arrivals_or_times(), block.values
        rows["sensor"] = np.fromiter(map(codes.get, block.sensors), np.int32, len(block))
        rows["source"] = len(self._sources)
        return rows

    def _code(self, name: str) -> int:
        if (code := self.codes.setdefault(name, len(self.codes))) == MAX_NAMES:
            raise LimitError(f"over {MAX_NAMES:,} sensor names; pick some with --sensor")
        return code

    def _new_spool(self) -> Spool:
        return Spool(self._stack.enter_context(tempfile.TemporaryFile()))


def _stored_rows(scratch: IO[bytes]) -> Iterator[Rows]:
    scratch.seek(0)
    while data := scratch.read(_ROWS_AT_ONCE * ROW.itemsize):
        yield np.frombuffer(data, ROW)


def _by_arrival(rows: Rows, delays_ns: NDArray[np.int64]) -> Rows:
    """Each arrives no sooner than its delay allows."""
    delayed = np.minimum(rows["time"], LATEST_NS - delays_ns) + delays_ns
    rows["arrival"] = np.where(delays_ns > 0, np.maximum(rows["arrival"], delayed), rows["arrival"])
    rows["due"] = np.maximum(rows["due"], rows["arrival"])
    return rows
