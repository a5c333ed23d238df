"""One asset's checkpoint and journal, in the engine's keyed state.

docs/kafka.md describes the format.
"""

import io
import json
import logging
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Protocol

from streamkoop.adapters.live import formats
from streamkoop.adapters.live.formats import Entry
from streamkoop.adapters.live.store import Store
from streamkoop.dictionary import Function
from streamkoop.errors import DamagedCheckpointError, too_new
from streamkoop.estimator import Estimator

logger = logging.getLogger(__name__)

FORMAT = 1
_PART = 2**19
"""The changelog has a record for each value, and Kafka refuses those over a megabyte."""
_PAGE = 2**10
_LEAST_JOURNAL_PER_SENSOR = 2**17
"""The first checkpoint is of an empty estimator, and says nothing of the size of the next."""
_BYTES_PER_RECORD = 32


class KeyedState(Protocol):
    """What Quix Streams keeps for one key."""

    def get_bytes(self, key: str) -> bytes | None: ...
    def set_bytes(self, key: str, value: bytes) -> None: ...


@dataclass
class _Head:
    format: int = FORMAT
    offset: int = -1
    pages: int = 0
    page_weight: int = 0
    weight: int = 0


class KeyedStateStore(Store):
    """Writes a short page of the journal for each record, and a checkpoint only now and then.

    When it does so depends on the records alone, never on a clock. A worker that goes over a
    dead one's records again thus overwrites all that the dead one had half committed.

    A damaged state stays where it is, and the asset goes on under the next generation of keys.
    The engine's `state` is valid for one record, so set it anew for each.

    Attributes
    ----------
    latest_arrival_ns
        The greatest timestamp among the records taken. Release 0.1 stored none.
    latest_reading_ns
        The greatest time in the journal, as it was loaded.
    """

    place, option = "the state", "--group"

    def __init__(self, asset: str, state: KeyedState) -> None:
        self.state = state
        self.latest_arrival_ns: int | None = None
        self.latest_reading_ns: int | None = None
        self._checkpoint_size = 0
        self._generation = 0
        self._head = _Head()
        self._written: bytes | None = None
        self._page = b""
        self._loaded: list[Entry] = []
        self._uncommitted: list[Entry] = []
        # Assets that began together must not all save at once.
        self._stagger = 1 + zlib.crc32(asset.encode()) / 2**32

    @property
    def offset(self) -> int:
        """That of the last record taken."""
        return self._head.offset

    def is_current(self, state: KeyedState) -> bool:
        """False if another worker has had the asset meanwhile, or a commit was rolled back."""
        head, next_head = (state.get_bytes(self._key("head", ahead)) for ahead in (0, 1))
        return head == self._written and next_head is None

    def load(self, functions: Mapping[str, Function]) -> tuple[Estimator, Entry] | None:
        while self._is_used(ahead=1):
            self._generation += 1
        try:
            return self._load(functions) if self._is_used() else None
        except DamagedCheckpointError as error:
            logger.warning("%s; that state is kept, and the asset starts learning again", error)
            self._generation += 1
            return None

    def entries(self) -> list[Entry]:
        entries, self._loaded = self._loaded, []
        return entries

    def append(self, entry: Entry) -> None:
        """Held until `commit`, so that a record that fails leaves no trace in the state."""
        self._uncommitted.append(entry)

    def commit(self, offset: int, size: int, arrival_ns: int) -> None:
        """Write what came of the record at this offset, whose value had this size."""
        head = self._head
        if head.page_weight >= _PAGE:
            head.pages, head.page_weight, self._page = head.pages + 1, 0, b""
        self._page += b"".join(map(formats.journal_line, self._uncommitted))
        self._uncommitted.clear()
        head.page_weight += size + _BYTES_PER_RECORD
        head.weight += size + _BYTES_PER_RECORD
        if self.latest_arrival_ns is None or arrival_ns > self.latest_arrival_ns:
            self.latest_arrival_ns = arrival_ns
            # Not in the head, which release 0.1 would then take for damaged.
            self.state.set_bytes(self._key("arrival"), b"%d" % arrival_ns)
        head.offset = offset
        self._write_page_and_head()

    def is_save_due(self, now_ns: int, sensors: int) -> bool:
        """A checkpoint should not outweigh the journal it replaces. The last one shows its size."""
        size = max(self._checkpoint_size, _LEAST_JOURNAL_PER_SENSOR * max(sensors, 1))
        return self._head.weight >= size * self._stagger

    def needs_save(self) -> bool:
        """The first checkpoint records the settings."""
        return self._written is None

    def save(self, estimator: Estimator, stream_state: Entry) -> None:
        """The new journal takes the old one's keys."""
        checkpoint = formats.pack(formats.snapshot(estimator, stream_state))
        _put(self.state, self._key("checkpoint"), checkpoint)
        self._checkpoint_size = len(checkpoint)
        self._head, self._page = _Head(offset=self._head.offset), b""
        self._write_page_and_head()

    def counts(self) -> dict[str, int]:
        return {"damaged": self._generation}

    def _key(self, name: str, ahead: int = 0) -> str:
        generation = self._generation + ahead
        return f"{generation}/{name}" if generation else name

    def _is_used(self, ahead: int = 0) -> bool:
        keys = (self._key(name, ahead) for name in ("head", "checkpoint/0"))
        return any(self.state.get_bytes(key) is not None for key in keys)

    def _load(self, functions: Mapping[str, Function]) -> tuple[Estimator, Entry]:
        written = self.state.get_bytes(self._key("head"))
        try:
            fields = json.loads(written or b"")
            if not (is_newer := fields["format"] > FORMAT):
                head = _Head(**fields)
        except (ValueError, LookupError, TypeError):
            raise DamagedCheckpointError("the head of its state is damaged") from None
        if is_newer:
            raise too_new(self.place, fields["format"], FORMAT)
        pages = [_get(self.state, self._key(f"journal/{page}")) for page in range(head.pages + 1)]
        entries = list(_entries(pages))
        checkpoint = _get(self.state, self._key("checkpoint"))
        loaded = formats.unpack(io.BytesIO(checkpoint), functions)
        self._checkpoint_size = len(checkpoint)
        arrival = self.state.get_bytes(self._key("arrival")) or b""
        self.latest_arrival_ns = int(arrival) if arrival.isdigit() else None
        times = (row[1] for entry in entries for row in entry.get("readings", ()))
        self.latest_reading_ns = max(times, default=None)
        self._head, self._written, self._page, self._loaded = head, written, pages[-1], entries
        return loaded

    def _write_page_and_head(self) -> None:
        _put(self.state, self._key(f"journal/{self._head.pages}"), self._page)
        self._written = json.dumps(vars(self._head)).encode()
        self.state.set_bytes(self._key("head"), self._written)


def _entries(pages: list[bytes]) -> Iterator[Entry]:
    for line in b"".join(pages).splitlines(keepends=True):
        if (entry := formats.journal_entry(line)) is None:
            raise DamagedCheckpointError("its journal is damaged")
        yield entry


def _put(state: KeyedState, name: str, content: bytes) -> None:
    """A full part means that another follows. The + keeps an empty one from seeming deleted."""
    for number, start in enumerate(range(0, len(content) + 1, _PART)):
        state.set_bytes(f"{name}/{number}", b"+" + content[start : start + _PART])


def _get(state: KeyedState, name: str) -> bytes:
    parts: list[bytes] = []
    while not parts or len(parts[-1]) == _PART:
        if (part := state.get_bytes(f"{name}/{len(parts)}")) is None:
            raise DamagedCheckpointError(f"its state has no {name}/{len(parts)}")
        parts.append(part[1:])
    return b"".join(parts)
