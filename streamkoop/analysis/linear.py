"""The linear state-space model."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from streamkoop.analysis.closed_loop import Armax
from streamkoop.analysis.fits import live_fit
from streamkoop.analysis.least_squares import regress
from streamkoop.analysis.responses import Plant
from streamkoop.analysis.transfer import PADDING
from streamkoop.arrays import Floats
from streamkoop.models.edmd import Edmd

if TYPE_CHECKING:
    from scipy.signal import StateSpace

AGREEMENT = 0.01
"""A simpler model stands if its step responses are this close to the identified ones."""

Term = tuple[int, int]
"""A sensor's column, and by how many ticks it is delayed."""


class DifferenceEquations(NamedTuple):
    """By output column: its next value is a weighted sum of terms, plus an offset."""

    weights: dict[int, dict[Term, float]]
    offsets: dict[int, float]


def state_space(
    model: Edmd, sensors: tuple[str, ...], step: float, plant: Plant | None = None
) -> "StateSpace":
    """The joint model under feedback. Otherwise the first that responds as the plant does, of
    EDMD's linear part, a model whose states are the outputs, and a transfer function for each.
    """
    from scipy.signal import StateSpace  # slow to import

    by_name = sorted(range(len(sensors)), key=sensors.__getitem__)
    inputs = [index for index in by_name if not model.lifting.config.reach[index]]
    delays = model.lifting.config.layout.delays
    equations = _least_squares(model)
    if plant and plant.armax:
        equations = _joint(plant, plant.armax, equations)
    elif plant and _is_identified(plant) and not _agrees(equations, plant, by_name, inputs):
        equations = _transfer_functions(plant, equations)
        coupled = _coupled(plant, equations)
        if coupled and _agrees(coupled, plant, by_name, inputs):
            equations = coupled
    states, a, b = _realise(equations, by_name, inputs, delays)
    outputs = len(equations.weights)
    system = StateSpace(
        a,
        b if inputs else np.zeros((len(states), 1)),
        np.eye(outputs, len(states)),
        np.zeros((outputs, max(len(inputs), 1))),
        dt=step,
    )
    vars(system).update(
        state_names=[f"{sensors[own]}[k-{lag}]" if lag else sensors[own] for own, lag in states],
        input_names=[sensors[index] for index in inputs],
        offset=np.array([0.0 if lag else equations.offsets[own] for own, lag in states]),
        dead_times={sensors[own]: step * plant.dead_ticks(own) if plant else 0.0 for own in inputs},
    )
    return system


def _least_squares(model: Edmd) -> DifferenceEquations:
    """The fit on the linear terms alone, which the factor's first rows hold."""
    lifting, count = model.lifting, len(model.lifting.centre)
    lags = 1 + lifting.config.layout.delays
    centre, scale = np.tile(lifting.centre, lags), np.tile(lifting.scale, lags)
    scaled = live_fit(model, 1 + count * lags).matrix
    matrix = scale[:, None] * scaled[1:, 1:] / scale
    offset = centre + scale * scaled[1:, 0] - matrix @ centre
    outputs = [index for index in range(count) if lifting.config.reach[index]]
    names = [(index, lag) for lag in range(lags) for index in range(count)]
    return DifferenceEquations(
        {own: dict(zip(names, matrix[own], strict=True)) for own in outputs},
        {own: offset[own] for own in outputs},
    )


def _is_identified(plant: Plant) -> bool:
    """Least squares stands under pure feedback, and where a simulation cannot follow the plant."""
    moving = [own for own in plant.doubts if plant.low[own] < plant.high[own]]
    return set(moving) <= set(plant.inputs) and any(
        own.model.taps and own.explained > 0.0 for own in plant.responses.values()
    )


def _transfer_functions(plant: Plant, fallback: DifferenceEquations) -> DifferenceEquations:
    """An output that no input moves keeps its least-squares terms in the others of its kind."""
    driven = {column: own for column, own in plant.responses.items() if own.model.taps}
    equations = DifferenceEquations({}, {})
    for column, weights in fallback.weights.items():
        if response := driven.get(column):
            model = response.model
            weights = {(column, lag): -weight for lag, weight in enumerate(model.denominator[1:])}
            for (index, lag), weight in zip(model.taps, model.coefficients, strict=False):
                weights[plant.inputs[index], lag - 1] = weight / plant.scale[plant.inputs[index]]
        else:
            free = fallback.weights.keys() - driven.keys()
            weights = {term: weight for term, weight in weights.items() if term[0] in free}
        _put(equations, plant, column, weights, response.offset if response else 0.0)
    return equations


def _joint(plant: Plant, armax: Armax, fallback: DifferenceEquations) -> DifferenceEquations:
    lags, acting = range(armax.order), list(zip(plant.inputs, armax.dead_ticks, strict=True))
    terms = [(own, lag) for lag in lags for own in plant.outputs]
    terms += [(own, int(dead) + lag) for lag in lags for own, dead in acting]
    scales = [plant.scale[own] if own in plant.inputs else 1.0 for own, _ in terms]
    equations = DifferenceEquations(dict(fallback.weights), dict(fallback.offsets))
    for column, weights in zip(plant.outputs, armax.weights.T, strict=True):
        by_term = dict(zip(terms, weights[:-1] / scales, strict=True))
        _put(equations, plant, column, by_term, weights[-1])
    return equations


def _put(
    equations: DifferenceEquations,
    plant: Plant,
    column: int,
    weights: dict[Term, float],
    centred_offset: float,
) -> None:
    at_centre = sum(weight * plant.centre[own] for (own, _), weight in weights.items())
    equations.weights[column] = weights
    equations.offsets[column] = centred_offset + plant.centre[column] - at_centre


def _coupled(plant: Plant, separate: DifferenceEquations) -> DifferenceEquations | None:
    """Outputs of higher order in terms of each other, fitted to their simulated responses."""
    driven = {column: own for column, own in plant.responses.items() if own.model.taps}
    if len(driven) < 2:
        return None
    noise = np.random.default_rng(0).normal(size=(2, 10 * PADDING, len(plant.inputs)))
    drive = noise[0] + np.repeat(noise[1, : PADDING // 4], 40, axis=0)
    paths = np.column_stack([own.model.respond(drive)[:, 0] for own in driven.values()])
    dead = [plant.dead_ticks(column) for column in plant.inputs]
    ticks = np.arange(PADDING, len(drive) - 1)
    acting = drive[ticks[:, None] - dead, np.arange(len(dead))] * plant.scale[plant.inputs]
    fitted = regress(np.hstack((paths[ticks], acting)), paths[ticks + 1])
    terms = [(column, 0) for column in driven] + list(zip(plant.inputs, dead, strict=True))
    # Both models rest at the same point while the inputs are at their centres.
    rest = np.array(
        [own.offset / (own.model.denominator.sum() or np.inf) for own in driven.values()]
    )
    offsets = rest - rest @ fitted[: len(driven)]
    equations = DifferenceEquations(dict(separate.weights), dict(separate.offsets))
    for place, (column, response) in enumerate(driven.items()):
        if response.model.order > 1:
            weights = dict(zip(terms, fitted[:, place], strict=True))
            _put(equations, plant, column, weights, offsets[place])
    return equations


def _realise(
    equations: DifferenceEquations, by_name: list[int], inputs: list[int], delays: int = 0
) -> tuple[list[Term], Floats, Floats]:
    """The states, A and B. The outputs come first, then the delayed terms by their lag."""
    depth = dict.fromkeys(by_name, delays)
    for column, lag in (term for weights in equations.weights.values() for term in weights):
        depth[column] = max(depth[column], lag)
    lags = range(max(depth.values()) + 1)
    terms = [(own, lag) for lag in lags for own in by_name if lag <= depth[own]]
    states = [(own, lag) for own, lag in terms if lag or own not in inputs]
    places = {term: place for place, term in enumerate(states + [(own, 0) for own in inputs])}
    matrix = np.zeros((len(states), len(places)))
    for row, (column, lag) in enumerate(states):
        for term, weight in (
            {(column, lag - 1): 1.0} if lag else equations.weights[column]
        ).items():
            matrix[row, places[term]] = weight
    return states, matrix[:, : len(states)], matrix[:, len(states) :]


def _agrees(
    equations: DifferenceEquations, plant: Plant, by_name: list[int], inputs: list[int]
) -> bool:
    """Whether the step responses match, to within the identified ones' errors."""
    states, a, b = _realise(equations, by_name, inputs)
    b = b[:, [inputs.index(column) for column in plant.inputs]] * plant.scale[plant.inputs]
    path = np.zeros((5 * PADDING, *b.shape))
    with np.errstate(over="ignore", invalid="ignore"):
        for tick in range(1, len(path)):
            path[tick] = a @ path[tick - 1] + b
    for column, response in plant.responses.items():
        steps = [response.step_response(index, len(path)) for index in range(b.shape[1])]
        size = max(np.abs(step).max() for step, _ in steps)
        for index, (step, error) in enumerate(steps if size else ()):
            allowed = AGREEMENT * size + 2.0 * error + response.unseen_gains[index]
            if not (np.abs(path[:, states.index((column, 0)), index] - step) <= allowed).all():
                return False
    return True
