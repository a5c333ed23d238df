"""Weighs one sensor's experts by their recent errors, each seen before the reading was used."""

import math
from typing import Annotated

from streamkoop._numba.decorators import kernel
from streamkoop._numba.records import Record
from streamkoop._numba.vectors import dot, fill, scale_and_add
from streamkoop.arrays import Floats

HOLD = 0
"""The first expert holds the last value."""
MAX_EXPERTS = 8
TRUSTED = 4
"""A blend holds the last value until it has this many scores."""


class Blend(Record):
    count: int
    level: float
    """The blend's own recent mean squared error."""
    moments: Annotated[Floats, MAX_EXPERTS, MAX_EXPERTS]
    """Recent mean products of the experts' errors, in units of `level`."""
    weights: Annotated[Floats, MAX_EXPERTS]


@kernel
def mix(blend: Blend, estimates: Floats) -> float:
    """Taken about the held value, so that equal estimates give exactly that value."""
    shift = 0.0
    for expert in range(len(estimates)):
        if blend.weights[expert] > 0.0:
            shift += blend.weights[expert] * (estimates[expert] - estimates[HOLD])
    return float(estimates[HOLD] + shift)


@kernel
def _shift_weights(blend: Blend, experts: int) -> None:
    """One sweep towards min wᵀMw over weights that are non-negative and sum to 1.

    Each pair of experts trades weight by an exact line search. Picking the best pair would be
    cheaper, but would let rounding decide between ties.
    """
    moments, weights = blend.moments, blend.weights
    for giver in range(experts):
        for taker in range(giver + 1, experts):
            if weights[giver] + weights[taker] > 0.0:
                slope = dot(weights, moments[giver]) - dot(weights, moments[taker])
                apart = moments[giver, giver] + moments[taker, taker] - 2.0 * moments[giver, taker]
                moved = min(max(slope / (abs(apart) + 1e-4), -weights[taker]), weights[giver])
                weights[giver] -= moved
                weights[taker] += moved


@kernel
def forget(blend: Blend) -> None:
    """The first score after this replaces all that went before."""
    blend.count = 0
    fill(blend.weights, 0.0)
    blend.weights[HOLD] = 1.0


@kernel
def withdraw(blend: Blend, expert: int, heir: int) -> None:
    """An expert will only hold from now on. Its weight passes to another."""
    blend.weights[heir] += blend.weights[expert]
    blend.weights[expert] = 0.0
    for other in range(MAX_EXPERTS):  # HOLD comes first, so the diagonal gets holding's too.
        blend.moments[expert, other] = blend.moments[other, expert] = blend.moments[HOLD, other]


@kernel
def score(blend: Blend, errors: Floats, memory: float) -> None:
    """Learn from each expert's error on one reading. `errors` is overwritten."""
    experts = len(errors)
    if blend.count == 0:
        forget(blend)
    blend.count += 1
    # Early errors come from untrained models, so they fade faster than an average would let them.
    rate = max(1.0 / memory, 4.0 / (blend.count + 3.0))
    blend.level = (1.0 - rate) * blend.level + rate * dot(blend.weights[:experts], errors) ** 2
    blend.level = max(blend.level, 1e-280)
    unit = 1.0 / math.sqrt(blend.level)
    for expert in range(experts):
        errors[expert] = min(max(errors[expert] * unit, -1e6), 1e6)
    for expert in range(experts):
        scale_and_add(1.0 - rate, rate * errors[expert], errors, blend.moments[expert])
    if blend.count >= TRUSTED:
        _shift_weights(blend, experts)
