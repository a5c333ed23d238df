"""What is behind an `Estimator`: the intake, the method, and the way from the one to the other."""

import copy
from collections.abc import Collection, Mapping, Sequence
from datetime import datetime
from typing import Any, Self

import numpy as np

from streamkoop import arguments
from streamkoop.analysis.driven import DrivenModel
from streamkoop.analysis.modal import ModalAnalysis
from streamkoop.arrays import Floats, Ints
from streamkoop.checkpoint import contents
from streamkoop.checkpoint.file import Header
from streamkoop.ingest.archive import Archive
from streamkoop.ingest.intake import Intake
from streamkoop.ingest.times import NO_TIME, SECOND, epoch_of, nanoseconds
from streamkoop.methods.fused.method import FusedMethod
from streamkoop.methods.method import Method
from streamkoop.methods.per_sensor.method import PaperMethod
from streamkoop.methods.per_sensor.reconstruction import HISTORY
from streamkoop.methods.sections import Arrays
from streamkoop.mistakes.watch import MistakeWatch
from streamkoop.output import TickOutput, new_rows, wrap_angles
from streamkoop.records import CONTRIBUTION, Change, Estimate, Estimates
from streamkoop.results import OutputBuffer, as_arrays
from streamkoop.settings import Settings

BLOCK = 4096
"""Readings that go through the kernels at a time, which bounds the working memory."""
_LEAST_TICKS = 16


class Engine:
    """For streamkoop's own parts, which get it from `engine_of`. It is no public interface.

    Attributes
    ----------
    names
        The sensors that have reached the models, in the order of the columns.
    epoch
        The date of time 0, if the stream has dates.
    """

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.intake = Intake(settings)
        self.method: Method = (FusedMethod if settings.method == "fused" else PaperMethod)(settings)
        self.archive = Archive()
        self.driven = DrivenModel(self.intake, self.method)
        self.watch = MistakeWatch(self.intake)
        self.epoch: datetime | None = None
        self._has_time = False
        self._changes: list[Change] = []
        self._one = np.zeros(1, np.int64), np.zeros(1, np.int64), np.zeros(1)
        self.update_columns()

    def take_one(self, sensor: str, time: Any, value: Any) -> list[Estimate]:
        intake, watch, (sensors, times, values) = self.intake, self.watch, self._one
        times[0] = stamp = nanoseconds(time)
        values[0] = value if type(value) is float else arguments.number(value)
        if sensor not in intake.numbers:
            intake.register([sensor])
        sensors[0] = intake.numbers[sensor]
        intake.admit(sensors, times, values)
        watch.due -= 1
        if watch.due <= 0 or stamp == NO_TIME:
            if not self._has_time and stamp != NO_TIME:
                self.epoch, self._has_time = epoch_of(time), True
            watch.reading(intake.numbers[sensor], stamp, time)
        if not intake.events:
            return []
        estimates = self._run_events().as_list()
        if self._changes and estimates:
            estimates[-1].changes, self._changes = tuple(self._changes), []
        return estimates

    def take(self, names: list[str], stamps: Ints, values: Floats, given_times: Any) -> Estimates:
        """Take what `arguments.readings` has made of `given_times` and the rest."""
        numbered = self.intake.numbered(names)
        if not self._has_time and (stamps != NO_TIME).any():
            self.epoch, self._has_time = arguments.epoch(given_times, stamps), True
        self.watch.before_block(numbered, stamps, given_times)
        parts = self.admit(numbered, stamps, values)
        self.watch.review_if_due()
        return self._gather(parts)

    def admit(self, numbered: Ints, times: Ints, values: Floats) -> list[OutputBuffer]:
        if len(times) <= BLOCK:
            self.intake.admit(numbered, times, values)
            return [self._run_events()]
        parts = []
        for start in range(0, len(times), BLOCK):
            block = slice(start, start + BLOCK)
            self.intake.admit(numbered[block], times[block], values[block])
            parts.append(self._kept(self._run_events()))
        return parts

    def advance(self, time_ns: int) -> Estimates:
        self.intake.advance(time_ns)
        return self._gather([self._run_events()])

    def conclude(self, *, restart: bool) -> Estimates:
        parts = self.admit(*self.intake.decide_step()) if self.intake.undecided else []
        parts = [self._kept(part) for part in parts]
        self.intake.conclude(restart=restart)
        return self._gather([*parts, self._run_events()])

    def forecast(self, plan: Floats) -> Estimates:
        rows = new_rows(len(plan), len(self.names))
        self.method.forecast(plan, rows)
        self.driven.follow_plan(plan, rows)
        wrap_angles(rows, self._turns)
        return as_arrays([rows], self.names, epoch=self.epoch)

    def modal_analysis(self) -> ModalAnalysis:
        """Quick to make. Its results can then be worked out on any thread."""
        return ModalAnalysis(self.archive, self.method, self.intake.step / SECOND)

    def export(self) -> tuple[Header, Arrays]:
        """A checkpoint's contents. The arrays are views of the state."""
        return contents.export(self.intake, self.method, self.archive, self.driven.sections())

    def restore(
        self, header: Header, arrays: Arrays, name: str, rebuilt: Collection[str] = ()
    ) -> None:
        """Fill a new engine from what `export` gave. `name` is for errors."""
        parts = self.intake, self.method, self.archive, self.driven.sections()
        contents.restore(*parts, header, arrays, name, rebuilt)
        self.watch.opening = None
        self.update_columns()

    def unsaved(self) -> dict[str, Any]:
        """What a checkpoint leaves out, and a pickle keeps."""
        watch = {name: own for name, own in vars(self.watch).items() if name != "_intake"}
        return copy.deepcopy({"watch": watch, "own": (self.epoch, self._has_time, self._changes)})

    def restore_unsaved(self, unsaved: Mapping[str, Any]) -> None:
        unsaved = copy.deepcopy(unsaved)
        vars(self.watch).update(unsaved["watch"])
        self.epoch, self._has_time, self._changes = unsaved["own"]

    def succeed(self, old: Self) -> None:
        """Take over the kind of time, and the changes that are yet to be given out."""
        self.epoch, self._has_time, self._changes = old.epoch, old._has_time, list(old._changes)

    def update_columns(self) -> None:
        """Catch up with the sensors that have reached the models."""
        self.names, angles = self.intake.columns(), self.settings.angles
        self.method.name_columns(self.names, self.intake.step)
        self._turns = {i: angles[name] for i, name in enumerate(self.names) if name in angles}
        self._reused: OutputBuffer | None = None
        self._none_settled: Estimates | None = None

    def __getstate__(self) -> dict[str, Any]:
        """For copies, which make their own scratch space."""
        return vars(self) | {"_reused": None, "_none_settled": None}

    def _run_events(self) -> OutputBuffer:
        """Run the models on the intake's events. The buffer lasts until the next call."""
        intake = self.intake
        if intake.width > len(self.names):
            self.update_columns()
        buffer = self._reused
        if buffer is None or intake.ticks > buffer.capacity:
            buffer = self._new_buffer(max(intake.ticks, _LEAST_TICKS))
            self._reused = buffer if intake.ticks <= HISTORY else None
        buffer.clear()
        events, count = intake.queue.events, intake.events
        if not count:
            return buffer
        self.archive.record(events, count)
        if self.settings.inputs:
            self.driven.record_events()
        if changes := self.method.run(events, count, buffer.rows):
            self._changes += changes
            self.driven.relearn(changes)
        if self._turns:
            for rows in buffer.rows:
                wrap_angles(rows, self._turns)
        return buffer

    def _kept(self, buffer: OutputBuffer) -> OutputBuffer:
        return buffer.copy() if buffer is self._reused else buffer

    def _new_buffer(self, ticks: int) -> OutputBuffer:
        count = len(self.names)
        states, settled = new_rows(ticks, count, CONTRIBUTION), new_rows(ticks + HISTORY, count)
        return OutputBuffer(TickOutput(states, settled), self.names)

    def _gather(self, parts: Sequence[OutputBuffer]) -> Estimates:
        settled = self._none_settled
        if not (settled is not None and len(parts) == 1 and not parts[0].settled_count[0]):
            settled = as_arrays([part.rows.settled for part in parts], self.names, epoch=self.epoch)
            if self._has_time and not len(settled):  # As after most calls.
                self._none_settled = settled
        changes, self._changes = self._changes, []
        states = [part.rows.states for part in parts]
        return as_arrays(states, self.names, settled, changes, self.settings.horizon, self.epoch)
