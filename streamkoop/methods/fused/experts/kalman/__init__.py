"""A bank of extended Kalman filters: a linear one, a quadratic flow and a polynomial map."""

from typing import Self

import numpy as np

from streamkoop._numba.decorators import hot_entry
from streamkoop._numba.records import column
from streamkoop._numba.vectors import padded
from streamkoop.arrays import Ints
from streamkoop.fusion.bank import neighbour_count, new_bank, reset_covariances
from streamkoop.fusion.correlations import new_correlations
from streamkoop.fusion.filter_state import MAX_HISTORY, NEIGHBOUR_TERMS
from streamkoop.fusion.functions import MAX_FILTERED, MAX_KNOWN
from streamkoop.fusion.inheritance import inherit, renumbered
from streamkoop.fusion.smoother import SmootherWorkspace
from streamkoop.ingest.times import SECOND
from streamkoop.methods.fused.experts.expert import Expert
from streamkoop.methods.fused.experts.kalman import filtering, forecasting, neighbours, smoothing
from streamkoop.methods.fused.experts.kalman.state import (
    Filters,
    FiltersWorkspace,
    SmoothingSchedule,
)
from streamkoop.methods.fused.state import Fusion
from streamkoop.methods.per_sensor.reconstruction import Reconstruction
from streamkoop.methods.sections import Arrays, Section, check_range, state_of
from streamkoop.settings import Settings

MEMORY_STEPS = 2000.0
_look_ahead = hot_entry(smoothing.look_ahead)


class KalmanExpert(Expert):
    names = ("linear", "flow", "polynomial")
    model = "kalman"
    before_tick = smoothing.before_tick
    on_tick = filtering.filter_tick
    after_tick = neighbours.note_correlations
    on_flush = smoothing.flush
    advance_forecast = forecasting.advance_forecast
    write_forecast = forecasting.write_forecast
    follow_plan = forecasting.follow_plan

    def __init__(self, settings: Settings, place: int) -> None:
        super().__init__(settings, place)
        schedule, work = SmoothingSchedule.new(), _new_workspace(0)
        self.state: Filters = Filters(schedule, new_bank([]), new_correlations(0), work)

    def resize(self, base: Reconstruction, fusion: Fusion) -> None:
        old, schedule = self.state.bank, self.state.schedule
        lag = _look_ahead(base, fusion)
        schedule.lag = min(schedule.lag, lag)
        schedule.has_dictionary = True
        schedule.neighbours = neighbour_count(int(np.count_nonzero(column(fusion.scales, "scale"))))
        self._build(base, fusion, smoothing.BLOCK + lag + 1)
        filtering.start_bank(self.state, base, fusion)
        inherit(self.state.bank, old, fusion.progress.age - filtering.YOUNG_STEPS)

    def succeed(self, old: Self, new_columns: Ints, base: Reconstruction, fusion: Fusion) -> None:
        if column(fusion.scales, "scale").any():
            self.state.schedule.lag = old.state.schedule.lag
            self.state = self.state._replace(bank=renumbered(old.state.bank, new_columns))
            self.resize(base, fusion)

    def relearn(self) -> None:
        reset_covariances(self.state.bank)

    def section(self, base: Reconstruction, fusion: Fusion) -> Section:
        def prepare(saved: Arrays) -> Arrays:
            history = saved["bank/histories"].shape[1]
            check_range("the history's length", history, smoothing.BLOCK + 1, MAX_HISTORY)
            check_range("schedule.lag", saved["schedule.lag"], 0, history - smoothing.BLOCK - 1)
            self.state.schedule.has_dictionary = bool(saved["schedule.has_dictionary"].all())
            is_single = np.count_nonzero(column(fusion.scales, "scale")) > MAX_FILTERED
            neighbours = saved["schedule.neighbours"].item()
            check_range(
                "schedule.neighbours", neighbours, is_single, is_single * (MAX_FILTERED - 1)
            )
            self.state.schedule.neighbours = neighbours
            self._build(base, fusion, history)
            filters, last = self.state.bank.filters, max(len(base.sensors) - 1, 0)
            sensors = column(filters, "model.config.sensors")[:, None]
            for name, most in (("columns", last), ("update_order", sensors - 1)):
                check_range(name, saved[f"bank/filters.state.{name}"], 0, most)
            return saved

        return Section(self.model, lambda: state_of(self.state), prepare, needs=("scaling",))

    def _build(self, base: Reconstruction, fusion: Fusion, history: int) -> None:
        """New filters, around every sensor that has a scale."""
        columns = column(fusion.scales, "scale").nonzero()[0].tolist()
        memory = self.settings.fading() * SECOND / (base.ticks.config.step or 1)
        self.state.schedule.config.memory = memory or MEMORY_STEPS
        given, terms = self.settings.dictionary, (0, 0)
        has_news = given and (given.functions or given.monomials > 2)
        has_news = has_news and max(columns, default=0) < MAX_KNOWN
        if given and has_news and self.state.schedule.has_dictionary:
            terms = given.monomials, len(given.functions)
        neighbours = self.state.schedule.neighbours
        self.state = self.state._replace(
            bank=new_bank(columns, self.place, self.state.bank, history, terms, neighbours),
            correlations=new_correlations(len(base.sensors) if neighbours else 0),
            work=_new_workspace(len(base.sensors)),
        )


def _new_workspace(sensors: int) -> FiltersWorkspace:
    terms, state = np.zeros((sensors, NEIGHBOUR_TERMS)), np.zeros(padded(sensors))
    return FiltersWorkspace(SmootherWorkspace.new(), terms, state)
