"""Direct forecasts: for each of a few leads, the change of a sensor from the terms at the start.

The targets are the nowcasts, not the readings. A forecast of a later nowcast is one of the sensor
too, and a sensor that is read once a day still gives a row at every tick.
"""

import math

from streamkoop._numba.decorators import kernel
from streamkoop._numba.vectors import dot, fill
from streamkoop.arrays import Floats
from streamkoop.methods.fused.experts.regression import pacing
from streamkoop.methods.fused.experts.regression.state import (
    CYCLE_TERMS,
    FULL_INPUTS,
    LEADS,
    LONG_LEAD,
    SIGNAL_TERMS,
    Regression,
)
from streamkoop.methods.fused.experts.regression.terms import knows_days, time_of
from streamkoop.methods.fused.state import REGRESSION, Fusion
from streamkoop.methods.per_sensor.reconstruction import Reconstruction
from streamkoop.models import averages, cycles, subsets
from streamkoop.models.averages import CHANNELS, THINNING_BITS
from streamkoop.models.cycles import HARMONICS, LENGTHS
from streamkoop.models.subsets import CONSTANT, TARGET
from streamkoop.records import VALUE

MEMORY_ROWS, SCORED_ROWS = 2000.0, 300.0
PROVEN_ROWS = 6.0
HORIZON_SPACING, SPACING = 3, 31
"""The most ticks between rows, where the history is fine enough."""
AT_HORIZON = len(LEADS)


@kernel
def after_tick(own: Regression, base: Reconstruction, fusion: Fusion) -> None:
    tick, values = own.clock.ticks - 1, own.work.values[: len(base.sensors)]
    for column in range(len(values)):
        values[column] = base.now[VALUE, column] - own.signals[column].origin
        if values[column] or own.estimated.now[column, -1]:
            averages.push(own.estimated, column, tick, values[column])
    cycles.learn(own.cycles, time_of(own, base, tick), base.ticks.config.step, values)
    for number in range(AT_HORIZON + (own.clock.config.horizon > 0)):
        lead = _lead(own, number)
        start = tick - lead
        if start < own.clock.segment_start:
            continue
        stride = 1 << (THINNING_BITS * averages.level_for(lead))
        most = HORIZON_SPACING if number == AT_HORIZON else SPACING
        spacing = stride * max(1, pacing.forecast_spacing(own, tick, most) // stride)
        for column in range(len(values) if start % spacing == 0 else 0):
            signal = own.signals[column]
            is_modelled = signal.high > signal.low and not base.sensors[column].config.on_change
            if is_modelled and lead < signal.ticks:
                _train(own, base, column, number, start, spacing)


@kernel
def _lead(own: Regression, number: int) -> int:
    return LEADS[number] if number < AT_HORIZON else own.clock.config.horizon


@kernel
def _terms(own: Regression, column: int, number: int) -> int:
    is_short = own.sensors[column].sees_others and _lead(own, number) <= LONG_LEAD
    sees_others = number == AT_HORIZON or is_short
    return SIGNAL_TERMS + CHANNELS * (
        1 + sees_others * min(own.sensors[column].inputs, FULL_INPUTS)
    )


@kernel
def _lift_signals(own: Regression, column: int, tick: int, row: Floats) -> None:
    """The sensor, then its inputs: each as its value, and its averages less that."""
    fill(row[:SIGNAL_TERMS], 0.0)
    row[CONSTANT] = 1.0
    for place in range((len(row) - SIGNAL_TERMS) // CHANNELS):
        other = own.sensors[column].columns[place - 1] if place else column
        terms = row[SIGNAL_TERMS + place * CHANNELS :]
        averages.recall(own.estimated, other, tick, own.clock.ticks - 1, terms)
        for channel in range(1, CHANNELS):
            terms[channel] -= terms[0]


@kernel
def _lift_cycles(
    own: Regression,
    base: Reconstruction,
    column: int,
    tick: int,
    lead: int,
    value: float,
    row: Floats,
) -> None:
    """How the time of day moves on, and the usual values at both ends, less the present one."""
    step, start = base.ticks.config.step, time_of(own, base, tick)
    cycles.add_harmonics(start + lead * step, 1.0, row[CYCLE_TERMS:])
    cycles.add_harmonics(start, -1.0, row[CYCLE_TERMS:])
    for cycle in range(len(LENGTHS)):
        before = cycles.usual(own.cycles, column, cycle, start, start, step)
        after = cycles.usual(own.cycles, column, cycle, start + lead * step, start, step)
        if not math.isnan(after - before):
            terms = row[CYCLE_TERMS + 2 * (HARMONICS + cycle) :]
            terms[0], terms[1] = after - before, after - value


@kernel
def _train(
    own: Regression, base: Reconstruction, column: int, number: int, start: int, spacing: int
) -> None:
    fit, lead = column * (AT_HORIZON + 1) + number, _lead(own, number)
    model, fits, row = (
        own.lead_models[fit],
        own.lead_fits,
        own.work.rows[0, : _terms(own, column, number)],
    )
    _lift_signals(own, column, start, row)
    if knows_days(base, start):
        _lift_cycles(own, base, column, start, lead, row[SIGNAL_TERMS], row)
    row[TARGET] = own.estimated.now[column, 0] - row[SIGNAL_TERMS]
    period = base.sensors[column].clock.period / base.ticks.config.step
    model.overlap, rows = max(1.0, max(lead, 0.25 * period) / spacing), fits.progress[fit].rows
    if rows > 1:
        rate = max(1.0 / (SCORED_ROWS * math.sqrt(model.overlap)), 3.0 / (rows + 1.0))
        subsets.score(fits, fit, row, model.errors, rate)
    subsets.add_row(fits, fit, row, 1.0, own.clock.config.memory / spacing or MEMORY_ROWS)
    # Candidates that had just seen a row's neighbours would be flattered by it.
    is_fair = rows - fits.progress[fit].solved_rows >= min(4.0 * model.overlap, 0.5 * rows)
    least_rows = pacing.ticks_between_solutions(own, column) / spacing * (number != AT_HORIZON)
    if fits.progress[fit].solved_rows == 0 or (
        is_fair and subsets.is_due(fits, fit, number == AT_HORIZON, least_rows)
    ):
        _refresh(own, fit, len(row))


@kernel
def _refresh(own: Regression, fit: int, terms: int) -> None:
    model, fits, weights = own.lead_models[fit], own.lead_fits, own.work.rows[-1]
    subsets.solve(fits, fit, terms, model.overlap)
    subsets.weigh(model.errors, fits.progress[fit].rows / model.overlap, weights)
    fill(model.coefficients, 0.0)
    subsets.add_candidates(fits, fit, weights, model.coefficients[:terms])


@kernel
def _change(own: Regression, column: int, number: int, cycle_terms: Floats) -> float:
    model = own.lead_models[column * (AT_HORIZON + 1) + number]
    if model.work.tick != own.clock.ticks:
        row = own.work.rows[0, : _terms(own, column, number)]
        _lift_signals(own, column, own.clock.ticks - 1, row)
        model.work.tick, model.work.change = own.clock.ticks, dot(row, model.coefficients)
    return model.work.change + dot(cycle_terms, model.coefficients)


@kernel
def write_forecast(
    own: Regression, base: Reconstruction, fusion: Fusion, lead: int, out: Floats
) -> None:
    """Between two trained leads, the forecast is a mix of both models' at the lead itself."""
    tick = own.clock.ticks - 1
    cycle_terms = own.work.rows[1, : SIGNAL_TERMS * knows_days(base, tick)]
    for column in range(len(base.sensors)):
        out[column, REGRESSION] = base.now[VALUE, column]
        if own.signals[column].high == own.signals[column].low:
            continue
        near, near_lead, far, far_lead = -1, 0, -1, 1 << 62
        for number in range(AT_HORIZON + 1):
            fit, trained = column * (AT_HORIZON + 1) + number, _lead(own, number)
            rows = own.lead_fits.progress[fit].solved_rows
            if rows > PROVEN_ROWS * own.lead_models[fit].overlap:
                if near_lead <= trained <= lead:
                    near, near_lead = number, trained
                elif lead < trained < far_lead:
                    far, far_lead = number, trained
        if len(cycle_terms):
            fill(cycle_terms, 0.0)
            _lift_cycles(own, base, column, tick, lead, own.estimated.now[column, 0], cycle_terms)
        change = _change(own, column, near, cycle_terms) if near >= 0 else 0.0
        if far >= 0 and near_lead < lead:
            share = (lead - near_lead) / (far_lead - near_lead)
            change += share * (_change(own, column, far, cycle_terms) - change)
        out[column, REGRESSION] += change
