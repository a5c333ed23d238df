"""What both methods do in Python, between their kernel's runs."""

from abc import ABC, abstractmethod
from collections.abc import Collection

import numpy as np

from streamkoop._numba.callbacks import UserFunctions
from streamkoop._numba.records import Table, column, resized
from streamkoop.arrays import Floats, Ints
from streamkoop.dictionary import Dictionary
from streamkoop.errors import NotReadyError
from streamkoop.ingest.reorder import JOIN, LATE, READING, Event
from streamkoop.ingest.times import SECOND, nanoseconds
from streamkoop.methods.faults import logs, reference
from streamkoop.methods.faults.anomaly import MAX_COLUMNS
from streamkoop.methods.faults.changes import CHECK_EVERY, KEPT, ChangeDetectors, DetectorHistory
from streamkoop.methods.per_sensor import reconstruction
from streamkoop.methods.per_sensor.settling import edmd_for
from streamkoop.methods.sections import Arrays, Section, check_range, state_of
from streamkoop.models.edmd import new_edmd
from streamkoop.models.lifting import new_lifting
from streamkoop.output import TickOutput, TickRows
from streamkoop.records import Change
from streamkoop.settings import Settings
from streamkoop.signals.levels import MAX_LEVELS

RELEARNING = 1e-4
"""What a change of dynamics leaves of the weight of the data before it."""


class Method(ABC):
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.base = reconstruction.new_reconstruction(settings)
        self.edmd = new_edmd(new_lifting(Dictionary(), []), 1.0, 0)
        self._detectors = ChangeDetectors() if settings.detect_changes else None
        self._detector_histories = DetectorHistory.table(0)
        self.name_columns((), 0)
        # The first check comes before any tick, when the step is known, and plans the next.
        self.base.ticks.until_check = 0 if self._detectors or settings.reference else -1

    def name_columns(self, names: tuple[str, ...], step: int) -> None:
        """Call before running events that bring a new sensor."""
        self.names, self.base.ticks.config.step = names, step
        dictionary = self.settings.dictionary
        self.functions = UserFunctions(dictionary.functions if dictionary else {}, names)

    def widen(self, count: int) -> None:
        """Make room for the first `count` of the names."""
        names = self.names[:count]
        self.base = reconstruction.widened(self.base, names, self.settings)
        # The Hankel models stay. EDMD starts again, as its terms have changed.
        self.edmd = edmd_for(names, self.settings, self.base.ticks.config.step / SECOND)
        watched = count if self._detectors else 0
        self._detector_histories = resized(self._detector_histories, watched)

    def run(self, events: Table[Event], stop: int, out: TickOutput) -> list[Change]:
        """Work through the first `stop` events."""
        changes: list[Change] = []
        position, joined = 0, len(self.base.sensors)
        while True:
            if self.settings.dictionary:
                self.edmd.lifting.config.layout.address = self.functions.address
            position = self._run(events, position, stop, out)
            if position == stop:
                return changes
            if events[position].kind == JOIN:
                if joined == len(self.base.sensors):
                    self.widen(joined + _joins_in_tick(column(events, "kind")[position:stop]))
                joined += 1
                position += 1
            else:
                changes += self._check()

    def forecast(self, plan: Floats, rows: TickRows) -> None:
        """`plan` has a row a tick: empty, or by sensor its planned value or NaN."""
        self.edmd.lifting.config.layout.address = self.functions.address
        self._forecast(plan, rows)

    def set_reference(self) -> None:
        monitor, ticks = self.base.monitor, self.base.ticks
        if not reference.is_possible(monitor.sensors):
            most = column(monitor.sensors, "readings").max(initial=0)
            raise NotReadyError(
                f"a reference needs {reference.LEAST_READINGS} ticks with a reading of one sensor, "
                f"and there have been {most}; a few hundred are better"
            )
        is_input = [self.settings.is_input(name) for name in self.names]
        reference.freeze(monitor.sensors, self.base.sensors, is_input)
        monitor.clock.has_reference = True
        monitor.clock.reference_time = ticks.closed * ticks.config.step

    def influences(self) -> Floats:
        """By sensor and other sensor, the share of the estimate that rests on the other."""
        return np.zeros((len(self.names), len(self.names)))

    def sections(self, restored: Collection[str] = ()) -> list[Section]:
        """What a checkpoint keeps of the models. Loading fills `restored` as it goes."""

        def per_sensor(field: str) -> Arrays:
            return state_of(column(self.base.sensors, field), "sensors")

        def detectors() -> Arrays:
            countdown = {"until_check": column(self.base.ticks, "until_check")}
            return countdown | state_of(self._detector_histories, "sensors")

        def check_hankel(saved: Arrays) -> Arrays:
            check_range("order", saved["sensors.hankel.order"], 0, self.settings.delays)
            check_range("size", saved["sensors.hankel.powers.size"], 0, self.settings.delays + 1)
            return saved

        def check_edmd(saved: Arrays) -> Arrays:
            check_range("live", saved["progress.live"], 0, min(len(self.edmd.window), 1))
            return saved

        def check_kinds(saved: Arrays) -> Arrays:
            check_range("count", saved["sensors.levels.count"], 0, MAX_LEVELS + 1)
            return saved

        def check_detectors(saved: Arrays) -> Arrays:
            check_range("length", saved["sensors.length"], 0, 2 * KEPT)
            return saved

        def check_monitor(saved: Arrays) -> Arrays:
            check_range("length", saved["sensors.log.length"], 0, logs.CAPACITY)
            check_range("level", saved["sensors.log.level"], 0, 62)
            for model in ("sensors.reference.own", "sensors.reference.related"):
                check_range("width", saved[f"{model}.width"], 0, MAX_COLUMNS)
                check_range("columns", saved[f"{model}.columns"], 0, len(self.base.sensors) - 1)
            return saved

        return [
            Section("hankel", lambda: per_sensor("model"), check_hankel),
            Section("edmd", lambda: state_of(self.edmd), check_edmd),
            Section("kinds", lambda: per_sensor("kind"), check_kinds),
            Section("surprise", lambda: per_sensor("surprise")),
            Section("detectors", detectors, check_detectors),
            Section("anomaly", lambda: state_of(self.base.monitor), check_monitor),
        ]

    def resume(self, restored: Collection[str]) -> None:  # noqa: B027
        """Start the models that a checkpoint lacked, if their zeroed state is not enough."""

    @abstractmethod
    def _run(self, events: Table[Event], start: int, stop: int, out: TickOutput) -> int:
        """Returns `stop`, or the place of a new sensor's event, or of ticks due for a check."""

    @abstractmethod
    def _forecast(self, plan: Floats, rows: TickRows) -> None: ...

    def _check(self) -> list[Change]:
        """Do what is due between two ticks, and count down to when more will be."""
        ticks, monitor = self.base.ticks, self.base.monitor
        closed, step = monitor.clock.ticks, int(ticks.config.step)
        waits, found = [], []
        if self.settings.reference and not monitor.clock.has_reference:
            wait = -(-nanoseconds(self.settings.reference) // step) - closed
            if wait <= 0 and reference.is_possible(monitor.sensors):
                self.set_reference()
            else:
                waits.append(wait if wait > 0 else CHECK_EVERY)
        if self._detectors:
            waits.append(CHECK_EVERY - closed % CHECK_EVERY)
            if closed and closed % CHECK_EVERY == 0:
                watched = self.base.sensors, self._detector_histories, monitor
                found = self._detectors.check(*watched, ticks.closed, step)
        ticks.until_check = min(waits, default=-1)
        if any(finding.kind in ("dynamics", "offset") for finding in found):
            self._relearn()
        return [
            Change(
                ticks.closed * step,
                finding.kind,
                None if finding.column is None else self.names[finding.column],
                finding.size,
            )
            for finding in found
        ]

    def _relearn(self) -> None:
        """Keep the models as first guesses, which new data soon outweigh."""
        for sensor in self.base.sensors:
            np.einsum("ii->i", sensor.model.hankel.factor[:, :-1])[:] *= RELEARNING
            sensor.model.hankel.residual *= RELEARNING
        self.edmd.progress.next_refresh = 0  # It starts again, at the new scale.


def _joins_in_tick(kinds: Ints) -> int:
    """The new sensors before the next tick closes. Making room for each alone would be slow."""
    is_in_tick = np.logical_and.accumulate((kinds == READING) | (kinds == LATE) | (kinds == JOIN))
    return int(np.count_nonzero(kinds[is_in_tick] == JOIN))
