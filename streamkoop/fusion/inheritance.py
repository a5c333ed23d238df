"""How filters carry on when a sensor joins or leaves."""

from collections.abc import Hashable, Sequence

import numpy as np

from streamkoop._numba.records import column, resized
from streamkoop.arrays import Floats, Ints
from streamkoop.fusion.bank import FilterBank
from streamkoop.fusion.filter_state import (
    NEIGHBOUR_TERMS,
    FilterRecord,
)


def inherit(bank: FilterBank, old: FilterBank, started_by: int) -> None:
    """Carry over all that a new filter has in common with the one that it replaces.

    Not from one started after `started_by`: what it learned without the newcomer would mislead.
    """
    sources = np.flatnonzero(column(old.filters, "state.started") <= started_by).tolist()
    if not sources:
        return
    experts, members = column(old.filters, "config.expert").tolist(), _members(old)
    sensors = column(old.filters, "model.config.sensors").tolist()
    predecessors = {(experts[i], own): i for i in sources for own in members[i][: sensors[i]]}
    for index in _copy_unchanged(bank, old, {members[source]: source for source in sources}):
        record = bank.filters[index]
        keys = [(record.config.expert, own) for own in _columns(record)]
        source = next((predecessors[key] for key in keys if key in predecessors), None)
        if source is None:
            continue
        before = old.filters[source]
        state, learned = record.state, before.state
        state.started = learned.started
        _narrow_priors(record, before, bank.covariances[index])
        new, kept = _matching(_labels(record), _labels(before))
        state.estimate[new] = learned.estimate[kept]
        bank.covariances[index][np.ix_(new, new)] = old.covariances[source][np.ix_(kept, kept)]
        new, kept = _matching(_columns(record), _columns(before))
        state.process_noise[np.ix_(new, new)] = learned.process_noise[np.ix_(kept, kept)]
        state.measurement_noise[new] = learned.measurement_noise[kept]
        state.noise_updates[new] = learned.noise_updates[kept]


def _copy_unchanged(
    bank: FilterBank, old: FilterBank, sources: dict[tuple[int, ...], int]
) -> list[int]:
    """Most of many sensors keep their neighbours, and can be copied at once. Returns the rest."""
    shapes = {own.covariances.shape[1:] for own in (bank, old)}
    if len(shapes) > 1 or not all(
        column(own.filters, "config.neighbours").any() for own in (bank, old)
    ):
        return list(range(len(bank.filters)))
    found = np.array([sources.get(own, -1) for own in _members(bank)])
    new, kept = found >= 0, found[found >= 0]
    bank.covariances[new] = old.covariances[kept]
    for name in ("started", "estimate", "process_noise", "measurement_noise", "noise_updates"):
        column(bank.filters, f"state.{name}")[new] = column(old.filters, f"state.{name}")[kept]
    return list(np.flatnonzero(~new).tolist())


def _members(bank: FilterBank) -> list[tuple[int, ...]]:
    """By filter, its sensors' columns and then its neighbours'."""
    counts = column(bank.filters, "model.config.sensors") + column(
        bank.filters, "config.neighbours"
    )
    rows = column(bank.filters, "state.columns").tolist()
    return [tuple(row[:count]) for row, count in zip(rows, counts.tolist(), strict=True)]


def renumbered(bank: FilterBank, new_columns: Ints) -> FilterBank:
    """Only to inherit from. Nothing is inherited of a column whose new number is negative."""
    filters = resized(bank.filters, len(bank.filters))
    for record in filters:
        record.state.columns[:] = new_columns[record.state.columns]
    return bank._replace(filters=filters)


def _narrow_priors(record: FilterRecord, before: FilterRecord, covariance: Floats) -> None:
    """A new sensor can explain no more of an old one's motion than was left unexplained."""
    model, prior = record.model.config, record.config.hyperparameters.prior_variance
    for sensor, old in zip(*_matching(_columns(record), _columns(before)), strict=True):
        row = model.states + sensor * model.terms + np.arange(model.terms)
        covariance[row, row] *= min(1.0, before.state.process_noise[old, old] / prior)


def _columns(record: FilterRecord) -> list[int]:
    return list(record.state.columns[: record.model.config.sensors].tolist())


def _neighbours(record: FilterRecord) -> list[int]:
    others = record.state.columns[record.model.config.sensors :][: record.config.neighbours]
    return list(others.tolist())


def _labels(record: FilterRecord) -> list[Hashable]:
    """What each entry of the filter's estimate stands for, whatever its place."""
    model, columns = record.model.config, _columns(record)
    states = [(columns[i % model.sensors], i // model.sensors) for i in range(model.states)]
    products: list[tuple[int, ...]] = [()]
    for earlier, variable in model.recipe[1 : model.monomials].tolist():
        products.append(tuple(sorted((*products[earlier], columns[variable]))))
    delayed = states[model.sensors :][: 0 if model.is_flow else None]
    # A function is standardised over the filter's sensors, so it is another term among others.
    functions = [("function", number, model.sensors) for number in range(model.functions)]
    given = [
        ("earlier", (other, lag)) if lag else (other,)
        for other in _neighbours(record)
        for lag in (*range(NEIGHBOUR_TERMS - 1), -1)
    ]
    terms = [*products, *functions, *(("earlier", state) for state in delayed), *given]
    return [*states, *((target, term) for target in columns for term in terms)]


def _matching(new: Sequence[Hashable], old: Sequence[Hashable]) -> tuple[list[int], list[int]]:
    places = {label: place for place, label in enumerate(old)}
    shared = [place for place, label in enumerate(new) if label in places]
    return shared, [places[new[place]] for place in shared]
