"""A large array without its zeros, in an order that compresses well.

A line of JSON gives its type and shape. Then comes a bit for each element, set unless all its
bytes are 0; and then the first bytes of the elements so marked, their second bytes, and so on.
"""

import json
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamkoop._numba.records import lazy_zeros

SUFFIX = ".sparse"
_LEAST_ELEMENTS, _MOST_DENSITY = 4096, 0.9
"""In a denser matrix, deflate gains more from values that repeat, if they are left whole."""


def packed(array: NDArray[Any]) -> bytes | None:
    """None for an array that is better stored as it is."""
    if array.size < _LEAST_ELEMENTS or array.dtype.kind not in "if":
        return None
    is_kept = array.view(f"u{array.itemsize}") != 0
    if array.ndim > 1 and np.count_nonzero(is_kept) > _MOST_DENSITY * array.size:
        return None
    header = json.dumps({"type": array.dtype.str, "shape": array.shape}) + "\n"
    planes = array[is_kept].view(np.uint8).reshape(-1, array.itemsize).T
    return b"".join((header.encode(), np.packbits(is_kept).tobytes(), planes.tobytes()))


def unpacked(data: bytes) -> NDArray[Any]:
    start = data.index(b"\n") + 1
    header, body = json.loads(data[:start]), np.frombuffer(data, np.uint8, offset=start)
    kind, size = np.dtype(header["type"]), math.prod(header["shape"])
    bits, planes = np.split(body, [-(-size // 8)])
    if kind.kind not in "if" or 8 * len(bits) < size:
        raise ValueError("a sparse array does not match its header")
    values = planes.reshape(kind.itemsize, -1).T.copy().view(kind).ravel()
    array: NDArray[Any] = lazy_zeros((math.ceil(size * kind.itemsize / 8),)).view(kind)[:size]
    array[np.unpackbits(bits, count=size).view(bool)] = values
    return array.reshape(header["shape"])
