"""Runs the filters' models on into forecasts."""

import math

from streamkoop._numba.decorators import kernel
from streamkoop._numba.vectors import copy
from streamkoop.arrays import Floats
from streamkoop.fusion import dynamics
from streamkoop.methods.fused.experts.kalman import neighbours
from streamkoop.methods.fused.experts.kalman.filtering import prepare_functions
from streamkoop.methods.fused.experts.kalman.state import Filters
from streamkoop.methods.fused.scaling import in_units, standardised
from streamkoop.methods.fused.state import Fusion
from streamkoop.methods.per_sensor.reconstruction import Reconstruction


@kernel
def advance_forecast(own: Filters, base: Reconstruction, fusion: Fusion, lead: int) -> None:
    for record in own.bank.filters:
        if lead == 1:
            copy(record.state.estimate[: record.model.config.states], record.work.forecast)
            if record.model.config.functions:
                prepare_functions(base, fusion, record.model, record.state)
        neighbours.offer(own, record, record.work.forecast, record.state.correction * (lead == 1))
    for record in own.bank.filters:
        neighbours.gather(own, record)
        coefficients = record.state.estimate[record.model.config.states :]
        dynamics.advance(record.model, coefficients, record.work.forecast)


@kernel
def write_forecast(
    own: Filters, base: Reconstruction, fusion: Fusion, lead: int, out: Floats
) -> None:
    for record in own.bank.filters:
        for sensor in range(record.model.config.sensors):
            column = record.state.columns[sensor]
            value = in_units(fusion.scales[column], record.work.forecast[sensor])
            out[column, record.config.expert] = value


@kernel
def follow_plan(own: Filters, base: Reconstruction, fusion: Fusion, planned: Floats) -> None:
    for record in own.bank.filters:
        for sensor in range(record.model.config.sensors):
            column = record.state.columns[sensor]
            if not math.isnan(planned[column]):
                record.work.forecast[sensor] = standardised(fusion.scales[column], planned[column])
