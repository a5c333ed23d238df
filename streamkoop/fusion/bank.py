"""Which filters run on which sensors."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamkoop._numba.decorators import inlined
from streamkoop._numba.lanes import WIDTH
from streamkoop._numba.records import Table, aligned_zeros, column
from streamkoop._numba.vectors import padded
from streamkoop.arrays import Floats
from streamkoop.fusion.dynamics import MAX_TERMS
from streamkoop.fusion.filter_state import (
    MAX_HISTORY,
    MAX_LENGTH,
    NEIGHBOUR_TERMS,
    FilterRecord,
    KalmanFilter,
)
from streamkoop.fusion.functions import MAX_FILTERED, MAX_FUNCTIONS
from streamkoop.models.monomials import monomials, recipe


class FilterDesign(NamedTuple):
    lags: int
    degree: int
    is_flow: bool
    hyperparameters: tuple[float, float, float, float]
    functions: int = 0


def designs(sensors: int, degree: int = 0, functions: int = 0) -> list[FilterDesign]:
    """A linear filter, a quadratic flow and a polynomial map, as far as each is affordable.

    A filter costs the square of its coefficient count, so more sensors get fewer terms. With a
    `degree`, the flow has the user's monomials and functions in place of its own, if they fit.
    """
    if sensors > MAX_FILTERED:
        return [FilterDesign(4, 1, False, (1e-2, 0.0, 0.0, 0.3))]
    lags = {1: 16, 2: 8}.get(sensors, 4 if sensors <= 6 else 3)
    linear = FilterDesign(lags, 1, False, (1e-3, 0.0, 0.0, 0.18))
    flow = FilterDesign(3, 2, True, (2e-3, 1.0, 30.0, 0.45))
    polynomial = FilterDesign(
        4 if sensors <= 2 else 3, 3 if sensors <= 4 else 2, False, (2e-3, 0.1, 20.0, 0.25)
    )
    terms = math.comb(sensors + degree, degree) + functions
    fits = terms <= MAX_TERMS and functions <= MAX_FUNCTIONS
    if degree and fits and sensors * (flow.lags + terms) <= MAX_LENGTH:
        flow = flow._replace(degree=degree, functions=functions)
        return [linear, flow, polynomial][: 3 if sensors <= 6 else 2]
    return [linear, flow, polynomial] if sensors <= 6 else [linear]


def neighbour_count(sensors: int) -> int:
    """With too many sensors for one filter, each gets its own, which also sees this many others."""
    return 0 if sensors <= MAX_FILTERED else 6 if sensors <= 32 else 4


class FilterBank(NamedTuple):
    filters: Table[FilterRecord]
    covariances: Floats
    histories: Floats


@inlined
def filter_at(bank: FilterBank, index: int) -> KalmanFilter:
    own, covariance, history = bank.filters[index], bank.covariances[index], bank.histories[index]
    return KalmanFilter(own.model, own.config, own.state, own.work, covariance, history)


def new_bank(
    columns: Sequence[int],
    first_expert: int = 0,
    old: FilterBank | None = None,
    history: int = MAX_HISTORY,
    terms: tuple[int, int] = (0, 0),
    neighbours: int = 0,
) -> FilterBank:
    """Filters for these of the estimator's sensors, all still to be started.

    `terms` is the degree and the number of functions of the user's dictionary. More than
    `MAX_FILTERED` sensors need `neighbours`.
    """
    numbered = list(enumerate(designs(len(columns), *terms) if columns else [], first_expert))
    if not neighbours:
        filters = FilterRecord.table(len(numbered))
        for index, (expert, design) in enumerate(numbered):
            _configure(filters[index : index + 1], [list(columns)], 0, expert, design)
    else:
        filters, known = FilterRecord.table(len(columns)), _neighbours_by_sensor(old)
        members = [
            _with_neighbours(place, columns, known.get(own, []), neighbours)
            for place, own in enumerate(columns)
        ]
        _configure(filters, members, neighbours, *numbered[0])
    length, sensors, states = (
        int(column(filters, name).max(initial=0))
        for name in ("config.length", "model.config.sensors", "model.config.states")
    )
    shapes = (padded(length),) * 2, (history, 3, sensors, padded(states) + WIDTH)
    return FilterBank(
        filters, *(aligned_zeros((len(filters), *shape), np.dtype(float)) for shape in shapes)
    )


def reset_covariances(bank: FilterBank) -> None:
    """Keep each filter's coefficients as first guesses, no more certain than at the start."""
    for record, covariance in zip(bank.filters, bank.covariances, strict=True):
        state, learned = record.state, np.arange(record.model.config.states, record.config.length)
        covariance[:, learned], state.downdate_pending = 0.0, False
        covariance[learned, learned], state.noise_updates[:] = state.prior_variance[learned], 0.0


def _neighbours_by_sensor(bank: FilterBank | None) -> dict[int, list[int]]:
    if bank is None or not (count := column(bank.filters, "config.neighbours").max(initial=0)):
        return {}
    members = column(bank.filters, "state.columns")[:, : 1 + count].tolist()
    return {own: others for own, *others in members}


def _with_neighbours(place: int, columns: Sequence[int], known: list[int], count: int) -> list[int]:
    """The sensor, then the neighbours that it had, or at first those next to it."""
    around = range(max(place - count, 0), min(place + count + 1, len(columns)))
    nearest = (columns[index] for index in sorted(around, key=lambda index: abs(index - place)))
    kept = (other for other in known if other >= 0)
    return list(dict.fromkeys([columns[place], *kept, *nearest]))[: 1 + count]


def _configure(
    filters: Table[FilterRecord],
    members: list[list[int]],
    neighbours: int,
    expert: int,
    design: FilterDesign,
) -> None:
    """Filters of one design. Each has a list of its sensors' columns, and then its neighbours'."""
    record, sensors = filters[0], len(members[0]) - neighbours
    model, config = record.model.config, record.config
    steps = recipe(monomials(sensors, design.degree))
    model.sensors, model.states, model.is_flow = sensors, sensors * design.lags, design.is_flow
    model.monomials, model.recipe[: len(steps)] = len(steps), steps
    model.functions, model.exogenous = design.functions, NEIGHBOUR_TERMS * neighbours
    further = design.functions if design.is_flow else model.states - sensors
    model.terms = len(steps) + further + model.exogenous
    config.expert, config.neighbours = expert, neighbours
    config.length = model.states + sensors * model.terms
    column(filters, "config.hyperparameters")[0] = design.hyperparameters
    for name in ("config", "model.config"):
        column(filters, name)[1:] = column(filters, name)[0]
    column(filters, "state.columns")[:, : sensors + neighbours] = members
    column(filters, "state.update_order")[:, :sensors] = range(sensors)
