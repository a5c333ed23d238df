"""A what-if's question, its scores, and the answer in plain words."""

from dataclasses import asdict, dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamkoop.adapters.evaluation.ages import AgeGroup
from streamkoop.adapters.evaluation.uncertainty import RatioInterval
from streamkoop.adapters.evaluation.wording import (
    counted,
    length_of_time,
    percent_range,
    percentage,
)
from streamkoop.arrays import Floats, Ints

ENOUGH_SCORED = 20
USEFUL_SHARE = 0.5
"""Of a sensor's standard deviation: such an error still explains three quarters of its variance."""
POOR_COVERAGE = 0.85


@dataclass(frozen=True)
class WhatIf:
    """The sensors that match are read only `every` so many seconds, or have an `outage` as long."""

    kind: Literal["every", "outage"]
    pattern: str
    duration: float

    @property
    def question(self) -> str:
        length = length_of_time(self.duration)
        if self.kind == "every":
            return f"What if {self.pattern} were read every {length}?"
        return f"What if {self.pattern} failed for {length}?"


class Excerpt(NamedTuple):
    """One sensor's last few gaps, for a chart: its readings, and the nowcast at their times."""

    times_ns: Ints
    values: Floats
    withheld: NDArray[np.bool_]
    nowcast: Floats
    sd: Floats


@dataclass(frozen=True)
class WhatIfScores:
    """One sensor under a what-if. Figures are in its units, and None if nothing was scored.

    Attributes
    ----------
    scored, unestimated
        The readings that were scored, and those for which no estimate went out.
    gaps
        The outages, or gaps between readings, in which the scored ones lie.
    error, hold
        RMS errors of the nowcast, and of holding the newest reading that had arrived.
    error_95
        The size that 95% of the nowcast's errors stay within.
    coverage
        The share of the readings within 1.96 `sd` of the nowcast.
    spread, change
        The sensor's standard deviation, and its RMS change between two readings of the log.
    ratio_interval
        The 95% interval of `error` over `hold`.
    """

    scored: int
    unestimated: int
    gaps: int = 0
    error: float | None = None
    hold: float | None = None
    error_95: float | None = None
    coverage: float | None = None
    spread: float | None = None
    change: float | None = None
    by_age: list[AgeGroup] = field(default_factory=list)
    influences: dict[str, float] = field(default_factory=dict)
    ratio_interval: RatioInterval | None = None

    @property
    def ratio(self) -> float | None:
        return self.error / self.hold if self.error is not None and self.hold else None

    @property
    def useful_age(self) -> float | None:
        """The age up to which the error stays under `USEFUL_SHARE` of the spread."""
        age = None
        for group in self.by_age:
            if group.error >= USEFUL_SHARE * (self.spread or 0):
                break
            age = group.age
        return age


@dataclass(frozen=True)
class WhatIfResult:
    what_if: WhatIf
    sensors: dict[str, WhatIfScores]
    excerpts: dict[str, Excerpt] = field(default_factory=dict)

    def answer(self, name: str) -> str:
        """What the figures mean for one sensor."""
        scores = self.sensors[name]
        missed = (
            f"No estimate went out for {scores.unestimated:,} of the withheld readings; "
            "if no other sensor reports meanwhile, raise --max-gap."
        )
        if scores.scored < ENOUGH_SCORED:
            cause = f"only {scores.scored} readings could be scored, and it takes {ENOUGH_SCORED}"
            return f"Cannot tell: {cause}. {missed if scores.unestimated else ''}".rstrip()
        if scores.ratio is None:
            return "Cannot tell: it never changed while it was withheld."
        interval = percent_range(scores.ratio_interval)
        doubt = f" (95% interval: {interval})" if interval else ""
        sentences = [
            _on_sampling(scores) if self.what_if.kind == "every" else _on_outages(scores),
            f"95% of the errors are within {scores.error_95:.3g}.",
            f"The error is {percentage(scores.ratio)} of holding's{doubt}.",
        ]
        if (scores.coverage or 0) < POOR_COVERAGE:
            sentences.append(f"Do not trust the 95% band: it held {scores.coverage:.0%}.")
        return " ".join(sentences + [missed] * bool(scores.unestimated))

    def as_json(self) -> dict[str, Any]:
        sensors = {
            name: asdict(scores) | {"ratio": scores.ratio, "answer": self.answer(name)}
            for name, scores in self.sensors.items()
        }
        return asdict(self.what_if) | {"sensors": sensors}


def _on_sampling(scores: WhatIfScores) -> str:
    error, change, spread = scores.error or 0, scores.change or 0, scores.spread or 0
    if error >= USEFUL_SHARE * spread:
        return (
            f"Much would be lost: the error, {error:.3g}, is "
            f"{percentage(error / spread)} of the sensor's standard deviation."
        )
    if error <= change:
        return (
            f"Little would be lost: the error, {error:.3g}, is less than "
            f"the sensor's usual change between two readings of the log, {change:.3g}."
        )
    return (
        f"Some detail would be lost: the error, {error:.3g}, is "
        f"{percentage(error / spread)} of the sensor's standard deviation."
    )


def _on_outages(scores: WhatIfScores) -> str:
    bound = f"half of the sensor's standard deviation of {scores.spread:.3g}"
    evidence = f"In {counted(scores.gaps, 'outage')}"
    if (age := scores.useful_age) is None:
        return (
            f"The estimate is no stand-in. {evidence}, the error was over {bound} from the start."
        )
    if age == scores.by_age[-1].age:
        return f"The estimate lasts the whole outage. {evidence}, the error stayed under {bound}."
    return (
        f"The estimate lasts about {length_of_time(age)}. "
        f"{evidence}, the error stayed under {bound} for that long."
    )
