"""From the least-squares factors that the kernels keep to plain matrices."""

from typing import NamedTuple

import numpy as np

from streamkoop._numba.decorators import entry
from streamkoop.arrays import Floats
from streamkoop.errors import NotReadyError
from streamkoop.models import edmd, rls
from streamkoop.models.edmd import Edmd, terms_per_fit

_solve = entry(rls.solve)


class Fit(NamedTuple):
    """K; and the mean products of the terms, and of their errors."""

    matrix: Floats
    gram: Floats
    residual: Floats


def live_fit(model: Edmd, terms: int) -> Fit:
    """The fit on the first `terms` alone. Groups count as unrelated."""
    groups, size = model.progress.config.groups, terms_per_fit(model)
    first_fit = model.progress.live * groups
    if model.progress.rows < min(terms, size) or not model.factors[first_fit, 0, 0] > 0:
        raise NotReadyError("the full-state model has had too few pairs of ticks")
    fit = Fit(*np.zeros((3, terms, terms)))
    for group in range(groups):
        own = np.r_[0, np.arange(1, terms)[group * (size - 1) :][: size - 1]]
        block, count, factor = np.ix_(own, own), len(own), model.factors[first_fit + group]
        factor = np.hstack((factor[:count, :count], factor[:count, size : size + count]))
        changes = solved(factor, edmd.RIDGE, count - 1)
        fit.matrix[block] = np.eye(count) + np.insert(changes, 0, 0.0, axis=1).T
        gram = gram_of(factor)
        fit.gram[own] = np.outer(gram[0], fit.gram[0])
        fit.gram[:, own] = fit.gram[own].T
        fit.gram[block] = gram
        fit.residual[block] = model.residuals[first_fit + group, :count, :count] / factor[0, 0]
    # Delays shift exactly. Fitted, those that the data leave open would turn into steady modes.
    sensors = len(model.lifting.centre)
    delayed = np.arange(1, 1 + sensors * model.lifting.config.layout.delays)
    fit.matrix[delayed + sensors] = np.eye(terms)[delayed]
    return fit


def solved(factor: Floats, ridge: float, targets: int) -> Floats:
    terms = len(factor)
    coefficients = np.zeros((terms, targets))
    _solve(factor, ridge, np.zeros((terms + 1, terms + targets)), coefficients)
    return coefficients


def gram_of(factor: Floats) -> Floats:
    upper = np.triu(factor[:, : len(factor)], 1) + np.eye(len(factor))
    return np.asarray(upper.T * factor.diagonal() @ upper / factor[0, 0])
