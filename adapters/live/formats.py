"""A stream's checkpoint and its journal's lines, wherever they are kept.

docs/checkpoints.md describes them.
"""

import io
import json
import zipfile
import zlib
from collections.abc import Mapping
from typing import IO, Any, TypeAlias

import orjson

from streamkoop.checkpoint.file import members, write_zip
from streamkoop.dictionary import Function
from streamkoop.errors import DamagedCheckpointError
from streamkoop.estimator import Estimator, engine_of

Entry: TypeAlias = dict[str, Any]
"""A step for the estimator, as the journal holds it."""
Members: TypeAlias = list[tuple[str, bytes]]

_STREAM_STATE = "station.json"
_as_json = json.JSONEncoder(separators=(",", ":")).encode


def snapshot(estimator: Estimator, stream_state: Entry) -> Members:
    """A copy of a checkpoint's members, and one more: the stream's own state as JSON."""
    own = _STREAM_STATE, json.dumps(stream_state).encode()
    return [*members(*engine_of(estimator).export()), own]


def pack(contents: Members) -> bytes:
    """The checkpoint file. Any thread may make it."""
    write_zip(file := io.BytesIO(), contents)
    return file.getvalue()


def unpack(file: IO[bytes], functions: Mapping[str, Function]) -> tuple[Estimator, Entry]:
    estimator = Estimator.load(file, functions)
    try:
        with zipfile.ZipFile(file) as archive:
            return estimator, dict(json.loads(archive.read(_STREAM_STATE)))
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError, RuntimeError) as error:
        name = getattr(file, "name", "the checkpoint")
        raise DamagedCheckpointError(f"{name} is damaged: {error}") from None


def journal_line(entry: Entry) -> bytes:
    text = _plain_readings(entry) or _as_json(entry).encode()
    return b"%08x %b\n" % (zlib.crc32(text), text)


def journal_entry(line: bytes) -> Entry | None:
    """None if the line is cut or damaged."""
    is_sound = line[:8] == b"%08x" % zlib.crc32(text := line[9:-1])
    return json.loads(text) if is_sound and text else None


def _plain_readings(entry: Entry) -> bytes | None:
    """The usual entry, by a quicker encoder. It has no NaN, and takes no lone surrogate."""
    if len(entry) != 2 or not entry.get("readings"):
        return None
    try:
        text = orjson.dumps(entry, default=tuple)
    except TypeError:
        return None
    return None if b"null" in text else text
