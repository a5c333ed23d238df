"""Large arrays are stored without their zeros."""

import numpy as np
import pytest

from streamkoop.checkpoint import sparse


def mostly_zeros(kind):
    rng = np.random.default_rng(0)
    return (1000 * rng.normal(size=(71, 3, 67)) * (rng.random((71, 3, 67)) < 0.2)).astype(kind)


@pytest.mark.parametrize("kind", ["<f8", ">f8", "f4", "i8"])
def test_every_bit_comes_back_from_a_strided_array(kind):
    array = mostly_zeros(kind)[:, 1]
    if array.dtype.kind == "f":
        array[0, :3] = np.nan, -0.0, np.inf
    found = sparse.unpacked(sparse.packed(array))
    assert (found.dtype, found.shape) == (array.dtype, array.shape)
    assert found.tobytes() == array.tobytes()


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: data[:-8],
        lambda data: data[:200],
        lambda data: data.replace(b"[71,", b"[7100000000,"),
        lambda data: data.replace(b"<f8", b"|O8"),
    ],
)
def test_an_array_that_does_not_match_its_header_is_refused(damage):
    with pytest.raises((ValueError, TypeError)):
        sparse.unpacked(damage(sparse.packed(mostly_zeros("<f8"))))
