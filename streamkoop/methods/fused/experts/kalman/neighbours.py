"""Where each sensor has a filter of its own, the others that this filter sees."""

from streamkoop._numba.decorators import kernel
from streamkoop._numba.vectors import copy
from streamkoop.arrays import Floats
from streamkoop.fusion import correlations, priors
from streamkoop.fusion.correlations import COUNT
from streamkoop.fusion.filter_state import NEIGHBOUR_TERMS, FilterRecord, KalmanFilter
from streamkoop.methods.fused.experts.kalman.state import Filters
from streamkoop.methods.fused.scaling import standardised
from streamkoop.methods.fused.state import Fusion
from streamkoop.methods.per_sensor.reconstruction import Reconstruction
from streamkoop.records import VALUE

READINGS_PER_TICK_SKIPPED, MOST_SPACING = 32.0, 8.0
"""A reading costs a pass over all sensors, so those that count grow up to so many ticks apart."""


@kernel
def offer(own: Filters, record: FilterRecord, state: Floats, correction: float) -> None:
    """Write what the filters that have this one's sensor as a neighbour see of it."""
    if record.config.neighbours:
        terms = own.work.terms[record.state.columns[0]]
        copy(state[:NEIGHBOUR_TERMS], terms)
        terms[-1] = correction


@kernel
def gather(own: Filters, record: FilterRecord) -> None:
    config, features = record.model.config, record.model.work.features
    for place in range(record.config.neighbours):
        first = config.terms - config.exogenous + place * NEIGHBOUR_TERMS
        copy(own.work.terms[record.state.columns[1 + place], :NEIGHBOUR_TERMS], features[first:])


@kernel
def forget(kalman: KalmanFilter, place: int) -> None:
    """The coefficients of the neighbour in this place of `columns`, which end the estimate."""
    first = kalman.config.length - (1 + kalman.config.neighbours - place) * NEIGHBOUR_TERMS
    for index in range(first, first + NEIGHBOUR_TERMS):
        priors.reset_coefficient(kalman, index)


@kernel
def note_correlations(own: Filters, base: Reconstruction, fusion: Fusion) -> None:
    state = own.work.state
    for column in range(len(own.correlations)):
        scaled = fusion.scales[column]
        state[column] = standardised(scaled, base.now[VALUE, column]) if scaled.scale else 0.0
    for record in own.bank.filters[: len(own.correlations)]:
        column = record.state.columns[0]
        if fusion.sensors[column].work.readings:
            sums = own.correlations[column]
            spacing = min(sums[COUNT, 0] / READINGS_PER_TICK_SKIPPED, MOST_SPACING)
            if fusion.progress.age - record.state.correlated >= spacing:
                record.state.correlated = fusion.progress.age
                correlations.note(sums, column, state)


@kernel
def replace_weakest(
    own: Filters, base: Reconstruction, fusion: Fusion, kalman: KalmanFilter
) -> None:
    """Replace the least related neighbour, if an outsider is clearly more so."""
    columns = kalman.state.columns
    sums = own.correlations[columns[0]]
    weakest, least, outsider, most = 0, 1e300, 0, 0.0
    for other in range(len(own.correlations)):
        if not fusion.scales[other].scale:
            continue
        strength, place = correlations.strength(sums, columns[0], other), -1
        for sensor in range(1 + kalman.config.neighbours):
            if columns[sensor] == other:
                place = sensor
        if place > 0 and strength < least:
            weakest, least = place, strength
        elif place < 0 and strength > most:
            outsider, most = other, strength
    if most > 1.5 * least + correlations.by_chance(sums):
        columns[weakest] = outsider
        forget(kalman, weakest)
