"""The estimator: readings in, states out."""

import copy
import os
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from streamkoop import arguments
from streamkoop._numba.records import column
from streamkoop.analysis import spectra
from streamkoop.checkpoint import contents, file
from streamkoop.checkpoint.file import Place
from streamkoop.dictionary import (
    Description,
    Dictionary,
    Function,
    PlaceholderFunctions,
    with_functions,
)
from streamkoop.display import texts
from streamkoop.engine import BLOCK as BLOCK  # Release 0.1 had it here.
from streamkoop.engine import Engine
from streamkoop.errors import DamagedCheckpointError, InputError, NotReadyError
from streamkoop.ingest.times import SECOND, Duration, as_seconds, nanoseconds
from streamkoop.methods.fused.method import FusedMethod
from streamkoop.models.equations import Equations
from streamkoop.models.spectrum import Spectrum
from streamkoop.records import (
    Estimate,
    Estimates,
    SensorStatus,
)
from streamkoop.settings import MAX_HORIZON, Settings, check_count
from streamkoop.status import sensor_statuses

if TYPE_CHECKING:
    import pandas as pd
    from scipy.signal import StateSpace

Time = float | datetime | np.datetime64


class Estimator:
    """Learns a system from its sensors' readings, and gives its full state on one clock.

    Ticks are the whole multiples of `step`. A tick closes when a reading later than
    tick + `lateness` arrives, and uses only readings stamped at or before it. A reading that comes
    after its tick has closed is used at its own time, from the next tick on.
    Wherever seconds are asked for, a timedelta of Python, NumPy or pandas will do.

    Parameters
    ----------
    step
        Seconds between ticks. By default, the period of the fastest sensor in the first readings.
    method
        "fused" lets every sensor inform the others. "paper" looks at one sensor at a time:
        a Hankel model for each, then EDMD.
    lateness
        Seconds that a tick waits for readings that come out of order.
    horizon
        If not 0, each estimate also carries the forecast for this many steps later.
    periods, dead_times
        Seconds, by sensor: between its readings, and from a segment's start to its first.
        Both are learned where they are not given.
    on_change
        Name patterns, as in `fnmatch`, of sensors whose silence means "unchanged".
    inputs
        Names or patterns of sensors that drive the machine. They are held between readings, are
        not predicted, and can be planned in `forecast`.
    angles
        By sensor, the turn at which it wraps: 360, or two ends such as (-180, 180).
    dictionary
        The terms of the EDMD model: a sum such as "monomials:3+delays:4+rbf:20+fourier:20", a
        function of a dict of the sensors' values, or a list of those. By default monomials of
        degree 2; with delays for a lone sensor, and of degree 1 beyond 14.
    delays
        The order of the Hankel models.
    memory
        Seconds over which old data fade by a factor e; `math.inf` keeps all. By default each
        model remembers a few thousand of its own samples.
    window
        In place of `memory`: EDMD is the plain fit to this many seconds of the latest ticks.
    max_gap
        Seconds of silence, from all sensors, that begin a new segment. By default 1,000 steps,
        or 20 times the stream's usual gap if that is longer.
    detect_changes
        Report stuck or drifting sensors, and relearn when the dynamics change.
    bounds
        By name or pattern, the least and the greatest value that a sensor can have, such as
        (0, 100) or (0, None). No estimate lies beyond them. A floor or ceiling on which a sensor
        rests is found without this, unless both ends are None.
    kinds
        By name or pattern, "continuous", "discrete" or "counter", in place of the guess.
    reference
        The stream's first this many seconds are normal: `set_reference` then follows by itself.

    Examples
    --------
    >>> estimator = Estimator(step=1.0)
    >>> estimator.update("level", 0.0, 4.2)
    []
    >>> [(state.time, state.values) for state in estimator.update("level", 2.0, 4.4)]
    [(0.0, {'level': 4.2}), (1.0, {'level': 4.2})]
    """

    def __init__(
        self,
        *,
        step: Duration | None = None,
        method: str = "fused",
        lateness: Duration = 0.0,
        horizon: int = 0,
        periods: Mapping[str, Duration] | None = None,
        dead_times: Mapping[str, Duration] | None = None,
        on_change: Iterable[str] = (),
        inputs: Iterable[str] = (),
        angles: Mapping[str, float | Sequence[float]] | None = None,
        dictionary: Description | None = None,
        delays: int = 8,
        memory: Duration | None = None,
        window: Duration | None = None,
        max_gap: Duration | None = None,
        detect_changes: bool = False,
        bounds: Mapping[str, Sequence[float | None]] | None = None,
        kinds: Mapping[str, str] | None = None,
        reference: Duration | None = None,
    ) -> None:
        settings = Settings(
            step=as_seconds(step),
            method=method,
            lateness=as_seconds(lateness),
            horizon=horizon,
            periods=arguments.durations(periods),
            dead_times=arguments.durations(dead_times),
            on_change=arguments.patterns(on_change),
            inputs=arguments.patterns(inputs),
            angles={name: arguments.ends(turn) for name, turn in (angles or {}).items()},
            dictionary=None if dictionary is None else Dictionary.parse(dictionary),
            delays=delays,
            memory=as_seconds(memory),
            window=as_seconds(window),
            max_gap=as_seconds(max_gap),
            detect_changes=bool(detect_changes),
            bounds={name: arguments.bounds(ends) for name, ends in (bounds or {}).items()},
            kinds=dict(kinds or {}),
            reference=as_seconds(reference),
        )
        self._engine = Engine(settings)

    @property
    def step(self) -> float | None:
        """Seconds between ticks; None until it has been inferred."""
        return self._engine.intake.step / SECOND or None

    @property
    def segments(self) -> int:
        """How many unbroken stretches of time the stream has had."""
        return int(self._engine.intake.line.segments)

    @property
    def settings(self) -> dict[str, Any]:
        """The keywords that it was made with, defaults included."""
        return self._engine.settings.keywords()

    @property
    def reference_time(self) -> float | None:
        """The tick, in seconds, up to which the stream counts as normal; None if not set."""
        clock = self._engine.method.base.monitor.clock
        return clock.reference_time / SECOND if clock.has_reference else None

    def update(self, sensor: str, time: Time, value: float | None) -> list[Estimate]:
        """Take one reading, and return the ticks that it closes. A date without a zone is UTC."""
        return self._engine.take_one(sensor, time, value)

    def update_many(
        self,
        sensors: Sequence[str] | ArrayLike,
        times: ArrayLike | Sequence[datetime],
        values: ArrayLike,
    ) -> Estimates:
        """Take readings in their order of arrival. The results are those of `update`.

        Times are seconds, datetimes or `numpy.datetime64`, which keeps nanoseconds exact.
        """
        return self._engine.take(*arguments.readings(sensors, times, values), times)

    def advance(self, time: Time) -> Estimates:
        """Close the ticks that a reading at `time` would, for when every sensor is silent.

        Call it more often than `max_gap`: a longer leap ends the segment instead.
        """
        return self._engine.advance(nanoseconds(time))

    def flush(self) -> Estimates:
        """Close and settle the ticks still open, up to the newest reading's."""
        estimates = self._engine.conclude(restart=False)
        self._engine.watch.review(at_end=True)
        return estimates

    def restart(self) -> Estimates:
        """Flush, then begin a new segment: the next reading may have any time. The models stay."""
        return self._engine.conclude(restart=True)

    def set_reference(self) -> None:
        """Say that what has been seen so far is normal.

        From now on `anomaly` scores each tick against that, and not against the recent past. The
        estimates go on learning as before. A later call replaces the reference.
        """
        self._engine.method.set_reference()

    def forecast(
        self, steps: int, inputs: "Mapping[str, ArrayLike] | pd.DataFrame | None" = None
    ) -> Estimates:
        """The next `steps` ticks after the last closed one. Changes nothing.

        `inputs` plans inputs by name: one value, or one for each of those ticks. A value acts from
        its tick on. Inputs without a plan stay as they are. A DataFrame, of pandas or polars, has a
        column for each input and a row for each tick.
        """
        check_count("steps", steps, 0, MAX_HORIZON, "; a longer step reaches further")
        if not (names := self._engine.names):
            raise NotReadyError("there is nothing to forecast from until a tick has closed")
        plan = arguments.plan(steps, arguments.columns(inputs), names, self._engine.settings)
        return self._engine.forecast(plan)

    def spectrum(self, sensor: str | None = None) -> Spectrum:
        """The machine's modes, which `physical` marks; or those of one sensor's Hankel model.

        They are identified from the latest readings. With a `dictionary`, a `window`, `inputs` or
        the method "paper", or while readings are few, they are those of the EDMD model.
        """
        base, names = self._engine.method.base, self._engine.names
        if sensor is None:
            return self._engine.modal_analysis().spectrum
        if sensor not in names:
            raise InputError(f"no reading of {sensor!r} has reached the models")
        return spectra.sensor_spectrum(base.sensors[names.index(sensor)], sensor)

    def state_space(self) -> "StateSpace":
        """The best linear model in the sensors' units: x[k + 1] = A·x[k] + B·u[k] + offset.

        It is a discrete `scipy.signal.StateSpace` that also has `state_names`, `input_names`,
        `offset` and `dead_times`. The outputs are the sensors that are not inputs, sorted by name.
        """
        self._engine.watch.inputs_needed()
        return self._engine.driven.state_space(self.step or 0.0)

    def equations(self) -> Equations:
        """The law of motion: by sensor, its rate of change per second as a sum of a few terms.

        Coefficients are in the sensors' units. A term is "1", "x", "x*z", "x^2" or the name of one
        of the dictionary's functions. A sensor that no small model fits is left out, with a
        warning; if none fits, that is a `NotReadyError`.
        """
        if not isinstance(self._engine.method, FusedMethod):
            raise InputError('equations are learned by the method "fused" only')
        self._engine.watch.inputs_needed()
        return self._engine.method.equations()

    def influences(self) -> dict[str, dict[str, float]]:
        """By sensor, the others that its estimate rests on, and the share of each, largest first.

        The shares sum to at most 1. The rest is the sensor's own readings, the time of day, and
        what nothing explains.
        """
        names, shares = self._engine.names, self._engine.method.influences()
        return {
            name: {names[i]: float(row[i]) for i in np.argsort(-row) if row[i] >= 0.01}
            for name, row in zip(names, shares, strict=True)
        }

    def status(self) -> dict[str, SensorStatus]:
        """Every sensor seen so far: its clock, and what became of its readings."""
        return sensor_statuses(self._engine.intake, self._engine.method.base)

    def save(self, path: Place) -> None:
        """Write a checkpoint to a path, atomically, or to a binary file.

        A file that cannot be read is never overwritten: one of a newer format is an error, and any
        other is kept beside the new one.
        """
        if isinstance(path, str | os.PathLike) and os.path.isfile(path) and os.path.getsize(path):
            try:
                self.load(path, PlaceholderFunctions())
            except DamagedCheckpointError as error:
                file.set_aside(Path(path), error)
        file.write(path, *self._engine.export())

    @classmethod
    def load(cls, path: Place, functions: Mapping[str, Function] | None = None) -> Self:
        """Read a checkpoint. On the same kind of machine, it goes on exactly as if never stopped.

        A checkpoint holds no code: give the dictionary's own `functions` again, by name.
        """
        header, arrays = contents.read_current(path)
        with file.reporting_damage(name := file.name_of(path)):
            estimator = cls(**_keywords(header, functions))
            estimator._engine.restore(header, arrays, name)
        return estimator

    def __getstate__(self) -> dict[str, Any]:
        """A checkpoint's contents, and what a checkpoint leaves out.

        They are copied into a new estimator's own arrays, which are writable and aligned whatever
        the unpickler hands over. joblib's are read-only, and shared with other processes.
        """
        header, arrays = self._engine.export()
        dictionary = self._engine.settings.dictionary
        return {
            "header": header,
            "arrays": {name: np.array(array) for name, array in arrays.items()},
            "functions": dict(dictionary.functions) if dictionary else None,
            "unsaved": self._engine.unsaved(),
            "members": {name: own for name, own in vars(self).items() if name != "_engine"},
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        Estimator.__init__(self, **_keywords(state["header"], state["functions"]))
        arrays = {name: np.array(array) for name, array in state["arrays"].items()}
        self._engine.restore(state["header"], arrays, "the pickle")
        self._engine.restore_unsaved(state["unsaved"])
        vars(self).update(state["members"])

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Member by member, which is quicker than by way of a checkpoint."""
        twin = memo[id(self)] = object.__new__(type(self))
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin

    def __repr__(self) -> str:
        usual = Estimator.__init__.__kwdefaults__ or {}
        given = {
            keyword: value
            for keyword, value in (self.settings | {"step": self.step}).items()
            if value and value != usual[keyword]
        }
        intake = self._engine.intake
        arrived = int(column(intake.queue.sensors, "counts.arrived").sum())
        return texts.of_estimator(given, intake.numbers, arrived + len(intake.undecided))


def engine_of(estimator: Estimator) -> Engine:
    """For streamkoop's own adapters, which need more than the public interface."""
    return estimator._engine


def _keywords(header: file.Header, functions: Mapping[str, Function] | None) -> dict[str, Any]:
    """A checkpoint's settings, with the code that it does not hold."""
    keywords = dict(header["settings"])
    if keywords["dictionary"]:
        keywords["dictionary"] = with_functions(keywords["dictionary"], functions)
    return keywords
