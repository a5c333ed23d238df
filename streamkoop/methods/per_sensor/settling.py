"""The paper's second step on a stream: ticks leave the history as settled, and train EDMD."""

import math
from collections.abc import Sequence

from streamkoop._numba.decorators import kernel
from streamkoop._numba.vectors import copy
from streamkoop.arrays import Floats
from streamkoop.ingest.ring import latest
from streamkoop.methods.per_sensor import reconstruction
from streamkoop.methods.per_sensor import sensor as sensors
from streamkoop.methods.per_sensor.reconstruction import (
    DETAIL,
    HISTORY,
    OFFSET,
    SHARE,
    SMOOTHED,
    TRUST,
    UNSEEN,
    Reconstruction,
)
from streamkoop.methods.per_sensor.statistics import spread
from streamkoop.models import edmd as edmds
from streamkoop.models.edmd import Edmd
from streamkoop.models.lifting import new_lifting
from streamkoop.output import ABSENT, TickRows, next_row
from streamkoop.records import QUALITY, VALUE
from streamkoop.settings import Settings
from streamkoop.signals import counters, kinds

MEMORY_STEPS = 10_000
GROUP_SENSORS = 256
"""More are split into groups, unless the user has given a dictionary."""


def edmd_for(names: Sequence[str], settings: Settings, step: float) -> Edmd:
    lifting = new_lifting(settings.dictionary_for(names), [settings.is_input(n) for n in names])
    window = settings.window_steps(step, lifting.config.layout.terms)
    forgetting = 1.0 if window else math.exp(-step / (settings.memory or MEMORY_STEPS * step))
    groups = 1 if settings.dictionary else math.ceil(len(names) / GROUP_SENSORS)
    return edmds.new_edmd(lifting, forgetting, window, groups)


@kernel
def _training_weight(state: Reconstruction, cells: Floats, time: int) -> float:
    weight, anchored, ticks = 1.0, False, state.ticks
    for index in range(len(state.sensors)):
        sensor = state.sensors[index]
        anchored |= cells[TRUST, index] > 0.0
        # A dead or very slow sensor must not stop the others' training; its nowcast stands in.
        silence = time - (latest(sensor.ring)[0] if sensor.in_segment else ticks.segment_start)
        beyond_reach = (
            max(sensor.clock.period + sensor.clock.delay, 2.0 * silence)
            > 0.5 * HISTORY * ticks.config.step
        )
        if cells[QUALITY, index] == ABSENT or not beyond_reach:
            weight = min(weight, cells[TRUST, index])
    return weight if anchored else 0.0


@kernel
def _has_outgrown_scale(state: Reconstruction, model: Edmd, values: Floats) -> bool:
    lifting, rows = model.lifting, model.progress.rows
    # Monomials span the same functions at any scale. Bumps and waves do not.
    particular = len(lifting.config.centres) + len(lifting.config.waves) > 0
    for index in range(len(state.sensors)):
        sensor, scale = state.sensors[index], lifting.scale[index]
        if not abs(values[index] - lifting.centre[index]) <= edmds.MAX_REACH * scale:
            return True
        moved = max(spread(sensor.signal), abs(sensor.signal.mean - lifting.centre[index]))
        if particular and moved > scale * min(1.5 + rows / 1000.0, 8.0):
            return True
    return False


@kernel
def _train(state: Reconstruction, model: Edmd, values: Floats, weight: float) -> None:
    if weight == 0.0:
        model.progress.streak = 0
        return
    if model.progress.next_refresh == 0 or _has_outgrown_scale(state, model, values):
        edmds.start_over(model)
        for index in range(len(state.sensors)):
            sensor = state.sensors[index]
            model.lifting.centre[index] = sensor.signal.mean
            reach = max(spread(sensor.signal), abs(values[index] - sensor.signal.mean))
            model.lifting.scale[index] = reach or 1e-100
    edmds.learn(model, values, weight)


@kernel
def settle_through(
    state: Reconstruction, model: Edmd, last: int, settled: TickRows, trust: float
) -> None:
    """`trust` scales the weight with which these ticks train EDMD."""
    ticks = state.ticks
    while ticks.settled < last:
        time, cells = (
            (ticks.settled + 1) * ticks.config.step,
            state.history[(ticks.settled + 1) % HISTORY],
        )
        for index in range(len(state.sensors)):
            sensor = state.sensors[index]
            if sensor.run and state.revised[index] <= ticks.settled:
                reconstruction.revise(state, index, min(time, latest(sensor.ring)[0]))
            change = cells[SMOOTHED, index] - cells[SHARE, index] * cells[VALUE, index]
            seen = 1.0 - cells[UNSEEN, index]
            detail = (1.0 - seen * cells[SHARE, index]) * cells[DETAIL, index]
            plain = cells[VALUE, index]
            refined = plain + (seen * change + detail)
            if cells[QUALITY, index] != ABSENT and not sensors.is_constant(sensor):
                cells[VALUE, index] = kinds.settled(sensor.kind, sensor.ring, time, refined, plain)
        ticks.settled += 1
        row = next_row(settled, time)
        for channel in range(TRUST):
            copy(cells[channel], settled.cells[row, channel])
        for index in range(len(state.sensors)):
            kind, offset = state.sensors[index].kind, cells[OFFSET, index]
            offset = kind.counter.offset if time >= kind.counter.reset_time else offset
            value = kinds.shown(kind, cells[VALUE, index], offset)
            settled.cells[row, VALUE, index] = counters.wrapped(kind.counter, value)
        _train(state, model, cells[VALUE], trust * _training_weight(state, cells, time))


@kernel
def settling_lag(state: Reconstruction) -> int:
    """Steps to wait before settling: long enough to bring any sensor's window around the tick."""
    longest = 0.0
    for index in range(len(state.sensors)):
        sensor = state.sensors[index]
        if not sensor.config.on_change:
            period = sensors.period_or_guess(sensor, state.ticks.config.step)
            window = period * (sensor.model.hankel.order // 2 + 1)
            longest = max(longest, window + sensor.clock.delay)
    return int(min(longest / state.ticks.config.step + 2.0, HISTORY - 2.0))


@kernel
def end_segment(state: Reconstruction, model: Edmd) -> None:
    """Call once every tick is settled."""
    state.ticks.running, model.progress.streak = False, 0
    for index in range(len(state.sensors)):
        reconstruction.end_run(state, index)
        state.sensors[index].in_segment = False
