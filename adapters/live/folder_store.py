"""The checkpoint folder: numbered checkpoints, each followed by a journal.

docs/checkpoints.md describes the format.
"""

import logging
import os
import re
import zlib
from collections.abc import Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from streamkoop.adapters.live import formats
from streamkoop.adapters.live.disk import WriteFailures, append, write_durably
from streamkoop.adapters.live.formats import Entry
from streamkoop.adapters.live.store import Store
from streamkoop.adapters.parsing.timebase import SECOND
from streamkoop.dictionary import Function
from streamkoop.errors import DamagedCheckpointError, InputError
from streamkoop.estimator import Estimator

logger = logging.getLogger(__name__)

_SUFFIXES = {"checkpoint": "zip", "journal": "log"}
# The stream does not wait for compression or the disk. One thread writes for every folder.
_WRITER = ThreadPoolExecutor(1, "streamkoop-checkpoints")


class FolderStore(Store):
    """One stream's checkpoints and journals. Its maker must hold the folder's lock."""

    option = "--checkpoint"

    def __init__(self, path: Path, save_every: float, *, save_at_start: bool = False) -> None:
        self.path, self.place = path, str(path)
        self.saves = 0
        self.damaged = 0
        self._unreadable: list[Path] = []
        self.save_failures = WriteFailures()
        self.journal_failures = WriteFailures()
        with suppress(OSError):  # On a full disk, the saves will warn.
            path.mkdir(parents=True, exist_ok=True)
            for draft in path.glob(".checkpoint-*.part"):
                draft.unlink()
        self._sound = 0
        """The number of the newest checkpoint that is known to be whole."""
        self._number = max([0, *_numbers(self.path, "checkpoint"), *_numbers(self.path, "journal")])
        self._journal = self._file("journal", self._number)
        self._writing: Future[None] | None = None
        self._save_every_ns = round(save_every * SECOND)
        self._saved_ns: int | None = None
        # An old journal may end in half a line, so it is never continued.
        self._unsaved = save_at_start or needs_replay(path)

    def load(self, functions: Mapping[str, Function]) -> tuple[Estimator, Entry] | None:
        """The newest sound checkpoint, with the stream's state. None in a new folder."""
        numbers = _numbers(self.path, "checkpoint")
        for number in reversed(numbers):
            path = self._file("checkpoint", number)
            try:
                with path.open("rb") as file:
                    loaded = formats.unpack(file, functions)
            except DamagedCheckpointError as error:
                self.damaged += 1
                self._unreadable.append(path)
                logger.warning("%s; looking for an earlier one", error)
            except OSError as error:
                raise InputError(f"cannot read {path}: {error.strerror}") from None
            else:
                self._sound = number
                return loaded
        if numbers:
            raise InputError(
                f"every checkpoint in {self.path} is damaged; move them away to start anew"
            )
        return None

    def entries(self) -> Iterator[Entry]:
        for number in _numbers(self.path, "journal"):
            if number >= self._sound:
                yield from self._read_journal(self._file("journal", number))

    def append(self, entry: Entry) -> None:
        self._unsaved = True
        append(self._journal, formats.journal_line(entry), self.journal_failures)

    def is_save_due(self, now_ns: int, sensors: int) -> bool:
        if self._saved_ns is None:
            self._saved_ns = now_ns
        has_waited = abs(now_ns - self._saved_ns) >= self._save_every_ns
        if is_due := has_waited and self._unsaved and not self.is_saving():
            self._saved_ns = now_ns
        return is_due

    def needs_save(self) -> bool:
        return self._unsaved or self.save_failures.is_failing

    def counts(self) -> dict[str, int]:
        return {
            "checkpoints": self.saves,
            "checkpoint_failures": self.save_failures.count,
            "journal_failures": self.journal_failures.count,
            "damaged": self.damaged,
        }

    def is_saving(self) -> bool:
        return self._writing is not None and not self._writing.done()

    def save(self, estimator: Estimator, stream_state: Entry) -> None:
        """Take a snapshot and begin its journal. The snapshot is written in the background."""
        self.wait()
        snapshot = formats.snapshot(estimator, stream_state)
        self._number, self._unsaved = self._number + 1, False
        self._journal = self._file("journal", self._number)
        self._writing = _WRITER.submit(self._write, self._number, snapshot)

    def wait(self) -> bool:
        if self._writing:
            self._writing.result()
        return not self.save_failures.is_failing

    def _write(self, number: int, snapshot: formats.Members) -> None:
        path, content = self._file("checkpoint", number), formats.pack(snapshot)
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._keep_unreadable()
            write_durably(path, content)
            previous, self._sound = self._sound, number
            self.saves += 1
            for old in set(_numbers(self.path, "checkpoint")) - {previous, number}:
                self._file("checkpoint", old).unlink()
            for old in _numbers(self.path, "journal"):
                if old < previous:
                    self._file("journal", old).unlink()
        except OSError as error:
            self.save_failures.add(path, error)
        else:
            self.save_failures.end(path)

    def _keep_unreadable(self) -> None:
        """Copy what could not be read to a name that no save deletes, and no other content has."""
        while self._unreadable:
            path = self._unreadable[-1]
            with suppress(FileNotFoundError):
                content = path.read_bytes()
                kept = path.with_name(f"{path.name}.{zlib.crc32(content):08x}.damaged")
                write_durably(kept, content)
                logger.warning("kept %s as %s", path, kept.name)
            self._unreadable.pop()

    def _read_journal(self, path: Path) -> Iterator[Entry]:
        damaged = 0
        try:
            with path.open("rb") as file:
                for entry in map(formats.journal_entry, file):
                    if entry is None:
                        damaged += 1
                    else:
                        yield entry
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
        if damaged:
            self.damaged += damaged
            self._unreadable.append(path)
            logger.warning("%s: passed over %d cut or damaged entries", path, damaged)

    def _file(self, kind: str, number: int) -> Path:
        return self.path / f"{kind}-{number:08d}.{_SUFFIXES[kind]}"


def needs_replay(folder: Path) -> bool:
    """Whether anything was journalled after the newest checkpoint was begun."""
    return max([-1, *_numbers(folder, "journal")]) >= max([0, *_numbers(folder, "checkpoint")])


def _numbers(folder: Path, kind: str) -> list[int]:
    pattern = re.compile(rf"{kind}-([0-9]{{8,}})\.{_SUFFIXES[kind]}")
    matches = map(pattern.fullmatch, os.listdir(folder) if folder.is_dir() else ())
    return sorted(int(match[1]) for match in matches if match)
