"""The paper's method: nowcasts from each sensor's Hankel model, forecasts from EDMD."""

import math

from streamkoop._numba.decorators import hot_entry, kernel
from streamkoop._numba.records import Table
from streamkoop._numba.vectors import copy
from streamkoop.arrays import Floats
from streamkoop.ingest.outliers import bounded
from streamkoop.ingest.reorder import JOIN, LATE, READING, RESTART, TICKS, Event
from streamkoop.ingest.ring import latest
from streamkoop.methods.method import Method
from streamkoop.methods.per_sensor import late, reconstruction, settling
from streamkoop.methods.per_sensor import sensor as sensors
from streamkoop.methods.per_sensor.reconstruction import HISTORY, Reconstruction
from streamkoop.methods.per_sensor.statistics import spread
from streamkoop.models import edmd
from streamkoop.models.edmd import Edmd
from streamkoop.models.lifting import push
from streamkoop.output import HELD, MODELLED, STALE, TickOutput, TickRows
from streamkoop.records import FORECAST, FORECAST_SD, QUALITY, SD, VALUE
from streamkoop.signals import kinds

PROVEN_ROWS_PER_TERM = 100
EXPLAINED = 0.2
"""EDMD forecasts a sensor if its error is under this share of the sensor's motion."""


class PaperMethod(Method):
    def _run(self, events: Table[Event], start: int, stop: int, out: TickOutput) -> int:
        return _run(self.base, self.edmd, events, start, stop, out)

    def _forecast(self, plan: Floats, rows: TickRows) -> None:
        _forecast(self.base, self.edmd, plan, rows)


@kernel
def _edmd_forecasts(state: Reconstruction, model: Edmd, index: int, planned: bool) -> bool:
    """The sensors need not be the whole state: one sine wave is not. A sensor whose motion EDMD
    cannot explain follows its own Hankel model instead, though that knows of no plan.
    """
    if planned:
        return model.progress.ready
    # Any short arc fits a polynomial, so a young model's small error proves little.
    proven = model.progress.rows > PROVEN_ROWS_PER_TERM * edmd.terms_per_fit(model)
    ready = proven or (model.progress.ready and not sensors.is_modelled(state.sensors[index]))
    return ready and bool(model.misfit[index] < EXPLAINED * model.motion[index])


@kernel
def _forecast_step(state: Reconstruction, model: Edmd, lead: int, planned: bool) -> None:
    """Move `ahead` on to `lead` steps after the last tick. Leads must come in order, from 1."""
    ticks, now, ahead = state.ticks, state.now, state.work.ahead
    if lead == 1:
        for back in range(model.lifting.config.layout.delays, 0, -1):
            push(
                model.lifting,
                state.history[(ticks.closed - back) % HISTORY, VALUE],
                model.work.variables,
            )
        copy(now[VALUE], ahead[VALUE])
        for index in range(len(state.sensors)):
            sensors.begin_path(state.sensors[index], state.work.paths[index])
    if model.progress.ready:
        edmd.advance(model, ahead[VALUE])
    for index in range(len(state.sensors)):
        sensor = state.sensors[index]
        age = abs(float((ticks.closed + lead) * ticks.config.step - latest(sensor.ring)[0]))
        sd = sensors.uncertainty(sensor, age, ticks.config.step)
        ahead[QUALITY, index] = MODELLED
        if now[QUALITY, index] == STALE or sensor.config.on_change:
            ahead[VALUE, index], ahead[QUALITY, index] = now[VALUE, index], now[QUALITY, index]
        elif _edmd_forecasts(state, model, index, planned):
            ahead[VALUE, index] = bounded(sensor.signal.envelope, ahead[VALUE, index])
            drift = min(lead * edmd.step_error(model, index), 1.5 * spread(sensor.signal))
            sd = math.sqrt(now[SD, index] ** 2 + drift**2)
        elif sensors.is_modelled(sensor):
            ahead[VALUE, index] = sensors.predict(sensor, state.work.paths[index], age)
        else:
            ahead[VALUE, index], ahead[QUALITY, index] = now[VALUE, index], HELD
        ahead[SD, index] = max(sd, now[SD, index])


@hot_entry
def _forecast(state: Reconstruction, model: Edmd, plan: Floats, rows: TickRows) -> None:
    for lead in range(1, len(plan) + 1):
        _forecast_step(state, model, lead, plan.size > 0)
        reconstruction.follow_plan(state, plan[lead - 1])
        reconstruction.emit_forecast(state, lead, rows)


@kernel
def _close(state: Reconstruction, model: Edmd, tick: int, out: TickOutput) -> None:
    settling.settle_through(state, model, tick - settling.settling_lag(state), out.settled, 1.0)
    reconstruction.close(state, tick)
    cells = out.states.cells[reconstruction.emit(state, out.states)]
    for lead in range(1, state.ticks.config.horizon + 1):
        _forecast_step(state, model, lead, False)
    if state.ticks.config.horizon:
        reconstruction.write_forecast(state, cells[FORECAST], cells[FORECAST_SD])


@hot_entry
def _run(
    state: Reconstruction, model: Edmd, events: Table[Event], start: int, stop: int, out: TickOutput
) -> int:
    for position in range(start, stop):
        event = events[position]
        if event.kind == READING:
            value = kinds.observe(state.sensors[event.sensor].kind, event.time, event.value, True)
            reconstruction.read(state, event.sensor, event.time, value)
        elif event.kind == LATE:
            if not late.is_copy(state.sensors[event.sensor], event.time):
                late.read_late(state, event.sensor, event.time, event.value, event.delay)
        elif event.kind == TICKS:
            while event.sensor:
                if state.ticks.until_check == 0:
                    return position
                _close(state, model, event.time, out)
                event.time, event.sensor = event.time + 1, event.sensor - 1
        elif event.kind == JOIN:
            return position
        else:
            settling.settle_through(state, model, state.ticks.closed, out.settled, 1.0)
            if event.kind == RESTART:
                settling.end_segment(state, model)
    return stop
