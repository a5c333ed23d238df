"""The checkpoint file: a zip of `header.json`, `.npy` members and `sparse` ones.

Nothing in it is pickled, and the zip's checksums show damage. In memory a table is its columns,
named `member.column`.
"""

import io
import json
import logging
import os
import tokenize
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache
from itertools import count
from pathlib import Path
from types import ModuleType
from typing import IO, Any, TypeAlias, cast

import numpy as np
from numpy.typing import NDArray

from streamkoop.checkpoint import sparse
from streamkoop.errors import DamagedCheckpointError, StreamkoopError, too_new
from streamkoop.methods.sections import Arrays

_deflate: ModuleType
try:
    from isal import isal_zlib as _deflate  # The same format, several times as fast.
except ImportError:  # It is not built for every processor.
    _deflate = zlib

logger = logging.getLogger(__name__)

FORMAT = 2
Place: TypeAlias = str | os.PathLike[str] | IO[bytes]
Header: TypeAlias = dict[str, Any]

_HEADER = "header.json"
_UNREADABLE = (
    *(zipfile.BadZipFile, zlib.error, tokenize.TokenError, EOFError, OSError, ArithmeticError),
    *(LookupError, ValueError, TypeError, AttributeError, SyntaxError, RuntimeError, MemoryError),
)


def name_of(place: Place) -> str:
    is_path = isinstance(place, str | os.PathLike)
    return str(place if is_path else getattr(place, "name", "the checkpoint"))


@contextmanager
def reporting_damage(name: str) -> Iterator[None]:
    """Whatever goes wrong with a file's contents becomes one error."""
    try:
        yield
    except StreamkoopError:
        raise
    except _UNREADABLE as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else error
        raise DamagedCheckpointError(f"{name} is damaged, or is no checkpoint: {cause}") from None


def read(place: Place) -> tuple[Header, Arrays]:
    if isinstance(place, str | os.PathLike):
        with Path(place).open("rb") as file:
            return read(file)
    with reporting_damage(name_of(place)), zipfile.ZipFile(place) as archive:
        header = json.loads(archive.read(_HEADER))
        if header["format"] > FORMAT:
            raise too_new(name_of(place), header["format"], FORMAT)
        arrays: Arrays = {}
        for member in archive.namelist():
            if member.endswith(".npy"):
                # Read whole first: the checksum is only tested at a member's end.
                array = np.load(io.BytesIO(archive.read(member)), allow_pickle=False)
                arrays.update(_columns(member.removesuffix(".npy"), array))
            elif member.endswith(sparse.SUFFIX):
                arrays[member.removesuffix(sparse.SUFFIX)] = sparse.unpacked(archive.read(member))
    return header, arrays


def write(place: Place, header: Mapping[str, Any], arrays: Arrays) -> None:
    """A path is replaced only once the new file is whole and on the disk."""
    if not isinstance(place, str | os.PathLike):
        return write_zip(place, members(header, arrays))
    path = Path(place)
    draft = path.with_name(f".{path.name}.{os.urandom(4).hex()}.part")
    try:
        with draft.open("xb") as file:
            write_zip(file, members(header, arrays))
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    if os.name == "posix":  # The new name is durable only once its folder is.
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def set_aside(path: Path, reason: Exception) -> None:
    """Keep a file that cannot be read, under another name."""
    names = (path.with_name(f"{path.name}.unreadable-{number}") for number in count(1))
    kept = path.rename(next(name for name in names if not name.exists()))
    logger.warning("%s; it is kept as %s", reason, kept)


def members(header: Mapping[str, Any], arrays: Arrays) -> Iterator[tuple[str, bytes]]:
    """The zip's names and contents, which are copies."""
    tables: dict[str, Arrays] = defaultdict(dict)
    yield _HEADER, json.dumps({"format": FORMAT, **header}).encode()
    for name, array in arrays.items():
        if name.startswith("models/") and (packed := sparse.packed(array)):
            yield name + sparse.SUFFIX, packed
        else:
            member, _, field = name.partition(".")
            tables[member][field] = array
    for name, columns in tables.items():
        array = columns[""] if "" in columns else _table(columns)
        yield f"{name}.npy", _npy_header(array.dtype, array.shape) + array.tobytes()


def write_zip(file: IO[bytes], contents: Iterable[tuple[str, bytes]]) -> None:
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, content in contents:
            with archive.open(name, "w") as stream:
                # zipfile has no public way to choose who deflates.
                cast(Any, stream)._compressor = _deflate.compressobj(1, zlib.DEFLATED, -15)
                stream.write(content)


def _table(columns: Arrays) -> NDArray[Any]:
    layout = tuple((name, array.dtype, array.shape[1:]) for name, array in columns.items())
    table = np.empty(len(next(iter(columns.values()))), _dtype(layout))
    for name, array in columns.items():
        table[name] = array
    return table


@lru_cache(maxsize=1024)
def _dtype(layout: tuple[Any, ...]) -> np.dtype[Any]:
    return np.dtype(list(layout))


@lru_cache(maxsize=1024)
def _npy_header(dtype: np.dtype[Any], shape: tuple[int, ...]) -> bytes:
    """`numpy.save` takes longer to describe a small table than to write it."""
    fields = {"descr": np.lib.format.dtype_to_descr(dtype), "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(header := io.BytesIO(), fields)
    return header.getvalue()


def _columns(name: str, array: NDArray[Any]) -> Iterator[tuple[str, NDArray[Any]]]:
    if not array.dtype.names:
        yield name, array
    for field in array.dtype.names or ():
        yield from _columns(f"{name}.{field}", array[field])
