"""Planned forecasts from the identified responses."""

import numpy as np

from streamkoop.analysis import transfer
from streamkoop.analysis.least_squares import regress
from streamkoop.analysis.responses import Plant, SensorResponse
from streamkoop.analysis.transfer import PADDING, filtered
from streamkoop.arrays import Floats
from streamkoop.output import MODELLED, STALE
from streamkoop.records import QUALITY, SD, VALUE

RECENT_TICKS = 1000
"""The method's own models are trusted with an input that has moved within this many ticks."""
EXTRAPOLATION = 0.1
"""The relative error of a gain beyond the values that its input has had."""


def follow_plan(plant: Plant, past: Floats, cells: Floats) -> None:
    """Revise the method's forecast, in `cells`, which comes after the ticks in `past`."""
    future = cells[:, VALUE].copy()
    drive = plant.standardised(np.concatenate((past[[0] * PADDING], past, future)))
    recent = drive[: -len(future)][-RECENT_TICKS:]
    is_remembered = bool((recent.std(0) > 0.1).all())
    # An input acts on the tick after its own.
    acting = np.concatenate((past[-1:], future[:-1]))
    moves = np.maximum.accumulate(np.nan_to_num(np.abs(acting - past[-1])))
    beyond = np.nan_to_num(np.abs(acting - np.clip(acting, plant.low, plant.high)))
    for column in plant.outputs:
        variance = cells[:, SD, column] ** 2
        if response := plant.responses.get(column):
            model = response.model
            if model.taps and (made := _predict(response, drive, past[:, column], len(future))):
                values, noise, doubt = made
                # The method's models have nonlinear terms, but no dead time and a short memory.
                is_better = response.is_linear or model.dead_ticks > 2 or not is_remembered
                if is_better and response.explained > (0.0 if response.is_linear else 0.5):
                    cells[:, VALUE, column], variance = values, noise
                    quality = cells[:, QUALITY, column]
                    quality[quality != STALE] = MODELLED
                else:  # Their `sd` allows for moves of the inputs, which a plan rules out.
                    variance = np.minimum(variance, noise)
                excess = model.respond(beyond[:, plant.inputs] / plant.scale[plant.inputs])[:, 0]
                variance = variance + doubt + (EXTRAPOLATION * excess) ** 2
            unseen = moves[:, plant.inputs] / plant.scale[plant.inputs] * response.unseen_gains
            variance = variance + (unseen**2).sum(1)
        for source in plant.doubts:
            if not response or source not in plant.inputs:
                variance = variance + _unknown_effect(plant, source, column, moves[:, source]) ** 2
        cells[:, SD, column] = np.sqrt(variance)


def _unknown_effect(plant: Plant, source: int, column: int, move: Floats) -> Floats:
    """With nothing to go by, a sensor may change in proportion to the input."""
    if plant.low[source] < plant.high[source]:
        return np.asarray(move / plant.scale[source] * plant.scale[column])
    size = np.maximum(move, max(abs(plant.centre[source]), 1e-300))
    return np.asarray(move / size * np.hypot(plant.centre[column], 10.0 * plant.scale[column]))


def _predict(
    response: SensorResponse, drive: Floats, output: Floats, steps: int
) -> tuple[Floats, Floats, Floats] | None:
    """The values, and their variances from disturbances and from the coefficients' errors."""
    model, whitening = response.model, transfer.stable(response.model.whitening)
    read = np.flatnonzero(np.isfinite(output))
    read, order = read[read > model.dead_ticks + model.order], len(whitening) - 1
    if len(read) <= order + 2 * model.order:
        return None
    simulated = model.respond(drive)[PADDING:]
    # What the simulation misses is carried forward. Its derivatives go through the same steps.
    missed = -simulated[read]
    missed[:, 0] += output[read]
    free = transfer.free_responses(model.denominator, len(simulated) - read[0])
    weights = regress(free[read - read[0]], missed)
    latest = (missed - free[read - read[0]] @ weights)[-order:]
    leads = (np.arange(len(output), len(simulated)) - read[-1]) / response.spacing
    grid = np.arange(int(leads[-1]) + 2)
    shocks = np.pad(filtered(latest, np.ones(1), whitening), ((0, len(grid) - 1), (0, 0)))
    carried = filtered(shocks, whitening)[order - 1 :]
    ahead = simulated[-steps:] + free[-steps:] @ weights
    ahead += np.column_stack([np.interp(leads, grid, own) for own in carried.T])
    spread = np.cumsum(filtered(1.0 * (grid == 0), whitening) ** 2)
    noise = model.innovation * np.interp(leads, grid + 1, spread)
    return ahead[:, 0], noise, response.variance(ahead[:, 1:])
