"""The full-state Koopman matrix, by extended DMD: φ(x[k + 1]) ≈ K φ(x[k])."""

import math
from typing import NamedTuple

import numpy as np

from streamkoop._numba.decorators import kernel
from streamkoop._numba.records import Record
from streamkoop._numba.vectors import add_scaled, copy, fill, scale_and_add
from streamkoop.arrays import Floats
from streamkoop.models import rls
from streamkoop.models.lifting import Lifting, evaluate

RIDGE = 1e-10
ROWS_PER_TERM = 3
"""The model is ready once it has this many pairs for each term."""
REFRESH_EVERY = 128
MAX_REACH = 300.0
"""A state this many scales from the centre belongs to another regime: the model starts again."""


class EdmdConfig(Record):
    forgetting: float
    groups: int


class EdmdProgress(Record):
    config: EdmdConfig
    rows: int
    next_refresh: int
    ready: bool
    streak: int
    """How many states in a row it has been given."""
    previous_weight: float
    live: int
    """Which of the fits is in use."""


class EdmdWorkspace(NamedTuple):
    factor: Floats
    row: Floats
    variables: Floats
    """Those of a forecast."""


class Edmd(NamedTuple):
    """With a window, pairs are taken out again as they leave it. Rounding errors would build up,
    so a second fit starts from nothing, and takes over each time that it has seen a whole window.

    A fit costs the square of its terms, so a linear model of very many sensors is split into
    groups. Each has the constant and an equal share of the other terms, and K is block diagonal.
    """

    progress: EdmdProgress
    lifting: Lifting
    factors: Floats
    """(fits·groups, terms, 2·terms), for a group's rows [φ, change of φ]."""
    residuals: Floats
    """(fits·groups, terms, terms): the sums of products of the fit's errors."""
    window: Floats
    """A ring of the rows, each followed by its weight."""
    variables: Floats
    previous: Floats
    change: Floats
    """(groups·terms, sensors): what each term adds to its group's state in one step."""
    misfit: Floats
    motion: Floats
    """Recent mean squares, by sensor, of the one-step error and of the step itself."""
    work: EdmdWorkspace


def new_edmd(lifting: Lifting, forgetting: float, window: int, groups: int = 1) -> Edmd:
    sensors, terms, fits = len(lifting.centre), lifting.config.layout.terms, 2 if window else 1
    variables = sensors * (1 + lifting.config.layout.delays)
    progress = EdmdProgress.new()
    progress.config.forgetting, progress.config.groups = forgetting, groups
    own_terms, own_sensors = 1 + math.ceil((terms - 1) / groups), math.ceil(sensors / groups)
    return Edmd(
        progress=progress,
        lifting=lifting,
        factors=np.zeros((fits * groups, own_terms, 2 * own_terms)),
        residuals=np.zeros((fits * groups, own_terms, own_terms)),
        window=np.zeros((window, 2 * terms)),
        variables=np.zeros(variables),
        previous=np.zeros(terms),
        change=np.zeros((groups * own_terms, own_sensors)),
        misfit=np.zeros(sensors),
        motion=np.zeros(sensors),
        work=EdmdWorkspace(
            factor=np.zeros((own_terms + 1, own_terms + 1 + own_sensors)),
            row=np.zeros((3, 2 * terms)),
            variables=np.zeros(variables),
        ),
    )


@kernel
def terms_per_fit(model: Edmd) -> int:
    return int(model.factors.shape[1])


@kernel
def start_over(model: Edmd) -> None:
    """Forget every pair. The caller then sets the centre and the scale."""
    progress = model.progress
    progress.rows, progress.ready, progress.streak = 0, False, 0
    progress.next_refresh = ROWS_PER_TERM * terms_per_fit(model)
    for fit in range(len(model.factors)):
        fill(model.factors[fit], 0.0)
        fill(model.residuals[fit], 0.0)


@kernel
def _add(model: Edmd, fit: int, pair: Floats, sign: float) -> None:
    """Put a pair into a fit, or take it out. Leaves its weighted squared errors in `row[2]`."""
    config, terms, size = model.progress.config, len(model.previous), terms_per_fit(model)
    row = model.work.row[1, : 2 * size - 1]
    for group in range(config.groups):
        first, own = group * (size - 1), fit * config.groups + group
        count = min(size, terms - first) - 1
        if count < size - 1:
            fill(row, 0.0)
        row[0] = 1.0
        copy(pair[1 + first : 1 + first + count], row[1:])
        copy(pair[terms + first : terms + first + count], row[size:])
        share = rls.add_row(model.factors[own], row, sign * pair[-1], config.forgetting)
        errors, residual = row[size:], model.residuals[own]
        for term in range(count):
            model.work.row[2, first + term] = share * errors[term] ** 2
            if errors[term] or residual[term + 1, term + 1]:  # A constant has neither.
                scale_and_add(
                    config.forgetting, share * errors[term], errors, residual[term + 1, 1:]
                )


@kernel
def _slide(model: Edmd, pair: Floats) -> None:
    progress, length = model.progress, len(model.window)
    place = (progress.rows - 1) % length
    _add(model, 1 - progress.live, pair, 1.0)
    if progress.rows > length:
        _add(model, progress.live, model.window[place], -1.0)
    copy(pair, model.window[place])
    if place == length - 1:
        groups = progress.config.groups
        for fit in range(progress.live * groups, (progress.live + 1) * groups):
            fill(model.factors[fit], 0.0)
            fill(model.residuals[fit], 0.0)
        progress.live = 1 - progress.live


@kernel
def learn(model: Edmd, values: Floats, weight: float) -> None:
    """Take the next tick's state. The pair that it ends gets the lesser of their weights."""
    progress, pair, terms = model.progress, model.work.row[0], len(model.previous)
    pair[-1], progress.previous_weight = min(weight, progress.previous_weight), weight
    copy(model.previous, pair)
    lifted = evaluate(model.lifting, values, model.variables, model.previous)
    progress.streak = progress.streak + 1 if lifted else 0
    if progress.streak < 2 + model.lifting.config.layout.delays:
        return
    # The targets are changes, so the ridge pulls K towards the identity. The constant has none.
    for term in range(1, terms):
        pair[terms + term - 1] = model.previous[term] - pair[term]
    progress.rows += 1
    _add(model, progress.live, pair, 1.0)
    rate = max(1.0 / progress.rows, 0.002)
    for sensor in range(len(model.motion)):
        error = model.work.row[2, sensor] / pair[-1]
        model.motion[sensor] += rate * (pair[terms + sensor] ** 2 - model.motion[sensor])
        model.misfit[sensor] += rate * (error - model.misfit[sensor])
    if len(model.window):
        _slide(model, pair)
    if progress.rows >= progress.next_refresh:
        groups, size = progress.config.groups, terms_per_fit(model)
        for group in range(groups):
            change = model.change[group * size : (group + 1) * size]
            rls.solve(
                model.factors[progress.live * groups + group], RIDGE, model.work.factor, change
            )
        progress.ready = True
        progress.next_refresh += min(1 + progress.rows // 8, max(REFRESH_EVERY, size))


@kernel
def advance(model: Edmd, values: Floats) -> None:
    """Move a forecast one step. Lifting again at each step keeps the terms consistent."""
    lifted, change, size = model.work.row[0], model.work.row[1], terms_per_fit(model)
    if evaluate(model.lifting, values, model.work.variables, lifted):
        for group in range(model.progress.config.groups):
            first, own = group * (size - 1), change[group * model.change.shape[1] :]
            copy(model.change[group * size], own)
            for term in range(1, min(size, len(model.previous) - first)):
                add_scaled(lifted[first + term], model.change[group * size + term], own)
        for sensor in range(len(values)):
            values[sensor] += model.lifting.scale[sensor] * change[sensor]


@kernel
def step_error(model: Edmd, sensor: int) -> float:
    """The recent RMS error of one step, in the sensor's units."""
    return float(model.lifting.scale[sensor]) * math.sqrt(model.misfit[sensor])
