"""What the Kalman expert holds."""

from typing import NamedTuple

from streamkoop._numba.records import Record
from streamkoop.arrays import Floats, Singles
from streamkoop.fusion.bank import FilterBank
from streamkoop.fusion.smoother import SmootherWorkspace


class SmoothingConfig(Record):
    memory: float
    """In ticks."""


class SmoothingSchedule(Record):
    config: SmoothingConfig
    lag: int
    """How many later ticks the smoother sees."""
    blocks: int
    neighbours: int
    """Of each filter, where every sensor has its own; else 0."""
    has_dictionary: bool
    """Whether the filters were built with the user's terms in view."""


class FiltersWorkspace(NamedTuple):
    smoother: SmootherWorkspace
    terms: Floats
    """By column, what its neighbours see of it."""
    state: Floats
    """The standardised nowcasts, with padding."""


class Filters(NamedTuple):
    schedule: SmoothingSchedule
    bank: FilterBank
    correlations: Singles
    work: FiltersWorkspace
