"""Carries what an estimator has learned over to other settings, or to fewer sensors."""

import logging
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from streamkoop.checkpoint.subset import LOST, without_sensors
from streamkoop.errors import InputError
from streamkoop.estimator import Estimator, engine_of
from streamkoop.ingest.times import NO_TIME, nanoseconds
from streamkoop.methods.fused.backtest import BUCKETS, new_backtest
from streamkoop.methods.fused.experts.regression.state import LEADS
from streamkoop.methods.fused.method import FusedMethod
from streamkoop.methods.sections import Arrays
from streamkoop.settings import Settings

logger = logging.getLogger(__name__)


def voiding_changes(saved: Mapping[str, Any], given: Mapping[str, Any]) -> list[str]:
    """The settings under whose new values no model means anything. No step is any step."""
    has_other_step = None not in (steps := [saved["step"], given["step"]]) and (
        nanoseconds(steps[0]) != nanoseconds(steps[1])
    )
    return ["step"] * has_other_step + ["method"] * (saved["method"] != given["method"])


def reconfigured(
    old: Estimator, settings: Mapping[str, Any], without: Collection[str] = ()
) -> Estimator:
    """A new estimator with these keywords, which goes on from the old one.

    It has none of the sensors in `without`. Only the models that a change voids start again.
    """
    new = Estimator(**settings)
    source, target = engine_of(old), engine_of(new)
    before, after = source.settings, target.settings
    if voided := voiding_changes(old.settings | {"step": old.step}, new.settings):
        raise InputError(f"what was learned does not hold with another {' and '.join(voided)}")
    changed = {name for name, value in new.settings.items() if value != old.settings[name]}
    header, views = source.export()
    arrays, names = dict(views), source.names
    # An angle's models know it unwrapped.
    unwrapped = [name for name in names if before.angles.get(name) != after.angles.get(name)]
    new_columns = without_sensors(header, arrays, {*without, *unwrapped})
    kept = [name for name, column in zip(names, new_columns, strict=True) if column != LOST]
    arrays["core/timeline.step"] = np.array([source.intake.step or target.intake.step])
    _declare_clocks(arrays, kept, after)
    if "horizon" in changed and "backtest" in header["models"]:
        _forget_horizon(arrays, before.horizon, after.horizon)
    if changed & {"detect_changes", "reference"}:
        is_due = after.detect_changes or after.reference
        arrays["models/detectors/until_check"] = np.array([0 if is_due else -1])
    if "detect_changes" in changed:
        _resize_detectors(arrays, len(kept) * after.detect_changes)

    is_held_anew = np.array([before.is_held(name) != after.is_held(name) for name in names], bool)
    has_other_terms = len(kept) < len(names) or "dictionary" in changed
    has_other_inputs = any(before.is_input(name) != after.is_input(name) for name in names)
    has_other_filters = has_other_terms or is_held_anew.any()
    is_void = {
        "hankel": "delays" in changed,
        "edmd": has_other_terms or has_other_inputs or "window" in changed,
        "experiments": not after.inputs,
        "kalman": has_other_filters,
    }
    header["models"] = {name: n for name, n in header["models"].items() if not is_void.get(name)}
    rebuilt = ["kalman"] if has_other_filters else []
    target.restore(header, arrays, "the estimator", rebuilt)
    if (
        rebuilt
        and isinstance(target.method, FusedMethod)
        and isinstance(source.method, FusedMethod)
    ):
        target.method.succeed(source.method, np.where(is_held_anew, LOST, new_columns))
    if new.step and target.intake.undecided:  # They awaited a step, and now have one.
        target.admit(*target.intake.release(target.intake.step))
    target.succeed(source)
    for name in unwrapped:
        logger.warning("%r is learned anew, as it now wraps otherwise", name)
    return new


def _declare_clocks(arrays: Arrays, names: list[str], settings: Settings) -> None:
    for field, declared in (("period", settings.periods), ("dead_time", settings.dead_times)):
        arrays[f"core/columns.{field}"] = values = arrays[f"core/columns.{field}"].copy()
        for column, name in enumerate(names):
            values[column] = nanoseconds(declared[name]) if name in declared else values[column]


def _forget_horizon(arrays: Arrays, old_horizon: int, horizon: int) -> None:
    """The horizon has each sensor's last bucket of trials, if any, and its last lead."""
    old, new, rows = new_backtest(old_horizon), new_backtest(horizon), len(new_backtest(0).ticks)
    for name, array in arrays.items():
        if name.startswith("models/backtest/scores."):
            arrays[name] = _first_of_each(array, len(old.config), len(BUCKETS), len(new.config))
        elif name.startswith("models/regression/lead_"):
            arrays[name] = _first_of_each(array, len(LEADS) + 1, len(LEADS), len(LEADS) + 1)
    for name, blank in (("models/backtest/ticks", NO_TIME), ("models/backtest/trials", np.nan)):
        added = np.full((len(new.ticks) - rows, *arrays[name].shape[1:]), blank)
        arrays[name] = np.concatenate((arrays[name][:rows], added))


def _first_of_each(rows: Any, old_size: int, kept: int, size: int) -> Any:
    """From groups of `old_size` rows, groups of `size` that are blank after the first `kept`."""
    groups, shape = len(rows) // old_size, rows.shape[1:]
    new = np.zeros((groups, size, *shape), rows.dtype)
    new[:, :kept] = rows.reshape(groups, old_size, *shape)[:, :kept]
    return new.reshape(groups * size, *shape)


def _resize_detectors(arrays: Arrays, watched: int) -> None:
    for name, array in arrays.items():
        if name.startswith(("models/detectors/sensors.", "models/anomaly/recent.")):
            arrays[name] = np.zeros((watched, *array.shape[1:]), array.dtype)
