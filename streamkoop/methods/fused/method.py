"""The fused method's loop over events."""

from collections.abc import Collection
from typing import Self

from streamkoop._numba.callbacks import UserFunctions
from streamkoop._numba.decorators import hot_entry, kernel
from streamkoop._numba.records import Table, column, resized
from streamkoop.arrays import Floats, Ints
from streamkoop.fusion.blend import TRUSTED
from streamkoop.ingest.reorder import JOIN, LATE, READING, RESTART, TICKS, Event
from streamkoop.methods.fused import backtest as backtests
from streamkoop.methods.fused import blending, experts, forecasting, scaling
from streamkoop.methods.fused.backtest import Backtest
from streamkoop.methods.fused.experts.expert import Expert
from streamkoop.methods.fused.experts.kalman import KalmanExpert
from streamkoop.methods.fused.experts.kalman.equations import read_equations
from streamkoop.methods.fused.forecasting import ExpertStates
from streamkoop.methods.fused.scaling import ScaledSensor
from streamkoop.methods.fused.state import EDMD, BlendedSensor, Fusion, FusionProgress
from streamkoop.methods.fused.weights import blend_section
from streamkoop.methods.method import Method
from streamkoop.methods.per_sensor import late, reconstruction, settling
from streamkoop.methods.per_sensor.reconstruction import Reconstruction
from streamkoop.methods.sections import Section, state_of
from streamkoop.models.edmd import Edmd
from streamkoop.models.equations import Equations
from streamkoop.output import TickOutput, TickRows
from streamkoop.records import FORECAST, FORECAST_SD
from streamkoop.settings import Settings
from streamkoop.signals import kinds

MATURE_STEPS = 3000.0
"""Until the filters have learned for this long, the states that they settle train EDMD less."""


class FusedMethod(Method):
    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self.fusion = Fusion(FusionProgress.new(), ScaledSensor.table(0), BlendedSensor.table(0))
        self.backtest = backtests.new_backtest(settings.horizon)
        self.experts: list[Expert] = [
            kind(settings, experts.NAMES.index(kind.names[0])) for kind in experts.EXPERTS
        ]
        self.fusion.progress.config.experts = experts.COUNT if settings.dictionary else EDMD
        self._gather_states()

    def name_columns(self, names: tuple[str, ...], step: int) -> None:
        super().name_columns(names, step)
        # The filters try states that the machine never had, so a failure there is no news.
        given = self.settings.dictionary
        self._quiet_functions = UserFunctions(given.functions if given else {}, names, quiet=True)

    def widen(self, count: int) -> None:
        super().widen(count)
        self.backtest = backtests.widened(self.backtest, count)
        progress, scales, sensors = self.fusion
        self.fusion = Fusion(progress, resized(scales, count), resized(sensors, count))
        for expert in self.experts:
            expert.reserve(len(self.names), int(self.base.ticks.config.step))
        self._gather_states()

    def influences(self) -> Floats:
        known = (expert.influences(self.base) for expert in self.experts)
        return next((shares for shares in known if shares is not None), super().influences())

    def equations(self) -> Equations:
        self._point_at_functions()
        filters = next(own.state for own in self.experts if isinstance(own, KalmanExpert))
        functions = list(self.settings.dictionary.functions if self.settings.dictionary else ())
        return read_equations(filters, self.base, self.fusion, self.names, functions)

    def sections(self, restored: Collection[str] = ()) -> list[Section]:
        def untrained() -> list[str]:
            return [name for expert in self._lacking(restored) for name in expert.names]

        return [
            *super().sections(),
            Section("scaling", lambda: state_of(self.fusion._replace(sensors=()))),
            *filter(None, (expert.section(self.base, self.fusion) for expert in self.experts)),
            blend_section("blend", lambda: state_of(self.fusion.sensors, "sensors"), untrained),
            blend_section("backtest", lambda: state_of(self.backtest), untrained),
        ]

    def resume(self, restored: Collection[str]) -> None:
        if column(self.fusion.scales, "scale").any():
            for expert in self._lacking(restored):
                expert.resize(self.base, self.fusion)
        self._gather_states()

    def succeed(self, old: Self, new_columns: Ints) -> None:
        """Have each expert go on from its like, once the rest has been restored."""
        for expert, predecessor in zip(self.experts, old.experts, strict=True):
            expert.succeed(predecessor, new_columns, self.base, self.fusion)
        self._gather_states()

    def _run(self, events: Table[Event], start: int, stop: int, out: TickOutput) -> int:
        self._point_at_functions()
        while True:
            base, fusion = self.base, self.fusion
            start = _run(
                self._states, base, fusion, self.backtest, self.edmd, events, start, stop, out
            )
            if start == stop or not fusion.progress.needs_init:
                return start
            fusion.progress.needs_init = False
            for expert in self.experts:
                expert.resize(base, fusion)
            self._gather_states()

    def _forecast(self, plan: Floats, rows: TickRows) -> None:
        self._point_at_functions()
        _forecast(self._states, self.base, self.fusion, self.backtest, plan, rows)

    def _relearn(self) -> None:
        super()._relearn()
        for expert in self.experts:
            expert.relearn()
        self.fusion.progress.learning_since = self.fusion.progress.age
        for scored in (*self.fusion.sensors, *self.backtest.scores):
            scored.blend.count = min(scored.blend.count, TRUSTED)
            scored.calibrator.count = min(scored.calibrator.count, TRUSTED)

    def _point_at_functions(self) -> None:
        if self.settings.dictionary:
            self.fusion.progress.config.functions = self._quiet_functions.address

    def _lacking(self, restored: Collection[str]) -> list[Expert]:
        return [expert for expert in self.experts if expert.model and expert.model not in restored]

    def _gather_states(self) -> None:
        for expert in self.experts:
            expert.share(self.edmd)
        self._states = tuple(expert.state for expert in self.experts)


@hot_entry
def _forecast(
    states: ExpertStates,
    base: Reconstruction,
    fusion: Fusion,
    backtest: Backtest,
    plan: Floats,
    rows: TickRows,
) -> None:
    for lead in range(1, len(plan) + 1):
        forecasting.forecast_step(states, base, fusion, backtest, lead)
        if plan.size:
            forecasting.follow_plan(states, base, fusion, backtest, plan[lead - 1])
        reconstruction.emit_forecast(base, lead, rows)


@kernel
def _scale_new_sensors(states: ExpertStates, base: Reconstruction, fusion: Fusion) -> None:
    for index in range(len(base.sensors)):
        if scaling.is_due_first_scale(fusion.scales[index], base.sensors[index]):
            if fusion.progress.running:
                experts.on_flush(states, base, fusion)
            scaling.choose_scale(fusion.scales[index], base.sensors[index].signal)
            fusion.progress.needs_init = True


@kernel
def _settle(
    base: Reconstruction, edmd: Edmd, progress: FusionProgress, last: int, out: TickOutput
) -> None:
    maturity = min(1.0, (progress.age - progress.learning_since + 1) / MATURE_STEPS)
    settling.settle_through(base, edmd, last, out.settled, maturity**4)


@kernel
def _close(
    states: ExpertStates,
    base: Reconstruction,
    fusion: Fusion,
    backtest: Backtest,
    edmd: Edmd,
    tick: int,
    out: TickOutput,
) -> None:
    progress = fusion.progress
    if not progress.running:
        progress.smoothed = tick - 1
    experts.before_tick(states, base, fusion, tick)
    progress.running = True
    _settle(base, edmd, progress, min(tick - settling.settling_lag(base), progress.smoothed), out)
    reconstruction.close(base, tick)
    blending.begin_tick(base, fusion)
    experts.on_tick(states, base, fusion)
    blending.blend_tick(base, fusion, backtest)
    cells = out.states.cells[reconstruction.emit(base, out.states)]
    progress.age += 1
    experts.after_tick(states, base, fusion)
    backtests.score_trials(backtest, base, fusion)
    forecasting.launch_trials(states, base, fusion, backtest)
    if base.ticks.config.horizon:
        forecasting.forecast_horizon(states, base, fusion, backtest)
        reconstruction.write_forecast(base, cells[FORECAST], cells[FORECAST_SD])
    blending.end_tick(fusion)


@hot_entry
def _run(
    states: ExpertStates,
    base: Reconstruction,
    fusion: Fusion,
    backtest: Backtest,
    edmd: Edmd,
    events: Table[Event],
    start: int,
    stop: int,
    out: TickOutput,
) -> int:
    for position in range(start, stop):
        event = events[position]
        if event.kind == READING:
            measurement = fusion.sensors[event.sensor].work
            value = kinds.observe(base.sensors[event.sensor].kind, event.time, event.value, True)
            blending.collect(measurement, event.time, value, base.ticks.config.step)
            if measurement.readings == 1:
                experts.on_reading(states, base, fusion, event.sensor, event.time)
            fusion.scales[event.sensor].readings += not fusion.scales[event.sensor].scale
            fusion.sensors[event.sensor].last_time = event.time
            reconstruction.read(base, event.sensor, event.time, value)
        elif event.kind == LATE:
            if not late.is_copy(base.sensors[event.sensor], event.time):
                value = late.read_late(base, event.sensor, event.time, event.value, event.delay)
                experts.on_late_reading(states, base, fusion, event.sensor, event.time, value)
        elif event.kind == TICKS:
            while event.sensor:
                if fusion.progress.age % 16 == 0:
                    _scale_new_sensors(states, base, fusion)
                if fusion.progress.needs_init or base.ticks.until_check == 0:
                    return position
                _close(states, base, fusion, backtest, edmd, event.time, out)
                event.time, event.sensor = event.time + 1, event.sensor - 1
        elif event.kind == JOIN:
            return position
        else:
            experts.on_flush(states, base, fusion)
            _settle(base, edmd, fusion.progress, base.ticks.closed, out)
            if event.kind == RESTART:
                settling.end_segment(base, edmd)
                fusion.progress.running = False
                backtests.drop_trials(backtest)
    return stop
