"""Direct regressions: a sensor's level from the others' levels, and its change some ticks ahead."""

from typing import Self

import numpy as np

from streamkoop._numba.records import column
from streamkoop.arrays import Floats, Ints
from streamkoop.ingest.times import SECOND
from streamkoop.methods.fused.experts.expert import Expert
from streamkoop.methods.fused.experts.regression import forecasting, inputs, nowcasting, resting
from streamkoop.methods.fused.experts.regression.state import MAX_INPUTS, Regression, new_regression
from streamkoop.methods.fused.state import Fusion
from streamkoop.methods.per_sensor.reconstruction import HISTORY, Reconstruction
from streamkoop.methods.sections import Arrays, Section, check_range, overwrite, state_of
from streamkoop.settings import Settings

RELEARNING_ROWS = 20


class RegressionExpert(Expert):
    names = ("regression",)
    model = "regression"
    on_late_reading = nowcasting.on_late_reading
    before_tick = nowcasting.before_tick
    on_tick = nowcasting.on_tick
    after_tick = forecasting.after_tick
    write_forecast = forecasting.write_forecast

    def __init__(self, settings: Settings, place: int) -> None:
        super().__init__(settings, place)
        self.state: Regression = new_regression(0, HISTORY)

    def reserve(self, sensors: int, step: int) -> None:
        if sensors > len(self.state.sensors):
            old = state_of(self.state) if len(self.state.sensors) else {}
            self.state = new_regression(sensors, HISTORY)
            # Every array grows only at its ends, and zeros are a fresh start.
            for name, array in state_of(self.state).items() if old else ():
                overwrite(array[tuple(map(slice, old[name].shape))], old[name])
            config = self.state.clock.config
            config.memory, config.horizon = (
                self.settings.fading() * SECOND / step,
                self.settings.horizon,
            )

    def succeed(self, old: Self, new_columns: Ints, base: Reconstruction, fusion: Fusion) -> None:
        if len(self.state.sensors) < len(old.state.sensors):
            inputs.replace_lost(self.state)

    def relearn(self) -> None:
        for fits in (self.state.gap_fits, self.state.lead_fits):
            for progress in fits.progress:
                progress.weight = max(progress.weight, progress.total)
                progress.rows, progress.solved_rows = min(progress.rows, RELEARNING_ROWS), 0

    def influences(self, base: Reconstruction) -> Floats:
        own, shares = self.state, np.zeros((len(self.state.sensors),) * 2)
        # Resting models catch up in spare memory, as asking must change no later result.
        spare = new_regression(len(own.sensors), HISTORY)._replace(
            clock=own.clock,
            signals=own.signals,
            recorded=own.recorded,
            held=own.held,
            cycles=own.cycles,
        )
        column(spare.sensors)[:] = column(own.sensors)
        resting.write_influences(own, spare, base, shares)
        return shares

    def section(self, base: Reconstruction, fusion: Fusion) -> Section:
        def check(saved: Arrays) -> Arrays:
            last = max(len(base.sensors) - 1, 0)
            check_range("inputs", saved["sensors.inputs"], 0, min(last, MAX_INPUTS))
            check_range("columns", saved["sensors.columns"], 0, last)
            check_range(
                "place", saved["cycles/open_bins.place"], 0, len(self.state.cycles.bins) - 1
            )
            return saved

        return Section(self.model, lambda: state_of(self.state), check)
