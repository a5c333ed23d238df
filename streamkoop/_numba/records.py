"""The typed records and arrays that kernels work on."""

import math
import mmap
import struct
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, ClassVar, Protocol, Self, TypeVar, cast, get_args, overload

import numba
import numpy as np
from numba.extending import typeof_impl
from numpy.typing import NDArray

from streamkoop.arrays import Complexes, Floats, Ints

Row = TypeVar("Row", bound="Record")
Row_co = TypeVar("Row_co", covariant=True)


class Table(Protocol[Row_co]):
    """An array of records."""

    def __len__(self) -> int: ...
    @overload
    def __getitem__(self, index: int) -> Row_co: ...
    @overload
    def __getitem__(self, index: slice) -> Self: ...
    def __iter__(self) -> Iterator[Row_co]: ...


class Record:
    """Declares a fixed-size NumPy record by annotations. Kernels take one by pointer.

    A field is an int, a float, a bool, another record, or `Annotated[Floats, *shape]`. A record
    on its own keeps its bytes in `data`: NumPy's scalars are slow to read and to pass.

    Settings go in a record of their own under the field `config`, and scratch space in another
    under `work`. The rest is state, which is what a checkpoint keeps.
    """

    dtype: ClassVar[np.dtype[Any]]
    data: bytearray

    def __init_subclass__(cls) -> None:
        fields = [(name, _field_type(kind)) for name, kind in cls.__annotations__.items()]
        cls.dtype = np.dtype(fields, align=True)
        for name, _ in fields:
            setattr(cls, name, _accessor(cls.dtype, name))

    @classmethod
    def table(cls, length: int) -> Table[Self]:
        return cast(Table[Self], np.zeros(length, (np.record, cls.dtype)))

    @classmethod
    def new(cls, **fields: float) -> Self:
        """One record, zero but for the given fields."""
        record = cls()
        record.data = bytearray(cls.dtype.itemsize)
        for name, value in fields.items():
            setattr(record, name, value)
        return record


typeof_impl.register(Record)(lambda record, _: numba.from_dtype(record.dtype))


def _accessor(layout: np.dtype[Any], name: str) -> property:
    kind, offset = cast(Any, layout.fields)[name][:2]
    if kind.kind == "V":
        return property(lambda own: getattr(np.frombuffer(own.data, (np.record, layout))[0], name))
    codec = struct.Struct(kind.char)
    return property(
        lambda own: codec.unpack_from(own.data, offset)[0],
        lambda own, value: codec.pack_into(own.data, offset, value),
    )


_ELEMENTS: dict[Any, type] = {Floats: np.float64, Ints: np.int64, Complexes: np.complex128}


def _field_type(kind: Any) -> np.dtype[Any]:
    if arguments := get_args(kind):
        array, *shape = arguments
        return np.dtype((_ELEMENTS[array], tuple(shape)))
    return cast(np.dtype[Any], np.dtype(kind.dtype if issubclass(kind, Record) else kind))


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype[Any]) -> NDArray[Any]:
    """Zeros that begin on a cache line, which NumPy's do not: a vector across two is slow."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.zeros(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype).reshape(shape)


def lazy_zeros(shape: tuple[int, ...]) -> Floats:
    """Zeros of which only the pages written to take memory. NumPy's pages are 2 MB if it can."""
    size = 8 * math.prod(shape)
    if size < 1 << 22:
        return np.zeros(shape)
    memory = mmap.mmap(-1, size, access=mmap.ACCESS_COPY)
    with suppress(AttributeError, OSError):  # Only Linux has huge pages to turn off.
        memory.madvise(mmap.MADV_NOHUGEPAGE)
    return np.frombuffer(memory).reshape(shape)


def resized(table: Table[Row], length: int) -> Table[Row]:
    """A copy that is cut short, or has zeroed records added at the end."""
    old = cast(NDArray[Any], table)[:length]
    new = np.zeros(length, old.dtype)
    new[: len(old)] = old
    return cast(Table[Row], new)


def column(table: Table[Any] | Record, name: str = "") -> NDArray[Any]:
    """One field of every record, as a view. Dots reach into nested records.

    A record on its own counts as a table of one.
    """
    rows = np.frombuffer(table.data, table.dtype) if isinstance(table, Record) else table
    view = cast(NDArray[Any], rows)
    for field in name.split(".") if name else ():
        view = view[field]
    return view
