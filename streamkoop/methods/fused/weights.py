"""Stores the blends' weights by the experts' names, so that the list of experts can change."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamkoop.arrays import Floats
from streamkoop.fusion.blend import HOLD
from streamkoop.methods.fused.experts import COUNT, NAMES
from streamkoop.methods.sections import Arrays, Section, check_range

_EXPERT_AXES = {"nowcasts": 1, "variances": 1, "weights": 1, "trials": 1, "moments": 2}
"""By field, how many of its last axes run over the experts."""


def blend_section(
    name: str, state: Callable[[], Arrays], untrained: Callable[[], Collection[str]]
) -> Section:
    """An expert that is new, or `untrained`, has no weight and the errors of holding."""

    def arrays() -> Arrays:
        own = {key: _in_use(array, _axes(key)) for key, array in state().items()}
        return own | {"experts": np.array(NAMES)}

    def prepare(saved: Arrays) -> Arrays:
        stored = saved["experts"].tolist()
        if "hold" not in stored:
            raise ValueError("its experts are not named")
        is_known = np.array([name in stored and name not in untrained() for name in NAMES])
        order = [
            stored.index(n if known else "hold") for n, known in zip(NAMES, is_known, strict=True)
        ]
        own = saved | {"experts": np.array(NAMES)}
        for key in saved:
            for axis in range(-_axes(key), 0):
                check_range(f"the experts in {key}", own[key].shape[axis], len(stored), len(stored))
                own[key] = own[key].take(order, axis)
            if key.endswith("weights"):
                own[key] *= is_known
                own[key] = _handed_on(own[key], saved[key].sum(axis=-1) - own[key].sum(axis=-1))
        return own

    return Section(name, arrays, prepare, needs=("scaling",))


def _handed_on(weights: Floats, lost: Floats) -> Floats:
    """The weight of experts that are gone passes to the others, or else to holding."""
    left, lost = weights.sum(axis=-1), lost * (lost > 1e-12)
    weights = weights * (1.0 + lost / np.where(left > 0, left, np.inf))[..., None]
    weights[..., HOLD] += lost * (left == 0)
    return weights


def _in_use(array: NDArray[Any], axes: int) -> NDArray[Any]:
    return array[(slice(None),) * (array.ndim - axes) + (slice(COUNT),) * axes]


def _axes(key: str) -> int:
    return _EXPERT_AXES.get(key.rpartition(".")[2], 0)
