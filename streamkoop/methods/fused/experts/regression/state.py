"""What the regression expert holds. Its ticks count from the stream's first, across segments."""

from typing import Annotated, NamedTuple

import numpy as np

from streamkoop._numba.records import Record, Table, column
from streamkoop._numba.vectors import padded
from streamkoop.arrays import Floats, Ints, Singles
from streamkoop.fusion.correlations import new_correlations
from streamkoop.fusion.intervals import IntervalCalibrator
from streamkoop.models.averages import CHANNELS, EXACT_TICKS, MovingAverages, new_averages
from streamkoop.models.cycles import HARMONICS, LENGTHS, Cycles, new_cycles
from streamkoop.models.subsets import CANDIDATES, CONSTANT, SubsetFits, new_fits

FULL_INPUTS, MAX_INPUTS = 8, 16
"""The first inputs enter with their averages and bends, and the rest with their value alone."""
KNOTS = (-0.7, 0.7)
"""A bend is |x − knot|, with knots this many standard deviations from the mean."""
OWN_SPANS = (3.0, 12.0)
"""In readings: averages of the sensor's own, towards which it may return."""

GAPS = (1.0, 9.0, 81.0, 500.0)
"""In periods: the ages at which a nowcast is trained and scored."""
LEVEL = len(GAPS)
"""Among a sensor's fits, the one of its level, after those of its change over each gap."""
RECENT = 512
LEADS = (1, 4, 16, 64, 256, 2048, 16_384)
"""In ticks: the leads at which a forecast is trained. The horizon is one more."""
LONG_LEAD = 200
"""Past this, only the horizon's forecast looks at other sensors."""

# Where the terms are in a nowcast's row,
OWN = CONSTANT + 1
TIME_OF_DAY = OWN + len(OWN_SPANS)
USUAL = TIME_OF_DAY + 2 * HARMONICS
INPUTS = USUAL + len(LENGTHS)
PER_INPUT = CHANNELS + len(KNOTS)
TERMS = INPUTS + FULL_INPUTS * PER_INPUT + MAX_INPUTS - FULL_INPUTS
# and in a forecast's.
CYCLE_TERMS = CONSTANT + 1
SIGNAL_TERMS = CYCLE_TERMS + 2 * HARMONICS + 2 * len(LENGTHS)


class RegressionConfig(Record):
    memory: float
    """In ticks, or 0 for the default."""
    horizon: int


class RegressionClock(Record):
    config: RegressionConfig
    ticks: int
    segment_start: int
    """The segment's first tick."""
    origin: int
    """The time of the stream's first tick."""


class InputSignal(Record):
    """One sensor, as the others draw on it. All values are less its `origin`."""

    ticks: int
    origin: float
    width: float
    extent: float
    """Of its recent range, and between its extremes, when last checked."""
    low: float
    high: float
    """The extremes of its readings."""
    mean: float
    variance: float
    centre: float
    scale: float
    """The mean and deviation from which its knots were last placed."""
    unit: float
    """The first width that it had, by which it is divided for `correlations`."""
    is_rate: bool
    """Whether the others see its rise in a tick, as is of more use for a counter."""


class PastReading(Record):
    tick: int
    value: float
    averages: Annotated[Floats, len(OWN_SPANS)]


class GapModel(Record):
    """The average of the candidates, for one of `GAPS`."""

    rows: int
    gap: float
    overlap: float
    """The mean gap in ticks, and how many rows in a row share most of it."""
    errors: Annotated[Floats, 2 * CANDIDATES]
    """Of the candidates for the change, then of those for the level."""
    error: float
    hold_error: float
    """The mean squared errors of their average, and of holding."""
    coefficients: Annotated[Floats, TERMS]
    level_coefficients: Annotated[Floats, TERMS]
    level_share: float
    """The part of the coefficients, and of the weight, that is the level's candidates'."""
    is_stale: bool
    """Whether a term has been replaced since."""
    calibrator: IntervalCalibrator


class SoftSensor(Record):
    """One sensor, as it is estimated from the others."""

    inputs: int
    columns: Annotated[Ints, MAX_INPUTS]
    readings: int
    """In this segment."""
    outages: int
    is_active: bool
    needed: int
    """Whether it is being trained, and the last tick at which it had to be."""
    next_trial: int
    """If it stopped for want of weight, the tick from which it may try again."""
    sees_others: bool
    """Whether its inputs enter its forecasts at the usual leads. At the horizon they always do."""
    trained: int
    """The tick of the last reading that it was trained on."""
    rows: int
    ranked: int
    """How many readings its inputs have been judged on, and had been when last chosen."""
    anchor: Annotated[Floats, TERMS]
    """The row of its newest reading."""
    anchor_is_stale: bool
    previous: Annotated[Floats, TERMS]
    previous_tick: int
    """The row of the last tick that was estimated."""
    anchor_path: float
    """What `paths` held at the newest reading."""


class LeadWorkspace(Record):
    tick: int
    change: float
    """The part of the forecast, made at that tick, that is the same for any lead."""


class LeadModel(Record):
    """The average of the candidates, for one of `LEADS`."""

    overlap: float
    errors: Annotated[Floats, CANDIDATES]
    coefficients: Annotated[Floats, TERMS]
    work: LeadWorkspace


class RegressionWorkspace(NamedTuple):
    rows: Floats
    values: Floats
    levels: Floats
    """By sensor, what `correlations` take of it at the tick of the reading in hand."""


class Regression(NamedTuple):
    clock: RegressionClock
    signals: Table[InputSignal]
    sensors: Table[SoftSensor]
    readings: Table[PastReading]
    """Sensor by sensor, a ring of RECENT."""
    recorded: Singles
    """(sensors, ticks): a ring of the readings, for a model that has rested. 0 stands for none."""
    held: MovingAverages
    """Of the newest readings. An estimate could leak the very value that it is to predict."""
    correlations: Singles
    gap_fits: SubsetFits
    gap_models: Table[GapModel]
    paths: Floats
    """(sensors, ticks): a ring of the running sum of what the inputs' moves did to the nowcast."""
    estimated: MovingAverages
    cycles: Cycles
    """Both of the nowcasts that went out."""
    lead_fits: SubsetFits
    lead_models: Table[LeadModel]
    work: RegressionWorkspace


def _new_gap_fits(sensors: int) -> SubsetFits:
    """Of terms that explain as much, an input's plain value is the likeliest to go on doing so."""
    full, inputs = (min(max(sensors - 1, 0), most) for most in (FULL_INPUTS, MAX_INPUTS))
    fits = new_fits(sensors * (LEVEL + 1), INPUTS + full * PER_INPUT + inputs - full)
    priors, channels = column(fits.config), np.arange(full * PER_INPUT) % PER_INPUT
    priors["handicap"][: INPUTS + len(channels)] = 0.2 * np.r_[np.ones(INPUTS), channels > 0]
    # Knots move, so a fine balance between the bends of similar inputs would not last.
    priors[INPUTS + np.flatnonzero(channels >= CHANNELS)] = 0.5, 9.0, 3e-3
    return fits


def new_regression(sensors: int, history: int) -> Regression:
    full, leads = min(max(sensors - 1, 0), FULL_INPUTS), sensors * (len(LEADS) + 1)
    return Regression(
        clock=RegressionClock.new(),
        signals=InputSignal.table(sensors),
        sensors=SoftSensor.table(sensors),
        readings=PastReading.table(sensors * RECENT),
        recorded=np.zeros((sensors, EXACT_TICKS), np.float32),
        held=new_averages(sensors, EXACT_TICKS),
        correlations=new_correlations(sensors),
        gap_fits=_new_gap_fits(sensors),
        gap_models=GapModel.table(sensors * len(GAPS)),
        paths=np.zeros((sensors, history)),
        estimated=new_averages(sensors, 0),
        cycles=new_cycles(sensors),
        lead_fits=new_fits(leads, SIGNAL_TERMS + (1 + full) * CHANNELS),
        lead_models=LeadModel.table(leads),
        work=RegressionWorkspace(np.zeros((4, TERMS)), *np.zeros((2, padded(sensors)))),
    )
