"""What an estimator knows of its inputs: the record, the plant fitted to it, and the warnings."""

import logging
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from streamkoop.analysis import linear, plans, responses
from streamkoop.analysis.experiments import ExperimentLog
from streamkoop.analysis.responses import Plant
from streamkoop.arrays import Floats
from streamkoop.ingest.intake import Intake
from streamkoop.methods.method import Method
from streamkoop.methods.sections import Section
from streamkoop.output import TickRows
from streamkoop.records import VALUE, Change
from streamkoop.signals import description

if TYPE_CHECKING:
    from scipy.signal import StateSpace

logger = logging.getLogger(__name__)


class DrivenModel:
    """Fits on request, and again only when the record has grown by a good part."""

    def __init__(self, intake: Intake, method: Method) -> None:
        self._intake, self._method = intake, method
        self._log = ExperimentLog(intake) if intake.settings.inputs else None
        self._fitted: tuple[object, Plant] | None = None
        self._told: set[tuple[int, str]] = set()

    def record_events(self) -> None:
        """Call before the method runs the events, which uses them up."""
        if self._log:
            self._log.add(self._intake.queue.events, self._intake.events)

    def relearn(self, changes: Iterable[Change]) -> None:
        for change in changes:
            if self._log and change.kind == "dynamics":
                self._log.forget_before(change.time_ns // self._intake.step)

    def sections(self) -> list[Section]:
        return [self._log.section()] if self._log else []

    def state_space(self, step: float) -> "StateSpace":
        plant = self._plant(self._log.experiments() if self._log else [])
        system = linear.state_space(self._method.edmd, self._method.names, step, plant)
        if plant:
            self._warn(plant, plant.doubts)
        return system

    def follow_plan(self, plan: Floats, rows: TickRows) -> None:
        """Revise the method's forecast for a plan."""
        experiments = self._log.experiments() if self._log and plan.size else []
        if not (plant := self._plant(experiments)):
            return
        self._warn(plant, (own for own in plant.doubts if np.isfinite(plan[0, own])))
        plans.follow_plan(plant, experiments[-1], rows.cells)
        for column in plant.outputs:
            low, high = description.found(self._method.base.sensors[column].kind)["bounds"]
            values = rows.cells[:, VALUE, column]
            values[:] = values.clip(-np.inf if low is None else low, high)

    def _outputs(self) -> list[int]:
        """The sensors that a transfer function can describe."""
        return [
            column
            for column, sensor in enumerate(self._method.base.sensors)
            if not sensor.config.on_change
            and description.found(sensor.kind)["kind"] == "continuous"
        ]

    def _plant(self, experiments: list[Floats]) -> Plant | None:
        is_input = self._intake.settings.is_input
        inputs = [column for column, name in enumerate(self._method.names) if is_input(name)]
        if not experiments or not inputs:
            return None
        tables, outputs = responses.rounded_down(experiments, inputs), self._outputs()
        key = outputs, [table.tobytes() for table in tables]
        if self._fitted is None or self._fitted[0] != key:
            self._fitted = key, responses.fit_plant(tables, inputs, outputs)
        return self._fitted[1]

    def _warn(self, plant: Plant, columns: Iterable[int]) -> None:
        self._told &= set(plant.doubts.items())
        for column in columns:
            if (doubt := (column, plant.doubts[column])) not in self._told:
                self._told.add(doubt)
                name = self._method.names[column]
                logger.warning("the effect of the input %r is not known: it %s", name, doubt[1])
