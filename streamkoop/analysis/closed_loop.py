"""All outputs in one model, for a plant under feedback: ARMAX, fitted as by Hannan and Rissanen.

    y[k] = Σᵢ Aᵢ·y[k − i] + Σᵢ Bᵢ·u[k − d − i] + offset + Σᵢ Mᵢ·e[k − i] + e[k]

Feedback carries each sensor's disturbance to the others and hides the slow part of the response.
Here disturbances share the plant's poles, and so help to find them. M takes up the sensors' noise.
"""

import math
from dataclasses import dataclass

import numpy as np

from streamkoop.analysis.least_squares import inverse_gram, regress, unexplained
from streamkoop.analysis.transfer import MAX_DEAD_TICKS
from streamkoop.arrays import Floats, Ints

MAX_STATES, MAX_LAGS, LONG_LAGS = 8, 3, 12
_SLACK = 3
"""By how many ticks the first guess of a dead time may be off."""


@dataclass(frozen=True)
class Armax:
    order: int
    dead_ticks: Ints
    weights: Floats
    """A column an output. Rows: the outputs by lag, the inputs by lag, and the offset."""
    covariance: Floats
    """Of `weights`, flattened."""
    cost: float

    def transfer_function(self, output: int, weights: Floats) -> Floats:
        """The denominator without its leading 1, then each input's numerator."""
        count, inputs = weights.shape[1], len(self.dead_ticks)
        size = count * self.order
        companion = np.eye(size, k=-count)
        companion[:count] = weights[:size].T
        denominator = np.poly(companion).real
        drive = weights[size:-1].reshape(self.order, inputs, count)
        state, pulse = np.zeros((size, inputs)), []
        for tick in range(size):
            state = companion @ state
            state[:count] += drive[tick].T if tick < self.order else 0.0
            pulse.append(state[output])
        numerators = [np.convolve(own, denominator)[:size] for own in np.transpose(pulse)]
        return np.concatenate((denominator[1:], *numerators))


def fit_armax(inputs: Floats, outputs: Floats, ages: Ints) -> Armax | None:
    """None unless a small model predicts as well as a long one, and most ticks have every reading.

    `ages` counts the ticks since each experiment began.
    """
    count, lags = outputs.shape[1], np.arange(1, LONG_LAGS + 1)
    is_read = np.isfinite(outputs).all(1) & (ages >= 0)
    unbroken = np.convolve(is_read, np.ones(LONG_LAGS + MAX_LAGS + 1))[: len(ages)]
    ticks = np.flatnonzero(unbroken > LONG_LAGS + MAX_LAGS)
    if count > MAX_STATES or len(ticks) < 10 * LONG_LAGS * (count + inputs.shape[1]):
        return None

    def design(at: Ints, order: int, dead: Ints) -> Floats:
        back = at[:, None] - lags[:order]
        drive = inputs[back[:, :, None] - dead, np.arange(len(dead))]
        return np.column_stack(
            (outputs[back].reshape(len(at), -1), drive.reshape(len(at), -1), np.ones(len(at)))
        )

    def misfit(errors: Floats) -> float:
        spread = np.atleast_2d(np.cov(errors.T)) + np.diag(1e-10 * outputs[ticks].var(0) + 1e-100)
        return len(errors) * float(np.linalg.slogdet(spread)[1])

    guess = _guess_dead_ticks(inputs, outputs[ticks], design(ticks, LONG_LAGS, lags[:0]), ticks)
    earliest, shocks = np.maximum(guess - _SLACK, 0), np.zeros_like(outputs)
    ticks = ticks[ages[ticks] > guess.max() + LONG_LAGS + MAX_LAGS]
    if len(ticks) < 5 * LONG_LAGS * (count + inputs.shape[1]):
        return None
    wider = np.unique(ticks[:, None] - np.arange(MAX_LAGS + 1))
    shocks[wider] = unexplained(design(wider, LONG_LAGS, earliest), outputs[wider])
    penalty = 2.0 * math.log(len(ticks)) * count

    def fit(order: int, dead: Ints) -> Armax:
        known = design(ticks, order, dead)
        columns = np.c_[known, shocks[ticks[:, None] - lags[:order]].reshape(len(ticks), -1)]
        weights, size = regress(columns, outputs[ticks]), known.shape[1]
        errors = outputs[ticks] - columns @ weights
        covariance = np.kron(inverse_gram(columns)[:size, :size], errors.T @ errors / len(ticks))
        cost = misfit(errors) + penalty * columns.shape[1]
        return Armax(order, dead, weights[:size], covariance, cost)

    fits = []
    for order in range(1, min(MAX_LAGS, MAX_STATES // count) + 1):
        best = fit(order, guess)
        for index, unit in enumerate(np.eye(len(guess), dtype=np.int64)):
            start = best.dead_ticks + (earliest - best.dead_ticks)[index] * unit
            tried = (fit(order, start + shift * unit) for shift in range(2 * _SLACK + 1))
            best = min(tried, key=lambda model: model.cost)
        fits.append(best)
    best = min(fits, key=lambda model: model.cost)
    longest = misfit(shocks[ticks]) + penalty * LONG_LAGS * (count + len(guess))
    return best if best.cost < longest else None


def _guess_dead_ticks(inputs: Floats, targets: Floats, known: Floats, ticks: Ints) -> Ints:
    """For each input, the lag that adds most to what the outputs' past predicts."""
    delays = np.arange(min(MAX_DEAD_TICKS, len(ticks) // 3))
    errors, guesses = unexplained(known, targets), []
    errors /= errors.std(0) + 1e-100
    for own in inputs.T:
        novel = unexplained(known, own[ticks[:, None] - 1 - delays])
        energy = (novel**2).sum(0) + 1e-9 * len(ticks)
        guesses.append((((errors.T @ novel) ** 2).sum(0) / energy).argmax())
    return np.array(guesses)
