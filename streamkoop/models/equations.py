"""From a dense model and the covariance of its coefficients to a few terms, in physical units."""

from collections import Counter
from collections.abc import Sequence
from itertools import product

import numpy as np
from numpy.typing import NDArray

from streamkoop.arrays import Floats

SIGNIFICANT = 25.0
"""A term stays only if leaving it out raises χ² by this much: five standard deviations."""
DOUBTFUL, CLEAR = 2000.0, 10.0
"""A term below the first stays only if no gap of the second factor sets it apart from the rest."""


class Equations(dict[str, dict[str, float]]):
    """By sensor, its rate of change per second as a coefficient for each term. Prints as equations.

    `Estimator.equations` returns it. It is a dict of dicts: `equations["y"]["x*z"]`.

    Examples
    --------
    >>> print(Equations({"x": {"1": 0.5, "x": -2.0, "x*y": 1.0}, "y": {}}))
    dx/dt = 0.5 - 2 x + 1 x*y
    dy/dt = 0
    """

    def __repr__(self) -> str:
        shown = {name: name if name.isidentifier() else f"({name})" for name in self}
        return "\n".join(f"d{shown[name]}/dt = {_sum(terms)}" for name, terms in self.items())


def _sum(terms: dict[str, float]) -> str:
    parts: list[str] = []
    for term, value in terms.items():
        sign = ("- " if value < 0 else "+ ") if parts else "-" * (value < 0)
        parts.append(f"{sign}{abs(value):.4g}" + f" {term}" * (term != "1"))
    return " ".join(parts) or "0"


def term_name(factors: Sequence[str]) -> str:
    """
    >>> term_name([]), term_name(["z", "x", "x"])
    ('1', 'x^2*z')
    """
    powers = sorted(Counter(factors).items())
    return "*".join(name + f"^{power}" * (power > 1) for name, power in powers) or "1"


def expansion(terms: Sequence[tuple[int, ...]], centres: Floats, scales: Floats) -> Floats:
    """Column j has monomial j of (x − centre) / scale, multiplied out in the monomials of x."""
    places, matrix = {term: place for place, term in enumerate(terms)}, np.zeros((len(terms),) * 2)
    for column, term in enumerate(terms):
        own = np.array(term, int)
        for kept in map(np.array, product((False, True), repeat=len(term))):
            weight = np.prod(np.where(kept, 1.0, -centres[own]) / scales[own])
            matrix[places[tuple(own[kept.astype(bool)].tolist())], column] += weight
    return matrix


def sparse(coefficients: Floats, root: Floats) -> tuple[Floats, NDArray[np.bool_]]:
    """Backward elimination: the coefficients given that the others are 0, and which are kept.

    `root` is a square root of their covariance, a row for each. Setting one to 0 is a measurement
    with no noise, which moves the rest. A filter is surer than it should be while it converges, so
    the cut is not at a fixed χ² but at the widest gap between one term's and the next's.
    """
    kept = (root != 0).any(axis=1)
    path, costs = [(coefficients * kept, kept)], []
    while kept.any():
        variances = np.sum(root**2, axis=1)
        chi_squares = np.where(kept, coefficients**2 / np.maximum(variances, 1e-300), np.inf)
        costs.append(chi_squares[least := int(chi_squares.argmin())])
        gain = root @ root[least] / max(variances[least], 1e-300)
        coefficients, root = (
            coefficients - gain * coefficients[least],
            root - np.outer(gain, root[least]),
        )
        kept = kept & (np.arange(len(kept)) != least)
        path.append((coefficients * kept, kept))
    highest = np.maximum.accumulate([*costs, 0.0])
    first = int(np.searchsorted(highest[:-1], SIGNIFICANT))
    cut, widest = first, CLEAR
    for step in range(first, len(costs)):
        before = max(highest[step - 1], SIGNIFICANT) if step else SIGNIFICANT
        if before < DOUBTFUL and highest[step] / before > widest:
            cut, widest = step, highest[step] / before
    return path[cut]
