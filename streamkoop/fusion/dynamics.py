"""The state rows of an EDMD model, as a filter's transition: x[k + 1] = x[k] + W·φ.

The state is the last few ticks of a few standardised sensors, newest first. φ holds monomials
of the newest tick, then the earlier ticks as they are. In a *flow* it has no earlier ticks, W
is the generator's, and φ is averaged along the step as Runge–Kutta does. That is exact to
fourth order for a polynomial vector field, which no polynomial map is.

φ may end with *exogenous* terms, which the caller writes to `work.features` before each step.
"""

from typing import Annotated

from streamkoop._numba.decorators import kernel
from streamkoop._numba.records import Record
from streamkoop._numba.vectors import copy, dot
from streamkoop.arrays import Floats, Ints
from streamkoop.fusion import functions
from streamkoop.fusion.functions import MAX_FILTERED, FunctionTerms
from streamkoop.models.monomials import lift

MAX_STATES = 32
MAX_TERMS = 64


class DynamicsConfig(Record):
    sensors: int
    states: int
    monomials: int
    functions: int
    """The user's own terms, which only a flow has, follow the monomials."""
    exogenous: int
    terms: int
    is_flow: bool
    recipe: Annotated[Ints, MAX_TERMS, 2]


class DynamicsWorkspace(Record):
    features: Annotated[Floats, MAX_TERMS]
    """φ of the last step."""
    lifted: Annotated[Floats, MAX_TERMS]
    point: Annotated[Floats, MAX_FILTERED]
    """Where `lifted` was taken."""
    adjoint: Annotated[Floats, MAX_TERMS]
    slopes: Annotated[Floats, MAX_FILTERED, MAX_FILTERED]
    change: Annotated[Floats, MAX_FILTERED]
    functions: FunctionTerms


class Dynamics(Record):
    config: DynamicsConfig
    low: Annotated[Floats, MAX_FILTERED]
    high: Annotated[Floats, MAX_FILTERED]
    """No step leaves these bounds: a model means nothing far from its data."""
    work: DynamicsWorkspace


@kernel
def _lift_at(model: Dynamics, state: Floats, share: float) -> None:
    """Lift the newest tick, moved by `share` of `change`."""
    config, work = model.config, model.work
    for sensor in range(config.sensors):
        moved = state[sensor] + share * work.change[sensor]
        work.point[sensor] = min(max(moved, model.low[sensor]), model.high[sensor])
    lift(config.recipe[: config.monomials], work.point, work.lifted)
    if config.functions:
        own = work.lifted[config.monomials : config.terms]
        functions.evaluate(work.functions, work.point[: config.sensors], own)


@kernel
def _apply(model: Dynamics, coefficients: Floats, features: Floats) -> None:
    terms = model.config.terms
    for sensor in range(model.config.sensors):
        model.work.change[sensor] = dot(features[:terms], coefficients[sensor * terms :])


@kernel
def advance(model: Dynamics, coefficients: Floats, state: Floats) -> None:
    """Move `state` on by one tick. `coefficients` holds W row by row."""
    config, work = model.config, model.work
    sensors, features = config.sensors, work.features
    for sensor in range(sensors):
        work.change[sensor] = 0.0
    _lift_at(model, state, 0.0)
    newest = config.monomials + config.functions
    copy(work.lifted[:newest], features)
    copy(state[sensors : sensors + config.terms - config.exogenous - newest], features[newest:])
    if config.is_flow:
        # Kutta's classic stages, weighted 1, 2, 2, 1, kept as a running mean.
        for share, weight in ((0.5, 2.0 / 3.0), (0.5, 2.0 / 5.0), (1.0, 1.0 / 6.0)):
            _apply(model, coefficients, work.lifted)
            _lift_at(model, state, share)
            for term in range(config.terms):
                features[term] += weight * (work.lifted[term] - features[term])
    _apply(model, coefficients, features)
    for index in range(config.states - 1, sensors - 1, -1):
        state[index] = state[index - sensors]
    for sensor in range(sensors):
        moved = state[sensor] + work.change[sensor]
        state[sensor] = min(max(moved, model.low[sensor]), model.high[sensor])


@kernel
def linearise(model: Dynamics, coefficients: Floats, state: Floats, jacobian: Floats) -> None:
    """Write ∂x[k + 1]/∂state for the step that `advance` just took to reach `state`."""
    config, work = model.config, model.work
    sensors, adjoint, slopes = config.sensors, work.adjoint, work.slopes
    if config.is_flow:
        _lift_at(model, state, -0.5)
    for sensor in range(sensors):
        own = coefficients[sensor * config.terms :]
        copy(own[: config.monomials], adjoint)
        # Backwards through the recipe, each product hands its weight to its two factors.
        for term in range(config.monomials - 1, sensors, -1):
            earlier, variable = config.recipe[term, 0], config.recipe[term, 1]
            adjoint[earlier] += adjoint[term] * work.point[variable]
            adjoint[1 + variable] += adjoint[term] * work.lifted[earlier]
        copy(adjoint[1 : 1 + sensors], jacobian[sensor])
        copy(adjoint[1 : 1 + sensors], slopes[sensor])
        jacobian[sensor, sensor] += 1.0
        delayed = own[config.monomials + config.functions : config.terms - config.exogenous]
        copy(delayed, jacobian[sensor, sensors:])
    for index in range(sensors if config.functions else 0):
        at_point = work.lifted[config.monomials : config.terms]
        functions.differentiate(work.functions, work.point[:sensors], at_point, index)
        rises = work.functions.nudged[: config.functions]
        for sensor in range(sensors):
            slope = dot(rises, coefficients[sensor * config.terms + config.monomials :])
            jacobian[sensor, index] += slope
            slopes[sensor, index] += slope
    if config.is_flow:  # exp(J) ≈ I + J + J²/2
        for sensor in range(sensors):
            for inner in range(sensors):
                for index in range(sensors):
                    jacobian[sensor, index] += 0.5 * slopes[sensor, inner] * slopes[inner, index]
