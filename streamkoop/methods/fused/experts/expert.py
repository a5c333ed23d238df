"""What an expert is: a model whose estimates are blended with the others' by their errors."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

from streamkoop.arrays import Floats, Ints
from streamkoop.methods.fused.state import Fusion
from streamkoop.methods.per_sensor.reconstruction import Reconstruction
from streamkoop.methods.sections import Section
from streamkoop.models.edmd import Edmd
from streamkoop.settings import Settings

Hook = Callable[..., None] | None


class Expert:
    """A subclass sets the kernels that it needs, and is listed in `experts.EXPERTS`.

    Each kernel takes the expert's `state`, the `Reconstruction` and the `Fusion`, then the
    arguments named below. An estimate that it leaves as NaN counts as holding the last value.
    """

    names: ClassVar[tuple[str, ...]]
    """One for each estimate that it gives of a sensor. Checkpoints store weights under these."""
    model: ClassVar[str] = ""
    """The checkpoint's section that holds what it has learned, if it learns."""

    on_reading: ClassVar[Hook] = None
    """(column, time): a sensor's first reading in a tick, before any model has seen it."""
    on_late_reading: ClassVar[Hook] = None
    """(column, time, value): a reading whose tick has closed."""
    before_tick: ClassVar[Hook] = None
    """(tick)."""
    on_tick: ClassVar[Hook] = None
    """(): write each sensor's `nowcasts`, and its `predictions` of the tick's measurement."""
    after_tick: ClassVar[Hook] = None
    """(): the blend has gone out."""
    on_flush: ClassVar[Hook] = None
    """(): every tick so far is about to be settled."""
    advance_forecast: ClassVar[Hook] = None
    """(lead): move a forecast on by one step. Leads come in order, from 1."""
    write_forecast: ClassVar[Hook] = None
    """(lead, out): write it to `out`, (sensors, experts), which begins as the nowcasts."""
    follow_plan: ClassVar[Hook] = None
    """(planned): put the inputs' planned values, NaN elsewhere, into the forecast."""

    def __init__(self, settings: Settings, place: int) -> None:
        self.settings = settings
        self.place = place
        """Of its first estimate in the blend."""
        self.state: Any = ()

    def reserve(self, sensors: int, step: int) -> None:
        """Make room for this many sensors, some of which may have yet to join."""

    def share(self, model: Edmd) -> None:
        """Here is the method's EDMD model, which is replaced when a sensor joins."""

    def resize(self, base: Reconstruction, fusion: Fusion) -> None:
        """Make room: a sensor has been given its first scale."""

    def succeed(self, old: Self, new_columns: Ints, base: Reconstruction, fusion: Fusion) -> None:
        """Go on from an expert with other sensors. A negative new column is one to forget."""

    def relearn(self) -> None:
        """The dynamics have changed."""

    def influences(self, base: Reconstruction) -> Floats | None:
        """By sensor and other sensor, the share of its estimate that rests on the other."""
        return None

    def section(self, base: Reconstruction, fusion: Fusion) -> Section | None:
        """Its section, unless that is kept elsewhere."""
        return None
