"""Chooses a transfer function's order and dead times, by an information criterion."""

from dataclasses import replace

import numpy as np

from streamkoop.analysis.transfer import (
    MAX_ORDER,
    Lags,
    Transfer,
    TransferProblem,
    stable,
    with_lags,
)
from streamkoop.arrays import Floats

_TIME_CONSTANTS = np.array([0.5, 2.0, 6.0, 20.0, 60.0, 200.0, 1000.0])
"""In ticks: the starting guesses for each further real pole."""


def _cheapest(*models: Transfer) -> Transfer:
    return min(models, key=lambda model: model.cost)


def _with_best_lags(problem: TransferProblem, model: Transfer) -> Transfer:
    model = problem.refine(model)
    for _ in range(6):
        before = model
        for index in range(len(model.lags)):
            if (lags := problem.scan(model, index, model.order)) != model.lags:
                tried = problem.refine(problem.solve(model.denominator, lags, model.whitening))
                model = _cheapest(model, tried)
        if model is before:
            break
    return model


def _pruned(problem: TransferProblem, model: Transfer) -> Transfer:
    """Without the inputs, and the first and last lags, that the criterion does not support."""
    for index in range(len(model.lags)):
        while own := model.lags[index]:
            options = [with_lags(model.lags, index, cut) for cut in {own[1:], own[:-1], range(0)}]
            fits = (problem.solve(model.denominator, lags, model.whitening) for lags in options)
            if (tried := problem.refine(_cheapest(*fits))).cost >= model.cost:
                break
            model = tried
    return model


def identify(problem: TransferProblem, lags: Lags, polynomial: Floats) -> Transfer:
    """Raise the order, from `first_guess`, for as long as the criterion improves."""
    real = [np.array([1.0, -pole]) for pole in np.exp(-1.0 / _TIME_CONSTANTS)]
    roots = [root ** (1.0 / problem.spacing) for root in np.roots(polynomial) if root.imag > 0]
    pairs = [stable(np.array([1.0, -2.0 * root.real, abs(root) ** 2])) for root in roots]
    best = problem.solve(np.ones(1), (range(0),) * len(lags), polynomial)
    by_order = [replace(best, lags=lags, whitening=polynomial)]
    for order in range(1, MAX_ORDER + 1):
        starts = []
        for factors, lower in zip((real, pairs), by_order[::-1], strict=False):
            wide = tuple(range(own[0], own[0] + order) for own in lower.lags)
            poles = (np.convolve(lower.denominator, factor) for factor in factors)
            if fits := [problem.solve(each, wide, lower.whitening) for each in poles]:
                starts.append(problem.refine(_cheapest(*fits)))
        by_order.append(_with_best_lags(problem, _cheapest(*starts)))
        best = _cheapest(best, _pruned(problem, by_order[-1]))
        if order >= best.order + 2:  # An oscillation needs two more poles at once.
            break
    return best
