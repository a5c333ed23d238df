"""Reads the equations of motion from the flow filter, where it has found them."""

import logging
from collections.abc import Sequence

import numpy as np

from streamkoop._numba.decorators import entry
from streamkoop.arrays import Floats
from streamkoop.errors import NotReadyError
from streamkoop.fusion.blend import Blend
from streamkoop.fusion.filter_state import FilterRecord
from streamkoop.ingest.times import SECOND
from streamkoop.methods.fused.experts.kalman.filtering import prepare_functions
from streamkoop.methods.fused.experts.kalman.state import Filters
from streamkoop.methods.fused.state import EDMD, FLOW, Fusion
from streamkoop.methods.per_sensor.reconstruction import Reconstruction
from streamkoop.models.equations import Equations, expansion, sparse, term_name
from streamkoop.models.monomials import monomials

logger = logging.getLogger(__name__)

LEAST_READINGS = 50
RIVAL = 3.0
"""The flow fits a sensor if its squared error is within this factor of the best expert's,
and under half the sensor's variance."""
MOST_TERMS = 8
ADVICE = (
    "the sensors may not be the whole state, or the law may need terms beyond quadratic ones, "
    "which a dictionary can name"
)

_prepare_functions = entry(prepare_functions)


def read_equations(
    own: Filters, base: Reconstruction, fusion: Fusion, names: Sequence[str], functions: list[str]
) -> Equations:
    flows = [i for i, record in enumerate(own.bank.filters) if record.config.expert == FLOW]
    if not flows:
        raise NotReadyError(
            "equations are learned for 1 to 6 sensors that move, or up to 8 with a small dictionary"
        )
    record = own.bank.filters[flows[0]]
    model = record.model.config
    columns = record.state.columns[: model.sensors].tolist()
    moving = [place for place in range(model.sensors) if not record.state.is_input[place]]
    blends = {place: fusion.sensors[columns[place]].blend for place in moving}
    if not moving or min(blend.count for blend in blends.values()) < LEAST_READINGS:
        raise NotReadyError(f"equations need {LEAST_READINGS} readings on time of every sensor")
    if model.functions:
        _prepare_functions(base, fusion, record.model, record.state)
    terms = monomials(model.sensors, _degree(record))
    labels = [term_name([names[columns[i]] for i in term]) for term in terms]
    labels += functions[: model.functions]
    to_units = _to_units(record, fusion, terms) / (base.ticks.config.step / SECOND)
    learned = slice(model.states, record.config.length)
    root = _covariance_root(record, own.bank.covariances[flows[0]], learned)
    values, kept = sparse(to_units @ record.state.estimate[learned], to_units @ root)
    values, kept = values.reshape(model.sensors, -1), kept.reshape(model.sensors, -1)
    found = {
        names[columns[place]]: {
            labels[i]: float(values[place, i]) for i in kept[place].nonzero()[0]
        }
        for place, blend in blends.items()
        if _fits(blend, base.sensors[columns[place]].signal.variance)
        and 0 < kept[place].sum() <= MOST_TERMS
    }
    # An equation that draws on a sensor with none of its own is a correlation, not a law.
    for _ in moving:
        unexplained = {place for place in moving if names[columns[place]] not in found}
        draws_on = np.array([bool(unexplained.intersection(term)) for term in terms])
        for place in np.flatnonzero(kept[:, : len(terms)] @ draws_on):
            found.pop(names[columns[place]], None)
    if not found:
        raise NotReadyError(f"no small model fits: {ADVICE}")
    if missing := sorted({names[columns[place]] for place in moving} - found.keys()):
        logger.warning("no small model fits %s: %s", ", ".join(map(repr, missing)), ADVICE)
    return Equations(sorted(found.items()))


def _degree(record: FilterRecord) -> int:
    model, degree = record.model.config, 1
    while len(monomials(model.sensors, degree)) < model.monomials:
        degree += 1
    return degree


def _fits(blend: Blend, variance: float) -> bool:
    errors = np.diag(blend.moments)[:EDMD]
    return bool(errors[FLOW] < min(RIVAL * errors.min(), 0.5 * variance / blend.level))


def _to_units(record: FilterRecord, fusion: Fusion, terms: list[tuple[int, ...]]) -> Floats:
    """From the filter's coefficients to those of the sensors' own values, per tick."""
    model, functions = record.model.config, record.model.work.functions
    scales = [fusion.scales[column] for column in record.state.columns[: model.sensors]]
    centres, spreads = np.array([(scaled.centre, scaled.scale) for scaled in scales]).T
    matrix, own = np.zeros((model.terms,) * 2), np.arange(model.monomials, model.terms)
    matrix[: len(terms), : len(terms)] = expansion(terms, centres, spreads)
    matrix[own, own] = 1.0 / functions.spreads[: len(own)]
    matrix[0, own] = -functions.means[: len(own)] / functions.spreads[: len(own)]
    return np.kron(np.diag(spreads), matrix).astype(float)


def _covariance_root(record: FilterRecord, covariance: Floats, learned: slice) -> Floats:
    """Large offsets make the terms nearly collinear, and only a square root survives that."""
    pending = record.state.downdate_vector[learned] * record.state.downdate_pending
    block = covariance[learned, learned] - np.outer(pending, pending)
    variances, directions = np.linalg.eigh(0.5 * (block + block.T))
    root = directions * np.sqrt(np.maximum(variances, 1e-16 * variances.max()))
    return np.asarray(root * (record.state.prior_variance[learned] > 0)[:, None])
