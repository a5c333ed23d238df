"""NI's TDMS files, through npTDMS."""

import re
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamkoop.adapters.logs.files import LogFile
from streamkoop.adapters.logs.recording import (
    BLOCK_SAMPLES,
    EARLIEST_DATE_NS,
    BinaryLog,
    after,
    complaints_of,
    read_recording,
)
from streamkoop.adapters.parsing.dates import DAY
from streamkoop.adapters.parsing.field_names import UNITS_NS
from streamkoop.adapters.parsing.timebase import SECOND
from streamkoop.adapters.readings.blocks import Readings
from streamkoop.errors import InputError

_UNITS = UNITS_NS | {"": SECOND, "excel": DAY}
_TIME_NAME = re.compile(
    r"(?:(?:elapsed|relative|absolute|date)[ _/]?)?(?:time[ _]?(?:stamps?)?|zeit)"
    r"[ _]*(?:[(\[]?(ns|us|µs|ms|s|sec|seconds|min|h)[)\]]?)?\*?",
    re.IGNORECASE,
)
_LABVIEW_EPOCH_NS, _EXCEL_EPOCH_NS = -2_082_844_800 * SECOND, -2_209_161_600 * SECOND
_LABVIEW_SECONDS = (3e9, 5e9)
"""From 1999 on if counted from 1904, and not before 2065 if counted from 1970."""
_NO_CLOCK = "channels without a waveform's timing or a time channel, which --time-column can name"


class _SampleClock(NamedTuple):
    dated: bool
    times_ns: Callable[[int, int], NDArray[np.int64]]
    """Takes the first sample's index, and a count."""


class _ChannelData:
    """npTDMS loads a whole chunk for any part of it, so the rest is kept for the next call."""

    def __init__(self, channel: Any) -> None:
        self._channel = channel
        self._first, self._held = 0, np.empty(0)

    def read(self, first: int, count: int) -> NDArray[Any]:
        end = min(first + count, len(self._channel))
        if first < self._first or end > self._first + len(self._held):
            self._first, self._held = first, self._channel.read_data(first, count + self._chunk)
        samples = self._held[first - self._first : end - self._first]
        if end == len(self._channel):
            self._held = np.empty(0)
        return samples

    @cached_property
    def _chunk(self) -> int:
        return len(next(self._channel.data_chunks(), ()))


def recognizes(file: LogFile) -> bool:
    return file.starts_with(*(b"TDSm%c\0\0\0" % contents for contents in range(256)))


def read(file: LogFile) -> Iterator[Readings]:
    return read_recording(file, "tdms", _read)


def _read(recording: BinaryLog) -> Iterator[Readings]:
    from nptdms import TdmsFile

    # Given a path, npTDMS would trust an index file beside it, which may be stale.
    with complaints_of("nptdms", recording), recording.file.path.open("rb") as data:
        tdms = TdmsFile.open(data)
        if tdms.file_status.incomplete_final_segment:
            recording.note_damage("its last segment is incomplete")
        if not tdms.groups():
            recording.note_damage("it holds no channel")
        picked = [found for group in tdms.groups() for found in _pick(group, recording)]
        if not picked:
            return
        dated = any(clock.dated for *_, clock in picked)
        recording.use_clock(dated, "each channel's waveform timing, or its time channel")
        for name, channel, clock in picked:
            if clock.dated != dated:
                recording.leave_out(name, "undated channels, which --sensor can read on their own")
                continue
            stored = _ChannelData(channel)
            for first in range(0, len(channel), BLOCK_SAMPLES):
                samples = stored.read(first, BLOCK_SAMPLES)
                yield from recording.blocks(name, clock.times_ns(first, len(samples)), samples)


def _pick(group: Any, recording: BinaryLog) -> Iterator[tuple[str, Any, _SampleClock]]:
    """A group's channels that are to be read, each with its name and clock."""
    options = recording.file.options
    channels = [channel for channel in group.channels() if len(channel)]
    if options.time_columns:
        named = options.time_columns
        times = [c for c in channels if c.name in named or f"{group.name}/{c.name}" in named]
    else:
        times = [c for c in channels if c.dtype.kind == "M" or _TIME_NAME.fullmatch(c.name)]
    # Each channel takes the last time channel of its length before it, or else the first after.
    by_length = {len(channel): channel for channel in reversed(times)}
    time_names = {channel.name for channel in times}
    for channel in channels:
        name = f"{group.name}/{channel.name}"
        if channel.name in time_names:
            last = by_length[len(channel)]
            is_beside_dates = last.dtype.kind == "M" and channel.dtype.kind != "M"
            by_length[len(channel)] = last if is_beside_dates else channel
        elif channel.dtype.kind not in "biuf":
            is_text = channel.dtype.kind in "OSU"
            recording.leave_out(name, "text" if is_text else "other data than numbers")
        elif recording.wants(name):
            clock, time_channel = _waveform_clock(channel.properties), by_length.get(len(channel))
            # LabVIEW gives plain arrays an increment too, but no start.
            if time_channel is not None and (options.time_columns or not (clock and clock.dated)):
                clock = _channel_clock(time_channel, recording)
            if clock:
                yield name, channel, clock
            else:
                recording.leave_out(name, _NO_CLOCK)


def _waveform_clock(properties: dict[str, Any]) -> _SampleClock | None:
    unit_ns = _UNITS.get(str(properties.get("wf_xunit_string", "")).strip().lower())
    increment = float(properties.get("wf_increment", 0))
    if not (unit_ns and increment > 0):  # A spectrum's increment is in hertz.
        return None
    start, start_ns = properties.get("wf_start_time"), 0
    if isinstance(start, np.datetime64):
        start_ns = int(start.astype("datetime64[us]").astype(np.int64)) * 1000
        if start_ns < EARLIEST_DATE_NS:  # A relative time is stored as a date just after 1904.
            start_ns = start_ns - _LABVIEW_EPOCH_NS if start_ns < _LABVIEW_EPOCH_NS / 2 else 0
    offset = float(properties.get("wf_start_offset", 0))

    def times_ns(first: int, count: int) -> NDArray[np.int64]:
        return after(start_ns, offset + np.arange(first, first + count) * increment, unit_ns)

    return _SampleClock(start_ns >= EARLIEST_DATE_NS, times_ns)


def _channel_clock(channel: Any, recording: BinaryLog) -> _SampleClock:
    stored = _ChannelData(channel)
    if channel.dtype.kind == "M":
        return _SampleClock(True, partial(_stamps, stored))
    if channel.dtype.kind == "O":
        raise InputError(
            f"{recording.file.name}: the times in {channel.name!r} are text; export the log as CSV"
        )
    in_name = (match := _TIME_NAME.fullmatch(channel.name)) and match[1]
    stated = channel.properties.get("unit_string") or in_name or ""
    unit = recording.file.options.time_unit or str(stated).strip().lower()
    if unit not in _UNITS:
        raise InputError(
            f"{recording.file.name}: {channel.name!r} counts {unit!r}; give --time-unit"
        )
    unit_ns, epoch_ns = _UNITS[unit], 0
    typical = float(np.nan_to_num(np.nanmedian(channel.read_data(0, 100))))
    if unit == "excel":
        epoch_ns = recording.from_local(_EXCEL_EPOCH_NS + int(typical) * unit_ns)
        epoch_ns -= int(typical) * unit_ns
    elif _LABVIEW_SECONDS[0] < typical * unit_ns / SECOND < _LABVIEW_SECONDS[1]:
        epoch_ns = _LABVIEW_EPOCH_NS
    return _SampleClock(
        epoch_ns + typical * unit_ns >= EARLIEST_DATE_NS,
        lambda first, count: after(epoch_ns, stored.read(first, count), unit_ns),
    )


def _stamps(stored: _ChannelData, first: int, count: int) -> NDArray[np.int64]:
    microseconds = stored.read(first, count).astype("datetime64[us]").astype(np.int64)
    is_unset = microseconds == _LABVIEW_EPOCH_NS // 1000
    return after(0, np.where(is_unset, np.iinfo(np.int64).max, microseconds), 1000)
