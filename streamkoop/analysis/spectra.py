"""The spectra of the full-state model and of each sensor's own."""

import copy
from collections.abc import Mapping
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from streamkoop._numba.callbacks import UserFunctions
from streamkoop.analysis.fits import gram_of, live_fit, solved
from streamkoop.arrays import Floats, Ints
from streamkoop.errors import InputError, NotReadyError
from streamkoop.ingest.times import SECOND
from streamkoop.methods.per_sensor.sensor import TrackedSensor
from streamkoop.models import hankel
from streamkoop.models.edmd import Edmd
from streamkoop.models.lifting import Lifting, evaluate_rows
from streamkoop.models.spectrum import Spectrum


def full_spectrum(
    model: Edmd, sensors: tuple[str, ...], step: float, functions: UserFunctions
) -> Spectrum:
    """The spectrum of the machine left to itself: terms of the inputs are no part of it."""
    lifting, terms = copy.deepcopy(model.lifting), len(model.previous)
    fit = live_fit(model, terms)
    is_input = np.tile(lifting.config.reach == 0, 1 + lifting.config.layout.delays)
    kept = np.flatnonzero(~np.r_[False, is_input, np.zeros(terms - 1 - len(is_input), bool)])
    readout = np.eye(terms)[1 : 1 + len(sensors)] * lifting.scale[:, None]
    readout[:, 0] = lifting.centre

    lift = partial(_lift_state, lifting, sensors, functions, terms, kept)
    block = np.ix_(kept, kept)
    rows = {name: readout[i, kept] for i, name in enumerate(sensors) if lifting.config.reach[i]}
    return Spectrum(fit.matrix[block], step, fit.gram[block], fit.residual[block], rows, lift)


def sensor_spectrum(sensor: TrackedSensor, name: str) -> Spectrum:
    """φ is 1, then the last M samples, oldest first, less a fixed origin."""
    model, origin = sensor.model.hankel, float(sensor.model.origin)
    if not model.ready:
        raise NotReadyError(f"{name!r} has had too few readings in a row for a model of its own")
    terms = int(model.order) + 1
    factor = np.ascontiguousarray(model.factor[:terms])
    matrix, errors = np.eye(terms, k=1), np.zeros((terms, terms))
    matrix[0] = np.eye(terms)[0]
    matrix[-1] = np.eye(terms)[-1] + solved(factor, hankel.RIDGE, 1)[:, 0]
    errors[-1, -1] = model.residual / factor[0, 0]
    lift = partial(_lift_samples, name, origin, terms)
    readout = {name: np.r_[origin, np.eye(terms - 1)[-1]]}
    return Spectrum(
        matrix, float(sensor.clock.period) / SECOND, gram_of(factor), errors, readout, lift
    )


def _lift_state(
    lifting: Lifting,
    sensors: tuple[str, ...],
    functions: UserFunctions,
    terms: int,
    kept: Ints,
    states: Mapping[str, ArrayLike],
) -> Floats:
    resting = {sensors[i]: lifting.centre[i] for i in np.flatnonzero(lifting.config.reach == 0)}
    table = state_table({**resting, **states}, sensors)
    lifted, lifting.config.layout.address = np.zeros((len(table), terms)), functions.address
    variables = np.full(len(sensors) * (1 + lifting.config.layout.delays), np.nan)
    evaluate_rows(lifting, table, variables, lifted)
    return lifted[:, kept]


def _lift_samples(name: str, origin: float, terms: int, states: Mapping[str, ArrayLike]) -> Floats:
    samples = np.r_[np.full(terms - 2, np.nan), state_table(states, (name,))[:, 0] - origin]
    return np.insert(sliding_window_view(samples, terms - 1), 0, 1.0, axis=1)


def state_table(states: Mapping[str, ArrayLike], sensors: tuple[str, ...]) -> Floats:
    try:
        columns = np.broadcast_arrays(*(np.array(states[s], float, ndmin=1) for s in sensors))
    except (KeyError, TypeError, ValueError):
        names = ", ".join(map(repr, sensors))
        raise InputError(f"states must give equally many values for each of {names}") from None
    return np.column_stack([column.ravel() for column in columns])
