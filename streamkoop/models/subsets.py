"""Least squares for few rows and many terms: small and large models, side by side.

A row is [y, 1, terms…], and is a rank-one update of the Gram matrix. From that matrix, forward
selection (orthogonal least squares) gives nested ridge models of several sizes. Each such
*candidate* is scored on every row before it has seen it, and they are averaged by those errors.
"""

import math
from typing import NamedTuple

import numpy as np

from streamkoop._numba.decorators import kernel
from streamkoop._numba.lanes import (
    WIDTH,
    divide,
    load,
    maximum,
    multiply,
    multiply_add,
    spread,
    store,
)
from streamkoop._numba.records import Record, Table, aligned_zeros, lazy_zeros
from streamkoop._numba.vectors import add_rows, add_scaled, copy, dot, fill, padded
from streamkoop.arrays import Floats, Ints

TARGET, CONSTANT = range(2)
SIZES = (0, 1, 3, 8, 20, 1000)
RIDGES = (5e-5, 1.0)
"""In independent rows: a term's penalty is this many times its variance."""
CANDIDATES = len(SIZES) * len(RIDGES)
FADE = 0.7
"""The nth row weighs n to this power, as the first ones come from averages that are unsettled."""
TEMPERATURE, MOST_EVIDENCE = 12.0, 100.0
_VARIATION, _PENALTY, _CORRELATION, _ROTATED, _IS_FREE, _PREFERENCE, _GAIN, _SPARE_ROWS = range(8)


class TermPrior(Record):
    handicap: float
    """The share by which its gain is marked down when terms are selected."""
    extra_ridge: float
    """How many times the usual penalty it bears on top of that."""
    least_ridge: float
    """A penalty that no number of rows takes away, as a share of its variation."""


class FitProgress(Record):
    rows: int
    solved_rows: int
    """How many there were when the candidates were last worked out."""
    weight: float
    """Of the newest row. Older rows are forgotten by raising this."""
    total: float
    """Of all the rows' weights."""


class SubsetWorkspace(NamedTuple):
    covariances: Floats
    factor: Floats
    vectors: Floats
    order: Ints


class SubsetFits(NamedTuple):
    config: Table[TermPrior]
    progress: Table[FitProgress]
    grams: Floats
    """By fit, the lower triangle row by row, so that fewer terms are its beginning."""
    candidates: Floats
    """(fits, CANDIDATES, terms)."""
    work: SubsetWorkspace


def new_fits(count: int, terms: int) -> SubsetFits:
    width = padded(terms)
    covariances, factor, vectors = (
        aligned_zeros((rows, width), np.dtype(float)) for rows in (terms, terms, _SPARE_ROWS + 1)
    )
    work = SubsetWorkspace(covariances, factor, vectors, np.zeros(terms, np.int64))
    grams, candidates = (
        lazy_zeros((count, _place(terms, 0))),
        lazy_zeros((count, CANDIDATES, terms)),
    )
    return SubsetFits(TermPrior.table(terms), FitProgress.table(count), grams, candidates, work)


@kernel
def _place(row: int, column: int) -> int:
    row, column = max(row, column), min(row, column)
    return row * (row + 1) // 2 + column


@kernel
def reset(fits: SubsetFits, fit: int) -> None:
    progress = fits.progress[fit]
    if progress.rows:  # Memory that has never been written to takes no room.
        fill(fits.grams[fit], 0.0)
        fill(fits.candidates[fit], 0.0)
    progress.rows, progress.solved_rows, progress.weight, progress.total = 0, 0, 0.0, 0.0


@kernel
def add_row(fits: SubsetFits, fit: int, row: Floats, weight: float, memory: float) -> None:
    """G += weight·row·rowᵀ. Old rows fade by a factor e over `memory` rows."""
    progress, gram = fits.progress[fit], fits.grams[fit]
    progress.rows += 1
    growth = math.exp(min(1.0 / memory, 1.0) + FADE / (progress.rows + 5.0))
    progress.weight = (progress.weight or 1.0) * growth
    if progress.weight > 1e6:
        add_scaled(2.0**-16 - 1.0, gram, gram)
        progress.weight, progress.total = progress.weight * 2.0**-16, progress.total * 2.0**-16
    progress.total += progress.weight
    for term in range(len(row)):
        if row[term] != 0.0:
            add_scaled(
                weight * progress.weight * row[term], row[: term + 1], gram[_place(term, 0) :]
            )


@kernel
def replace_term(fits: SubsetFits, fit: int, term: int, value: float) -> None:
    """Give a term a new meaning. It counts as having been `value` in every row so far."""
    if not fits.progress[fit].rows:
        return
    gram = fits.grams[fit]
    old_mean = gram[_place(term, CONSTANT)] / (gram[_place(CONSTANT, CONSTANT)] or 1.0)
    for other in range(fits.candidates.shape[2]):
        if other != term:
            gram[_place(term, other)] = value * gram[_place(CONSTANT, other)]
    gram[_place(term, term)] = value * value * gram[_place(CONSTANT, CONSTANT)]
    for candidate in range(CANDIDATES):
        coefficients = fits.candidates[fit, candidate]
        coefficients[CONSTANT] += old_mean * coefficients[term]
        coefficients[term] = 0.0


@kernel
def covariance(gram: Floats, first: int, second: int) -> float:
    """The weighted sum of two terms' products about their means."""
    count, product = gram[_place(CONSTANT, CONSTANT)], float(gram[_place(first, second)])
    if count > 0.0:
        product -= gram[_place(CONSTANT, first)] / count * gram[_place(CONSTANT, second)]
    return product


@kernel
def is_due(fits: SubsetFits, fit: int, in_use: bool, least_rows: float) -> bool:
    """Candidates that are only being scored can be much staler than those that are in use.

    Either kind waits for `least_rows`, or until the rows are four times as many.
    """
    rows, solved = fits.progress[fit].rows, fits.progress[fit].solved_rows
    usual = min(solved // 20, 64) if in_use else min(solved // 8, 512)
    return rows - solved > max(usual, min(least_rows, 3.0 * solved))


@kernel
def solve(fits: SubsetFits, fit: int, terms: int, overlap: float) -> None:
    """Work the candidates out again. `overlap` rows in a row say as much as one."""
    progress, gram = fits.progress[fit], fits.grams[fit]
    progress.solved_rows = progress.rows
    _centre(gram, terms, fits.work)
    for number in range(len(RIDGES)):
        ridge = RIDGES[number] * overlap * progress.weight / progress.total
        own = fits.candidates[fit, number * len(SIZES) : (number + 1) * len(SIZES)]
        _select(fits, gram, terms, ridge, own)


@kernel
def _centre(gram: Floats, terms: int, work: SubsetWorkspace) -> None:
    """Write the `covariance` of every pair of terms, in rows that are padded with zeros."""
    sums, count = work.vectors[_GAIN], gram[_place(CONSTANT, CONSTANT)]
    for term in range(terms):
        sums[term], row = gram[_place(CONSTANT, term)], work.covariances[term]
        copy(gram[_place(term, 0) : _place(term + 1, 0)], row)
        add_scaled(-sums[term] / count if count > 0.0 else 0.0, sums[: term + 1], row)
        for other in range(term):
            work.covariances[other, term] = row[other]
        fill(row[terms : padded(terms)], 0.0)


@kernel
def _select(fits: SubsetFits, gram: Floats, terms: int, ridge: float, out: Floats) -> None:
    """Cholesky's method, pivoting on the term that explains most of what is left of y."""
    work, vectors, width = fits.work, fits.work.vectors, padded(terms)
    for term in range(width):
        own = work.covariances[term, term] if term < terms else 0.0
        # A term that only rounding error moves must not be fitted.
        is_usable = CONSTANT < term < terms and own > 1e-10 * gram[_place(term, term)] + 1e-280
        prior = fits.config[min(term, terms - 1)]
        share = ridge * (1.0 + prior.extra_ridge) + prior.least_ridge
        vectors[_PENALTY, term] = share * own if is_usable else 1.0
        vectors[_VARIATION, term] = own + vectors[_PENALTY, term]
        vectors[_CORRELATION, term] = work.covariances[TARGET, term]
        vectors[_IS_FREE, term] = is_usable
        vectors[_PREFERENCE, term] = 1.0 - prior.handicap
    fill(work.factor[0, :width], 0.0)
    _eliminate(vectors, work.factor[0, :width], 0.0, 0.0)
    chosen, rotated = 0, vectors[_ROTATED]
    for size in range(len(SIZES)):
        while chosen < SIZES[size]:
            pivot, best = 0, 0.0
            for term in range(terms):
                if vectors[_GAIN, term] > best:
                    # Rounding must not decide between twins.
                    pivot, best = term, vectors[_GAIN, term] * (1.0 + 1e-6)
            if pivot == 0:
                break
            column, root = work.factor[chosen, :width], math.sqrt(vectors[_VARIATION, pivot])
            copy(work.covariances[pivot, :width], column)
            weights = vectors[_SPARE_ROWS, :chosen]
            for earlier in range(chosen):
                weights[earlier] = -work.factor[earlier, pivot]
            add_rows(weights, work.factor, 0, width, column)
            work.order[chosen], rotated[chosen] = pivot, vectors[_CORRELATION, pivot] / root
            vectors[_IS_FREE, pivot] = 0.0
            _eliminate(vectors, column, 1.0 / root, rotated[chosen])
            column[pivot] = root
            chosen += 1
        _substitute(work, gram, chosen, out[size, :terms])


@kernel
def _eliminate(vectors: Floats, column: Floats, scale: float, rotated: float) -> None:
    """Scale a pivot's column, take it out of the free terms, and work out what each would gain."""
    variation, correlation = vectors[_VARIATION], vectors[_CORRELATION]
    for term in range(0, len(column), WIDTH):
        is_free = load(vectors[_IS_FREE], term)
        entries = multiply(multiply(load(column, term), is_free), spread(scale))
        store(column, term, entries)
        left = multiply_add(multiply(entries, spread(-1.0)), entries, load(variation, term))
        left = maximum(left, load(vectors[_PENALTY], term))
        store(variation, term, left)
        shared = multiply_add(entries, spread(-rotated), load(correlation, term))
        store(correlation, term, shared)
        gain = multiply(divide(multiply(shared, is_free), left), shared)
        store(vectors[_GAIN], term, multiply(gain, load(vectors[_PREFERENCE], term)))


@kernel
def _substitute(work: SubsetWorkspace, gram: Floats, chosen: int, coefficients: Floats) -> None:
    """Solve the triangle of the first `chosen` pivots."""
    fill(coefficients, 0.0)
    total = gram[_place(CONSTANT, TARGET)]
    for row in range(chosen - 1, -1, -1):
        term = work.order[row]
        rest = work.vectors[_ROTATED, row] - dot(coefficients, work.factor[row])
        coefficients[term] = rest / work.factor[row, term]
        total -= coefficients[term] * gram[_place(CONSTANT, term)]
    if gram[_place(CONSTANT, CONSTANT)] > 0.0:
        coefficients[CONSTANT] = total / gram[_place(CONSTANT, CONSTANT)]


@kernel
def score(fits: SubsetFits, fit: int, row: Floats, errors: Floats, rate: float) -> None:
    """Move each candidate's mean squared error towards its error on a row that it has not seen."""
    for candidate in range(CANDIDATES):
        square = (row[TARGET] - dot(row, fits.candidates[fit, candidate])) ** 2
        errors[candidate] += rate * ((square if square < 1e290 else 1e290) - errors[candidate])


@kernel
def weigh(errors: Floats, evidence: float, weights: Floats) -> None:
    """Exponential weights, summing to 1, from mean squares on `evidence` independent rows."""
    least, total = 1e300, 0.0
    for error in errors:
        least = min(least, error + 1e-290)
    for index in range(len(errors)):
        excess = (errors[index] / least - 1.0) * min(evidence, MOST_EVIDENCE) / TEMPERATURE
        weights[index] = math.exp(-excess) if excess < 20.0 else 0.0
        total += weights[index]
    add_scaled(1.0 / total - 1.0, weights[: len(errors)], weights)


@kernel
def add_candidates(fits: SubsetFits, fit: int, weights: Floats, coefficients: Floats) -> None:
    for candidate in range(CANDIDATES):
        if weights[candidate] > 0.0:
            own = fits.candidates[fit, candidate, : len(coefficients)]
            add_scaled(weights[candidate], own, coefficients)
