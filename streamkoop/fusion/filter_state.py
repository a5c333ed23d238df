"""What one Kalman filter holds. A `sensor` is a place among the filter's own few, from 0."""

from typing import Annotated, NamedTuple

from streamkoop._numba.records import Record
from streamkoop.arrays import Floats, Ints
from streamkoop.fusion.dynamics import MAX_STATES, Dynamics
from streamkoop.fusion.functions import MAX_FILTERED

MAX_LENGTH = 288
MAX_HISTORY = 128
"""The most ticks that a filter keeps for the smoother."""
NEIGHBOUR_TERMS = 4
"""A neighbour's last three ticks, and its latest `correction`."""

JACOBIAN, GAIN, COVARIANCE = range(3)
"""The rows that the history holds for each tick and sensor: of F, of Kᵀ and of P."""
# The rows' padding holds the smoother's scalars.
AGE = -1
"""In JACOBIAN: how many steps before the tick the reading was taken."""
INNOVATION, PRECISION = -2, -1
"""In GAIN: y and 1/S. A precision of 0 means that there was no reading."""
FILTERED = -1
"""In COVARIANCE: the sensor's estimate at the tick before."""


class Hyperparameters(Record):
    prior_variance: float
    """Of a linear coefficient, before any reading."""
    degree_decay: float
    """What each further factor of a monomial multiplies that by."""
    second_order_weight: float
    """The weight of a term that linearising drops: uncertain coefficients on uncertain states.

    Without it, a slow sensor's state can be taken over to explain the others, and stay so.
    """
    noise_learning_rate: float
    """The least step by which Q and R are revised."""


class FilterConfig(Record):
    hyperparameters: Hyperparameters
    expert: int
    """Its place among the estimates that are blended."""
    neighbours: int
    """Sensors that other filters estimate. Their last few ticks are its exogenous terms."""
    length: int
    """Of `estimate`."""


class FilterState(Record):
    estimate: Annotated[Floats, MAX_LENGTH]
    """x: the sensors at the last few ticks, newest first, then the coefficients row by row."""
    process_noise: Annotated[Floats, MAX_FILTERED, MAX_FILTERED]
    """Q, on the newest tick."""
    measurement_noise: Annotated[Floats, MAX_FILTERED]
    """The diagonal of R."""
    noise_updates: Annotated[Floats, MAX_FILTERED]
    """By sensor, how many times its noise has been revised."""
    prior_variance: Annotated[Floats, MAX_LENGTH]
    """The diagonal of P before any reading."""
    downdate_vector: Annotated[Floats, MAX_LENGTH]
    downdate_pending: bool
    """The coefficients' block of P has yet to lose this vector's outer product. The block is too
    large for the nearest cache, so that waits for the next pass over it."""
    columns: Annotated[Ints, MAX_FILTERED]
    """By sensor, and then by neighbour, its column in the estimator."""
    update_order: Annotated[Ints, MAX_FILTERED]
    """The sensors, fastest first."""
    is_input: Annotated[Ints, MAX_FILTERED]
    """By sensor, whether its value is given at every tick and is not to be modelled."""
    correction: float
    """How far the last tick's readings moved its estimate of the first sensor."""
    started: int
    """The estimator's age, in ticks, when the filter last started from nothing."""
    correlated: int
    """That age when its sensor was last correlated with the others."""
    history_start: int
    """The first tick of the history's unbroken part."""


class FilterWorkspace(Record):
    is_fixed: bool
    """Whether this tick takes the coefficients as known, and filters the state alone."""
    fp: Annotated[Floats, MAX_FILTERED, MAX_LENGTH]
    fpf: Annotated[Floats, MAX_FILTERED, MAX_FILTERED]
    """F·P and F·P·Fᵀ, for the newest tick's rows of F."""
    forecast: Annotated[Floats, MAX_STATES]
    """A copy of the state for forecasts to move."""


class FilterRecord(Record):
    """The parts whose size is fixed."""

    model: Dynamics
    config: FilterConfig
    state: FilterState
    work: FilterWorkspace


class KalmanFilter(NamedTuple):
    model: Dynamics
    config: FilterConfig
    state: FilterState
    work: FilterWorkspace
    covariance: Floats
    """P. It is symmetric, and the block of coefficient rows by state columns is not kept."""
    history: Floats
    """(ticks, 3, sensors, states and padding): a ring, for the smoother."""
