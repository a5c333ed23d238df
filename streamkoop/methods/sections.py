"""What a model gives a checkpoint: its learned state, as named arrays with a version."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamkoop._numba.records import Record, column

Arrays: TypeAlias = dict[str, NDArray[Any]]


@dataclass(frozen=True)
class Section:
    """Whoever renames, adds or reshapes one of the arrays also appends a migration."""

    name: str
    arrays: Callable[[], Arrays]
    """Views of the state, which saving reads and loading fills."""
    prepare: Callable[[Arrays], Arrays] = dict
    """Sees the stored arrays first: checks indices, and sizes the model to take them."""
    needs: Sequence[str] = ()
    """Earlier sections without which this one means nothing."""
    migrations: Sequence[Callable[[Arrays], Arrays]] = ()
    """From version 1 to 2, from 2 to 3, and so on."""

    @property
    def version(self) -> int:
        return 1 + len(self.migrations)


def state_of(part: Any, name: str = "") -> Arrays:
    """Views of all that is not `config` or `work`, in a tree of named tuples and records.

    A name is the path: slashes lead to an array or a table, and dots to a table's field.
    """
    children: dict[str, Any]
    if isinstance(part, tuple):
        joint, children = "/" * bool(name), getattr(part, "_asdict", dict)()
    else:
        part = column(part) if isinstance(part, Record) else part
        if not part.dtype.names:
            return {name: part}
        joint, children = ".", {field: part[field] for field in part.dtype.names}
    return {
        path: array
        for field, child in children.items()
        if field not in ("config", "work")
        for path, array in state_of(child, name + joint + field).items()
    }


def fill_from(saved: Arrays, targets: Arrays) -> None:
    """Kernels check no index, so an array of another shape or type must never reach them."""
    if unknown := saved.keys() - targets.keys():
        raise ValueError(f"{min(unknown)} does not belong there")
    for name, target in targets.items():
        found = saved[name]
        if found.shape != target.shape or not np.can_cast(found.dtype, target.dtype, "equiv"):
            raise ValueError(
                f"{name} is {found.dtype} {found.shape}, not {target.dtype} {target.shape}"
            )
        overwrite(target, found)


def overwrite(target: NDArray[Any], source: NDArray[Any]) -> None:
    """Zeros that are left unwritten take no memory, and a large model is mostly zeros."""
    np.copyto(target, source, where=target.size < 100_000 or target != source)


def check_range(name: str, values: ArrayLike, least: ArrayLike, most: ArrayLike) -> None:
    if not np.all(np.less_equal(least, values) & np.less_equal(values, most)):
        raise ValueError(f"{name} is out of range")
