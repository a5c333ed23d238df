"""One sensor from the others: y(k) = f(k) + ρ·(y(j) − f(j)), j being its newest reading's tick.

f is linear in the terms. It is fitted with ρ = 1, on the changes between readings at each of a few
gaps, and with ρ = 0, on the readings themselves. For each gap, all those candidates are averaged by
their errors across it. So a sensor that has never failed knows its error in an outage.
"""

import math

from streamkoop._numba.decorators import kernel
from streamkoop._numba.vectors import copy, dot, fill
from streamkoop.arrays import Floats
from streamkoop.fusion import intervals
from streamkoop.methods.fused.experts.regression.state import (
    GAPS,
    LEVEL,
    OWN,
    OWN_SPANS,
    RECENT,
    GapModel,
    PastReading,
    Regression,
)
from streamkoop.methods.fused.experts.regression.terms import change_since, first_term, lift
from streamkoop.methods.per_sensor.reconstruction import Reconstruction
from streamkoop.models import subsets
from streamkoop.models.subsets import CANDIDATES, TARGET

MEMORY_ROWS, SCORED_ROWS = 1000.0, 200.0
PROVEN_ROWS, MOST_RETRAINED = 4, 300
HUBER = 2.0
"""A row whose error is over this many times the usual one counts for less."""
RESIDUAL_DECAY = 7.0
"""Where the residuals of successive readings are unrelated, one fades this often within a gap."""
LEVEL_OVERLAP_TICKS = 20.0
ERROR_GROWTH = 0.7
"""The variance of a change grows with this power of the age; a random walk's would be 1."""


@kernel
def newest_reading(own: Regression, column: int) -> PastReading:
    return own.readings[column * RECENT + (own.sensors[column].readings - 1) % RECENT]


@kernel
def is_proven(model: GapModel) -> bool:
    return model.calibrator.count >= PROVEN_ROWS and model.rows >= 2.0 * model.overlap


@kernel
def change(model: GapModel, row: Floats, anchor: Floats, reading: PastReading, age: float) -> float:
    """y(k) − y(j), from the rows at k and j, which are `age` ticks apart."""
    moved = dot(row, model.coefficients) - dot(anchor, model.coefficients)
    for span in range(len(OWN_SPANS)):
        pull = (reading.averages[span] - reading.value) * min(1.0, age / model.gap)
        moved += model.coefficients[OWN + span] * pull
    residual = model.level_share * reading.value - dot(anchor, model.level_coefficients)
    return moved - (1.0 - math.exp(-RESIDUAL_DECAY * age / model.gap)) * residual


@kernel
def variance(model: GapModel, age: float) -> float:
    """The error seen across the model's gap. Only the part that is a change depends on age."""
    share, level = age / model.gap, model.level_share
    settled = 1.0 - math.exp(-2.0 * RESIDUAL_DECAY * share)
    return intervals.variance(model.calibrator) * (
        level * settled + (1.0 - level) * math.pow(share, ERROR_GROWTH)
    )


@kernel
def refresh(own: Regression, column: int, number: int, in_use: bool, wait: float) -> None:
    """Solve the gap's fits if they are due and `wait` ticks old, and average their candidates."""
    model, fits = own.gap_models[column * len(GAPS) + number], own.gap_fits
    terms, first, is_new = first_term(own.sensors[column].inputs), column * (LEVEL + 1), False
    level_overlap = max(1.0, LEVEL_OVERLAP_TICKS * model.overlap / model.gap)
    for fit, overlap in ((first + number, model.overlap), (first + LEVEL, level_overlap)):
        if subsets.is_due(fits, fit, in_use, wait * model.overlap / model.gap):
            subsets.solve(fits, fit, terms, overlap)
            is_new = True
    if is_new or model.is_stale:
        model.is_stale = False
        weights = own.work.rows[-1]
        subsets.weigh(model.errors, model.rows / model.overlap, weights)
        fill(model.level_coefficients, 0.0)
        subsets.add_candidates(
            fits, first + LEVEL, weights[CANDIDATES:], model.level_coefficients[:terms]
        )
        copy(model.level_coefficients, model.coefficients)
        subsets.add_candidates(fits, first + number, weights, model.coefficients[:terms])
        model.level_share = 0.0
        for candidate in range(CANDIDATES):
            model.level_share += weights[CANDIDATES + candidate]


@kernel
def _reading_before(own: Regression, column: int, tick: float) -> int:
    """The place in `readings` of the newest at or before a tick; negative if none is kept."""
    ring, count = own.readings[column * RECENT :], own.sensors[column].readings
    low = first = max(count - RECENT, 0)
    while low < count:
        middle = (low + count) // 2
        low, count = (middle + 1, count) if ring[middle % RECENT].tick <= tick else (low, middle)
    is_kept = low > first and ring[(low - 1) % RECENT].tick >= own.clock.segment_start
    return column * RECENT + (low - 1) % RECENT if is_kept else -1


@kernel
def train(
    own: Regression,
    base: Reconstruction,
    column: int,
    tick: int,
    row: Floats,
    spacing: float,
    wait: float,
) -> None:
    """Learn from a reading, which is in `row` with its terms. Rows are `spacing` ticks apart."""
    soft, first = own.sensors[column], column * (LEVEL + 1)
    period = max(1.0, base.sensors[column].clock.period / base.ticks.config.step)
    anchor, least_weight = own.work.rows[1, : len(row)], 1.0
    memory = own.clock.config.memory / spacing
    for number in range(len(GAPS)):
        place = _reading_before(own, column, tick - max(1.0, (GAPS[number] - 0.7) * period))
        # A reading after an outage spans far more than the gap, and would upset its errors.
        if place < 0 or tick - own.readings[place].tick > (1.1 * GAPS[number] + 3.0) * period:
            continue
        reading, model = own.readings[place], own.gap_models[column * len(GAPS) + number]
        if reading.tick == newest_reading(own, column).tick and not soft.anchor_is_stale:
            copy(soft.anchor[: len(row)], anchor)
        else:
            lift(own, base, column, reading.tick, anchor)
        if model.is_stale and model.rows:
            refresh(own, column, number, False, wait)
        age = float(tick - reading.tick)
        model.rows += 1
        rate = max(1.0 / model.rows, 0.05)
        model.gap += rate * (age - model.gap)
        model.overlap += rate * (max(1.0, age / spacing) - model.overlap)
        error, weight = 0.0, 1.0
        if model.rows > 2:
            error = row[TARGET] - reading.value - change(model, row, anchor, reading, age)
            if model.rows > 10 and error**2 > HUBER**2 * model.error:
                weight = HUBER * math.sqrt(model.error) / abs(error)
        least_weight = min(least_weight, weight)
        anchor[TARGET] = reading.value
        change_since(own, column, row, anchor)
        for span in range(len(OWN_SPANS)):
            anchor[OWN + span] = reading.averages[span] - reading.value
        if model.rows > 2:
            rate = max(1.0 / (SCORED_ROWS * model.overlap), min(1.0, 3.0 / model.rows))
            subsets.score(own.gap_fits, first + number, anchor, model.errors, rate)
            subsets.score(own.gap_fits, first + LEVEL, row, model.errors[CANDIDATES:], rate)
            model.error += rate * (min(error**2, 1e290) - model.error)
            model.hold_error += rate * (anchor[TARGET] ** 2 - model.hold_error)
            # The first errors are a young model's, and would keep the interval too wide.
            rate = max(rate, min(1.0, 6.0 / model.rows))
            intervals.observe_slowly(model.calibrator, min(error**2, 1e290), rate, model.overlap)
        rows = memory or MEMORY_ROWS * math.sqrt(model.overlap)
        subsets.add_row(own.gap_fits, first + number, anchor, weight, rows)
    subsets.add_row(own.gap_fits, first + LEVEL, row, least_weight, memory or MEMORY_ROWS)
    for number in range(len(GAPS)):
        if own.gap_models[column * len(GAPS) + number].rows:
            refresh(own, column, number, False, wait)


@kernel
def forget(own: Regression, column: int) -> None:
    for fit in range(column * (LEVEL + 1), (column + 1) * (LEVEL + 1)):
        subsets.reset(own.gap_fits, fit)
    for number in range(column * len(GAPS), (column + 1) * len(GAPS)):
        own.gap_models[number].rows = 0
        intervals.forget(own.gap_models[number].calibrator)


@kernel
def retrain(
    own: Regression, base: Reconstruction, column: int, spacing: float, wait: float
) -> None:
    """While readings are few and all still kept, learn from them again, for new inputs' sake."""
    soft = own.sensors[column]
    rows = own.gap_fits.progress[column * (LEVEL + 1) + LEVEL].rows
    if not rows <= soft.readings <= MOST_RETRAINED:
        return
    forget(own, column)
    row = own.work.rows[0, : first_term(soft.inputs)]
    for reading in own.readings[column * RECENT : column * RECENT + soft.readings]:
        lift(own, base, column, reading.tick, row)
        row[TARGET] = reading.value
        train(own, base, column, reading.tick, row, spacing, wait)


@kernel
def append_reading(own: Regression, column: int, tick: int, value: float) -> None:
    soft, last = own.sensors[column], newest_reading(own, column)
    is_first = soft.readings == 0
    soft.readings += is_first or tick > last.tick
    reading = newest_reading(own, column)
    for span in range(len(OWN_SPANS)):
        before = value if is_first else last.averages[span]
        reading.averages[span] = before + (value - before) / min(OWN_SPANS[span], soft.readings)
    reading.tick, reading.value, soft.anchor_is_stale = tick, value, True
