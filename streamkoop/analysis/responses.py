"""How the sensors respond to the inputs, and how well that is known."""

from dataclasses import dataclass

import numpy as np

from streamkoop.analysis import transfer
from streamkoop.analysis.closed_loop import Armax, fit_armax
from streamkoop.analysis.experiments import PAGE_TICKS, held
from streamkoop.analysis.least_squares import inverse_gram, regress, unexplained
from streamkoop.analysis.model_order import identify
from streamkoop.analysis.transfer import PADDING, Transfer, TransferProblem
from streamkoop.arrays import Floats, Ints

VAGUE = 0.2
"""An effect is not known if its standard error is more than this share of it."""
NONLINEAR = 0.02
"""A response is nonlinear if products of its terms explain this share of its spread."""
PURE_FEEDBACK = 0.05
"""Feedback is pure if the readings explain all but this share of what is new in an input."""
_FEEDBACK = "is a function of the sensors, as under pure feedback; add a dither or move a setpoint"
_STILL = "has not moved enough, or moves no sensor"


@dataclass(frozen=True)
class SensorResponse:
    """One sensor's, to the standardised inputs."""

    model: Transfer
    covariance: Floats
    """Of the denominator's and the numerators' coefficients."""
    spacing: int
    """Ticks between readings."""
    offset: float
    unseen_gains: Floats
    """By input that the model leaves out, how large a gain could have gone unnoticed."""
    explained: float
    """The share of the readings' variance that the inputs explain."""
    is_linear: bool

    def step_response(self, index: int, ticks: int) -> tuple[Floats, Floats]:
        """To one input, with its standard error."""
        step = np.zeros((ticks, len(self.model.lags)))
        step[:, index] = 1.0
        response = self.model.respond(step)
        return response[:, 0], np.sqrt(self.variance(response[:, 1:]))

    def variance(self, derivatives: Floats) -> Floats:
        return np.asarray(np.abs((derivatives @ self.covariance * derivatives).sum(1)))


@dataclass
class Plant:
    outputs: list[int]
    inputs: list[int]
    """The columns of the inputs that have moved, other than by pure feedback."""
    centre: Floats
    scale: Floats
    low: Floats
    high: Floats
    """These four are by column."""
    responses: dict[int, SensorResponse]
    """By column."""
    doubts: dict[int, str]
    """By the column of an input whose effect is not known, why."""
    armax: Armax | None = None
    """The joint model that the responses come from, under feedback."""

    def standardised(self, values: Floats) -> Floats:
        inputs = (values[:, self.inputs] - self.centre[self.inputs]) / self.scale[self.inputs]
        return np.asarray(np.nan_to_num(inputs))

    def dead_ticks(self, column: int) -> int:
        """Until the input's first effect on any sensor."""
        if column not in self.inputs:
            return 0
        if self.armax:
            return int(self.armax.dead_ticks[self.inputs.index(column)])
        lags = (own.model.lags[self.inputs.index(column)] for own in self.responses.values())
        return min((own[0] - 1 for own in lags if own), default=0)


def rounded_down(tables: list[Floats], inputs: list[int]) -> list[Floats]:
    """Without the last few ticks, so that a fit depends on the data and not on earlier requests."""
    moves = np.abs(np.diff(np.concatenate(tables)[:, inputs], axis=0)) > 0
    since_first = [len(own) - int(own.argmax()) for own in moves.T if own.any()]
    ticks = min(since_first, default=len(moves))
    quantum = min(PAGE_TICKS, 1 << max(0, ticks.bit_length() - 3))
    return [*tables[:-1], tables[-1][: len(tables[-1]) // quantum * quantum or None]]


def fit_plant(tables: list[Floats], inputs: list[int], outputs: list[int]) -> Plant:
    known = np.ma.masked_invalid(np.concatenate(tables))
    centre, scale, low, high = (
        np.ma.filled(statistic(0), 0.0)
        for statistic in (known.mean, known.std, known.min, known.max)
    )
    doubts = {column: _STILL for column in inputs if low[column] == high[column]}
    has_feedback = False
    for column in sorted(set(inputs) - set(doubts)):
        static, integrating, dynamic = _unexplained_shares(max(tables, key=len), column, outputs)
        # Its last value would also explain a smooth setpoint, so such a law must fit closely.
        if static < PURE_FEEDBACK or integrating < PURE_FEEDBACK / 50:
            doubts[column] = _FEEDBACK
        has_feedback |= dynamic < 0.9
    plant = Plant(
        outputs, [own for own in inputs if own not in doubts], centre, scale, low, high, {}, doubts
    )
    if not plant.inputs:
        return plant
    padded = [np.pad(table, ((PADDING, 0), (0, 0)), "edge") for table in tables]
    edges, values = np.cumsum([0, *map(len, padded)]), np.concatenate(padded)
    drive = plant.standardised(values)
    readings = (values - centre)[:, outputs]
    ages = np.concatenate([np.arange(-PADDING, len(table)) for table in tables])
    plant.armax = fit_armax(drive, readings, ages) if has_feedback and outputs else None
    for index, (column, own) in enumerate(zip(outputs, readings.T, strict=True)):
        if plant.armax:
            response = _joint_response(plant.armax, index, TransferProblem(drive, own, edges))
        else:
            response = _fit_response(drive, own, edges)
        if response:
            plant.responses[column] = response
    if plant.armax and not plant.responses:
        return plant
    for index, column in enumerate(plant.inputs):
        steps = (own.step_response(index, 2 * PADDING) for own in plant.responses.values())
        if not any((error < VAGUE * np.abs(step)).any() for step, error in steps):
            doubts[column] = _STILL
    return plant


def _unexplained_shares(table: Floats, column: int, outputs: list[int]) -> Floats:
    """The input's variance that is left after regressing on the readings alone, on those and its
    last value, and on those and its past; each as a share of what its past alone leaves.
    """
    # A sensor that seldom changes between readings is a setpoint, which does excite the plant.
    readings = (own[np.isfinite(own)] for own in table.T[outputs])
    busy = [np.count_nonzero(np.diff(own)) > 0.1 * len(own) for own in readings]
    table, lags = table[:, [column, *np.compress(busy, outputs).astype(int)]], 4
    values, shares = held(table), np.ones(3)
    ticks = np.flatnonzero(np.isfinite(values).all(1))[lags:]
    # A controller may see the sensors more often than the stream does.
    for rows in (ticks, ticks[np.isfinite(table[ticks]).all(1)]):
        if len(rows) < 10 * lags * values.shape[1]:
            continue
        past = values[rows[:, None] - np.arange(lags)] - values[rows].mean(0)
        target, own = past[:, 0, 0], np.c_[np.ones(len(rows)), past[:, 1:, 0]]
        sensors = past[:, :, 1:].reshape(len(rows), -1)
        if (news := unexplained(own, target).var()) > 1e-10 * target.var():
            left = [unexplained(np.c_[own[:, :n], sensors], target).var() for n in (1, 2, lags)]
            shares = np.minimum(shares, left / news)
    return shares


def _joint_response(armax: Armax, index: int, problem: TransferProblem) -> SensorResponse | None:
    """One output's part of a joint model, unless that is unstable and cannot be simulated."""
    size, weights = armax.order * armax.weights.shape[1], armax.weights
    values = armax.transfer_function(index, weights)
    denominator = np.append(1.0, values[:size])
    if not problem.is_posed or np.abs(np.roots(denominator)).max() > 1.0 + 1.0 / len(problem.ticks):
        return None
    nudges = 1e-6 * np.eye(weights.size).reshape(-1, *weights.shape)
    slopes = 1e6 * np.array([armax.transfer_function(index, weights + d) - values for d in nudges])
    lags = tuple(range(dead + 1, dead + 1 + size) for dead in armax.dead_ticks)
    model = problem.with_numerators(denominator, lags, values[size:])
    covariance, unseen = slopes.T @ armax.covariance @ slopes, np.zeros(len(lags))
    return SensorResponse(model, covariance, 1, 0.0, unseen, explained=1.0, is_linear=True)


def _fit_response(inputs: Floats, output: Floats, edges: Ints) -> SensorResponse | None:
    if not (problem := TransferProblem(inputs, output, edges)).is_posed:
        return None
    lags, polynomial = problem.first_guess()
    skipped = max(own[0] for own in lags) + transfer.MAX_ORDER
    if (shorter := TransferProblem(inputs, output, edges, skipped)).is_posed:
        problem = shorter
    model = identify(problem, lags, polynomial)
    jacobian, size = problem.jacobian(model), model.order + len(model.taps)
    covariance = model.innovation * inverse_gram(jacobian)[:size, :size]
    errors = problem.whitened(model.disturbance, model.whitening)

    lag = np.exp(-0.1 / problem.spacing)
    smooth = (1 - lag) * transfer.filtered(inputs, np.array([1.0, -lag]))[problem.ticks - 1]
    novel = unexplained(jacobian, problem.whitened(smooth, model.whitening))
    energy = (novel**2).sum(0) + 1e-12
    gains = np.hypot(errors @ novel / energy, 2.0 * np.sqrt(model.innovation / energy))
    unseen = np.where([bool(own) for own in model.lags], 0.0, gains)

    # Whitening can hide an offset or a transient, so those are fitted again without it.
    free = problem.columns(model.denominator, ())
    weights = regress(free, model.disturbance)
    explained = 1.0 - float(np.var(model.disturbance - free @ weights) / problem.readings.var())
    offset = float(model.coefficients[-1 - model.order] + weights[-1 - model.order])
    is_linear = _is_linear(problem, model, jacobian, errors)
    return SensorResponse(model, covariance, problem.spacing, offset, unseen, explained, is_linear)


def _is_linear(problem: TransferProblem, model: Transfer, jacobian: Floats, errors: Floats) -> bool:
    """A score test for products of the response and the inputs as further driving terms."""
    if not model.taps:
        return True
    response = np.roll(model.respond(problem.inputs)[:, 0], 1)
    response = (response - response.mean()) / response.std()
    terms = [response**2, response**3]
    for own, lags in zip(problem.inputs.T, model.lags, strict=True):
        if lags:
            acting = np.roll(own, lags[0])
            terms += [acting**2, acting**3, acting * response]
    products = transfer.filtered(np.column_stack(terms), model.denominator)[problem.ticks]
    novel = unexplained(jacobian, problem.whitened(products, model.whitening))
    weights = regress(novel, errors)
    if np.sum((novel @ weights) ** 2) < problem.penalty * len(terms) * model.innovation:
        return True
    effect = unexplained(problem.columns(model.denominator, model.lags), products @ weights)
    return bool(effect.std() < NONLINEAR * problem.readings.std())
