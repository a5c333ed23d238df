"""One sensor's transfer function from the inputs, fitted by the prediction-error method.

    y[k] = (Σⱼ Bⱼ(q)·uⱼ[k − 1 − dⱼ] + offset) / A(q) + v[k],    C(q)·v = white noise

The response is simulated, so noise on y biases nothing and y may be read at any ticks. C runs over
the readings and whitens the disturbance v, which keeps the fit consistent under feedback.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from streamkoop.analysis.least_squares import projected_out, regress, unexplained
from streamkoop.arrays import Floats, Ints

MAX_DEAD_TICKS, MAX_ORDER, NOISE_ORDER = 200, 4, 10
MIN_READINGS = 24
PADDING = MAX_DEAD_TICKS + 4 * MAX_ORDER
"""Ticks before each experiment, in which its inputs are taken to have had their first values."""
RESOLUTION = 1e-5
"""Errors below this share of a sensor's spread count as none."""


Lags = tuple[range, ...]
"""By input, the lags in its numerator. Empty for an input that has no effect."""


def filtered(signal: Floats, denominator: Floats, numerator: Floats | None = None) -> Floats:
    from scipy.signal import lfilter  # slow to import

    top = np.ones(1) if numerator is None else numerator
    return np.asarray(lfilter(top, denominator, signal, axis=0))


def free_responses(denominator: Floats, ticks: int) -> Floats:
    """The responses to a constant, and to each of the initial conditions."""
    drive = np.eye(ticks, len(denominator), 1)
    drive[:, 0] = 1.0
    # The tiny constant keeps decayed responses out of the slow subnormal numbers.
    return filtered(drive + 1e-100, denominator)


@dataclass(frozen=True)
class Transfer:
    """A candidate model, and how it fits."""

    denominator: Floats
    lags: Lags
    coefficients: Floats
    """The numerators', then those of each experiment's free responses."""
    whitening: Floats
    disturbance: Floats
    """v, at the readings."""
    innovation: float
    """The variance of the white noise."""
    cost: float
    """An information criterion."""

    @property
    def order(self) -> int:
        return len(self.denominator) - 1

    @property
    def taps(self) -> list[tuple[int, int]]:
        """The input and the lag of each numerator coefficient."""
        return [(index, lag) for index, lags in enumerate(self.lags) for lag in lags]

    @property
    def dead_ticks(self) -> int:
        return max((lags[0] - 1 for lags in self.lags if lags), default=0)

    def respond(self, inputs: Floats) -> Floats:
        """By tick: the response from rest, then its derivatives by A's and B's coefficients."""
        slow = filtered(inputs, self.denominator)
        by_b = np.zeros((len(inputs), len(self.taps)))
        for place, (index, lag) in enumerate(self.taps):
            by_b[:, place] = _delayed(slow[:, index], lag)
        response = by_b @ self.coefficients[: len(self.taps)]
        slower = -filtered(response, self.denominator)
        by_a = [_delayed(slower, lag) for lag in range(1, self.order + 1)]
        return np.column_stack((response, *by_a, by_b))


def _delayed(signal: Floats, lag: int) -> Floats:
    return np.concatenate((np.zeros(lag), signal))[: len(signal)]


class TransferProblem:
    """Experiments laid end to end, each after its padding. `output` is NaN where it was not read.

    The first `skipped` ticks of each are left out: they show inputs from before the record.
    """

    def __init__(self, inputs: Floats, output: Floats, edges: Ints, skipped: int = 0) -> None:
        self.inputs, self.spans = inputs, []
        read = np.flatnonzero(np.isfinite(output))
        self.noise_order = int(np.clip(len(read) // 30, 1, NOISE_ORDER))
        ticks, rows, count = [read[:0]], [read[:0]], 0
        for start, stop in pairwise(edges):
            own = read[(read >= start + PADDING + skipped) & (read < stop)]
            if len(own) > self.noise_order + 2 * MAX_ORDER:
                self.spans.append((int(own[0]), int(own[-1]) + 1, slice(count, count + len(own))))
                ticks.append(own)
                rows.append(count + np.arange(self.noise_order, len(own)))
                count += len(own)
        self.ticks, self.rows = np.concatenate(ticks), np.concatenate(rows)
        self._past_rows = self.rows[:, None] - np.arange(1, self.noise_order + 1)
        self.readings = output[self.ticks]
        self.is_posed = len(self.rows) >= MIN_READINGS and bool(np.ptp(self.readings))
        self.spacing = int(np.median(np.diff(self.ticks))) if self.is_posed else 1
        longest = max((stop - start for start, stop, _ in self.spans), default=0)
        self.dead_times = np.arange(min(MAX_DEAD_TICKS, longest // 3) + 1)
        self.penalty = 2.0 * math.log(max(len(self.rows), 2))
        """The cost of a coefficient. Twice Schwarz's, as many dead times are tried."""

    def past(self, series: Floats) -> Floats:
        return np.take(series, self._past_rows)

    def whitened(self, columns: Floats, whitening: Floats) -> Floats:
        from scipy.ndimage import convolve1d  # slow to import

        shift = -(len(whitening) // 2)
        return np.asarray(convolve1d(columns, whitening, axis=0, origin=shift)[self.rows])

    def columns(self, denominator: Floats, lags: Lags) -> Floats:
        slow, size = filtered(self.inputs, denominator), len(denominator)
        forced = [slow[self.ticks - lag, index] for index, own in enumerate(lags) for lag in own]
        free = np.zeros((len(self.ticks), size * len(self.spans)))
        responses = free_responses(denominator, max(stop - start for start, stop, _ in self.spans))
        for number, (start, _, own) in enumerate(self.spans):
            free[own, number * size : (number + 1) * size] = responses[self.ticks[own] - start]
        return np.column_stack((*forced, free))

    def solve(self, denominator: Floats, lags: Lags, whitening: Floats) -> Transfer:
        """The best numerators for these poles, and then the best noise model."""
        columns = self.columns(denominator, lags)
        white = self.whitened(np.column_stack((columns, self.readings)), whitening)
        coefficients = regress(white[:, :-1], white[:, -1])
        disturbance = self.readings - columns @ coefficients
        past = self.past(disturbance)
        weights = regress(past, disturbance[self.rows])
        innovation = float(np.mean((disturbance[self.rows] - past @ weights) ** 2))
        innovation += RESOLUTION**2 * float(self.readings.var())
        size = len(denominator) + sum(len(own) + 1 for own in lags if own)
        cost = len(self.rows) * math.log(innovation) + self.penalty * size
        whitening = np.append(1.0, -weights)
        return Transfer(denominator, lags, coefficients, whitening, disturbance, innovation, cost)

    def with_numerators(self, denominator: Floats, lags: Lags, numerators: Floats) -> Transfer:
        """A model that was fitted elsewhere, with the noise model of what it leaves."""
        columns, taps = self.columns(denominator, lags), len(numerators)
        left = unexplained(columns[:, taps:], self.readings - columns[:, :taps] @ numerators)
        weights = regress(self.past(left), left[self.rows])
        innovation = float(np.var(left[self.rows] - self.past(left) @ weights))
        whitening = np.append(1.0, -weights)
        return Transfer(denominator, lags, numerators, whitening, left, innovation, math.nan)

    def jacobian(self, model: Transfer) -> Floats:
        """Of the one-step prediction: by A, by `coefficients`, and by the noise model."""
        columns, size = self.columns(model.denominator, model.lags), len(model.denominator)
        response = model.respond(self.inputs)[:, 0]
        for number, (start, stop, _) in enumerate(self.spans):
            own = model.coefficients[len(model.taps) + number * size :][:size]
            response[start:stop] += free_responses(model.denominator, stop - start) @ own
        slower = -filtered(response, model.denominator)
        by_a = [slower[self.ticks - lag] for lag in range(1, size)]
        white = self.whitened(np.column_stack((*by_a, columns)), model.whitening)
        return np.hstack((white, self.past(model.disturbance)))

    def refine(self, model: Transfer) -> Transfer:
        """Gauss-Newton steps on the poles and the noise model."""
        for _ in range(15):
            errors = self.whitened(model.disturbance, model.whitening)
            step = regress(self.jacobian(model), errors)
            by_noise = step[model.order + len(model.coefficients) :]
            for share in (1.0, 0.4, 0.1, 0.02):
                denominator = stable(model.denominator + share * np.append(0, step[: model.order]))
                whitening = model.whitening - share * np.append(0, by_noise)
                if (tried := self.solve(denominator, model.lags, whitening)).cost < model.cost:
                    break
            else:
                return model
            model, gain = tried, model.cost - tried.cost
            if gain < 0.3:
                break
        return model

    def scan(self, model: Transfer, index: int, width: int) -> Lags:
        """The best lags for one input, with all else free to follow to first order."""
        first = model.order + sum(map(len, model.lags[:index]))
        own = np.arange(first, first + len(model.lags[index]))
        jacobian = self.jacobian(model)
        target = self.whitened(model.disturbance, model.whitening)
        target = target + jacobian[:, own] @ model.coefficients[own - model.order]
        slow = filtered(self.inputs[:, index], model.denominator)
        lags = np.arange(1, len(self.dead_times) + width)
        shifted = self.whitened(slow[self.ticks - lags[:, None]].T, model.whitening)
        rest = projected_out(np.delete(jacobian, own, 1), np.column_stack((shifted, target)))
        gram, windows = rest.T @ rest, self.dead_times[:, None] + np.arange(width)
        blocks = gram[windows[:, :, None], windows[:, None, :]]
        blocks = blocks + (1e-13 * gram.diagonal()[:-1].max() + 1e-100) * np.eye(width)
        moments = gram[windows, -1][:, :, None]
        dead = int((moments * np.linalg.solve(blocks, moments)).sum((1, 2)).argmax())
        return with_lags(model.lags, index, range(dead + 1, dead + 1 + width))

    def first_guess(self) -> tuple[Lags, Floats]:
        """Lags, and a polynomial over the readings, from regressing each on those before it."""
        ticks, target = self.ticks[self.rows], self.readings[self.rows]
        known = np.column_stack((self.past(self.readings), np.ones(len(ticks))))
        sums, chosen = np.cumsum(self.inputs, axis=0), dict[int, Floats]()
        lags = [range(0)] * self.inputs.shape[1]
        ends = ticks - 1 - self.dead_times[:, None]
        for index in [*range(len(lags))] * min(len(lags), 2):
            chosen.pop(index, None)
            means = (sums[ends, index] - sums[np.maximum(ends - self.spacing, 0), index]).T
            others = np.column_stack((known, *chosen.values()))
            rest = projected_out(others, np.column_stack((means, target)))
            gains = (rest[:, -1] @ rest[:, :-1]) ** 2 / ((rest[:, :-1] ** 2).sum(0) + 1e-100)
            dead = int(gains.argmax())
            chosen[index], lags[index] = means[:, dead], range(dead + 1, dead + 2)
        weights = regress(np.column_stack((known, *chosen.values())), target)
        return tuple(lags), np.append(1.0, -weights[: self.noise_order])


def stable(polynomial: Floats) -> Floats:
    """With the roots outside the unit circle moved onto it."""
    roots = np.roots(polynomial)
    if (np.abs(roots) <= 1.0).all():
        return polynomial
    return np.asarray(np.poly(roots / np.maximum(np.abs(roots), 1.0)).real)


def with_lags(lags: Lags, index: int, own: range) -> Lags:
    return (*lags[:index], own, *lags[index + 1 :])
