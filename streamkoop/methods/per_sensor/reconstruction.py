"""The paper's first step on a stream: each sensor's own model rebuilds its part of the state.

A closed tick waits in the history until later readings have revised it; `settling` takes it from
there. Both methods run this; the fused one improves the values on their way through.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamkoop._numba.decorators import kernel
from streamkoop._numba.records import Record, Table, column, resized
from streamkoop._numba.vectors import copy
from streamkoop.arrays import Floats, Ints
from streamkoop.ingest.outliers import REVIEW_AT
from streamkoop.ingest.ring import earlier, latest
from streamkoop.ingest.times import SECOND, nanoseconds
from streamkoop.methods.faults import anomaly
from streamkoop.methods.faults.anomaly import Monitor
from streamkoop.methods.per_sensor import sensor as sensors
from streamkoop.methods.per_sensor import surprise as surprises
from streamkoop.methods.per_sensor.sensor import TrackedSensor
from streamkoop.models.hankel import HankelPath
from streamkoop.output import ABSENT, HELD, MODELLED, STALE, TickRows, next_row
from streamkoop.records import QUALITY, SD, SURPRISE, VALUE
from streamkoop.settings import Settings
from streamkoop.signals import kinds

HISTORY = 512
"""No tick waits longer than this many steps to be settled."""
TRUST, SMOOTHED, SHARE, UNSEEN, DETAIL, OFFSET = range(3, 9)
"""The history's further channels: the weight that a value deserves in training, the smoothers'
weighted sum, the share of the settled value that is theirs, how much of that they forfeit for not
having seen a late reading nearby, what the other sensors add to the interpolation, and a counter's
offset."""
ROUGH = 1e-4
"""The trust in a value that no Hankel model stands behind."""


class TickConfig(Record):
    step: int
    horizon: int


class TickCounter(Record):
    config: TickConfig
    running: bool
    segment_start: int
    closed: int
    """The last tick closed."""
    settled: int
    """The last tick settled."""
    until_check: int
    """Ticks until the change detectors are due; negative for never."""


class ForecastWorkspace(NamedTuple):
    paths: Table[HankelPath]
    ahead: Floats
    """(3, n): VALUE, SD and QUALITY at the lead that the forecast has reached."""


class Reconstruction(NamedTuple):
    ticks: TickCounter
    sensors: Table[TrackedSensor]
    revised: Ints
    """By sensor, the last tick whose value in the history is final."""
    history: Floats
    """(HISTORY, channels, n): a ring of the ticks that are closed and not yet settled."""
    now: Floats
    """(3, n): the last tick's VALUE, SD and QUALITY."""
    monitor: Monitor
    work: ForecastWorkspace


def new_reconstruction(settings: Settings) -> Reconstruction:
    ticks = TickCounter.new()
    ticks.config.horizon = settings.horizon
    return Reconstruction(
        ticks=ticks,
        sensors=TrackedSensor.table(0),
        revised=np.zeros(0, np.int64),
        history=np.zeros((HISTORY, OFFSET + 1, 0)),
        now=np.zeros((3, 0)),
        monitor=anomaly.new_monitor(settings),
        work=ForecastWorkspace(HankelPath.table(0), np.zeros((3, 0))),
    )


def widened(state: Reconstruction, names: Sequence[str], settings: Settings) -> Reconstruction:
    """With a column for each name. Those that it has already come first."""
    known, count = len(state.sensors), len(names)
    table = resized(state.sensors, count)
    new, added = table[known:], names[known:]
    for field, values in {
        "config.on_change": [settings.is_held(name) for name in added],
        "config.max_order": settings.delays,
        "config.memory": settings.fading() * SECOND,
        "kind.config": [kinds.declaration(name, settings) for name in added],
    }.items():
        column(new, field)[:] = values
    for field, declared in (("period", settings.periods), ("dead_time", settings.dead_times)):
        column(new, f"clock.config.{field}_declared")[:] = [name in declared for name in added]
        column(new, f"clock.{field}")[:] = [nanoseconds(declared.get(name, 0)) for name in added]
    absent = np.zeros((HISTORY, OFFSET + 1, count - known))
    absent[:, VALUE], absent[:, SD], absent[:, QUALITY] = np.nan, np.nan, ABSENT
    return Reconstruction(
        ticks=state.ticks,
        sensors=table,
        revised=np.append(state.revised, [state.ticks.closed] * (count - known)),
        history=np.concatenate((state.history, absent), axis=2),
        now=np.concatenate((state.now, absent[0, :TRUST]), axis=1),
        monitor=anomaly.widened(state.monitor, count),
        work=ForecastWorkspace(HankelPath.table(count), np.zeros((3, count))),
    )


@kernel
def revise(state: Reconstruction, index: int, through: int) -> None:
    """Replace one sensor's nowcasts by interpolation, up to a time within its current run."""
    sensor, step = state.sensors[index], state.ticks.config.step
    last = min(through // step, state.ticks.closed)
    if sensor.config.on_change or last <= state.revised[index] or not state.ticks.running:
        return
    # The first readings are checked for outliers only later.
    trust = 1.0 if sensor.model.hankel.ready else ROUGH * (sensor.ring.count > REVIEW_AT)
    for tick in range(max(state.revised[index], state.ticks.settled) + 1, last + 1):
        cells = state.history[tick % HISTORY]
        cells[VALUE, index] = sensors.interpolate(sensor, tick * step)
        cells[TRUST, index] = trust
        cells[QUALITY, index] = MODELLED
    state.revised[index] = last


@kernel
def unsettled(state: Reconstruction, start: int, end: int) -> range:
    """The closed ticks after one time, up to another, that have yet to be settled."""
    ticks, step = state.ticks, state.ticks.config.step
    last = min(end // step, ticks.closed) if ticks.running else ticks.settled
    return range(max(start // step, ticks.settled) + 1, last + 1)


@kernel
def draw_line(
    state: Reconstruction, index: int, start: tuple[int, float], end: tuple[int, float]
) -> None:
    """Settle the ticks between two readings by a straight line, or by the nearer of two levels."""
    is_discrete = kinds.has_levels(state.sensors[index].kind)
    for tick in unsettled(state, start[0], end[0]):
        share = (tick * state.ticks.config.step - start[0]) / (end[0] - start[0])
        if is_discrete:
            state.history[tick % HISTORY, VALUE, index] = end[1] if share > 0.5 else start[1]
            continue
        state.history[tick % HISTORY, VALUE, index] = start[1] + share * (end[1] - start[1])


@kernel
def end_run(state: Reconstruction, index: int) -> None:
    sensor = state.sensors[index]
    if sensor.run:
        revise(state, index, latest(sensor.ring)[0])
    sensors.end_run(sensor)


@kernel
def read(state: Reconstruction, index: int, time: int, value: float) -> None:
    """Take a reading of the open tick, as `kinds.observe` has returned it."""
    ticks = state.ticks
    if not ticks.running:
        ticks.running, ticks.segment_start = True, time
        ticks.closed = ticks.settled = (time - 1) // ticks.config.step
    append(state, index, time, value)


@kernel
def append(state: Reconstruction, index: int, time: int, value: float) -> None:
    """Take a sensor's newest reading, on time or not."""
    sensor, ticks = state.sensors[index], state.ticks
    if sensors.breaks_run(sensor, time, value):
        end_run(state, index)
    if sensor.run == 0:  # A line spans the gap before a run, and trains nothing.
        if sensor.in_segment and not sensor.config.on_change:
            draw_line(state, index, latest(sensor.ring), (time, value))
        state.revised[index] = (time - 1) // ticks.config.step
    start = min(ticks.segment_start, time) if ticks.running else time
    sensors.observe(sensor, time, value, start)
    # The middle of a window is where it interpolates best.
    if sensor.model.has_window or sensor.run > 2 * sensor.config.max_order:
        middle = min(sensor.model.hankel.order // 2, sensor.run - 1)
        revise(state, index, earlier(sensor.ring, middle)[0])


@kernel
def close(state: Reconstruction, tick: int) -> None:
    """Set `now` from each sensor's own model, and put the tick in the history."""
    ticks, now, cells = state.ticks, state.now, state.history[tick % HISTORY]
    ticks.closed, time = tick, tick * ticks.config.step
    if not ticks.running:
        ticks.running, ticks.segment_start = True, time
    ticks.until_check -= ticks.until_check > 0
    for index in range(len(state.sensors)):
        sensor = state.sensors[index]
        age = float(time - latest(sensor.ring)[0]) if sensor.in_segment else math.inf
        now[VALUE, index] = sensors.nowcast(sensor, time)
        now[SD, index] = (
            0.0 if sensor.config.on_change else sensors.uncertainty(sensor, age, ticks.config.step)
        )
        now[QUALITY, index] = MODELLED if sensors.is_modelled(sensor) else HELD
        if sensors.is_stale(sensor, time, ticks.segment_start, ticks.config.step):
            now[QUALITY, index] = STALE
        cells[TRUST, index] = 1.0 if sensor.config.on_change else 0.0
        for channel in range(SMOOTHED, DETAIL + 1):
            cells[channel, index] = 0.0


@kernel
def emit(state: Reconstruction, states: TickRows) -> int:
    """Make `now` possible, and write it to the history and a new row of `states`. Returns that."""
    tick, step = state.ticks.closed, state.ticks.config.step
    row = next_row(states, tick * step)
    now, cells, history = state.now, states.cells[row], state.history[tick % HISTORY]
    for index in range(len(state.sensors)):
        sensor, offset = state.sensors[index], state.sensors[index].kind.counter.offset
        value, moved = kinds.nowcast(sensor.kind, sensor.ring, tick * step, step, now[VALUE, index])
        cells[VALUE, index] = kinds.shown(sensor.kind, value, offset)
        now[VALUE, index] = history[VALUE, index] = value if offset else cells[VALUE, index]
        now[SD, index] = math.hypot(now[SD, index], moved) if moved else now[SD, index]
        cells[SD, index] = history[SD, index] = now[SD, index]
        cells[QUALITY, index] = history[QUALITY, index] = now[QUALITY, index]
        cells[SURPRISE, index] = surprises.score(sensor.surprise, sensor.signal.variance)
        history[OFFSET, index] = offset
    anomaly.score(state.monitor, state.sensors, tick, step, cells)
    return row


@kernel
def emit_forecast(state: Reconstruction, lead: int, rows: TickRows) -> None:
    row = next_row(rows, (state.ticks.closed + lead) * state.ticks.config.step)
    write_forecast(state, rows.cells[row, VALUE], rows.cells[row, SD])
    copy(state.work.ahead[QUALITY], rows.cells[row, QUALITY])
    for index in range(len(state.sensors) if lead > 1 else 0):
        if kinds.is_counting(state.sensors[index].kind):
            before = rows.cells[row - 1, VALUE, index]
            rows.cells[row, VALUE, index] = max(rows.cells[row, VALUE, index], before)


@kernel
def write_forecast(state: Reconstruction, values: Floats, sd: Floats) -> None:
    """Write the possible values nearest to those that the forecast has reached."""
    ahead = state.work.ahead
    for index in range(len(state.sensors)):
        kind, ring = state.sensors[index].kind, state.sensors[index].ring
        value = kinds.forecast(kind, ring, ahead[VALUE, index], state.now[VALUE, index])
        values[index], sd[index] = kinds.shown(kind, value, kind.counter.offset), ahead[SD, index]


@kernel
def follow_plan(state: Reconstruction, planned: Floats) -> None:
    """Put the inputs' planned values in the forecast's row."""
    for index in range(len(planned)):
        if not math.isnan(planned[index]):
            state.work.ahead[VALUE, index] = planned[index]
